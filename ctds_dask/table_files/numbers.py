"""Numbers written with a decimal point or a decimal comma, with or without thousands marks."""

from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pyarrow.compute as pc

from ctds_dask.core.arrays import Bools, Floats

MISSING = pa.array(["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "."])
"""What stands for no value, in lower case. Never applied to ids."""

_SAMPLE = 2000
_SPACES = " '’\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: rf"^[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
    r"(?:[eE][-+]?\d+)?$"
    for mark, group in _OTHER.items()
}


def blank_missing(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trimmed text, with null for each spelling of no value."""
    return pc.if_else(pc.is_in(pc.ascii_lower(text), MISSING), None, text)


def cast(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """As `column.cast`, on as many threads as Arrow may use."""
    if column.num_chunks < 2:
        return column.cast(kind)
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return pa.chunked_array(pool.map(lambda chunk: chunk.cast(kind), column.chunks), kind)


def parse_plain(column: pa.ChunkedArray) -> Floats | None:
    """Quickly, a column of text whose cells are empty or plain numbers with a point; None for any other."""
    if marks_in_sample(column) != ["."]:
        return None
    if pc.min(pc.binary_length(column)).as_py() == 0:
        column = pc.if_else(pc.equal(column, ""), None, column)
    try:
        return cast(column, pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def parse(text: pa.ChunkedArray, mark: str) -> Floats:
    """(rows,) `clean` text in which every cell `fits` the decimal `mark`, as numbers."""
    plain = pc.replace_substring_regex(text, f"[{_OTHER[mark]}{_SPACES}]", "")
    return pc.replace_substring(plain, mark, ".").cast(pa.float64()).to_numpy()


def are_numbers(text: pa.ChunkedArray) -> Bools:
    """(rows,) whether each cell is a number with either decimal mark, or is missing."""
    return fits(clean(text), ".") | fits(clean(text), ",")


def clean(text: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring(blank_missing(pc.utf8_trim_whitespace(text)), "−", "-")


def fits(text: pa.ChunkedArray, mark: str) -> Bools:
    return pc.fill_null(pc.match_substring_regex(text, _NUMBER[mark]), True).to_numpy()


def marks_in_sample(column: pa.ChunkedArray) -> list[str]:
    """The decimal marks with which each of a text column's first cells is a number."""
    if column.type != pa.string():
        return []
    sample = clean(column[:_SAMPLE])
    return [mark for mark in _NUMBER if fits(sample, mark).all()]

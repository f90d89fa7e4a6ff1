"""Numbers written with a decimal point or a decimal comma, with or without thousands marks."""

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ctds_dask.core.arrays import Bools, Floats

if TYPE_CHECKING:
    from ctds_dask.tables.table import Table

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


def parse_floats(table: "Table", name: str) -> Floats:
    """(rows,) a column of text as numbers. One decimal mark must serve the whole column."""
    column = table.cells[name]
    if table.decimal != "," and column.type == pa.string() and _marks(_clean(column[:_SAMPLE])) == ["."]:
        try:
            if pc.min(pc.binary_length(column)).as_py() == 0:
                column = pc.if_else(pc.equal(column, ""), None, column)
            return cast(column, pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass  # The slower way below reads more spellings, and names the cell if it cannot.
    text = _clean(table.text(name))
    mark = table.decimal or _decimal_mark(table, name, text)
    word = "point" if mark == "." else "comma"
    table.refuse(
        ~_fits(text, mark),
        name,
        f"is not a number with a decimal {word}. Correct it or leave the cell empty.",
    )
    plain = pc.replace_substring_regex(text, f"[{_OTHER[mark]}{_SPACES}]", "")
    return pc.replace_substring(plain, mark, ".").cast(pa.float64()).to_numpy()


def are_numbers(text: pa.ChunkedArray) -> Bools:
    """(rows,) whether each cell is a number with either decimal mark, or is missing."""
    return _fits(_clean(text), ".") | _fits(_clean(text), ",")


def _clean(text: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.replace_substring(blank_missing(pc.utf8_trim_whitespace(text)), "−", "-")


def _fits(text: pa.ChunkedArray, mark: str) -> Bools:
    return pc.fill_null(pc.match_substring_regex(text, _NUMBER[mark]), True).to_numpy()


def _marks(text: pa.ChunkedArray) -> list[str]:
    """The decimal marks with which every cell is a number."""
    return [mark for mark in _NUMBER if _fits(text, mark).all()]


def _decimal_mark(table: "Table", name: str, text: pa.ChunkedArray) -> str:
    fitting = {mark: np.count_nonzero(_fits(text, mark)) for mark in _NUMBER}
    if fitting["."] != fitting[","] or fitting["."] < len(text):
        return max(fitting, key=lambda mark: fitting[mark])
    if not pc.any(pc.match_substring_regex(text, "[.,]")).as_py():
        return "."
    # Every cell is like 1.234 or 1,234, which is a thousand times more with the other mark.
    others = (_marks(_clean(other[:_SAMPLE])) for other in table.cells.columns if other.type == pa.string())
    shown = {marks[0] for marks in others if len(marks) == 1}
    if len(shown) == 1:
        return shown.pop()
    commas = pc.fill_null(pc.match_substring(text, ","), False).to_numpy()
    if not commas.any() and not shown:
        return "."
    row = commas.argmax() if commas.any() else pc.index(pc.match_substring(text, "."), True).as_py()
    raise table.error(
        row, name, 'may hold a decimal mark or a thousands mark. Set `decimal: ","` or `decimal: "."`.'
    )

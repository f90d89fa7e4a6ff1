"""The design as Hive-partitioned Parquet.

The partition is `animal_key`, and `animal` is a column inside the files: readers infer a partition's type
from its text, and would turn the id 007 into 7. A file waits under `work/` until its run is published.
"""

import errno
import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ctds_dask.design.rows import Design
from ctds_dask.errors import DamagedFileError
from ctds_dask.runs.checksums import checksum_of
from ctds_dask.runs.folder import RunFolder
from ctds_dask.storage import access

if TYPE_CHECKING:
    import pandas as pd

_INDEX_COLUMNS = ("visit", "time", "z", "tau", "row", "col", "next_row", "next_col")
_SMALL_STEPS = ("visit", "z", "next_row", "next_col")
# Only their repeats compress, which the quickest level finds.
_RANDOM_DIGITS = ("time", "tau")
# So many that only its bytes limit a page. Long pages compress better, and sooner.
_ROWS_PER_PAGE = 1_000_000
DESIGN_FILE = re.compile(r"(work/)?design/animal_key=[-\w]+/\d{5,}-\d{5,}-[0-9a-f]{24}\.parquet")


def animal_key(animal: str) -> str:
    """A name for an animal's files that is safe everywhere and never looks like a number."""
    readable = re.sub(r"[^A-Za-z0-9]+", "_", animal)[:32]
    return f"id-{readable}-{hashlib.sha256(animal.encode()).hexdigest()[:8]}"


def design_name(animal: str, key: str, draws: range) -> str:
    return f"design/animal_key={animal_key(animal)}/{draws.start:05d}-{draws.stop - 1:05d}-{key}.parquet"


def state_columns(terms: Sequence[str]) -> list[str]:
    """The names of the columns for a row's state and its speed. One that a driver has taken ends in a colon."""
    return [f"{name}:" if name in terms else name for name in ("state", "state_speed")]


def staged(name: str) -> str:
    return f"work/{name}"


def encode_designs(
    animal: str, draws: range, designs: Sequence[Design], columns: Sequence[str]
) -> memoryview:
    """One Parquet file of several imputations. `columns` names the rows of each design's `x`."""
    counts = [len(design.z) for design in designs]
    animal_column = pa.DictionaryArray.from_arrays(np.zeros(max(counts), np.int32), [animal])
    # Each design's arrays are written where they lie. Joining them would take a third as long as the writing.
    content = {
        "animal": [animal_column[:count] for count in counts],
        "imputation": [np.full(count, k, np.int32) for k, count in zip(draws, counts, strict=True)],
    }
    content |= {name: [getattr(design, name) for design in designs] for name in _INDEX_COLUMNS}
    content["time"] = [pa.array(time, pa.timestamp("us", "UTC")) for time in content["time"]]
    content |= {name: [design.x[j] for design in designs] for j, name in enumerate(columns)}
    if designs[0].state is not None:
        for name, field in zip(state_columns(columns), ("state", "speed"), strict=True):
            content[name] = [getattr(design, field) for design in designs]
    arrays = [pa.chunked_array(chunks) for chunks in content.values()]
    schema = pa.schema(
        pa.field(name, a.type, nullable=False) for name, a in zip(content, arrays, strict=True)
    )
    sink = pa.BufferOutputStream()
    pq.write_table(
        pa.table(arrays, schema=schema),
        sink,
        compression="zstd",
        compression_level=dict.fromkeys(content, 1) | dict.fromkeys(_RANDOM_DIGITS, -1),
        use_dictionary=["animal"],
        column_encoding=dict.fromkeys(_SMALL_STEPS, "DELTA_BINARY_PACKED"),
        write_statistics=["animal", "imputation", "time"],
        write_page_checksum=True,
        store_schema=False,
        write_batch_size=65_536,
        max_rows_per_page=_ROWS_PER_PAGE,
    )
    return memoryview(sink.getvalue())


def is_whole(folder: RunFolder, file: tuple[str, str]) -> bool:
    """A task: whether the copy that would be published has the checksum, given a file's name and that."""
    name, checksum = file
    try:
        data = folder.read_if_there(staged(name))
        if data is None:
            data = folder.read_if_there(name)
    except OSError as error:
        if error.errno != errno.EIO:  # Which is how a disk reports a bad block.
            raise
        return False
    return data is not None and checksum_of(data) == checksum


def check_seconds(folder: RunFolder, size: int) -> float:
    """Roughly what `is_whole` costs."""
    return 2e-4 + size / 8e8 if access.is_local(folder.url) else 0.05 + size / 5e7


def _parse_unchecked(data: bytes, columns: Sequence[str] | None) -> pa.Table | None:
    """A file of a run from before whole files had checksums. Its pages have their own."""
    try:
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        table = file.read(columns, use_threads=False)
        whole = len(table) == file.metadata.num_rows and {*table.column_names} >= {
            *(columns or _INDEX_COLUMNS)
        }
    except (OSError, ValueError, pa.ArrowException):
        return None
    return table if whole else None


def read_table(
    folder: RunFolder, name: str, columns: Sequence[str] | None = None, *, checksum: str | None = None
) -> pa.Table:
    """A design file, wherever it is at the moment. Only an older run's file may go without its `checksum`."""
    damaged = None
    for place in (staged(name), name):
        if (data := folder.read_if_there(place)) is None:
            continue
        if checksum is None and (table := _parse_unchecked(data, columns)) is not None:
            return table
        if checksum_of(data) == checksum:
            return pq.ParquetFile(pa.BufferReader(data)).read(columns, use_threads=False)
        damaged = place
    if damaged is None:
        raise FileNotFoundError(f"{folder.url_of(name)} is missing")
    raise DamagedFileError(f"{folder.url_of(damaged)} is damaged. Run the study again, which makes it anew.")


def read_rows(
    folder: RunFolder, checksums: Mapping[str, str | None], columns: Sequence[str] | None = None
) -> "pd.DataFrame":
    """Some design files, one under another, given the checksum of each by its name."""
    tables = (read_table(folder, name, columns, checksum=checksum) for name, checksum in checksums.items())
    return pa.concat_tables(tables).to_pandas()


def read_imputations(
    folder: RunFolder,
    name: str,
    terms: Sequence[str],
    *,
    checksum: str,
    index: Sequence[str] = (),
    states: bool = False,
) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
    """Each imputation of a file, with its `time` (microseconds), `z`, `tau`, `x` (terms, rows) and any of `index`.

    If the file has `states`, these are the rows that `Design.moving` gives.
    """
    plain, of_states = ["imputation", "z", "tau", *index], state_columns(terms) if states else []
    table = read_table(folder, name, ["time", *plain, *terms, *of_states], checksum=checksum)
    arrays = {column: table[column].to_numpy() for column in plain}
    arrays["time"] = table["time"].cast(pa.int64()).to_numpy()
    arrays["x"] = np.array([table[c].to_numpy() for c in terms], np.float32).reshape(len(terms), len(table))
    if states:
        state, speed = (table[column].to_numpy() for column in of_states)
        arrays["tau"] = arrays["tau"] * speed
        arrays = {key: values.compress(state > 0, axis=-1) for key, values in arrays.items()}
    imputation = arrays.pop("imputation")
    edges = np.flatnonzero(np.diff(imputation, prepend=-1, append=-1))
    for start, stop in pairwise(edges):
        yield int(imputation[start]), {key: values[..., start:stop] for key, values in arrays.items()}

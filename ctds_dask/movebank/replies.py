"""Movebank's CSV replies as tables, refused unless they are whole and well formed."""

import csv
import os
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

ANIMAL = "individual_local_identifier"
EVENT_TYPES = {
    "event_id": pa.int64(),
    "timestamp": pa.timestamp("ms"),
    "location_long": pa.float64(),
    "location_lat": pa.float64(),
    "visible": pa.bool_(),
    ANIMAL: pa.string(),
}
"""The columns that every event needs. The others stay text, as Movebank gave them."""


class BadReplyError(Exception):
    """A fault that may pass. `retry_after` is the pause that the server asked for, in seconds."""

    def __init__(self, problem: str, retry_after: float = 0.0) -> None:
        super().__init__(problem)
        self.retry_after = retry_after


def read_csv(body: IO[bytes]) -> pa.Table:
    """Every column as text, with null for an empty cell."""
    size = body.seek(0, os.SEEK_END)
    body.seek(max(size - 1, 0))
    if body.read(1) != b"\n":
        raise BadReplyError("the reply was cut off within a row" if size else "the reply is empty")
    body.seek(0)
    try:
        names = next(csv.reader([body.readline().decode("utf-8-sig")]))
        if not names or len(set(names)) < len(names):
            raise BadReplyError("the reply has no usable header")
        types = dict.fromkeys(names, pa.string())
        if body.tell() == size:
            return pa.schema(types).empty_table()
        return pyarrow.csv.read_csv(
            body,
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True),
        )
    except (pa.ArrowInvalid, UnicodeDecodeError, csv.Error):
        raise BadReplyError("the reply is not well-formed CSV") from None


def typed_column(table: pa.Table, name: str) -> pa.ChunkedArray:
    """One of `EVENT_TYPES`, in its type."""
    if name not in table.column_names:
        raise BadReplyError(f'the reply has no column "{name}"')
    try:
        column = table[name].cast(EVENT_TYPES[name])
    except pa.ArrowInvalid:
        raise BadReplyError(f'the reply has a value that cannot be a "{name}"') from None
    if name == "event_id" and column.null_count:
        raise BadReplyError('the reply has an event with no "event_id"')
    return column.cast(pa.timestamp("ms", "UTC")) if name == "timestamp" else column


def as_events(table: pa.Table) -> pa.Table:
    """Typed events, each once."""
    if not len(table):
        typed_column(table, "event_id")
        table = pa.schema(dict.fromkeys(EVENT_TYPES, pa.string())).empty_table()
    for name in EVENT_TYPES:
        column = typed_column(table, name)
        table = table.set_column(table.column_names.index(name), name, column)
    if pc.count_distinct(table["event_id"]).as_py() < len(table):
        table = table.group_by(table.column_names, use_threads=False).aggregate([])
    if pc.count_distinct(table["event_id"]).as_py() < len(table):
        raise BadReplyError('the reply gives two different events one "event_id"')
    return table


def among(ids: pa.ChunkedArray, others: pa.ChunkedArray) -> pa.ChunkedArray:
    """Whether each of `ids` is one of `others`."""
    return pc.is_in(ids, value_set=others.combine_chunks())

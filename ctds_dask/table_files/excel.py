"""A sheet of an Excel workbook."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, time
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.table_files.archives import check_size
from ctds_dask.table_files.delimited import SEARCHED_LINES, HeaderTest
from ctds_dask.table_files.table import Table


def read_workbook(url: str, data: bytes, is_header: HeaderTest | None, sheet: str | None) -> Table:
    """The sheet named `sheet`, or else the only one with a header that passes `is_header`."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            page, line, names = _choose_sheet(url, book.worksheets, is_header, sheet)
            rows = {}
            for number, cells in enumerate(page.iter_rows(min_row=line + 1, max_col=len(names)), line + 1):
                check_size(url, 8 * (number - line) * len(names), len(data))
                values = [_value(cell) for cell in cells]
                if any(value is not None for value in values) and _texts(values) != names:
                    rows[number] = values
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"{url}: the workbook is damaged ({error}). Save it again, or as CSV.") from error
    columns = [[row[index] for row in rows.values()] for index in range(len(names))]
    table = Table(
        url,
        pa.Table.from_arrays([_column(values) for values in columns], names),
        np.array(list(rows), dtype=np.int64),
        serial_origin=f"{book.epoch:%Y-%m-%d}",
    )
    mixed = {name for name, values in zip(names, columns, strict=True) if _half_converted(values)}
    unread = sheet is None and len(book.worksheets) > 1
    notes = (f'{url}: of its sheets, only "{page.title}" was read.',) if unread else ()
    return replace(table, half_converted=frozenset(mixed), notes=notes)


def _choose_sheet(
    url: str, pages: list[Any], is_header: HeaderTest | None, sheet: str | None
) -> tuple[Any, int, list[str]]:
    """A sheet, the row of its header counted from 1, and the header."""
    titles = [page.title for page in pages]
    if sheet is not None and sheet not in titles:
        raise InputError(f'{url}: there is no sheet "{sheet}". {suggest(sheet, titles)}')
    passed, likely = [], []
    for page in (page for page in pages if sheet in (None, page.title)):
        page.reset_dimensions()  # Some programs write a wrong size, which would cut rows off.
        head = [_texts(row) for row in islice(page.iter_rows(values_only=True), SEARCHED_LINES)]
        rows = [(page, number, names) for number, names in enumerate(head, 1) if any(names)]
        passed += [row for row in rows if is_header and is_header(row[2])][:1]
        fullest = max((sum(map(bool, names)) for names in head), default=0)
        likely += [row for row in rows if sum(map(bool, row[2])) > fullest / 2][:1]
    found = passed or likely
    if not found:
        raise InputError(f"{url}: the sheet is empty. It needs a header and rows below it.")
    if len(found) > 1:
        choices = listing([page.title for page, _, _ in found])
        raise InputError(
            f"{url}: several sheets hold a table: {choices}. Name one, as in {url}/{found[0][0].title}."
        )
    return found[0]


def _texts(values: Sequence[Any]) -> list[str]:
    return ["" if value is None else str(value).strip() for value in values]


def _value(cell: Any) -> Any:
    value = cell.value
    # The id 007 is often the number 7, shown with three digits.
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return value.strip() or None if isinstance(value, str) else value


def _column(values: list[Any]) -> pa.Array:
    """Floats where every cell is a number, so that no decimal mark is in doubt; otherwise text."""
    kinds = set(map(type, values)) - {type(None)}
    if float in kinds and kinds <= {int, float}:
        return pa.array([None if value is None else float(value) for value in values], pa.float64())
    if kinds == {datetime} and all(value is None or value.time() == time() for value in values):
        values = [value and value.date() for value in values]
    return pa.array(_texts(values), pa.string())


def _half_converted(values: list[Any]) -> bool:
    """Excel turns 01/02/2021 into a date in its own order, and leaves 13/02/2021 as text if that fails."""
    return any(isinstance(value, datetime) for value in values) and any(
        isinstance(value, str) and re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", value) for value in values
    )

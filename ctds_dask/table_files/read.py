"""Open a table file of any supported kind."""

import gzip
import hashlib
import os
import re
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Literal

from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.storage.access import filesystem, read_bytes, split_query
from ctds_dask.storage.remote import REMOTE_ERRORS
from ctds_dask.table_files import archives, spatial
from ctds_dask.table_files.decode import to_utf8
from ctds_dask.table_files.delimited import HeaderTest, has_header, split_text
from ctds_dask.table_files.excel import read_workbook
from ctds_dask.table_files.files import is_table_name
from ctds_dask.table_files.table import Table
from ctds_dask.table_files.times import convert_named_serials


@dataclass(frozen=True)
class _Request:
    is_header: HeaderTest | None
    encoding: str | None
    part: str | None
    """A sheet or a layer."""
    stored: int
    """The file's size in bytes, by which the limit on unpacking is set."""


def read_table(
    url: str,
    *,
    is_header: HeaderTest | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Table:
    """Read delimited text, Parquet, Excel, GeoPackage or GPX, packed or not, from a path or an fsspec URL.

    Args:
        url: One file, or a part of one, as in `study.zip/fixes.csv`, `book.xlsx/SHEET` or `map.gpkg/LAYER`.
        is_header: Tells the header from title rows, and the table from other sheets or zipped files, given
            a line's trimmed cells. Where no line passes, the likeliest is taken, so that the caller can say
            which column is missing.
        encoding: Of text with no byte-order mark. By default UTF-8, else Windows-1252 with a note.
        decimal: The decimal mark. By default the numbers settle it.
    """
    file, member = archives.split_member(url)
    try:
        stored = read_bytes(file)
    except FileNotFoundError:
        raise InputError(f"{url}: there is no such file. Check the path.") from None
    except REMOTE_ERRORS:
        raise
    except OSError as error:
        raise InputError(f"{url}: cannot read the file. {error.strerror or error}.") from error
    zipped = split_query(file)[0].lower().endswith(".zip")
    request = _Request(is_header, encoding, None if zipped else member, len(stored))
    if stored.startswith(b"SQLite format 3"):
        _refuse_unsaved(file)
    if zipped and member is not None:
        with archives.open_zip(file, stored) as archive:
            if member not in (names := archives.members(archive)):
                raise InputError(f'{file}: it holds no "{member}". {suggest(member, names)}')
            stored = archives.read_member(url, archive, member, request.stored)
    with ThreadPoolExecutor(1) as pool:
        digest = pool.submit(hashlib.sha256, stored)
        table = _parse(url, stored, request, zipped=zipped and member is not None)
        table = convert_named_serials(table)
    return replace(table, decimal=decimal, digest=digest.result().hexdigest())


def _refuse_unsaved(url: str) -> None:
    if split_query(url)[1]:  # A signature is for one file.
        return
    fs, log = filesystem(f"{url}-wal")
    if fs.exists(log) and fs.size(log):
        raise InputError(f"{url}: some edits are still in its -wal file. Close it in the GIS first.")


def _parse(url: str, data: bytes, request: _Request, *, zipped: bool) -> Table:
    data = archives.unpack(url, data, request.stored)
    if data.startswith(archives.ZIP):
        with archives.open_zip(url, data) as archive:
            names = archive.namelist()
            if "xl/workbook.xml" in names:
                archives.check_size(url, sum(info.file_size for info in archive.infolist()), request.stored)
                return read_workbook(url, data, request.is_header, request.part)
            if "xl/workbook.bin" in names or "content.xml" in names:
                raise InputError(f"{url}: .xlsb and .ods workbooks are not read. Save it as .xlsx or CSV.")
            if zipped:
                raise InputError(f"{url}: this is an archive within an archive. Unpack it first.")
            return _read_zip(url, archive, request)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{url}: this is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    if data.startswith(b"PAR1"):
        return spatial.read_parquet(url, data, request.stored)
    if data.startswith(b"SQLite format 3"):
        return spatial.read_geopackage(url, data, request.part)
    if re.match(rb"(?s)\W*<(.*<)?gpx\b", data[:4000].replace(b"\0", b"")):
        return spatial.read_gpx(url, data)
    if data.startswith((b"\0\0\x27\x0a", b"fgb\x03")) or re.match(rb'(?s)\W*\{.*"Feature', data[:4000]):
        raise InputError(
            f"{url}: a shapefile, GeoJSON or FlatGeobuf is only for features. Save it as GeoPackage or CSV."
        )
    text, notes = to_utf8(url, data, request.encoding)
    table = split_text(url, text, request.is_header)
    return replace(table, notes=notes + table.notes)


def _read_zip(url: str, archive: zipfile.ZipFile, request: _Request) -> Table:
    """The one table in an archive that has the header sought."""
    names = archives.members(archive)
    found = [name for name in names if is_table_name(name)]
    if len(found) > 1:
        found = [name for name in found if _may_hold(archive, name, request.is_header)]
    if not found:
        raise InputError(
            f"{url}: no file in it is recognised as the table. It holds: {listing(names) or 'nothing'}. "
            f"Name one, as in {url}/NAME."
        )
    if len(found) > 1:
        raise InputError(
            f"{url}: it holds several tables: {listing(found)}. Name one, as in {url}/{found[0]}, "
            f"or several, as in {url}/*{os.path.splitext(found[0])[1]}."
        )
    inner = f"{url}/{found[0]}"
    table = _parse(
        inner, archives.read_member(inner, archive, found[0], request.stored), request, zipped=True
    )
    others = [name for name in names if name != found[0]]
    notes = (f"{url}: {found[0]} was read, and not {listing(others)}.",) if others else ()
    return replace(table, notes=notes + table.notes)


def _may_hold(archive: zipfile.ZipFile, name: str, is_header: HeaderTest | None) -> bool:
    if is_header is None or not name.lower().endswith((".csv", ".tsv", ".txt", ".csv.gz")):
        return True
    with archive.open(name) as stream:
        text = gzip.open(stream) if name.lower().endswith(".gz") else stream  # noqa: SIM115
        return has_header(text.read(1 << 16), is_header)

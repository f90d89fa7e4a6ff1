"""Open a table file of any supported kind."""

import hashlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Literal

from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.storage.access import read_bytes
from ctds_dask.storage.paths import join, suffix_of
from ctds_dask.storage.remote import REMOTE_ERRORS
from ctds_dask.table_files import archives
from ctds_dask.table_files.decode import to_utf8
from ctds_dask.table_files.delimited import HeaderTest, split_text
from ctds_dask.table_files.excel import read_workbook
from ctds_dask.table_files.formats import gis
from ctds_dask.table_files.formats.geojson import read_geojson
from ctds_dask.table_files.formats.gpx import read_gpx
from ctds_dask.table_files.formats.kml import read_kml
from ctds_dask.table_files.formats.parquet import read_parquet
from ctds_dask.table_files.formats.r_files import read_r_file
from ctds_dask.table_files.formats.recognise import format_of, refuse_unread
from ctds_dask.table_files.sidecars import find_sidecars, without_sidecars, zipped_sidecars
from ctds_dask.table_files.table import Table
from ctds_dask.table_files.times import convert_named_serials
from ctds_dask.table_files.typed_header import allowing_types, without_types
from ctds_dask.table_files.zipped import choose_member, kmz_documents


@dataclass(frozen=True)
class _Request:
    is_header: HeaderTest | None
    encoding: str | None
    part: str | None
    """A sheet, a layer or an R object."""
    stored: int
    """The file's size in bytes, by which the limit on unpacking is set."""
    sidecars: Mapping[str, bytes]
    """The other files of a shapefile, by extension."""


def read_table(
    url: str,
    *,
    is_header: HeaderTest | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Table:
    """Read delimited text, a workbook or any of `formats/`, packed or not, from a path or an fsspec URL.

    Args:
        url: One file, or a part of one, as in `study.zip/fixes.csv`, `book.xlsx/SHEET`, `map.gpkg/LAYER`
            or `work.rda/NAME`.
        is_header: Tells the header from title rows, and the table from other sheets or zipped files, given
            a line's trimmed cells. Where no line passes, the likeliest is taken, so that the caller can say
            which column is missing.
        encoding: Of text with no byte-order mark. By default UTF-8, else Windows-1252 with a note.
        decimal: The decimal mark. By default the numbers settle it.
    """
    file, member = archives.split_member(url)
    data = _read(url, file)
    stored, zipped = len(data), member is not None and suffix_of(file).lower() == ".zip"
    if member is not None and zipped:
        data, sidecars = read_zipped(file, data, member)
    else:
        sidecars = {suffix: _read(other, other) for suffix, other in find_sidecars(file).items()}
    logs = [sidecars.pop(suffix) for suffix in list(sidecars) if suffix.endswith("-wal")]
    if any(logs):
        raise InputError(f"{file}: some edits are still in its -wal file. Close it in the GIS first.")
    test = allowing_types(is_header) if is_header else None
    request = _Request(test, encoding, None if zipped else member, stored, sidecars)
    with ThreadPoolExecutor(1) as pool:
        digest = pool.submit(_digest, data, sidecars)
        table = without_types(_parse(url, data, request, zipped=zipped), is_header)
        table = convert_named_serials(table)
    return replace(table, decimal=decimal, digest=digest.result())


def read_zipped(file: str, data: bytes, member: str) -> tuple[bytes, dict[str, bytes]]:
    """One file of the archive `data`, and its sidecars by extension."""
    url = join(file, member)
    with archives.open_zip(file, data) as archive:
        if member not in (names := archives.members(archive)):
            raise InputError(f'{file}: it holds no "{member}". {suggest(member, names)}')
        sidecars = zipped_sidecars(url, archive, member, len(data))
        return archives.read_member(url, archive, member, len(data)), sidecars


def _read(url: str, file: str) -> bytes:
    try:
        return read_bytes(file)
    except FileNotFoundError:
        raise InputError(f"{url}: there is no such file. Check the path.") from None
    except REMOTE_ERRORS:
        raise
    except OSError as error:
        raise InputError(f"{url}: cannot read the file. {error.strerror or error}.") from error


def _digest(stored: bytes, sidecars: Mapping[str, bytes]) -> str:
    digest = hashlib.sha256(stored)
    for suffix, data in sorted(sidecars.items()):
        digest.update(suffix.encode() + hashlib.sha256(data).digest())
    return digest.hexdigest()


def _parse(url: str, data: bytes, request: _Request, *, zipped: bool) -> Table:
    data = archives.unpack(url, data, request.stored)
    if data.startswith(archives.ZIP):
        return _parse_zip(url, data, request, zipped=zipped)
    match format_of(data):
        case "Parquet":
            return read_parquet(url, data, request.stored)
        case "GeoPackage":
            return gis.read_geopackage(url, data, request.part)
        case "shapefile":
            return gis.read_shapefile(url, data, request.sidecars, request.encoding)
        case "dBase":
            return gis.read_dbase(url, data, request.sidecars, request.encoding)
        case "FlatGeobuf":
            return gis.read_flatgeobuf(url, data)
        case "GeoJSON":
            return read_geojson(url, data, request.encoding)
        case "GPX":
            return read_gpx(url, data)
        case "KML":
            return read_kml(url, {"": data}, request.encoding)
        case "R":
            return read_r_file(
                url,
                data,
                is_header=request.is_header,
                name=request.part,
                encoding=request.encoding,
                stored=request.stored,
            )
    refuse_unread(url, data)
    text, notes = to_utf8(url, data, request.encoding)
    table = split_text(url, text, request.is_header)
    return replace(table, notes=notes + table.notes)


def _parse_zip(url: str, data: bytes, request: _Request, *, zipped: bool) -> Table:
    """A workbook, a KMZ, or the one table in an archive."""
    with archives.open_zip(url, data) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            archives.check_size(url, sum(info.file_size for info in archive.infolist()), request.stored)
            return read_workbook(url, data, request.is_header, request.part)
        if "xl/workbook.bin" in names or "content.xml" in names:
            raise InputError(f"{url}: .xlsb and .ods workbooks are not read. Save it as .xlsx or CSV.")
        if documents := kmz_documents(url, archive, request.stored):
            return read_kml(url, documents, request.encoding)
        if zipped:
            raise InputError(f"{url}: this is an archive within an archive. Unpack it first.")
        name = choose_member(url, archive, request.is_header)
        inner = join(url, name)
        data = archives.read_member(inner, archive, name, request.stored)
        sidecars = zipped_sidecars(inner, archive, name, request.stored)
        others = [other for other in without_sidecars(archives.members(archive)) if other != name]
    table = _parse(inner, data, replace(request, sidecars=sidecars), zipped=True)
    notes = (f"{url}: {name} was read, and not {listing(others)}.",) if others else ()
    return replace(table, notes=notes + table.notes)

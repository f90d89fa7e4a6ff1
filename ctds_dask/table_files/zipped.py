"""Which file in a zip archive is the table."""

import gzip
import re
import zipfile

from ctds_dask.errors import InputError, listing
from ctds_dask.storage.paths import suffix_of
from ctds_dask.table_files import archives
from ctds_dask.table_files.delimited import HeaderTest, has_header, names_shapes
from ctds_dask.table_files.files import is_plain_table_name, is_table_name
from ctds_dask.table_files.formats.gis import SHAPE_HEADER, holds_points
from ctds_dask.table_files.sidecars import without_sidecars


def choose_member(url: str, archive: zipfile.ZipFile, is_header: HeaderTest | None) -> str:
    """The one table that has the header sought. As in a folder, plain tables come before the others."""
    names = archives.members(archive)
    tables = [name for name in without_sidecars(names) if is_table_name(name)]
    plain = [name for name in tables if is_plain_table_name(name)]
    found = tables
    if len(tables) > 1:
        alone = len(plain) == 1
        found = (
            [name for name in plain if _may_hold(archive, name, is_header, spaced=alone)]
            or [name for name in tables if name not in plain and _may_hold(archive, name, is_header)]
            or [name for name in plain if alone or _may_hold(archive, name, names_shapes)]
        )
    if not found:
        raise InputError(
            f"{url}: no file in it is recognised as the table. It holds: {listing(names) or 'nothing'}. "
            f"Name one, as in {url}/NAME."
        )
    if len(found) > 1:
        raise InputError(
            f"{url}: it holds several tables: {listing(found)}. Name one, as in {url}/{found[0]}, "
            f"or several, as in {url}/*{suffix_of(found[0])}."
        )
    return found[0]


def _may_hold(
    archive: zipfile.ZipFile, name: str, is_header: HeaderTest | None, spaced: bool = False
) -> bool:
    if is_header is None or not name.lower().endswith((".csv", ".tsv", ".txt", ".csv.gz", ".shp")):
        return True
    with archive.open(name) as stream:
        if name.lower().endswith(".shp"):
            return holds_points(stream.read(SHAPE_HEADER)) or is_header(["wkt"])
        text = gzip.open(stream) if name.lower().endswith(".gz") else stream  # noqa: SIM115
        return has_header(text.read(1 << 16), is_header, spaced=spaced)


def kmz_documents(url: str, archive: zipfile.ZipFile, stored: int) -> dict[str, bytes]:
    """The KML files of a KMZ, by name. Empty for any other archive."""
    names = archives.members(archive)
    is_kmz = re.search(r"(?i)\.kmz($|\?)", url) or (
        "doc.kml" in names and not any(map(is_plain_table_name, names))
    )
    found = [name for name in names if is_kmz and name.lower().endswith(".kml")]
    archives.check_size(url, sum(archive.getinfo(name).file_size for name in found), stored)
    return {name: archives.read_member(url, archive, name, stored) for name in found}

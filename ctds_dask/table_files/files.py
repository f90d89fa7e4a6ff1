"""The files that a path stands for: itself, a folder's tables, or a glob's matches."""

import os
import re

from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.storage.access import filesystem, list_folder, read_bytes, url_like
from ctds_dask.storage.globs import find_matches, has_wildcard, name_matches
from ctds_dask.storage.paths import folder_of, is_local, join, name_of, path_key, suffix_of
from ctds_dask.storage.remote import REMOTE_ERRORS
from ctds_dask.table_files import archives
from ctds_dask.table_files.sidecars import without_sidecars

_TABLE_NAME = re.compile(
    r"\.(csv|tsv|txt|parquet|geoparquet|pq|xls[xm]?|gpkg|gpx|zip)(\.(gz|bz2|xz))?$", re.I
)
# R's and the GIS's files. Beside plain tables they are mostly copies of those, or maps. A .vat.dbf is a raster's.
_OTHER_NAME = re.compile(
    r"(\.(rds|rda|rdata|shp|km[lz]|geojson[ls]?|fgb)|(?<!\.vat)\.dbf)(\.(gz|bz2|xz))?$", re.I
)
_PROSE = re.compile(r"(read[-_ ]?me|licen[cs]e|citations?)(\W.*)?\.txt", re.I)
_LITTER = ("_SUCCESS", "_metadata", "_common_metadata", "desktop.ini", "Thumbs.db")


class Several(str):
    """The paths of one command line in the place of one. Its text is for messages."""

    urls: list[str]

    def __new__(cls, urls: list[str]) -> "Several":
        self = super().__new__(cls, listing(urls, 3))
        self.urls = urls
        return self


def is_table_name(path: str) -> bool:
    return is_plain_table_name(path) or bool(_OTHER_NAME.search(path))


def is_plain_table_name(path: str) -> bool:
    return bool(_TABLE_NAME.search(path)) and not _PROSE.fullmatch(name_of(path))


def list_tables(url: str, skip: str | None = None) -> tuple[list[str], list[str]]:
    """The files to read, sorted and without sidecars, and the other entries of a folder, which are left out.

    A folder gives its plain tables. If it has none but `skip`, it gives those in the other formats too.
    """
    if isinstance(url, Several):
        listed = [list_tables(one, skip) for one in url.urls]
        distinct = {path_key(file): file for found, _ in listed for file in found}
        files = without_sidecars(sorted(distinct.values()))
        return files, [n for _, left in listed for n in left]
    file, pattern = archives.split_member(url)
    if pattern is not None and suffix_of(file).lower() != ".zip":
        return [url], []
    if pattern is not None:
        with archives.open_zip(file, read_bytes(file)) as archive:
            names = archives.members(archive)
        matches = [pattern] if pattern in names else [name for name in names if name_matches(name, pattern)]
        if not matches:
            raise InputError(f'{file}: it holds no "{pattern}". {suggest(pattern, names)}')
        return [join(file, name) for name in without_sidecars(matches)], []
    fs, path = filesystem(url)
    left_out: list[str] = []
    try:
        # Checked first, because a plain name may hold brackets.
        if fs.isfile(path):
            return [url], []
        if fs.isdir(path):
            entries = without_sidecars(entry for entry in list_folder(fs, path) if not is_hidden(entry))
            found = [entry for entry in entries if is_table_name(entry) and fs.isfile(entry)]
            plain = [entry for entry in found if is_plain_table_name(entry)]
            if any(path_key(url_like(url, entry)) != path_key(skip or "") for entry in plain):
                found = plain
            left_out = sorted(name_of(entry) for entry in set(entries) - set(found))
            problem = "the folder holds no file named like a table. Name the files with a glob."
            if suffix_of(path).lower() == ".gdb":
                problem = "this is a file geodatabase. Export its points as GeoPackage or CSV."
        elif has_wildcard(url):
            found = without_sidecars(e for e in find_matches(url) if fs.isfile(e) and not is_hidden(e))
            problem = "no file matches. Check the pattern."
        else:
            found, folder = [], folder_of(path)
            beside = os.listdir(folder) if is_local(url) and fs.isdir(folder) else []
            problem = (
                f"there is no such file. {suggest(name_of(path), beside) if beside else 'Check the path.'}"
            )
    except REMOTE_ERRORS:
        raise
    except OSError as error:
        raise InputError(f"{url}: cannot read it. {error.strerror or error}.") from error
    if not found:
        raise InputError(f"{url}: {problem}")
    return sorted(url_like(url, entry) for entry in found), left_out


def is_hidden(path: str) -> bool:
    """Whether this is the kind of file that a system, a spreadsheet or a Parquet writer leaves behind."""
    return name_of(path).startswith((".", "~$")) or name_of(path) in _LITTER

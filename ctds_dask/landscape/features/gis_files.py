"""A GIS file of features as GDAL needs it: on this machine, unpacked, with its sidecars, and in UTF-8."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from ctds_dask.errors import InputError, listing
from ctds_dask.storage.access import file_digest, read_bytes
from ctds_dask.storage.paths import is_local, join, name_of, stem_of, suffix_of, with_suffix, writable_name
from ctds_dask.study.landscape import FeatureSource
from ctds_dask.table_files import archives
from ctds_dask.table_files.decode import to_utf8
from ctds_dask.table_files.formats.markup import decode_xml
from ctds_dask.table_files.read import read_zipped
from ctds_dask.table_files.sidecars import find_sidecars

_ARCHIVES = (".zip", ".kmz")
_LAYERS = (".gpkg", ".geojson", ".json", ".shp", ".fgb", ".kml", ".gpx", ".gml")
GIS_SUFFIXES = _LAYERS + _ARCHIVES
# pyogrio parses a path as a URL: it drops the server of //server/share, and cuts at ! and ;.
_MISREAD = re.compile(r"^//|[!;]")


@dataclass(frozen=True)
class LocalCopy:
    """The path that GDAL opens, the SHA-256 of each original by URL, and what was assumed."""

    path: str
    digests: dict[str, str]
    notes: tuple[str, ...]


def local_copy(source: FeatureSource, folder: str) -> LocalCopy | None:
    """Any copies are made in `folder`. None for an archive that holds no GIS file."""
    file, member = archives.split_member(source.path)
    urls = [file, *find_sidecars(file).values()]
    path = for_gdal(file, folder)
    if member is None and path.lower().endswith(_ARCHIVES) and not _opens_whole(file, path):
        member = _choose_member(source, read_bytes(path))
        if member is None:
            return None
    if member is not None:
        data, sidecars = read_zipped(file, read_bytes(path), member)
        path = _copy_of(member, folder)
        for ending, content in {suffix_of(path): data, **sidecars}.items():
            Path(with_suffix(path, ending)).write_bytes(content)
    notes: tuple[str, ...] = ()
    if path.lower().endswith((".kml", ".geojson", ".json")):
        decode = decode_xml if path.lower().endswith(".kml") else to_utf8
        text, notes = decode(source.path, read_bytes(path), source.encoding)
        path = _copy_of(path, folder)
        Path(path).write_bytes(text)
    return LocalCopy(path, {url: file_digest(url) for url in urls}, notes)


def for_gdal(file: str, folder: str) -> str:
    """A path by which pyogrio finds `file`: its own, or that of a copy in `folder`, with its sidecars."""
    if is_local(file) and not _MISREAD.search(file):
        return file
    for url in (file, *find_sidecars(file).values()):
        Path(_copy_of(url, folder)).write_bytes(read_bytes(url))
    return _copy_of(file, folder)


def _copy_of(url: str, folder: str) -> str:
    return join(folder, _MISREAD.sub("_", writable_name(name_of(url))))


def _opens_whole(url: str, path: str) -> bool:
    """Whether GDAL is to read an archive as it is. Only some builds of it open a KMZ."""
    import pyogrio

    data = read_bytes(path)
    with archives.open_zip(url, data) as archive:
        archives.check_size(url, sum(info.file_size for info in archive.infolist()), len(data))
        documents = [name for name in archives.members(archive) if name.lower().endswith(".kml")]
    if path.lower().endswith(".kmz") and len(documents) == 1:
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            return any(kind is not None for _, kind in pyogrio.list_layers(path))
    except pyogrio.errors.DataSourceError:
        return False


def _choose_member(source: FeatureSource, data: bytes) -> str | None:
    with archives.open_zip(source.path, data) as archive:
        found = [name for name in archives.members(archive) if name.lower().endswith(_LAYERS)]
    if len(found) > 1:
        named = [name for name in found if stem_of(name) == source.layer]
        if len(named) != 1:
            raise InputError(
                f"{source.path}: it holds several GIS files: {listing(found)}. Name one, as in "
                f"{source.path}/{found[0]}."
            )
        return named[0]
    return found[0] if found else None

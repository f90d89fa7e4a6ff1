"""The files behind the paths given to `ctds init`, and what GDAL takes each for."""

import itertools
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ctds_dask.errors import InputError
from ctds_dask.landscape.features.gis_files import for_gdal
from ctds_dask.landscape.rasters.cf_variable import cube_engine
from ctds_dask.storage.globs import escape, find_matches
from ctds_dask.storage.paths import absolute, is_local, join, path_key
from ctds_dask.table_files.archives import split_member
from ctds_dask.table_files.files import is_hidden, list_tables

_SIDECAR = re.compile(r"\.(xml|ovr|msk|tfw|prj|shx|dbf|cpg|sb[nx]|qix|hdr|ya?ml|(schema|aux)\.json)$", re.I)


def _walk(path: str) -> Iterator[str]:
    if not Path(path).is_dir() or cube_engine(path):
        yield path
        return
    for name in sorted(os.listdir(path)):
        child = Path(path, name)
        is_run = (child / "manifest.json").exists()
        is_link = child.is_symlink() and child.is_dir()
        if not (is_hidden(name) or _SIDECAR.search(name) or is_run or is_link):
            yield from _walk(join(path, name))


def _named_by(path: str) -> list[str]:
    if not is_local(path):
        return []
    if Path(split_member(path)[0]).exists():
        return [path]
    return sorted(found for found in find_matches(path) if not is_hidden(found))


def list_files(paths: list[str]) -> list[str]:
    files: list[str] = []
    for path in paths:
        if not (found := _named_by(absolute(path))):
            raise InputError(f"{path}: there is no such file or folder on this computer. Check the path.")
        files += [file for one in found for file in _walk(one)]
    distinct = {path_key(file): file for file in files}
    return [file for file in distinct.values() if not _SIDECAR.search(file)]


def is_raster(file: str) -> bool:
    import rasterio

    if cube_engine(file):
        return True
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(file) as dataset:
            return bool(dataset.driver != "XYZ")  # GDAL takes some tables of points for grids.
    except rasterio.errors.RasterioError:
        return False


def vector_layers(file: str) -> list[str]:
    import pyogrio

    try:
        with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
            return [name for name, kind in pyogrio.list_layers(for_gdal(file, folder)) if kind is not None]
    except (pyogrio.errors.DataSourceError, OSError):
        return []


def _common_start(names: list[str]) -> str:
    start = names[0]
    while not all(name.startswith(start) for name in names):
        start = start[:-1]
    return start


def _patterns(names: list[str]) -> list[str]:
    """Globs that match all these names, the widest first."""
    if len(set(names)) == 1:
        return [escape(names[0])]
    start = _common_start(names)
    end = _common_start([name[len(start) :][::-1] for name in names])[::-1]
    # First without any part of a date or a number, so that later downloads match too.
    wide = re.sub(r"\d[-\d_.T ]*$", "", start), re.sub(r"^[-\d_.T ]*\d", "", end)
    narrow = start.rstrip("0123456789"), end
    return [f"{escape(before)}*{escape(after)}" for before, after in (wide, narrow)]


def one_path(files: list[str]) -> str | None:
    """A path or a glob that stands for exactly these files, which may lie in a folder each."""
    if len(files) == 1:
        return files[0]
    parts = [file.split("/") for file in files]
    if len({len(own) for own in parts}) > 1:
        return None
    for choice in itertools.product(*(_patterns(list(names)) for names in zip(*parts, strict=True))):
        with suppress(InputError):
            if list_tables(pattern := "/".join(choice))[0] == sorted(files):
                return pattern
    return None

"""The files behind the paths given to `ctds init`, and what GDAL takes each for."""

import glob
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ctds_dask.errors import InputError
from ctds_dask.landscape.rasters.cf_variable import cube_engine
from ctds_dask.table_files.archives import split_member
from ctds_dask.table_files.files import list_tables

_SIDECAR = re.compile(r"\.(xml|ovr|msk|tfw|prj|shx|dbf|cpg|sb[nx]|qix|hdr|ya?ml|schema\.json)$", re.I)


def _walk(path: Path) -> Iterator[str]:
    if not path.is_dir() or cube_engine(str(path)):
        yield str(path)
        return
    for child in sorted(path.iterdir()):
        is_run = (child / "manifest.json").exists()
        is_link = child.is_symlink() and child.is_dir()
        if not (child.name.startswith((".", "~$")) or _SIDECAR.search(child.name) or is_run or is_link):
            yield from _walk(child)


def list_files(paths: list[str]) -> list[str]:
    files: list[str] = []
    for path in paths:
        found = [path] if os.path.exists(split_member(path)[0]) else sorted(glob.glob(path))
        if not found:
            raise InputError(f"{path}: there is no such file or folder on this computer. Check the path.")
        files += [file for one in found for file in _walk(Path(os.path.abspath(one)))]
    return [file for file in dict.fromkeys(files) if not _SIDECAR.search(file)]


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
        with warnings.catch_warnings(action="ignore"):
            return [name for name, kind in pyogrio.list_layers(file) if kind is not None]
    except pyogrio.errors.DataSourceError:
        return []


def one_path(files: list[str]) -> str | None:
    """A path or a glob that stands for exactly these files."""
    if len(files) == 1:
        return files[0]
    start = os.path.commonprefix(files)  # noqa: RUF071
    end = os.path.commonprefix([file[len(start) :][::-1] for file in files])[::-1]  # noqa: RUF071
    # First without any part of a date or a number, so that later downloads match too.
    wide = re.sub(r"\d[-\d_.T ]*$", "", start), re.sub(r"^[-\d_.T ]*\d", "", end)
    for before, after in (wide, (start.rstrip("0123456789"), end)):
        with suppress(InputError):
            if list_tables(pattern := f"{glob.escape(before)}*{glob.escape(after)}")[0] == sorted(files):
                return pattern
    return None

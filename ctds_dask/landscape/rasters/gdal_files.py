"""Open a raster through GDAL, and find the digests of all that a raster is read from."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ctds_dask.errors import InputError
from ctds_dask.landscape.rasters.cf_variable import cube_engine, open_cube
from ctds_dask.landscape.rasters.own_files import in_archive, shares_host
from ctds_dask.storage.access import file_digest, filesystem, is_local, split_query, url_like
from ctds_dask.storage.paths import forward
from ctds_dask.study.landscape import RasterSource


@contextmanager
def open_dataset(url: str) -> Iterator[Any]:
    import rasterio

    from ctds_dask.landscape.rasters.gdal_opener import Opener

    fs, path = filesystem(url)
    if not fs.exists(path):
        if is_in_memory(url):
            raise InputError(f"{url}: this raster was held by a Python session that has ended. Run it again.")
        raise InputError(f"{url}: no such file. Check the raster's `path` in the catalog.")
    opener = None if is_local(url) else Opener(url)
    try:
        # GDAL's block cache would otherwise grow to a twentieth of the machine's memory in every worker.
        with rasterio.Env(GDAL_CACHEMAX=128 << 20):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                dataset = rasterio.open(opener.path, opener=opener) if opener else rasterio.open(url)
            with dataset:
                yield dataset
    except rasterio.errors.RasterioError as error:
        # GDAL's name for a remote file holds any password, in a form that is no longer known for a URL.
        reason = re.sub(r"/vsiriopener_\w+/(\w+:/+[^/]*)?", "", str(error.__cause__ or error))
        raise InputError(f"{url}: cannot be read as a raster. {reason}") from None
    finally:
        if opener:
            opener.raise_failure()


def is_in_memory(url: str) -> bool:
    """If so, no other process can read it."""
    return url.startswith("memory://")


def slice_digests(source: RasterSource, steps: list[int]) -> list[dict[str, str]]:
    """For each of one file's `steps`, the SHA-256 of all that it is read from."""
    if not (engine := cube_engine(source.path)):
        return [raster_digests(source.path)] * len(steps)
    digests = []
    with open_cube(source, engine) as cube:
        for cube.step in steps:
            digests.append(
                {f"{source.path}#{source.variable or ''}[{source.band or 1},{cube.step}]": cube.digest()}
            )
    return digests


def raster_digests(url: str) -> dict[str, str]:
    """SHA-256 by URL of a raster, its sidecars and whatever a VRT points to, in an order set by content."""
    digests: dict[str, str] = {}
    _add_digests(url, digests)
    return digests


def _add_digests(url: str, digests: dict[str, str]) -> None:
    with open_dataset(url) as dataset:
        names, is_mosaic = dataset.files, dataset.driver == "VRT"
    parts = [_url_of(name, url) for name in names]
    sidecars = [part for part in parts[1:] if not is_mosaic or part.startswith(f"{split_query(url)[0]}.")]
    for part in [url, *sorted(sidecars)]:
        fs, path = filesystem(part)
        if fs.isfile(path) or not fs.isdir(path):
            digests[part] = file_digest(part)
    for part in parts[1:]:
        if part not in digests and part not in sidecars:
            _add_digests(part, digests)


def _url_of(name: str, parent: str) -> str:
    """The URL of a file that GDAL names as part of `parent`."""
    if opened := re.match(r"/vsiriopener_\w+/(.*)", name):
        if not in_archive(parent) and not shares_host(split_query(filesystem(parent)[1])[0], opened[1]):
            raise InputError(
                f"{parent}: a path in it leads out of its bucket or server. Keep its files together, and "
                "point to them by relative paths."
            )
        return url_like(parent, opened[1] + split_query(parent)[1])
    if name.startswith("/vsi"):
        raise InputError(f"{parent}: changes to {name} cannot be tracked. Point to it by a relative path.")
    return forward(name)

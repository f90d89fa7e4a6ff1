"""A source raster: where its pixels lie, what they hold, and which files it is made of."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.landscape.placeholders import is_data, refuse_placeholder
from ctds_dask.landscape.projection import parse, project
from ctds_dask.landscape.rasters.cf_variable import Cube, Window, cube_engine, open_cube
from ctds_dask.landscape.rasters.dated_files import list_rasters
from ctds_dask.storage.access import file_digest, filesystem, is_local, split_query, url_like
from ctds_dask.study.landscape import RasterSource

# Programs mark no-data with the extremes of float32, and often declare them inexactly or not at all.
_LARGEST_VALUE = 1e38
_LARGEST_CODE = 2**24


class _Band:
    """One band of a file that GDAL reads."""

    def __init__(self, source: RasterSource, dataset: Any) -> None:
        self.source, self._dataset = source, dataset
        self.band = self._choose_band()
        self.shape, self.transform = dataset.shape, dataset.transform
        self.crs: str = source.crs or (dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else "")
        self.scale, self.offset = dataset.scales[self.band - 1], dataset.offsets[self.band - 1]

    def _choose_band(self) -> int:
        path, band, count = self.source.path, self.source.band, self._dataset.count
        names = [name or "" for name in self._dataset.descriptions]
        if self.source.variable is not None:
            raise InputError(f"{path}: `variable` is for NetCDF and Zarr. Choose with `band` here.")
        if count == 0:
            raise InputError(f"{path}: the file has no band of its own. Save one variable as a GeoTIFF.")
        if band is None and sum(use.name != "alpha" for use in self._dataset.colorinterp) > 1:
            named = f" Their names are {listing(names)}." if all(names) else ""
            raise InputError(f"{path}: the raster has {count} bands. Choose one, as in `band: 1`.{named}")
        if isinstance(band, str):
            if names.count(band) != 1:
                hint = suggest(band, filter(None, names)) if band not in names and any(names) else ""
                raise InputError(
                    f'{path}: no one band is named "{band}". {hint or "Give its number, from 1."}'
                )
            return names.index(band) + 1
        if band is not None and band > count:
            raise InputError(f"{path}: `band: {band}` is asked for, but the raster has only {count}.")
        return band or 1

    def read(self, window: Window) -> tuple[NDArray[Any], Bools]:
        """The stored numbers in a window of rows and columns, and which of them are data."""
        stored = self._dataset.read(self.band, window=window)
        valid = self._dataset.read_masks(self.band, window=window) != 0
        # Where a file has both a mask and a no-data value, GDAL reports only the mask.
        return stored, valid & is_data(stored, self._dataset.nodatavals[self.band - 1])


class Raster:
    """One open band. Pixel coordinates (u, v) count columns and rows from the outer corner of pixel 0, 0."""

    def __init__(self, source: RasterSource, pixels: _Band | Cube) -> None:
        self.source, self._pixels = source, pixels
        self.rows, self.cols = pixels.shape
        self.transform = pixels.transform
        if self.transform.is_degenerate or (self.transform.is_identity and isinstance(pixels, _Band)):
            raise InputError(f"{source.path}: the raster does not say where its cells lie. Georeference it.")
        self.crs: str = pixels.crs
        if not self.crs or not (parse(self.crs).is_projected or parse(self.crs).is_geographic):
            raise InputError(
                f"{source.path}: the raster has no coordinate system (CRS). "
                "Give it in the catalog, as in `crs: EPSG:32613`."
            )

    def position_of(self, u: Floats, v: Floats, crs: str) -> tuple[Floats, Floats]:
        """x and y in `crs` of pixel coordinates."""
        a, b, c, d, e, f = self.transform[:6]
        return project(a * u + b * v + c, d * u + e * v + f, self.crs, crs)

    def pixel_of(self, x: Floats, y: Floats, crs: str) -> tuple[Floats, Floats]:
        """Pixel coordinates of points in `crs`. They may lie off the raster, or be NaN."""
        x, y = project(x, y, crs, self.crs)
        a, b, c, d, e, f = self.transform[:6]
        if parse(self.crs).is_geographic:
            # Take the turn of longitude that is nearest the raster, which may run from 0 to 360.
            turn = 2 * np.pi / parse(self.crs).axis_info[0].unit_conversion_factor
            west = c + (a * self.cols + b * self.rows - turn) / 2 - 1e-6 * abs(a)
            x = x - turn * np.floor((x - west) / turn)
        x, y, determinant = x - c, y - f, a * e - b * d
        return (e * x - b * y) / determinant, (a * y - d * x) / determinant

    def read(self, top: int, left: int, rows: int, cols: int) -> Floats:
        """(rows, cols) float32 in the raster's real units; NaN on no-data and beyond its edges."""
        values = np.full((rows, cols), np.nan, dtype=np.float32)
        r0, r1 = max(top, 0), min(top + rows, self.rows)
        c0, c1 = max(left, 0), min(left + cols, self.cols)
        if r0 < r1 and c0 < c1:
            values[r0 - top : r1 - top, c0 - left : c1 - left] = self._read_within(((r0, r1), (c0, c1)))
        return values

    def _read_within(self, window: Window) -> Floats:
        stored, valid = self._pixels.read(window)
        valid &= is_data(stored, self.source.nodata)
        if stored.dtype.kind == "f":
            valid &= np.abs(stored) < _LARGEST_VALUE
        # Packing stretches the values to the ends of their type.
        if not self.source.categorical and (self._pixels.scale, self._pixels.offset) == (1, 0):
            known = stored if valid.all() else stored[valid]
            refuse_placeholder(known, self.source.nodata, f"{self.source.path}: the raster")
        scale = self._pixels.scale if self.source.scale is None else self.source.scale
        offset = self._pixels.offset if self.source.offset is None else self.source.offset
        values = stored if (scale, offset) == (1, 0) else stored.astype(np.float64) * scale + offset
        if self.source.categorical:
            self._check_codes(values[valid])
        values = np.where(valid, values, np.float32(np.nan))
        if self.source.classes:
            values[valid] = self._merge(values[valid], self.source.classes)
        return values

    def _merge(self, codes: Floats, classes: dict[int, str | None]) -> Floats:
        """Each code as the one that stands for its label. It comes before resampling, so merged areas add up."""
        found, index = np.unique(codes.astype(np.int64), return_inverse=True)
        other = self.source.other_classes
        if other is None and (unlisted := [str(code) for code in found.tolist() if code not in classes]):
            raise InputError(
                f"{self.source.path}: the raster holds codes that `classes` does not list, such as "
                f"{listing(unlisted)}. Give each a label or null (no data), or set `other_classes: LABEL`."
            )
        merged: dict[str | None, int] = {label: code for code, label in self.source.labels().items()}
        return np.array([merged.get(classes.get(code, other), np.nan) for code in found.tolist()])[index]

    def _check_codes(self, codes: Floats) -> None:
        wrong = (codes > _LARGEST_CODE) | (codes < -_LARGEST_CODE)
        if codes.dtype.kind == "f":
            wrong |= codes != np.rint(codes)
        if wrong.any():
            raise InputError(
                f"{self.source.path}: the value {codes[wrong][0]} is not a class code, which is a whole "
                f"number within ±{_LARGEST_CODE:,}. Recode the raster, or remove `categorical: true`."
            )


@contextmanager
def _open_dataset(url: str) -> Iterator[Any]:
    import rasterio

    from ctds_dask.landscape.rasters.gdal_opener import Opener

    fs, path = filesystem(url)
    if not fs.exists(path):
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
        raise InputError(f"{url}: cannot be read as a raster. {error.__cause__ or error}") from None
    finally:
        if opener:
            opener.raise_failure()


@contextmanager
def open_raster(source: RasterSource, step: int = 0) -> Iterator[Raster]:
    """Open a catalog entry: the first file of a glob, and the time numbered `step` in a file of several.

    A failure to read it, now or within the block, is an `InputError`.
    """
    source = source.model_copy(update={"path": list_rasters(source.path)[0]})
    if engine := cube_engine(source.path):
        with open_cube(source, engine) as cube:
            cube.step = step
            yield Raster(source, cube)
    else:
        with _open_dataset(source.path) as dataset:
            yield Raster(source, _Band(source, dataset))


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
    with _open_dataset(url) as dataset:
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
        return url_like(parent, opened[1] + split_query(parent)[1])
    if name.startswith("/vsi"):
        raise InputError(f"{parent}: changes to {name} cannot be tracked. Point to it by a relative path.")
    return name

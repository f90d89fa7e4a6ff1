"""A source raster: where its pixels lie, and what they hold."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.errors import InputError, listing
from ctds_dask.landscape.placeholders import all_are_real, refuse_placeholder, shortest
from ctds_dask.landscape.projection import parse, project
from ctds_dask.landscape.rasters.census import Census
from ctds_dask.landscape.rasters.cf_times import Dates
from ctds_dask.landscape.rasters.cf_variable import Cube, Window, cube_engine, open_cube
from ctds_dask.landscape.rasters.dated_files import list_rasters
from ctds_dask.landscape.rasters.gdal_band import Band
from ctds_dask.landscape.rasters.gdal_files import open_dataset
from ctds_dask.landscape.rasters.reading import (
    CIRCULAR_KEY,
    Pixels,
    Reading,
    read_stored,
    sample,
    settle_reading,
    unpack,
)
from ctds_dask.study.landscape import RasterSource

_LARGEST_CODE = 2**24


class Raster:
    """One open band. Pixel coordinates (u, v) count columns and rows from the outer corner of pixel 0, 0.

    Attributes:
        census: Of the pixels read so far.
    """

    def __init__(self, pixels: Pixels, reading: Reading | None = None) -> None:
        self.source = source = pixels.source
        self.pixels, self._reading, self.census = pixels, reading, Census()
        self.rows, self.cols = pixels.shape
        self.transform = pixels.transform
        if self.transform.is_degenerate or (self.transform.is_identity and isinstance(pixels, Band)):
            raise InputError(f"{source.path}: the raster does not say where its cells lie. Georeference it.")
        self.crs: str = pixels.crs
        if not self.crs or not (parse(self.crs).is_projected or parse(self.crs).is_geographic):
            raise InputError(
                f"{source.path}: the raster has no coordinate system (CRS). "
                "Give it in the catalog, as in `crs: EPSG:32613`."
            )

    @property
    def reading(self) -> Reading:
        """Whether the values are amounts, classes or directions, and which are flags."""
        if self._reading is None:
            self._reading = settle_reading(self.pixels)
        return self._reading

    def dates(self) -> Dates | None:
        """Of the file's slices, if it has a time dimension or is a stack of dated bands."""
        pixels = self.pixels
        return pixels.dates() if isinstance(pixels, Cube) or pixels.is_stack else None

    def suspect_codes(self) -> list[float]:
        """The stored numbers, in a sample, that look like flag codes but that nothing declares."""
        reading = self.reading
        if not reading.may_hide_flags or all_are_real(self.source.nodata):
            return []
        stored = sample(self.pixels, reading.limits)
        return list(map(shortest, Census.of(stored, stored[:0]).suspect_codes(reading.storage)))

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
        reading, where = self.reading, f"{self.source.path}: the raster"
        stored, known = read_stored(self.pixels, window)
        valid = known & reading.limits.allow(stored)
        kept = stored if valid.all() else stored[valid]
        # Packing stretches the values to the ends of their type.
        if not reading.categorical and not reading.storage.packed and self.source.valid_range is None:
            refuse_placeholder(kept, self.source.nodata, where)
        self.census.add(Census.of(kept, stored[known & ~valid], ends=reading.may_hide_flags))
        values = unpack(stored, self.pixels)
        if reading.categorical:
            self._check_codes(values[valid])
        values = np.where(valid, values, np.float32(np.nan))
        if reading.source.classes:
            values[valid] = self._merge(values[valid], reading.source.classes)
        return reading.directions.tidy(values, where, CIRCULAR_KEY) if reading.directions else values

    def _merge(self, codes: Floats, classes: dict[int, str | None]) -> Floats:
        """Each code as the one that stands for its label. It comes before resampling, so merged areas add up."""
        found, index = np.unique(codes.astype(np.int64), return_inverse=True)
        other = self.source.other_classes
        if other is None and (unlisted := [str(code) for code in found.tolist() if code not in classes]):
            lister = "`legend`" if self.source.legend else "`classes`"
            raise InputError(
                f"{self.source.path}: the raster holds codes that {lister} does not list, such as "
                f"{listing(unlisted)}. Give each a label or null (no data), or set `other_classes: LABEL`."
            )
        merged: dict[str | None, int] = {label: code for code, label in self.reading.source.labels().items()}
        return np.array([merged.get(classes.get(code, other), np.nan) for code in found.tolist()])[index]

    def _check_codes(self, codes: Floats) -> None:
        wrong = (codes > _LARGEST_CODE) | (codes < -_LARGEST_CODE)
        if codes.dtype.kind == "f":
            wrong |= codes != np.rint(codes)
        if wrong.any():
            raise InputError(
                f"{self.source.path}: the value {codes[wrong][0]} is not a class code, which is a whole "
                f"number within ±{_LARGEST_CODE:,}. Recode the raster, or set `categorical: false`."
            )


@contextmanager
def open_pixels(source: RasterSource, step: int = 0) -> Iterator[Pixels]:
    """The stored numbers of one file, at the time numbered `step`."""
    if engine := cube_engine(source.path):
        with open_cube(source, engine) as cube:
            cube.step = step
            yield cube
    else:
        with open_dataset(source.path) as dataset:
            yield Band(source, dataset, step)


@contextmanager
def open_raster(source: RasterSource, step: int = 0, reading: Reading | None = None) -> Iterator[Raster]:
    """Open a catalog entry: the first file of a glob, and the time numbered `step` in a file of several.

    A failure to read it, now or within the block, is an `InputError`. `reading` saves settling that again.
    """
    with open_pixels(source.model_copy(update={"path": list_rasters(source.path)[0]}), step) as pixels:
        yield Raster(pixels, reading)


def slice_readings(source: RasterSource, steps: list[int], name: str) -> list[Reading]:
    """How each of one file's `steps` is read. `name` is the catalog's for the raster."""
    with open_pixels(source, steps[0]) as pixels:
        Raster(pixels)  # A faulty header is reported from here, before any work is sent out.
        if isinstance(pixels, Cube):
            return [settle_reading(pixels, name)] * len(steps)
        readings = []
        for pixels.step in steps:
            readings.append(settle_reading(pixels, name))
        return readings

"""Where a raster's pixels lie in metres: on the plane of its projection, or on the ellipsoid."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.landscape.grid.choose import SMALL_SCALE_ERROR
from ctds_dask.landscape.projection import parse
from ctds_dask.landscape.rasters.source import Raster

_EARTH_RADIUS = 6_371_008.8


def centres(rows: range, cols: range) -> tuple[Floats, Floats]:
    """(rows, cols) u and v of these pixels' centres."""
    u, v = np.meshgrid(np.arange(cols.start, cols.stop) + 0.5, np.arange(rows.start, rows.stop) + 0.5)
    return u, v


def widened(cells: range, margin: int) -> range:
    return range(cells.start - margin, cells.stop + margin)


def pixels_under(raster: Raster, grid: Grid) -> list[tuple[range, range]]:
    """The row and column of a few pixels spread over the grid, or of the nearest that the raster has."""
    row, col = np.meshgrid(np.arange(1, 6, 2) * grid.rows // 6, np.arange(1, 6, 2) * grid.cols // 6)
    u, v = raster.pixel_of(*grid.centre_of(row.ravel(), col.ravel()), grid.crs)
    rows = np.nan_to_num(v, nan=raster.rows / 2).clip(0, raster.rows - 1).astype(int).tolist()
    cols = np.nan_to_num(u, nan=raster.cols / 2).clip(0, raster.cols - 1).astype(int).tolist()
    return [(range(r, r + 1), range(c, c + 1)) for r, c in zip(rows, cols, strict=True)]


@dataclass(frozen=True)
class Ground:
    """Lengths among a raster's pixels. If `planar`, they are those of its projection, as a GIS takes them."""

    raster: Raster
    planar: bool

    @classmethod
    def under(cls, raster: Raster, grid: Grid) -> Self:
        """Planar if the projection's lengths are true under the grid, as those of degrees and Mercator are not."""
        plane = cls(raster, planar=True)
        if not parse(raster.crs).is_projected:
            return cls(raster, planar=False)
        for pixel in pixels_under(raster, grid):
            stretch = plane.compass_steps(*pixel)[:, :, 0, 0] @ np.linalg.inv(plane.steps(*pixel)[:, :, 0, 0])
            if (
                np.isfinite(stretch).all()
                and np.abs(np.linalg.svdvals(stretch) - 1).max() > SMALL_SCALE_ERROR
            ):
                return cls(raster, planar=False)
        return plane

    @property
    def columns_round(self) -> int | None:
        """How many columns go round the Earth, if the raster does."""
        a, b, _, d = self.raster.transform[:4]
        if not parse(self.raster.crs).is_geographic or b or d:
            return None
        count = 2 * math.pi / abs(a * self._unit)
        return round(count) if abs(count - round(count)) < 0.1 and round(count) <= self.raster.cols else None

    @property
    def _unit(self) -> float:
        """The raster's unit, in metres or radians."""
        return parse(self.raster.crs).axis_info[0].unit_conversion_factor

    def points(self, u: Floats, v: Floats) -> Floats:
        """(2 or 3, …) metres on the plane or from the Earth's centre; NaN off the Earth."""
        if self.planar:
            a, b, _, d, e = self.raster.transform[:5]
            return np.array([a * u + b * v, d * u + e * v]) * self._unit
        return self._from_centre(*self._lonlat(u, v))

    def along_surface(self, straight: Floats) -> Floats:
        """The distances over the ground between `points` that are so far apart."""
        if self.planar:
            return straight
        return 2 * _EARTH_RADIUS * np.arcsin(np.minimum(straight / (2 * _EARTH_RADIUS), 1))

    def steps(self, rows: range, cols: range) -> Floats:
        """(2, 2, rows, cols) metres along two square axes (first index) per column and per row (second).

        On a plane they are the same everywhere, and the shape is (2, 2, 1, 1).
        """
        if self.planar:
            return self.points(*np.eye(2))[:, :, None, None]
        return self.compass_steps(rows, cols)

    def compass_steps(self, rows: range, cols: range) -> Floats:
        """As `steps`, but always on the ellipsoid, where the axes are true east and true north."""
        lon, lat = self._lonlat(*centres(widened(rows, 1), widened(cols, 1)))
        points = self._from_centre(lon, lat)
        x, y, z = np.stack(
            [points[:, 1:-1, 2:] - points[:, 1:-1, :-2], points[:, 2:, 1:-1] - points[:, :-2, 1:-1]], axis=1
        )
        lon, lat = lon[1:-1, 1:-1], lat[1:-1, 1:-1]
        sine, cosine = np.sin(lon), np.cos(lon)
        east = y * cosine - x * sine
        north = z * np.cos(lat) - (x * cosine + y * sine) * np.sin(lat)
        return np.array([east, north]) / 2

    def _lonlat(self, u: Floats, v: Floats) -> Floats:
        """In radians, on the raster's own datum: a shift to another may jump from one region to the next."""
        geodetic = parse(self.raster.crs).geodetic_crs
        assert geodetic is not None
        if geodetic.is_derived:  # It has a rotated pole.
            geodetic = geodetic.source_crs or geodetic
        angles = np.array(self.raster.position_of(u, v, geodetic.to_wkt()))
        return angles * geodetic.axis_info[0].unit_conversion_factor

    def _from_centre(self, lon: Floats, lat: Floats) -> Floats:
        ellipsoid = parse(self.raster.crs).get_geod()
        assert ellipsoid is not None
        sine = np.sin(lat)
        normal = ellipsoid.a / np.sqrt(1 - ellipsoid.es * sine**2)
        from_axis = normal * np.cos(lat)
        return np.array(
            [from_axis * np.cos(lon), from_axis * np.sin(lon), normal * (1 - ellipsoid.es) * sine]
        )

    def read(self, raster: Raster, rows: range, cols: range) -> Floats:
        """Of a raster with these pixels: NaN beyond its edges, unless it goes round the Earth."""
        period = self.columns_round
        if period is None or (cols.start >= 0 and cols.stop <= raster.cols):
            return raster.read(rows.start, cols.start, len(rows), len(cols))
        wrapped = np.arange(cols.start, cols.stop) % period
        runs = np.split(wrapped, np.flatnonzero(np.diff(wrapped) != 1) + 1)
        return np.hstack([raster.read(rows.start, int(run[0]), len(rows), len(run)) for run in runs])

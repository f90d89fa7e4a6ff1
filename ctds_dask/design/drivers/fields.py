"""A vector field, such as current or wind."""

from typing import Literal

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.clock import to_degrees
from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers.base import Needs, Surroundings
from ctds_dask.design.drivers.compass import refuse_directions
from ctds_dask.design.drivers.shaped import AlongMove
from ctds_dask.design.visits import Visits
from ctds_dask.errors import InputError

# Metres: short enough for a projection to be linear, and long enough to outweigh rounding.
_PROBE = 10.0


def onto_grid(east: Floats, north: Floats, row: Ints, col: Ints, grid: Grid) -> tuple[Floats, Floats]:
    """True east and north parts, each (n,), as parts along the grid's axes. The length is kept."""
    from pyproj import Geod

    _, first, cell = np.unique(row.astype(np.int64) * 2**32 + col, return_index=True, return_inverse=True)
    x, y = grid.centre_of(row[first], col[first])
    degrees, earth = to_degrees(grid.crs).transform, Geod(ellps="WGS84")
    here, steps = degrees(x, y), []
    for there in (degrees(x + _PROBE, y), degrees(x, y + _PROBE)):
        azimuth, _, metres = earth.inv(*here, *there)
        steps += [metres * np.sin(np.radians(azimuth)), metres * np.cos(np.radians(azimuth))]
    # Solved rather than rotated, because an equal-area projection does not keep right angles.
    x_east, x_north, y_east, y_north = np.array(steps)[:, cell]
    along_x, along_y = y_north * east - y_east * north, x_east * north - x_north * east
    scale = np.hypot(east, north) / np.maximum(np.hypot(along_x, along_y), 1e-150)
    scale *= np.sign(x_east * y_north - y_east * x_north)
    return along_x * scale, along_y * scale


class VectorField(AlongMove):
    """Along a flow whose parts are two rasters, read in the animal's own cell."""

    kind: Literal["vector_field"] = "vector_field"
    east: str
    north: str
    axes: Literal["true_north", "grid"] = "true_north"
    """Whether the parts are toward true east and north, or already along the analysis grid's axes."""
    unit_length: bool = False

    def needs(self) -> Needs:
        return Needs(rasters=(self.east, self.north))

    def terms(self, name: str, surroundings: Surroundings) -> list[str]:
        self.require_amounts(surroundings)
        return self.shaped_terms(name)

    def require_amounts(self, surroundings: Surroundings) -> None:
        parts = {part: surroundings.rasters[part] for part in (self.east, self.north)}
        for part, raster in parts.items():
            if raster.classes:
                raise InputError(f'the raster "{part}" is categorical, so it cannot be part of a vector.')
            refuse_directions(part, raster)
        if not any(raster.minimum or raster.maximum for raster in parts.values()):
            raise InputError(f'"{self.east}" and "{self.north}" are zero all over the grid. Check them.')

    def vector(self, visits: Visits, surroundings: Surroundings) -> tuple[Floats, Floats]:
        east, north = (
            surroundings.rasters[part].at(visits.row, visits.col, visits.time).astype(float)
            for part in (self.east, self.north)
        )
        if self.axes == "grid":
            return east, north
        return onto_grid(east, north, visits.row, visits.col, surroundings.grid)

"""The cells in which the model is defined."""

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.design.drivers import Surroundings


def blocked(row: Ints, col: Ints, surroundings: Surroundings) -> Bools:
    barriers = surroundings.barriers
    return barriers.blocked(row, col) if barriers else np.zeros(np.shape(row), dtype=bool)


def habitable(row: Ints, col: Ints, time: Floats, surroundings: Surroundings) -> Bools:
    """Whether each cell is on the grid, is no barrier, and has a value in every raster."""
    known = surroundings.grid.holds(row, col) & ~blocked(row, col, surroundings)
    for raster in surroundings.rasters.values():
        known &= ~np.isnan(raster.at(row, col, time))
    return known

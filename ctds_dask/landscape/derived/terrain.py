"""Slope, northness, eastness and ruggedness, from each pixel's eight neighbours."""

from itertools import product

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.design.drivers.compass import compass_parts
from ctds_dask.landscape.derived.ground import Ground, widened
from ctds_dask.landscape.rasters.source import Raster

_COMPASS_PARTS = ("northness", "eastness")


def terrain(kind: str, raster: Raster, ground: Ground, rows: range, cols: range) -> Floats:
    """(rows, cols) of one `kind`, from heights in metres. Northness and eastness may also be of directions."""
    heights = ground.read(raster, widened(rows, 1), widened(cols, 1)).astype(float)
    own = heights[1:-1, 1:-1]
    if unit := raster.reading.circular:
        return compass_parts(own, unit)[_COMPASS_PARTS.index(kind)]
    with np.errstate(invalid="ignore", divide="ignore"):
        if kind == "ruggedness":
            return _mean_difference(heights)
        steps = ground.steps(rows, cols) if kind == "slope" else ground.compass_steps(rows, cols)
        east, north = _gradient(heights, steps)
        rise = np.where(np.isnan(own), np.nan, np.hypot(east, north))
        if kind == "slope":
            return np.degrees(np.arctan(rise))
        uphill = north if kind == "northness" else east
        return np.where(rise == 0, 0.0, -uphill / rise)


def _rise_per_column(heights: Floats) -> Floats:
    """Horn's, inside a margin of one pixel. Beside no-data one side serves, so a plane stays exact."""
    left, middle, right = heights[:, :-2], heights[:, 1:-1], heights[:, 2:]
    one_sided = np.where(np.isnan(left), right - middle, middle - left)
    rise = np.where(np.isnan(left + right), one_sided, (right - left) / 2)
    known = ~np.isnan(rise)
    total, weight = (
        part[:-2] + 2 * part[1:-1] + part[2:] for part in (np.where(known, rise, 0.0), known.astype(float))
    )
    return total / weight


def _gradient(heights: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """The rise per metre along the two axes of `steps`."""
    per_col, per_row = _rise_per_column(heights), _rise_per_column(heights.T).T
    (x_per_col, x_per_row), (y_per_col, y_per_row) = steps
    area = x_per_col * y_per_row - x_per_row * y_per_col
    along_x = (per_col * y_per_row - per_row * y_per_col) / area
    along_y = (per_row * x_per_col - per_col * x_per_row) / area
    return along_x, along_y


def _mean_difference(heights: Floats) -> Floats:
    """The mean absolute difference between each pixel and its neighbours that have data."""
    own = heights[1:-1, 1:-1]
    total, count = np.zeros(own.shape), np.zeros(own.shape)
    for row, col in product(range(3), repeat=2):
        if (row, col) != (1, 1):
            gap = np.abs(heights[row : row + own.shape[0], col : col + own.shape[1]] - own)
            total += np.fmax(gap, 0)
            count += ~np.isnan(gap)
    return total / count

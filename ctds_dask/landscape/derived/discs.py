"""The mean of the pixels whose centres lie within a radius of each pixel's."""

import math

import numpy as np

from ctds_dask.core.arrays import Floats, kernel
from ctds_dask.landscape.derived.ground import Ground, widened
from ctds_dask.landscape.rasters.source import Raster

STRIP_PIXELS = 1 << 21
# A centre at exactly the radius is inside, however the file rounds the size of its pixels.
_SLACK = 1 + 1e-6


def _metric(steps: Floats) -> Floats:
    """(3, …) a, b and c, where u columns and v rows make a squared distance of a u² + 2 b u v + c v²."""
    per_col, per_row = steps[:, 0], steps[:, 1]
    return np.array([per_col**2, per_col * per_row, per_row**2]).sum(axis=1)


def disc_reach(ground: Ground, steps: Floats, radius: float) -> tuple[int, int]:
    """The most rows and columns by which a disc's pixels lie from its centre, as far as the raster has any."""
    a, b, c = _metric(steps)
    with np.errstate(invalid="ignore", divide="ignore"):
        rows, cols = (np.fmax(radius * _SLACK * np.sqrt(side / (a * c - b * b)), 0).max() for side in (a, c))
    period = ground.columns_round
    most_cols = ground.raster.cols if period is None else (period - 1) // 2
    return int(min(rows, ground.raster.rows)), int(min(cols, most_cols))


def disc_mean(radius: float, raster: Raster, ground: Ground, rows: range, cols: range) -> Floats:
    """(rows, cols) means over the pixels with data; NaN where the middle one has none.

    The overlap is read in strips, so memory does not grow with the radius.
    """
    steps = ground.steps(rows, cols)
    row_reach, col_reach = disc_reach(ground, steps, radius)
    metric, wide = _metric(steps), widened(cols, col_reach)
    first, last = max(rows.start - row_reach, 0), min(rows.stop + row_reach, raster.rows)
    height = max(STRIP_PIXELS // len(wide), 1)
    sums = np.zeros((len(rows), len(cols), 2))
    for top in range(first, last, height):
        strip = ground.read(raster, range(top, min(top + height, last)), wide)
        _add_strip(strip, top - rows.start, row_reach, metric, radius * _SLACK, sums)
    with np.errstate(invalid="ignore"):
        return sums[..., 0] / sums[..., 1]


@kernel
def _chord(a: float, b: float, c: float, down: int, radius: float, reach: int) -> tuple[int, int]:
    """The disc's first column `down` rows from its centre, and the one after its last. The centre's is `reach`."""
    square = (b * b - a * c) * down * down + a * radius * radius
    if not (square >= 0 and a > 0):
        return 0, 0
    middle, half = -b * down / a, math.sqrt(square) / a
    first = math.ceil(min(max(middle - half, -reach), reach + 1))
    last = math.floor(max(min(middle + half, reach), -reach - 1))
    return first + reach, max(last + 1, first) + reach


@kernel
def _add_strip(strip: Floats, top: int, row_reach: int, metric: Floats, radius: float, sums: Floats) -> None:
    """Add to (rows, cols, 2) `sums` the total and the count of each disc's pixels in a strip.

    The strip begins at row `top` of `sums`, and overlaps it equally to the left and right.
    """
    rows, cols, width = sums.shape[0], sums.shape[1], strip.shape[1]
    reach, uniform = (width - cols) // 2, metric[0].size == 1
    running = np.zeros((width + 1, 2))
    for line in range(len(strip)):
        for col in range(width):
            known = not math.isnan(strip[line, col])
            running[col + 1, 0] = running[col, 0] + (strip[line, col] if known else 0.0)
            running[col + 1, 1] = running[col, 1] + known
        own = top + line
        for row in range(max(own - row_reach, 0), min(own + row_reach + 1, rows)):
            first, stop = _chord(metric[0, 0, 0], metric[1, 0, 0], metric[2, 0, 0], own - row, radius, reach)
            for col in range(cols):
                if not uniform:
                    a, b, c = metric[0, row, col], metric[1, row, col], metric[2, row, col]
                    first, stop = _chord(a, b, c, own - row, radius, reach)
                sums[row, col, 0] += running[col + stop, 0] - running[col + first, 0]
                sums[row, col, 1] += running[col + stop, 1] - running[col + first, 1]
                if row == own and math.isnan(strip[line, col + reach]):
                    sums[row, col, 0] = np.nan

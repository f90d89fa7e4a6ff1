"""Where animals have been: the cells along their tracks, and the neighbours of those."""

from collections.abc import Iterator

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW, Grid
from ctds_dask.core.track import Path
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.habitat import habitable
from ctds_dask.design.visits import Visits, visits_at
from ctds_dask.imputation.given import paths_of
from ctds_dask.workflow.inputs.read import Inputs

_POINTS_AT_ONCE = 1 << 16
_POINTS_PER_CELL = 2
_AROUND_ROW, _AROUND_COL = np.append(0, MOVE_ROW), np.append(0, MOVE_COL)


def _points_along(path: Path, grid: Grid) -> Iterator[tuple[Floats, Ints, Ints]]:
    """Batches of times, rows and columns: at each fix, and on entering a cell on the straight line to the next."""
    if not len(path.time):
        return
    steps = np.vstack([np.diff(path.xy, axis=0) * path.joined[:, None], np.zeros(2)])
    hours = np.append(np.diff(path.time) * path.joined, 0.0)
    counts = np.maximum(np.ceil(_POINTS_PER_CELL * np.hypot(*steps.T) / grid.resolution), 1).astype(np.int64)
    starts, total = np.cumsum(counts) - counts, int(counts.sum())
    for first in range(0, total, _POINTS_AT_ONCE):
        point = np.arange(first, min(first + _POINTS_AT_ONCE, total))
        fix = np.searchsorted(starts, point, side="right") - 1
        share = (point - starts[fix]) / counts[fix]
        row, col = grid.cell_of(*(path.xy[fix] + share[:, None] * steps[fix]).T)
        kept = (share == 0) | np.append(True, (np.diff(row) != 0) | (np.diff(col) != 0))
        yield (path.time[fix] + share * hours[fix])[kept], row[kept], col[kept]


def places_met(surroundings: Surroundings) -> Iterator[Visits]:
    """Batches of the open cells that the animal was in or beside, each at the time."""
    assert surroundings.track is not None
    for path in paths_of(surroundings.track):
        for time, row, col in _points_along(path, surroundings.grid):
            time = time.repeat(len(_AROUND_ROW))
            row, col = (row[:, None] + _AROUND_ROW).ravel(), (col[:, None] + _AROUND_COL).ravel()
            if (kept := habitable(row, col, time, surroundings)).any():
                yield visits_at(time[kept], row[kept], col[kept])


def classes_met(inputs: Inputs, raster: str) -> Floats:
    """The codes of a categorical raster that any animal met."""
    codes = np.empty(0)
    for animal in inputs.animals:
        for places in places_met(inputs.surroundings(animal)):
            codes = np.union1d(codes, inputs.layers[raster].at(places.row, places.col, places.time))
    return codes

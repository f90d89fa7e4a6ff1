"""The cells of a first study, and whether its fixes are sparse on them."""

from dataclasses import dataclass, replace

import numpy as np
import pyproj

from ctds_dask.commands.init.detect_files import DetectedFiles
from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import StateModel
from ctds_dask.errors import InputError
from ctds_dask.imputation.models import DEFAULT_ERROR_SD
from ctds_dask.inference.diagnostics import SPARSE_CELLS
from ctds_dask.inference.exact.cost import coarser_cells, estimate_cost
from ctds_dask.landscape.grid.choose import choose_grid
from ctds_dask.landscape.projection import LONLAT, project
from ctds_dask.study.exact import ExactSettings
from ctds_dask.study.landscape import GridSettings, RasterSource
from ctds_dask.telemetry.fixes import Fixes
from ctds_dask.telemetry.tracks import make_tracks
from ctds_dask.workflow.inputs.roster import MIN_FIXES

# Smaller cells than these only resolve the fixes' error, or the guesswork between fixes.
_SMALLEST_CELL, _MOST_CELLS_A_MOVE = 10.0, 10
# A path crosses about this many cells for each cell's width between its ends.
_CELLS_CROSSED = 1.5
_EXACT_SECONDS = 60.0


@dataclass(frozen=True, kw_only=True)
class Cells:
    """Their `size` and the mean `move` between fixes, in metres, and the raster that they are `like`, if any.

    Attributes:
        exact: whether the fixes call for `exact`, and it can be had.
        finer: the size that would have been chosen, if `exact` needs coarser cells.
    """

    size: float
    move: float
    like: str | None = None
    exact: bool = False
    finer: float | None = None

    @property
    def sparse(self) -> bool:
        return _CELLS_CROSSED * self.move / self.size > SPARSE_CELLS


def _mean_move(fixes: Fixes) -> float:
    """Metres between an animal's consecutive fixes."""
    x, y = (fixes.frame[axis].to_numpy(dtype=float) for axis in "xy")
    lon, lat = project(x, y, fixes.crs, LONLAT)
    first = np.flatnonzero(np.diff(fixes.animal_index) == 0)
    start, end = (
        (lon[first].tolist(), lat[first].tolist()),
        (lon[first + 1].tolist(), lat[first + 1].tolist()),
    )
    _, _, metres = pyproj.Geod(ellps="WGS84").inv(*start, *end)
    moves = np.array(metres)
    if not (moves := moves[moves > 0]).size:
        raise InputError("No animal has fixes in two places. `ctds read` shows how the files are understood.")
    return float(moves.mean())


def _affordable(fixes: Fixes, grid: Grid, terms: int) -> float | None:
    """The least cell size on which no animal's exact fit should take long."""
    tracks, _ = make_tracks(fixes, grid.crs, error_sd=DEFAULT_ERROR_SD, max_gap=None)
    usable = [track for track in tracks.values() if len(track.time) >= MIN_FIXES]
    seconds, size = _EXACT_SECONDS / (1 + terms / 3), grid.resolution
    model, quick = StateModel(drivers={}, fewest=1, most=3), ExactSettings().quick_seconds
    for track in usable:
        seen = Surroundings(replace(grid, resolution=size), track=track, animal=track.animal)
        cost = estimate_cost(model, seen, quick_seconds=quick)
        if not cost.within_memory or cost.fit_seconds > seconds:
            if (coarser := coarser_cells(model, seen, seconds, quick_seconds=quick)) is None:
                return None
            size = coarser
    return size


def choose_cells(found: DetectedFiles) -> Cells:
    move = _mean_move(found.fixes)
    x, y = (found.fixes.frame[axis].to_numpy(dtype=float) for axis in "xy")
    sizes = {}
    for entry in (entry for entry in found.rasters if entry.usable):
        try:
            rasters = {entry.name: RasterSource(**entry.keys)}
            grid, _ = choose_grid(GridSettings(like=entry.name), rasters, x=x, y=y, crs=found.fixes.crs)
            sizes[entry.name] = grid.resolution
        except InputError:  # It has too many cells to be the grid.
            sizes[entry.name] = 0
    finest = min(sizes, key=lambda name: sizes[name], default=None)
    smallest = max(_SMALLEST_CELL, move / _MOST_CELLS_A_MOVE)
    if finest and smallest <= sizes[finest] <= max(5 * move, 100):
        cells = Cells(size=sizes[finest], move=move, like=finest)
    else:
        size = smallest if finest and sizes[finest] < smallest else max(smallest, move / 2)
        cells = Cells(size=float(f"{size:.1g}"), move=move)
    if not cells.sparse:
        return cells
    try:
        grid, _ = choose_grid(GridSettings(resolution=cells.size), {}, x=x, y=y, crs=found.fixes.crs)
    except InputError:  # `check` will say why.
        return cells
    terms = sum(entry.usable for entry in (*found.rasters, *found.features))
    if (affordable := _affordable(found.fixes, grid, terms)) is None:
        return cells
    if affordable > cells.size:
        return Cells(size=affordable, move=move, exact=True, finer=cells.size)
    return replace(cells, exact=True)

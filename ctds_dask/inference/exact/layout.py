"""Lay a part of a track out as a lattice: its windows, with the drivers' values in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.base import changes_in_time
from ctds_dask.design.drivers.places import LAG_SLACK, shortest_lag
from ctds_dask.design.habitat import habitable
from ctds_dask.inference.exact.drivers import DriverGroups, Pieces, cell_values, cut_pieces, group_drivers
from ctds_dask.inference.exact.emission import boxed_cells, cell_chances, centre_chances, patch_boxes
from ctds_dask.inference.exact.lattice import Lattice
from ctds_dask.inference.exact.windows import TrackPart

# No cell is left faster than this many times the animal's usual pace, or this many times between two fixes.
_CEILING_PACES, _CEILING_MOVES = 25.0, 50.0


@dataclass(frozen=True, kw_only=True)
class Layout:
    """A lattice, and what the likelihood needs beside it.

    Attributes:
        part: without the intervals that cannot be used.
        row, col: of the grid's cell for each row of `lattice.steady`.
        steady_open: (rows of `lattice.steady`, 4) which moves are ever open.
        log_peak: (intervals,) the log of what the emission of each one's last fix was divided by, per square metre.
    """

    part: TrackPart
    groups: DriverGroups
    pieces: Pieces
    lattice: Lattice
    row: Ints
    col: Ints
    steady_open: Bools
    log_peak: Floats


def _starts(sizes: Ints) -> Ints:
    return np.append(0, np.cumsum(sizes)).astype(np.int64)


def _usable_intervals(
    part: TrackPart, pieces: Pieces, transient: Mapping[str, Driver], imputations: Sequence[Surroundings]
) -> Bools:
    row, col = imputations[0].grid.cell_of(*part.xy[pieces.interval].T)
    _, known = cell_values(transient, imputations, time=pieces.middle, row=row, col=col)
    usable = part.joined & (np.diff(part.time) <= LAG_SLACK * shortest_lag(transient.values()))
    usable[pieces.interval[~known.any(axis=1)]] = False
    return usable


def _distinct_cells(windows: Ints) -> tuple[Ints, Ints, Ints]:
    """The rows and columns of the cells in any window, and which of them each window's cells are."""
    _, row, col = boxed_cells(windows)
    top, left = row.min(initial=0), col.min(initial=0)
    width = col.max(initial=0) - left + 1
    numbers, which = np.unique((row - top) * width + col - left, return_inverse=True)
    return numbers // width + top, numbers % width + left, which.astype(np.uint32)


def _neighbours_habitable(row: Ints, col: Ints, time: Floats, surroundings: Surroundings) -> Bools:
    return habitable(row[:, None] + MOVE_ROW, col[:, None] + MOVE_COL, time[:, None], surroundings)


def _emissions(part: TrackPart, surroundings: Surroundings) -> tuple[Ints, Ints, Floats, Floats]:
    """Each fix's patch, where its cells start, their chances over the largest, and that largest."""
    patch = patch_boxes(part.xy, part.error, surroundings.grid)
    fix, row, col = boxed_cells(patch)
    chances = centre_chances if part.centred else cell_chances
    chance = chances(part.xy, part.error, patch, surroundings.grid)
    chance *= habitable(row, col, part.time[fix], surroundings)
    patch_start = _starts(patch[:, 2] * patch[:, 3])
    peak = np.maximum.reduceat(chance, patch_start[:-1])
    return patch, patch_start, chance / peak[fix], peak


def lay_out(
    part: TrackPart, drivers: Mapping[str, Driver], imputations: Sequence[Surroundings], tolerance: float
) -> Layout:
    """Moves onto barriers, no-data and off the grid are closed.

    An interval is left out if a driver is unknown at its first fix at any time within it; or if it is longer than a
    memory's lag, which would then point at where the interval ends.
    """
    surroundings, grid = imputations[0], imputations[0].grid
    groups, pieces = group_drivers(drivers, surroundings), cut_pieces(part, drivers, surroundings)
    if groups.transient:
        part = replace(part, joined=_usable_intervals(part, pieces, groups.transient, imputations))
        pieces = cut_pieces(part, drivers, surroundings)
    windows = part.windows(grid)
    changing = {name: raster for name, raster in surroundings.rasters.items() if changes_in_time(raster)}
    lasting = {name: raster for name, raster in surroundings.rasters.items() if name not in changing}

    # What does not change is read once for each cell, however many windows hold it.
    row, col, cells = _distinct_cells(windows)
    time, still = np.full(len(row), part.time[0]), replace(surroundings, rasters=lasting)
    steady, steady_known = cell_values(groups.steady, imputations, time=time, row=row, col=col)
    varying, varying_known = cell_values(groups.varying, imputations, time=time, row=row, col=col)
    steady_open = steady_known & varying_known & habitable(row, col, time, still)[:, None]
    steady_open &= _neighbours_habitable(row, col, time, still)

    # The rest is read in each piece's window.
    piece_windows = windows[pieces.interval] if groups.transient else np.zeros((len(pieces.tau), 4), np.int64)
    piece, rows, cols = boxed_cells(piece_windows)
    time = pieces.middle[piece]
    transient, transient_open = cell_values(groups.transient, imputations, time=time, row=rows, col=cols)
    if changing:
        transient_open &= _neighbours_habitable(
            rows, cols, time, replace(surroundings, rasters=changing, barriers=None)
        )

    patch, patch_start, emission, peak = _emissions(part, surroundings)
    hours = np.diff(part.time)
    usual_hours = float(np.median(hours[hours > 0]))
    lattice = Lattice(
        states=max(values.shape[2] for values in (steady, varying, transient)) // 4,
        patch=patch,
        patch_start=patch_start,
        emission=emission,
        window=windows,
        window_start=_starts(windows[:, 2] * windows[:, 3]),
        cells=cells,
        piece_start=_starts(np.bincount(pieces.interval, minlength=len(windows))),
        tau=pieces.tau,
        steady=steady,
        varying=varying,
        transient=transient,
        transient_start=_starts(piece_windows[:, 2] * piece_windows[:, 3]),
        transient_open=transient_open,
        ceiling=max(_CEILING_PACES * part.pace, _CEILING_MOVES / usual_hours),
        tolerance=tolerance,
    )
    log_peak = np.log(peak[1:] / grid.resolution**2)
    return Layout(
        part=part,
        groups=groups,
        pieces=pieces,
        lattice=lattice,
        row=row,
        col=col,
        steady_open=steady_open,
        log_peak=log_peak,
    )

"""A continuous path as the cells that it visits."""

import math
from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, kernel
from ctds_dask.core.grid import NO_MOVE, Grid
from ctds_dask.core.track import Path
from ctds_dask.errors import InputError

MAX_VISITS = 5_000_000
# A path through a cell's very corner stays no time at all, and log τ must be finite.
_SHORTEST_STAY = 1e-10


@dataclass(frozen=True)
class Visits:
    """Stays in cells, each (n,). Moves are numbered as in `core.grid`.

    Attributes:
        time: hours since 1970 at which the stay began.
        tau: hours stayed.
        row: of the cell, which may lie off the grid.
        col: likewise.
        move: the move that ended the stay; `NO_MOVE` if it was censored.
        previous: the move that began it; `NO_MOVE` at a segment's start.
        entered: when the cell was entered, if stays have been split into pieces.
    """

    time: Floats
    tau: Floats
    row: Ints
    col: Ints
    move: Ints
    previous: Ints
    entered: Floats | None = None

    @property
    def began(self) -> Floats:
        """When each visit began: the time at which a moving target is read."""
        return self.time if self.entered is None else self.entered


@kernel
def _count_visits(xy: Floats, bounds: Ints, west: float, north: float, size: float) -> float:
    count = 0.0
    for s in range(len(bounds) - 1):
        count += 1
        col = row = 0.0
        for i in range(bounds[s], bounds[s + 1]):
            next_col, next_row = np.floor((xy[i, 0] - west) / size), np.floor((north - xy[i, 1]) / size)
            if i > bounds[s]:
                count += abs(next_col - col) + abs(next_row - row)
            col, row = next_col, next_row
    return count


@kernel
def _walk(
    time: Floats, xy: Floats, bounds: Ints, west: float, north: float, size: float, count: int
) -> tuple[Floats, Floats, Ints, Ints, Ints]:
    start, tau = np.empty(count), np.empty(count)
    rows, cols, moves = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int8)
    k = 0
    for s in range(len(bounds) - 1):
        u0, v0 = (xy[bounds[s], 0] - west) / size, (north - xy[bounds[s], 1]) / size
        col, row, entered = math.floor(u0), math.floor(v0), time[bounds[s]]
        for i in range(bounds[s] + 1, bounds[s + 1]):
            u1, v1 = (xy[i, 0] - west) / size, (north - xy[i, 1]) / size
            last_col, last_row = math.floor(u1), math.floor(v1)
            while col != last_col or row != last_row:
                # How far along the line the next edge of each kind lies.
                across = (col + (last_col > col) - u0) / (u1 - u0) if col != last_col else np.inf
                down = (row + (last_row > row) - v0) / (v1 - v0) if row != last_row else np.inf
                left = max(time[i - 1] + min(across, down) * (time[i] - time[i - 1]), entered)
                start[k], tau[k], rows[k], cols[k] = entered, left - entered, row, col
                if across <= down:
                    moves[k] = 0 if last_col > col else 2
                    col += 1 if last_col > col else -1
                else:
                    moves[k] = 3 if last_row > row else 1
                    row += 1 if last_row > row else -1
                entered = left
                k += 1
            u0, v0 = u1, v1
        start[k], tau[k], rows[k], cols[k], moves[k] = (
            entered,
            time[bounds[s + 1] - 1] - entered,
            row,
            col,
            -1,
        )
        k += 1
    return start, tau, rows, cols, moves


def count_visits(path: Path, grid: Grid) -> int:
    """How many visits `discretise` would give. Refuses a number that would exhaust memory."""
    count = _count_visits(path.xy, path.bounds, float(grid.west), float(grid.north), float(grid.resolution))
    if not count <= MAX_VISITS:
        raise InputError(
            f"a path visits {count:,.0f} cells of {grid.resolution:g} m, over the limit of {MAX_VISITS:,}. "
            "Raise `grid.resolution`, narrow `start` and `end`, or remove far outliers."
        )
    return int(count)


def discretise(path: Path, grid: Grid) -> Visits:
    """Walk each straight piece of the path through the grid, with the exact time of every crossing.

    Every move is to a cell that shares an edge. A segment's last visit is censored.
    """
    corner = float(grid.west), float(grid.north), float(grid.resolution)
    time, tau, row, col, move = _walk(path.time, path.xy, path.bounds, *corner, count_visits(path, grid))
    previous = np.concatenate([np.full(1, NO_MOVE, move.dtype), move])[:-1]
    return Visits(time, np.maximum(tau, _SHORTEST_STAY), row, col, move, previous)


def split_visits(visits: Visits, cuts: Floats) -> tuple[Visits, Ints]:
    """Split stays at the sorted times `cuts`, so that rates may change there. Also gives each piece's visit."""
    end = visits.time + visits.tau
    first = np.searchsorted(cuts, visits.time, side="right")
    pieces = 1 + np.maximum(np.searchsorted(cuts, end - 10 * _SHORTEST_STAY) - first, 0)
    visit = np.arange(len(pieces)).repeat(pieces)
    nth = np.arange(len(visit)) - (pieces.cumsum() - pieces)[visit]
    last = nth == pieces[visit] - 1
    padded = np.append(cuts, np.nan)
    start = np.where(nth == 0, visits.time[visit], padded[first[visit] + nth - 1])
    tau = np.where(last, visits.tau[visit] - (start - visits.time[visit]), padded[first[visit] + nth] - start)
    move = np.where(last, visits.move[visit], NO_MOVE).astype(np.int8)
    same = visits.row[visit], visits.col[visit], move, visits.previous[visit], visits.began[visit]
    return Visits(start, np.maximum(tau, _SHORTEST_STAY), *same), visit


def visits_at(time: Floats, row: Ints, col: Ints) -> Visits:
    """Moments in cells, with no move before or after: what drivers are read at outside a path."""
    no_move = np.full(len(row), NO_MOVE, np.int8)
    return Visits(time=time, tau=np.zeros(len(row)), row=row, col=col, move=no_move, previous=no_move)

"""A tiny world, and its chain as a dense matrix."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import expm
from scipy.stats import norm

from ctds_dask.core.grid import MOVE_COL, MOVE_ROW, Grid
from ctds_dask.core.track import Path, Track
from ctds_dask.design.barriers import Barrier, Barriers
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.rows import driver_values
from ctds_dask.design.visits import Visits
from ctds_dask.inference.exact.drivers import cut_pieces
from ctds_dask.inference.exact.gaits import Gaits
from ctds_dask.inference.exact.likelihood import Likelihood
from ctds_dask.inference.exact.parts import split_track
from ctds_dask.inference.exact.windows import FULL, Reach, plan_windows
from tests.design.arrays import ArrayRaster

ROWS, COLS = 4, 5
GRID = Grid("", 0.0, 400.0, 100.0, ROWS, COLS)
TIME = np.array([0.0, 1.0, 2.5, 2.5, 3.1, 9.0, 10.2])
XY = np.array([[40, 350], [140, 260], [350, 60], [335, 75], [460, 330], [60, 40], [150, 130.0]])
WALL = np.zeros((ROWS, COLS))
WALL[:3, 2] = 1
DAILY = {"period": "12h", "knots": "6h"}


def world(error_sd, walled):
    error = np.tile(error_sd**2 * np.eye(2), (len(TIME), 1, 1))
    other = Path(np.array([0.0, 11.0]), np.array([[10.0, 20.0], [480.0, 390.0]]), np.array([0, 2]))
    return Surroundings(
        GRID,
        {"h": ArrayRaster(np.random.default_rng(0).normal(size=(ROWS, COLS)))},
        paths={"b": other},
        animal="a",
        track=Track(TIME, XY, np.array([0, 5, 7]), error, "a"),
        barriers=Barriers(GRID, [(Barrier(raster="w"), ArrayRaster(WALL))]) if walled else None,
    )


def laid_out(seen, drivers, *, margin=12.0, states=1, tolerance=1e-11, centred=False):
    """The likelihood of a whole track, and windows on single cells."""
    [part] = split_track(seen)
    part, gaits = replace(part, centred=centred), Gaits(*np.ones((3, states)))
    windows = plan_windows(part, seen.grid, gaits, FULL, loss=0.01, largest=1)
    windows = windows._replace(margin=margin * part.joined, tolerance=tolerance)
    return Likelihood(part, Reach(windows.margin, 1), drivers, [seen]), windows


class Dense:
    """The chain on all (cell, last move) states."""

    def __init__(self, seen, drivers, part):
        self.seen, self.drivers, self.pieces = seen, drivers, cut_pieces(part, drivers, seen)
        cell, self.last = np.divmod(np.arange(4 * ROWS * COLS), 4)
        self.row, self.col = np.divmod(cell, COLS)
        self.live = 1 - WALL * bool(seen.barriers)

    def generator(self, beta, time):
        size = len(self.row)
        at = Visits(np.full(size, time), np.zeros(size), self.row, self.col, np.full(size, -1), self.last)
        rates = np.exp(beta[0] + np.einsum("p,pnk->nk", beta[1:], driver_values(at, self.drivers, self.seen)))
        q = np.zeros((size, size), rates.dtype)
        for state, move in np.ndindex(size, 4):
            row, col = self.row[state] + MOVE_ROW[move], self.col[state] + MOVE_COL[move]
            if (
                0 <= row < ROWS
                and 0 <= col < COLS
                and self.live[row, col]
                and self.live[self.row[state], self.col[state]]
            ):
                q[state, 4 * (row * COLS + col) + move] = rates[state, move]
        return q - np.diag(q.sum(axis=1))

    def emission(self, fix):
        sd, centres = np.sqrt(self.seen.track.error[fix, 0, 0]), GRID.centre_of(self.row, self.col)
        x, y = (
            norm.cdf(c + 50, at, sd) - norm.cdf(c - 50, at, sd)
            for c, at in zip(centres, XY[fix], strict=True)
        )
        return x * y * self.live[self.row, self.col] / 100**2

    def value(self, beta, tilt=0.0):
        """With `tilt` added to the generator."""
        total = 0.0
        for first, stop in pairwise(self.seen.track.bounds):
            alpha = self.emission(first) / self.emission(first).sum()
            for k in range(first, stop - 1):
                for _, start, tau in (p for p in zip(*self.pieces, strict=True) if p[0] == k):
                    q = self.generator(beta, start + tau / 2)
                    alpha = alpha @ expm((q + (tilt(q) if tilt else 0)) * tau)
                alpha = alpha * self.emission(k + 1)
            total += np.log(alpha.sum())
        return total

"""Paths of the chain, drawn given the fixes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Floats, kernel
from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Path
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.errors import CtdsError
from ctds_dask.inference.exact import kernels
from ctds_dask.inference.exact.drivers import follows_paths
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.inference.exact.likelihood import Likelihood


@kernel
def _draw_index(weights: Floats, rng: Any) -> int:
    """With chances in proportion to `weights`."""
    left, chosen = rng.random() * weights.sum(), 0
    for j in range(len(weights)):
        if weights[j] > 0 and left >= 0:
            chosen, left = j, left - weights[j]
    return chosen


@kernel
def _draw_step(
    jump: Floats, v: Floats, weights: Floats, width: int, state: int, cell: int, rng: Any
) -> tuple[int, int, Floats]:
    """From the state at a step's end to that at its start, and its moves, the last first.

    A move is the share of the step that had passed, and the cell that was left.
    """
    count, states = _draw_index(weights * v[:, state, cell], rng), v.shape[1]
    moves, made, share = np.empty((count, 2)), 0, 1.0
    options, origin = np.empty(5), (-1, width, 1, -width)
    for n in range(count - 1, -1, -1):
        share *= rng.random() ** (1 / (n + 1))  # The largest of n + 1 uniform times.
        for j in range(4):  # With one state, j is the move that came here. With four, it is the move before.
            before, move = (0, j) if states == 1 else (j, state)
            options[j] = v[n, before, cell + origin[move]] * jump[6 * before + move, cell + origin[move]]
        options[4] = v[n, state, cell] * jump[6 * state + 4, cell]
        way = _draw_index(options, rng)
        if way < 4:
            cell += origin[way if states == 1 else state]
            state = 0 if states == 1 else way
            moves[made, 0], moves[made, 1] = share, cell
            made += 1
    return state, cell, moves[:made]


def draw_path(likelihood: Likelihood, beta: Floats, grid: Grid, rng: np.random.Generator) -> Path:
    """A path that rests at cells' centres and jumps between them in no time. Gaps end its segments."""
    lattice, rates = likelihood.lattice, likelihood.rates(beta)
    alpha, chance, tails = kernels.filter_fixes(lattice, rates)
    if not chance.all():
        raise CtdsError("a draw of the coefficients makes the fixes impossible.")
    points: list[Floats] = []  # (time, row, col), from the last back.
    sizes = []
    # Where the interval drawn last begins: at which fix, in which state, and in which cell of the grid.
    carried_fix, state, carried_row, carried_col = -1, 0, 0, 0
    for k in np.flatnonzero(np.diff(lattice.piece_start))[::-1].tolist():
        top, left, _, width = lattice.window[k].tolist()
        if carried_fix != k + 1:  # A segment ends here.
            ends = kernels.patch_to_window(lattice, k, k + 1, alpha)
            state, cell = divmod(_draw_index(ends.ravel(), rng), ends.shape[1])
            sizes.append(0)
        else:
            cell = (carried_row - top + 1) * width + carried_col - left
        times, cells = [likelihood.part.time[k + 1 : k + 2]], [np.array([cell])]
        starts = kernels.cross_interval(lattice, rates, k, alpha, tail=tails[k], to_end=False)
        for piece in range(lattice.piece_start[k + 1] - 1, lattice.piece_start[k] - 1, -1):
            *_, jump, pace = kernels.jump_matrix(lattice, rates, k, piece)
            steps, weights = kernels.poisson_steps(pace * lattice.tau[piece], starts[0].size, tails[k])
            for step in reversed(range(steps)):
                powers = kernels.powers(jump, starts.pop(), len(weights), width)
                state, cell, moves = _draw_step(
                    jump, powers, weights=weights, width=width, state=state, cell=cell, rng=rng
                )
                times.append(
                    likelihood.pieces.start[piece] + (step + moves[:, 0]) * lattice.tau[piece] / steps
                )
                cells.append(moves[:, 1])
        time = np.concatenate([*times, likelihood.part.time[k : k + 1]]).clip(
            *likelihood.part.time[k : k + 2]
        )
        row, col = np.divmod(np.concatenate(cells).repeat(2), width)
        points.append(np.column_stack([time.repeat(2)[1:-1], row + top - 1, col + left]))
        sizes[-1] += len(row)
        carried_fix, carried_row, carried_col = k, cell // width + top - 1, cell % width + left
    time, row, col = np.vstack(points)[::-1].T
    xy = np.column_stack(grid.centre_of(row, col))
    return Path(np.maximum.accumulate(time), xy, np.cumsum([0, *sizes[::-1]]))


class PathSampler:
    """Draws coefficients from an exact fit, then a path from their chain."""

    def __init__(self, fit: ExactFit, drivers: Mapping[str, Driver]) -> None:
        self.fit, self.drivers = fit, drivers
        self._likelihoods: list[Likelihood] = []

    def draw(self, surroundings: Surroundings, rng: np.random.Generator) -> Path:
        """`surroundings` has this imputation's paths of any animals that drivers follow."""
        if not self._likelihoods or any(map(follows_paths, self.drivers.values())):
            self._likelihoods = [
                Likelihood(part, self.drivers, [surroundings]) for part in self.fit.parts if part.joined.any()
            ]
        beta = self.fit.draw(rng)
        paths = [draw_path(likelihood, beta, surroundings.grid, rng) for likelihood in self._likelihoods]
        bounds = np.cumsum([0, *(size for path in paths for size in np.diff(path.bounds))])
        return Path(
            np.concatenate([path.time for path in paths]), np.vstack([path.xy for path in paths]), bounds
        )

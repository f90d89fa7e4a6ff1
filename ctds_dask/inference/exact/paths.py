"""Paths of the chain, drawn given the fixes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Floats, kernel
from ctds_dask.core.grid import Grid
from ctds_dask.core.track import StatePath
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import StateModel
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
    jump: Floats, v: Floats, weights: Floats, width: int, block: int, state: int, cell: int, rng: Any
) -> tuple[int, int, Floats]:
    """From the state at a step's end to that at its start, and its moves and switches, the last first.

    Each is the share of the step that had passed, and the cell that was left.
    """
    count, states = _draw_index(weights * v[:, state, cell], rng), v.shape[1]
    moves, made, share = np.empty((count, 2)), 0, 1.0
    options, origin = np.zeros(7), (-1, width, 1, -width)
    for n in range(count - 1, -1, -1):
        share *= rng.random() ** (1 / (n + 1))  # The largest of n + 1 uniform times.
        for j in range(4):  # With one state, j is the move that came here. With four, it is the move before.
            before, move = (0, j) if states == 1 else (j, state)
            options[j] = v[n, before, cell + origin[move]] * jump[6 * before + move, cell + origin[move]]
        options[4] = v[n, state, cell] * jump[6 * state + 4, cell]
        for j, source in enumerate((cell - block, cell + block)):  # Roused from there, or settled.
            inside = width <= source < v.shape[2] - width
            options[5 + j] = v[n, state, source] * jump[6 * states + j, source] if inside else 0.0
        way = _draw_index(options, rng)
        if way == 4:
            continue
        if way < 4:
            cell += origin[way if states == 1 else state]
            state = 0 if states == 1 else way
        else:
            cell += -block if way == 5 else block
        moves[made, 0], moves[made, 1] = share, cell
        made += 1
    return state, cell, moves[:made]


def _draw_points(
    likelihood: Likelihood, coefficients: Floats, rng: np.random.Generator
) -> tuple[Floats, list[int]]:
    """The (time, row, col, behaviour) of a path's points, and how many each segment has."""
    lattice, rates = likelihood.lattice, likelihood.rates(coefficients)
    alpha, chance, tails = kernels.filter_fixes(lattice, rates)
    if not chance.all():
        raise CtdsError("a draw of the coefficients makes the fixes impossible.")
    points: list[Floats] = []  # From the last back.
    sizes = []
    carried_fix, state = -1, 0  # Where the interval drawn last begins, and after which move.
    for k in np.flatnonzero(np.diff(lattice.piece_start))[::-1].tolist():
        top, left, height, width = lattice.window[k].tolist()
        if carried_fix != k + 1:  # A segment ends here.
            ends = kernels.patch_to_window(lattice, k, k + 1, alpha)
            state, cell = divmod(_draw_index(ends.ravel(), rng), ends.shape[1])
            sizes.append(0)
        else:
            row, col, behaviour = points[-1][-1, 1:].astype(int).tolist()
            cell = (behaviour * height + row - top + 1) * width + col - left
        times, cells = [likelihood.part.time[k + 1 : k + 2]], [np.array([cell])]
        starts = kernels.cross_interval(lattice, rates, k, alpha, tail=tails[k], to_end=False)
        for piece in range(lattice.piece_start[k + 1] - 1, lattice.piece_start[k] - 1, -1):
            *_, jump, pace = kernels.jump_matrix(lattice, rates, k, piece)
            steps, weights = kernels.poisson_steps(pace * lattice.tau[piece], starts[0].size, tails[k])
            for step in reversed(range(steps)):
                powers = kernels.powers(jump, starts.pop(), len(weights), width, height * width)
                state, cell, moves = _draw_step(
                    jump, powers, weights, width=width, block=height * width, state=state, cell=cell, rng=rng
                )
                times.append(
                    likelihood.pieces.start[piece] + (step + moves[:, 0]) * lattice.tau[piece] / steps
                )
                cells.append(moves[:, 1])
        time = np.concatenate([*times, likelihood.part.time[k : k + 1]]).clip(
            *likelihood.part.time[k : k + 2]
        )
        behaviours, within = np.divmod(np.concatenate(cells).repeat(2) - width, height * width)
        rows, cols = np.divmod(within, width)
        points.append(np.column_stack([time.repeat(2)[1:-1], rows + top, cols + left, behaviours]))
        sizes[-1] += len(rows)
        carried_fix = k
    return np.vstack(points)[::-1], sizes[::-1]


def draw_path(
    likelihoods: Sequence[Likelihood],
    coefficients: Floats,
    speeds: Floats,
    grid: Grid,
    rng: np.random.Generator,
) -> StatePath:
    """A path through a track's parts that waits at cells' centres, and jumps in no time. Gaps end its segments.

    `speeds` has one number for each behaviour.
    """
    points, sizes = zip(
        *(_draw_points(likelihood, coefficients, rng) for likelihood in likelihoods), strict=True
    )
    time, row, col, behaviour = np.vstack(points).T
    if len(speeds) == 1:  # The only state is a moving one.
        behaviour, speeds = behaviour + 1, np.append(0.0, speeds)
    return StatePath(
        time=np.maximum.accumulate(time),
        xy=np.column_stack(grid.centre_of(row, col)),
        bounds=np.append(0, np.concatenate(sizes).cumsum()),
        state=behaviour.astype(np.int8),
        speeds=speeds,
    )


class PathSampler:
    """Draws coefficients from an exact fit, then a path from their chain."""

    def __init__(self, fit: ExactFit, model: StateModel) -> None:
        self.fit, self.drivers = fit, model.all_drivers
        self._likelihoods: list[Likelihood] = []

    def draw(self, surroundings: Surroundings, rng: np.random.Generator) -> StatePath:
        """`surroundings` has this imputation's paths of any animals that drivers follow."""
        if not self._likelihoods or any(map(follows_paths, self.drivers.values())):
            self._likelihoods = [
                Likelihood(part, self.drivers, [surroundings]) for part in self.fit.parts if part.joined.any()
            ]
        theta, coordinates = self.fit.draw(rng), self.fit.coordinates
        coefficients, speeds = coordinates.coefficients(theta), coordinates.speeds(theta)
        return draw_path(self._likelihoods, coefficients, speeds, surroundings.grid, rng)

"""Paths of the chain, drawn given the fixes."""

from collections.abc import Sequence

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.track import StatePath
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import StateModel
from ctds_dask.errors import CtdsError
from ctds_dask.inference.exact.drivers import follows_paths
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.inference.exact.kernels.draws import draw_stays
from ctds_dask.inference.exact.kernels.lattice import Windows
from ctds_dask.inference.exact.likelihood import VALUE, Coefficients, Likelihood
from ctds_dask.inference.exact.windows import Reach, halved, on_cells


def _draw_points(
    likelihood: Likelihood, windows: Windows, coefficients: Coefficients, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The (time, row, col, behaviour) of a path's points, two for each stay; and how many each segment has."""
    chain, filtered, _ = likelihood.run(windows, coefficients, VALUE, chebyshev=False)
    if not filtered.chance.all():
        raise CtdsError("a draw of the coefficients makes the fixes impossible.")
    interval, end, cell, behaviour = draw_stays(chain, filtered, likelihood.pieces.start, rng)[::-1].T
    interval, cell, fix_time = interval.astype(np.int64), cell.astype(np.int64), likelihood.part.time
    end = end.clip(fix_time[interval], fix_time[interval + 1])
    since_last = np.diff(interval, prepend=-2)
    start = np.where(since_last > 0, fix_time[interval], np.roll(end, 1))
    blocks = likelihood.lattice.blocks
    held = np.column_stack([blocks.row[cell], blocks.col[cell], behaviour]).repeat(2, axis=0)
    sizes = 2 * np.diff(np.flatnonzero(since_last > 1), append=len(interval))
    return np.column_stack([np.column_stack([start, end]).ravel(), held]), sizes


def draw_path(
    parts: Sequence[tuple[Likelihood, Windows]],
    coefficients: Coefficients,
    speeds: Floats,
    rng: np.random.Generator,
) -> StatePath:
    """A path through a track's parts that waits at cells' centres, and jumps in no time. Gaps end its segments.

    `speeds` has one number for each behaviour.
    """
    points, sizes = zip(*(_draw_points(*part, coefficients, rng) for part in parts), strict=True)
    time, row, col, behaviour = np.vstack(points).T
    if len(speeds) == 1:  # The only state is a moving one.
        behaviour, speeds = behaviour + 1, np.append(0.0, speeds)
    return StatePath(
        time=np.maximum.accumulate(time),
        xy=np.column_stack(parts[0][0].grid.centre_of(row, col)),
        bounds=np.append(0, np.concatenate(sizes).cumsum()),
        state=behaviour.astype(np.int8),
        speeds=speeds,
    )


class PathSampler:
    """Draws coefficients from an exact fit, then a path from their chain, cell by cell."""

    def __init__(self, fit: ExactFit, model: StateModel) -> None:
        self.fit, self.drivers = fit, model.all_drivers
        self._parts: list[tuple[Likelihood, Windows]] = []

    def _lay_out(self, surroundings: Surroundings) -> None:
        self._parts = []
        for part, fields in zip(self.fit.parts, self.fit.windows, strict=True):
            windows = Windows(*fields)
            while not on_cells([windows]):
                windows = halved(windows)
            if part.joined.any():
                likelihood = Likelihood(part, Reach(windows.margin, 1), self.drivers, [surroundings])
                self._parts.append((likelihood, windows))

    def draw(self, surroundings: Surroundings, rng: np.random.Generator) -> StatePath:
        """`surroundings` has this imputation's paths of any animals that drivers follow."""
        if not self._parts or any(map(follows_paths, self.drivers.values())):
            self._lay_out(surroundings)
        theta, coordinates = self.fit.draw(rng), self.fit.coordinates
        return draw_path(self._parts, coordinates.coefficients(theta), coordinates.speeds(theta), rng)

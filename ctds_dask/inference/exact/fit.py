"""The maximum of the exact likelihood for one animal, with its intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.inference.contrasts import projector
from ctds_dask.inference.exact import search
from ctds_dask.inference.exact.coordinates import Coordinates
from ctds_dask.inference.exact.evaluators import Evaluator
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.profile import Limit, Z, profile
from ctds_dask.inference.exact.search import Point
from ctds_dask.inference.exact.windows import TrackPart
from ctds_dask.inference.glm import Solved, Trouble

_MOST_WIDENINGS, _MOST_ROUNDS = 8, 10
_CONVERGED = 1e-4
# A profile that has fallen less than this when it is given up has its maximum at infinity.
_LEAST_FALL = 0.05


@dataclass(frozen=True)
class ExactFit(Solved):
    """The maximum for one animal. `blind` includes the directions on which the fixes are all but silent.

    Attributes:
        theta, scatter: the solution and its dispersion in the `coordinates`, the second narrow enough to draw from
            where the likelihood is flat.
        lower, upper: the 95 % profile interval, infinite where it does not close.
        parameters: how many were free, for the AIC.
        parts: with the windows that were needed, and without the intervals that cannot be used.
        edge: the sum of the intervals' bounds, and so a bound on the log likelihood that the windows lose.
        cramped: how many intervals' bounds are still too large, in the largest window that is allowed.
        impossible: how many intervals were left out because no path could join their fixes.
    """

    coordinates: Coordinates
    theta: Floats
    scatter: Floats
    lower: Floats
    upper: Floats
    parameters: int
    parts: tuple[TrackPart, ...]
    edge: float
    cramped: int
    impossible: int
    evaluations: int

    def draw(self, rng: np.random.Generator) -> Floats:
        """A β from the normal approximation in the search's coordinates."""
        return self.coordinates.beta(
            rng.multivariate_normal(self.theta, self.scatter, method="eigh", check_valid="ignore")
        )

    @property
    def intervals(self) -> int:
        return sum(int(part.joined.sum()) for part in self.parts)


def _maximise(objective: Objective) -> Point:
    """The maximum, with its curvature measured, in windows that are wide enough there."""
    point = objective.starting_point()
    for _ in range(_MOST_WIDENINGS):
        for _ in range(_MOST_ROUNDS):
            ascent = search.climb(
                point,
                objective.largest_change,
                done=lambda reached: reached.shortfall < _CONVERGED,
                most_steps=2 * len(point.theta) + 2,
            )
            [point] = search.run_together([ascent], objective.evaluate)
            point = search.measure_curvature(point, objective.largest_change, objective.evaluate)
            if point.shortfall < 10 * _CONVERGED:
                break
        if objective.check_windows(point.theta):
            break
        [(value, gradient)] = objective.evaluate([point.theta])
        point = replace(point, value=value, gradient=gradient)
    return point


def _profile_limits(objective: Objective, peak: Point, terms: list[int]) -> list[Limit]:
    """Each term's lower limit, then its upper."""
    spread = np.ptp(objective.rows, axis=1)
    # The intercept follows the other terms, by as much as their values lie away from zero.
    varies = spread[1:] > 0
    from_zero = np.abs(objective.rows[1:].mean(axis=1))[varies] / spread[1:][varies]
    spread[0] = 1 / (1 + from_zero.sum())
    slope = objective.coordinates.slope(peak.theta)
    searches = [
        profile(
            peak,
            side * slope[j],
            largest_change=objective.largest_change,
            spread=spread[j],
            runaway_slope=objective.runaway_slope,
        )
        for j in terms
        for side in (-1, 1)
    ]
    return search.run_together(searches, objective.evaluate)


def fit_exact(
    parts: Sequence[TrackPart],
    grid: Grid,
    evaluator: Evaluator,
    *,
    profiled: Sequence[bool],
    max_hours: float = np.inf,
) -> ExactFit:
    """Maximise the likelihood of an animal's fixes. The terms that are not `profiled` get Wald intervals.

    It gives up once it has used twice `max_hours` of one core.
    """
    objective = Objective(parts, grid, evaluator, seconds=2 * 3600 * max_hours)
    peak, coordinates = _maximise(objective), objective.coordinates
    slope = coordinates.slope(peak.theta)
    beta, dispersion = coordinates.beta(peak.theta), slope @ peak.inverse @ slope.T
    trouble = np.where(objective.lost, np.where(objective.constant, Trouble.CONSTANT, Trouble.COLLINEAR), 0)
    if peak.shortfall > 0.05:
        trouble[trouble == 0] = Trouble.NOT_CONVERGED

    def distance_to(limit: Limit, j: int) -> float:
        return np.inf if limit.theta is None else abs(coordinates.beta(limit.theta)[j] - beta[j])

    below = np.where(trouble == 0, Z * np.sqrt(np.diag(dispersion)), np.nan)
    above = below.copy()
    terms = np.flatnonzero(np.array(profiled) & (trouble == 0)).tolist()
    limits = _profile_limits(objective, peak, terms)
    for j, low, high in zip(terms, limits[::2], limits[1::2], strict=True):
        below[j], above[j] = distance_to(low, j), distance_to(high, j)
        if low.theta is None and high.theta is None:
            trouble[j] = Trouble.FLAT
        elif min(low.fall, high.fall) < _LEAST_FALL:
            trouble[j] = Trouble.UNBOUNDED
    hidden, axes = np.linalg.eigh(objective.blind + np.diag(trouble >= Trouble.NOT_CONVERGED))
    return ExactFit(
        solution=beta,
        dispersion=dispersion,
        blind=projector(axes[:, hidden > 1e-6]),
        trouble=trouble.astype(np.int8),
        log_likelihood=peak.value,
        coordinates=coordinates,
        theta=peak.theta,
        scatter=search.damp(peak.inverse, objective.largest_change),
        lower=beta - below,
        upper=beta + above,
        parameters=len(peak.theta),
        parts=tuple(objective.parts),
        edge=objective.edge,
        cramped=objective.cramped,
        impossible=objective.impossible,
        evaluations=objective.evaluations,
    )

"""The maximum of the exact likelihood for one animal, with its intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import StateModel
from ctds_dask.inference.contrasts import projector
from ctds_dask.inference.exact import search
from ctds_dask.inference.exact.evaluators import Evaluator
from ctds_dask.inference.exact.maximise import choose_states, maximise
from ctds_dask.inference.exact.objective import Objective, OutOfTimeError
from ctds_dask.inference.exact.profile import Limit, Z, profile
from ctds_dask.inference.exact.residuals import exact_robustness
from ctds_dask.inference.exact.search import Point
from ctds_dask.inference.exact.state_coordinates import StateCoordinates
from ctds_dask.inference.exact.state_summary import StateSummary, summarise_states
from ctds_dask.inference.exact.windows import TrackPart
from ctds_dask.inference.glm import Solved, Trouble
from ctds_dask.inference.restraint import Restrained, prior_precision, spans
from ctds_dask.inference.robust.sandwich import Robustness

# A profile that has fallen less than this when it is given up has its maximum at infinity.
_LEAST_FALL = 0.05
# With states, a term is profiled only if its SE changes a log rate by more than this over its span.
_VAGUE = 1.0


@dataclass(frozen=True)
class ExactFit(Solved):
    """The maximum for one animal. `blind` includes the directions on which the fixes are all but silent.

    Attributes:
        theta, inverse: the solution and its dispersion in the `coordinates`.
        scatter: the same dispersion, but narrow enough to draw from where the likelihood is flat.
        lower, upper: the 95 % profile interval, infinite where it does not close.
        parameters: how many were free, for the AIC.
        parts: with the windows that were needed, and without the intervals that cannot be used.
        edge: the sum of the intervals' bounds, and so a bound on the log likelihood that the windows lose.
        cramped: how many intervals' bounds are still too large, in the largest window that is allowed.
        impossible: how many intervals were left out because no path could join their fixes.
        most_states: the most that there was time to try.
        robustness: of all the parameters in their own units, if asked for.
        restrained: what stands for this fit in a population, if some terms are unbounded.
    """

    coordinates: StateCoordinates
    theta: Floats
    inverse: Floats
    scatter: Floats
    lower: Floats
    upper: Floats
    parameters: int
    parts: tuple[TrackPart, ...]
    edge: float
    cramped: int
    impossible: int
    evaluations: int
    most_states: int
    states: StateSummary
    robustness: Robustness | None = None
    restrained: Restrained | None = None

    def draw(self, rng: np.random.Generator) -> Floats:
        """A θ from the normal approximation."""
        return rng.multivariate_normal(self.theta, self.scatter, method="eigh", check_valid="ignore")

    @property
    def excess(self) -> Floats:
        """What the robust covariance of β adds to the `dispersion`."""
        size = len(self.solution)
        return self.robustness.excess[:size, :size] if self.robustness else np.zeros((size, size))

    def robust_interval(self) -> tuple[Floats, Floats, Floats]:
        """Each term's SE and limits: the model's, unless `robustness` was asked for.

        A profile interval keeps its shape. Where the curvature at the peak means nothing, the `restrained` fit speaks.
        """
        se = np.sqrt(np.diag(self.covariance + self.excess))
        if not self.robustness:
            return se, self.lower, self.upper
        model_se = np.sqrt(np.diag(self.covariance))
        stretch = np.nan_to_num(se / model_se, nan=1.0)
        lower, upper = (
            self.solution + (limit - self.solution) * stretch for limit in (self.lower, self.upper)
        )
        if (held := self.restrained) and held.robustness:
            held_se = np.sqrt(np.diag(held.dispersion + held.robustness.excess))
            se = np.where(held.loose, model_se * held_se / np.sqrt(np.diag(held.dispersion) + 1e-300), se)
            lower = np.where(held.loose, np.fmin(self.lower, held.solution - Z * held_se), lower)
            upper = np.where(held.loose, np.fmax(self.upper, held.solution + Z * held_se), upper)
        return se, lower, upper

    @property
    def intervals(self) -> int:
        return sum(int(part.joined.sum()) for part in self.parts)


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
            with_states=objective.coordinates.count > 1,
            runaway_slope=objective.runaway_slope,
        )
        for j in terms
        for side in (-1, 1)
    ]
    return search.run_together(searches, objective.evaluate)


def _worth_profiling(objective: Objective, se: Floats) -> Bools:
    """With states a profile costs as much as the rest of the fit. So only vague terms get one, and those on a ridge."""
    if objective.coordinates.count == 1:
        return np.ones(len(se), dtype=bool)
    drivers = objective.model.drivers
    turning = ["previous" in drivers[term.driver].depends_on() for term in objective.terms[: len(se) - 1]]
    return (se * spans(objective.rows) > _VAGUE) | [any(turning), *turning]


def _describe_peak(objective: Objective, peak: Point, profiled: Sequence[bool], most_states: int) -> ExactFit:
    coordinates = objective.coordinates
    slope = coordinates.slope(peak.theta)
    beta, dispersion = coordinates.beta(peak.theta), slope @ peak.inverse @ slope.T
    trouble = np.where(objective.lost, np.where(objective.constant, Trouble.CONSTANT, Trouble.COLLINEAR), 0)
    if peak.shortfall > 0.05:
        trouble[trouble == 0] = Trouble.NOT_CONVERGED

    def distance_to(limit: Limit, j: int) -> float:
        return np.inf if limit.theta is None else abs(coordinates.beta(limit.theta)[j] - beta[j])

    below = np.where(trouble == 0, Z * np.sqrt(np.diag(dispersion)), np.nan)
    above = below.copy()
    worth = _worth_profiling(objective, np.sqrt(np.diag(dispersion)))
    terms = np.flatnonzero(np.array(profiled) & worth & (trouble == 0)).tolist()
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
        log_likelihood=peak.value - objective.log_prior(peak.theta)[0],
        coordinates=coordinates,
        theta=peak.theta,
        inverse=peak.inverse,
        scatter=search.damp(peak.inverse, objective.largest_change),
        lower=beta - below,
        upper=beta + above,
        parameters=len(peak.theta),
        parts=tuple(objective.parts),
        edge=objective.edge,
        cramped=objective.cramped,
        impossible=objective.impossible,
        evaluations=objective.evaluations,
        most_states=most_states,
        states=summarise_states(objective, peak.theta),
    )


def _restrain(objective: Objective, fit: ExactFit, surroundings: Surroundings) -> Restrained | None:
    width = fit.upper - fit.lower
    on_a_plateau = np.sqrt(np.diag(fit.dispersion)) > width  # One SE should be a quarter of the interval.
    loose = (fit.trouble == Trouble.UNBOUNDED) | ((fit.trouble == 0) & (np.isinf(width) | on_a_plateau))
    loose[0] = False
    if not loose.any():
        return None
    objective.restraint = objective.restraint + prior_precision(
        objective.rows, loose | (fit.trouble == Trouble.FLAT)
    )
    peak = maximise(objective, objective.point_at(fit.theta))
    slope = objective.coordinates.slope(peak.theta)
    robustness = exact_robustness(objective, peak, surroundings).of_first(len(loose))
    return Restrained(
        loose, objective.coordinates.beta(peak.theta), slope @ peak.inverse @ slope.T, robustness
    )


def fit_exact(
    model: StateModel,
    surroundings: Surroundings,
    evaluator: Evaluator,
    *,
    profiled: Sequence[bool],
    robust: bool = False,
    max_hours: float = np.inf,
) -> ExactFit:
    """Maximise the likelihood of an animal's fixes. The terms that are not `profiled` get Wald intervals.

    It gives up once it has used twice `max_hours` of one core. If the model allows fewer states, it then starts
    again with those.
    """
    objective = Objective(model, surroundings, evaluator, seconds=2 * 3600 * max_hours)
    try:
        peak = maximise(objective, choose_states(objective, model.fewest, model.most))
        fit = _describe_peak(objective, peak, profiled, model.most)
    except OutOfTimeError:
        if (fewer := objective.coordinates.count - 1) < model.fewest:
            raise
        again = replace(model, most=fewer)
        return fit_exact(
            again, surroundings, evaluator, profiled=profiled, robust=robust, max_hours=max_hours
        )
    if not robust:
        return fit
    fit = replace(fit, robustness=exact_robustness(objective, peak, surroundings))
    objective.seconds_left = np.inf  # The prior only slows the rates that made the fit long.
    return replace(fit, restrained=_restrain(objective, fit, surroundings))

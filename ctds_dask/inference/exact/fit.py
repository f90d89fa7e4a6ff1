"""The maximum of the exact likelihood for one animal, with its intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import StateModel
from ctds_dask.inference.contrasts import projector
from ctds_dask.inference.exact import search
from ctds_dask.inference.exact.budget import Budget, OutOfTimeError, Watcher
from ctds_dask.inference.exact.choose_states import choose_states
from ctds_dask.inference.exact.evaluators import Evaluator
from ctds_dask.inference.exact.likelihood import GRADIENT
from ctds_dask.inference.exact.maximise import Maximum, converge_nearby, maximise
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.parts import TrackPart
from ctds_dask.inference.exact.profile import LEAST_FALL, Limit, Z, profile
from ctds_dask.inference.exact.refine import refine
from ctds_dask.inference.exact.residuals import ResidualPlan, Sheets
from ctds_dask.inference.exact.search import Point
from ctds_dask.inference.exact.state_coordinates import StateCoordinates
from ctds_dask.inference.exact.state_summary import StateSummary, summarise_states
from ctds_dask.inference.glm import Solved, Trouble
from ctds_dask.inference.restraint import Restrained, prior_precision, spans
from ctds_dask.inference.robust.sandwich import Robustness

# A search that ends further than this below the maximum has not converged. A rough one is still to be moved there.
_SHORT, _SHORT_IF_ROUGH = 0.05, 0.5
# With states, a term is profiled only if its SE changes a log rate by more than this over its span.
# So is it with one, if the fit is costly. Below the second figure, a profile's limits are within 0.2 SE of Wald's.
_VAGUE, _VAGUE_FOR_ONE_STATE = 1.0, 0.3


@dataclass(frozen=True)
class ExactFit(Solved):
    """The maximum for one animal. `blind` includes the directions on which the fixes are all but silent.

    Attributes:
        theta, inverse: the solution and its dispersion in the `coordinates`.
        scatter: the same dispersion, but narrow enough to draw from where the likelihood is flat.
        lower, upper: the 95 % profile interval, infinite where it does not close.
        parameters: how many were free, for the AIC.
        parts, windows: without the intervals that cannot be used; and the fields of each one's finest `Windows`.
        edge: the log likelihood that the windows lose, against wider ones.
        cramped: how many intervals still lose too much, in the largest window that is allowed.
        errors: roughly how far blocks of cells have moved each parameter, in its own units.
        rough: whether the fit was approximated.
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
    windows: tuple[tuple[Any, ...], ...]
    edge: float
    cramped: int
    errors: Floats
    rough: bool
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
    def error(self) -> float:
        """The largest of the `errors` of the estimates, in the SEs that are reported."""
        slope = self.coordinates.natural_slope(self.theta)
        variance = np.diag(
            slope @ self.inverse @ slope.T + (self.robustness.excess if self.robustness else 0.0)
        )
        return float((self.errors / np.sqrt(np.maximum(variance, 1e-300)))[self.coordinates.effects].max())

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
            roughly=objective.rough,
            runaway_slope=objective.runaway_slope,
        )
        for j in terms
        for side in (-1, 1)
    ]
    return search.run_together(searches, objective.evaluate)


def _worth_profiling(objective: Objective, se: Floats) -> Bools:
    """With states a profile costs as much as the rest of the fit. So only vague terms get one, and those on a ridge."""
    if objective.coordinates.count == 1 and not objective.rough:
        return np.ones(len(se), dtype=bool)
    drivers = objective.model.drivers
    turning = ["previous" in drivers[term.driver].depends_on() for term in objective.terms[: len(se) - 1]]
    vague = _VAGUE if objective.coordinates.count > 1 else _VAGUE_FOR_ONE_STATE
    return (se * spans(objective.rows) > vague) | [any(turning), *turning]


def _describe_peak(
    objective: Objective, found: Maximum, profiled: Sequence[bool], most_states: int
) -> ExactFit:
    coordinates, peak = objective.coordinates, found.peak
    slope = coordinates.slope(peak.theta)
    beta, dispersion = coordinates.beta(peak.theta), slope @ peak.inverse @ slope.T
    trouble = np.where(objective.lost, np.where(objective.constant, Trouble.CONSTANT, Trouble.COLLINEAR), 0)
    if peak.shortfall > (_SHORT_IF_ROUGH if objective.rough else _SHORT):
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
        elif min(low.fall, high.fall) < LEAST_FALL:
            trouble[j] = Trouble.UNBOUNDED
    estimate = coordinates.beta(found.theta)
    hidden, axes = np.linalg.eigh(objective.blind + np.diag(trouble >= Trouble.NOT_CONVERGED))
    return ExactFit(
        solution=estimate,
        dispersion=dispersion,
        blind=projector(axes[:, hidden > 1e-6]),
        trouble=trouble.astype(np.int8),
        log_likelihood=found.value - objective.log_prior(found.theta)[0],
        coordinates=coordinates,
        theta=found.theta,
        inverse=peak.inverse,
        scatter=search.damp(peak.inverse, objective.largest_change),
        lower=estimate - below,
        upper=estimate + above,
        parameters=len(peak.theta),
        parts=tuple(objective.fixes.parts),
        windows=tuple(map(tuple, found.windows)),
        edge=found.losses.total,
        cramped=found.losses.cramped,
        errors=found.errors,
        rough=objective.rough,
        impossible=objective.fixes.impossible,
        evaluations=objective.budget.evaluations,
        most_states=most_states,
        states=summarise_states(objective.fixes.parts, found.evaluations),
    )


def _restrain(objective: Objective, fit: ExactFit, sheets: Sheets) -> Restrained | None:
    width = fit.upper - fit.lower
    on_a_plateau = np.sqrt(np.diag(fit.dispersion)) > width  # One SE should be a quarter of the interval.
    loose = (fit.trouble == Trouble.UNBOUNDED) | ((fit.trouble == 0) & (np.isinf(width) | on_a_plateau))
    loose[0] = False
    if not loose.any():
        return None
    objective.budget.begin("fitting again for the population", objective.effort[:1])
    held, start = loose | (fit.trouble == Trouble.FLAT), sheets.peak.theta
    objective.restraint = objective.restraint + prior_precision(objective.rows, held)
    peak = converge_nearby(objective, sheets.peak, held)
    sheets.move_to(peak, held)
    slope = objective.coordinates.slope(peak.theta)
    solution = objective.coordinates.beta(peak.theta + fit.theta - start)
    return Restrained(
        loose, solution, slope @ peak.inverse @ slope.T, sheets.robustness().of_first(len(loose))
    )


def fit_exact(
    model: StateModel,
    surroundings: Surroundings,
    evaluator: Evaluator,
    *,
    profiled: Sequence[bool],
    robust: bool = False,
    max_hours: float = np.inf,
    rough: bool = False,
    watcher: Watcher | None = None,
) -> ExactFit:
    """Maximise the likelihood of an animal's fixes. The terms that are not `profiled` get Wald intervals.

    If `rough`, it is approximated. The `watcher` is told of its progress. It gives up once it has used twice
    `max_hours` of one core. If the model allows fewer states, it then starts again with those.
    """
    budget = Budget(2 * 3600 * max_hours, watcher)
    objective = Objective(model, surroundings, evaluator, budget, rough)
    try:
        start = choose_states(objective, model.fewest, model.most)
        plan = ResidualPlan(objective, surroundings) if robust else None
        if rough and plan and plan.is_small:
            objective.probed_maps = plan.plain_maps
        budget.begin("finding the maximum", objective.effort[1:])
        found = (refine if rough else maximise)(objective, start, plan.wanted if plan else GRADIENT)
        budget.begin("finding the intervals", objective.effort[2:])
        fit = _describe_peak(objective, found, profiled, model.most)
    except OutOfTimeError:
        if (fewer := objective.most_in_play - 1) < model.fewest:
            raise
        again = replace(model, most=fewer)
        return fit_exact(
            again,
            surroundings,
            evaluator,
            profiled=profiled,
            robust=robust,
            max_hours=max_hours,
            rough=rough,
            watcher=watcher,
        )
    if not plan:
        return fit
    # What is left is known to end, and the prior only slows the rates that made the fit long.
    budget.limit = np.inf
    budget.begin("making the intervals robust", objective.effort[3:])
    sheets = Sheets(objective, plan, found.peak, found.evaluations)
    fit = replace(fit, robustness=sheets.robustness())
    return replace(fit, restrained=_restrain(objective, fit, sheets))

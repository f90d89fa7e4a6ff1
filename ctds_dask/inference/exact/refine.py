"""From the rough likelihood to a fine one, which is taken to have the same shape about a maximum a little way off."""

from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.exact import search
from ctds_dask.inference.exact.fixes import Losses
from ctds_dask.inference.exact.kernels.lattice import Windows
from ctds_dask.inference.exact.likelihood import GRADIENT, VALUE, Evaluation, Wanted
from ctds_dask.inference.exact.maximise import Maximum, climb, converge
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.search import Point
from ctds_dask.inference.exact.windows import FINE, halved, on_cells

MOST_ERROR = 0.25
"""In SEs, of any estimate."""
# Halving small blocks takes away three quarters of the error, in theory. So the estimates go on by a third of the last
# change (Richardson's extrapolation). On real tracks, up to a fifth of that change is still left.
_EXTRAPOLATED, _LEFT_OF_A_CHANGE = 1 / 3, 1 / 5
# A step of Newton's is trusted if it moves no estimate by more SEs than this, nor the states' own parameters by more
# than that. About a tenth of it is wrong.
_TRUSTED, _TRUSTED_FOR_STATES, _LEFT_OF_A_STEP, _MOST_STEPS = 1.5, 4.0, 0.1, 6
# Blocks half as wide take as long as this many evaluations did before.
_FINER_COSTS = 8
# Blocks stand in for smaller ones if those would move no parameter by more than this many of one interval's SEs.
_UNFAITHFUL = 0.1
# Smaller ones are used anyway if an evaluation on them is under so much work.
_CHEAP_WORK = 1e7
# The search, the curvature and the residuals take about so many evaluations.
_WORKING_EVALUATIONS = 30
_WIDER = 1.4


def _in_ses(objective: Objective, peak: Point, step: Floats) -> Floats:
    """How far a `step` from the `peak` moves each parameter."""
    slope = objective.coordinates.natural_slope(peak.theta)
    se = np.sqrt(((slope @ peak.inverse) * slope).sum(axis=1))
    return np.abs(slope @ step) / np.maximum(se, 1e-300)


def _has_time_for(objective: Objective, work: float) -> bool:
    """For working blocks on which one evaluation is so much `work`."""
    return objective.budget.spares(_WORKING_EVALUATIONS * work)


def _faithful(objective: Objective, point: Point) -> Point:
    """Near the maximum, in working blocks that are small enough to stand in for smaller ones."""
    fixes = objective.fixes
    while not on_cells(fixes.windows):
        finer = list(map(halved, fixes.windows))
        (value, gradient), found = objective.evaluate_in(finer, point.theta)
        change = _in_ses(objective, point, point.inverse @ (gradient - point.gradient))
        work = sum(own.work for own in found)
        # With states the likelihood has long ridges, whose shape blocks get wrong if the animal crosses few cells.
        mostly_cells = np.median(np.concatenate([own.coarsest for own in finer])) == 1
        is_worth_it = objective.coordinates.count > 1 and mostly_cells and _has_time_for(objective, work)
        is_cheap = work < _CHEAP_WORK or is_worth_it
        if change.max() < _UNFAITHFUL * np.sqrt(fixes.intervals) and np.isfinite(value) and not is_cheap:
            break
        fixes.use(finer)
        point = (
            replace(point, value=value, gradient=gradient) if np.isfinite(value) else objective.moved(point)
        )
        point = climb(objective, point, within=objective.near_enough, most_steps=len(point.theta))
    return point


def _fine_windows(objective: Objective, theta: Floats) -> tuple[list[Windows], Losses]:
    """For every interval, as wide as they must be, and with blocks half as wide as the working ones."""
    coordinates, fixes = objective.coordinates, objective.fixes
    planned = fixes.plan(coordinates.gaits(theta), FINE, objective.allowed_loss / 2)
    windows = []
    for finer, own in zip(map(halved, fixes.windows), planned, strict=True):
        margin = np.where(finer.margin > 0, np.minimum(own.margin, _WIDER * finer.margin + 1), own.margin)
        windows.append(finer._replace(margin=margin, density=own.density))
    with fixes.using(windows):
        losses = fixes.widen(coordinates.coefficients(theta), objective.allowed_loss)
        return fixes.windows, losses


@dataclass(frozen=True, kw_only=True)
class _Level:
    """The maximum on one size of blocks, and roughly how far Newton's method is `off` it."""

    theta: Floats
    value: float
    off: Floats
    at_first_step: bool
    evaluations: list[Evaluation]


def _leave_out_the_impossible(objective: Objective, windows: list[Windows], theta: Floats) -> None:
    """Large blocks make a wild step likelier than it is. The `windows` are widened in place, if that helps."""
    with objective.fixes.using(windows):
        objective.fixes.make_possible(objective.coordinates.coefficients(theta), VALUE)
        windows[:] = objective.fixes.windows


def _maximum_on(
    objective: Objective, windows: list[Windows], peak: Point, theta: Floats, wanted: Wanted
) -> _Level:
    """From `theta`, with the curvature at the working `peak`. The last step is not checked."""
    inverse, effects = search.damp(peak.inverse, objective.largest_change), objective.coordinates.effects
    step, last_gradient, wrong = np.zeros_like(theta), None, 1.0
    steps = 0
    while steps < _MOST_STEPS:
        steps += 1
        (value, gradient), evaluations = objective.evaluate_in(windows, theta, wanted)
        if not np.isfinite(value):
            _leave_out_the_impossible(objective, windows, theta)
            (value, gradient), evaluations = objective.evaluate_in(windows, theta, wanted)
        if last_gradient is not None and step @ (last_gradient - gradient) > 0.1 * step @ last_gradient:
            inverse = search.learn(inverse, step, last_gradient - gradient)
        step = search.within_reach(Point(theta, value, gradient, inverse), objective.largest_change)
        theta, last_gradient, moved = theta + step, gradient, _in_ses(objective, peak, step)
        if (moved < np.where(effects, _TRUSTED, _TRUSTED_FOR_STATES)).all():
            wrong = _LEFT_OF_A_STEP
            break
    return _Level(
        theta=theta,
        value=value + float(step @ gradient) / 2,
        off=wrong * step,
        at_first_step=steps == 1,
        evaluations=evaluations,
    )


def refine(objective: Objective, point: Point, wanted: Wanted) -> Maximum:
    """Blocks are halved until the estimates hardly change, or there is no time left for that."""
    peak, intervals = converge(objective, _faithful(objective, point)), objective.fixes.intervals
    if objective.probed_maps:
        objective.probe([peak.theta])
    windows, losses = _fine_windows(objective, peak.theta)
    level = _maximum_on(objective, windows, peak, peak.theta, wanted if on_cells(windows) else GRADIENT)
    working, work = objective.fixes.windows, sum(own.work for own in level.evaluations)
    differ_in_shape = not (level.at_first_step or on_cells(working))
    if differ_in_shape and _has_time_for(objective, work / 2):
        objective.fixes.use(list(map(halved, working)))
        return refine(objective, objective.point_at(level.theta), wanted)
    change = np.zeros_like(peak.theta)
    # The working blocks are too large to tell the error by, so there are two smaller sizes at least.
    while not on_cells(windows) and objective.fixes.intervals == intervals:
        seconds = _FINER_COSTS * sum(own.seconds for own in level.evaluations)
        objective.budget.begin_seconds("checking on smaller blocks", seconds)
        coarser, windows = level, list(map(halved, windows))
        level = _maximum_on(objective, windows, peak, level.theta, wanted)
        change = (level.theta - coarser.theta) * (not on_cells(windows))
        errors = _in_ses(objective, peak, _LEFT_OF_A_CHANGE * change) + _in_ses(objective, peak, level.off)
        if errors[objective.coordinates.effects].max() <= MOST_ERROR:
            break
        if not objective.budget.spares(_FINER_COSTS * sum(own.work for own in level.evaluations)):
            break
    # The peak may rest on an interval that has turned out to be impossible.
    if objective.fixes.intervals < intervals:
        return refine(objective, objective.point_at(peak.theta), wanted)
    slope = objective.coordinates.natural_slope(peak.theta)
    return Maximum(
        peak=peak,
        theta=level.theta + _EXTRAPOLATED * change,
        value=level.value,
        evaluations=level.evaluations,
        windows=windows,
        losses=losses,
        errors=_LEFT_OF_A_CHANGE * np.abs(slope @ change) + np.abs(slope @ level.off),
    )

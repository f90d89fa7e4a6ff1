"""From the rough likelihood to a fine one, which is taken to have the same shape about a maximum a little way off."""

from dataclasses import replace

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.exact import search
from ctds_dask.inference.exact.fixes import Losses
from ctds_dask.inference.exact.kernels.lattice import Windows
from ctds_dask.inference.exact.likelihood import GRADIENT, Wanted
from ctds_dask.inference.exact.maximise import Maximum, climb, converge
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.search import Point
from ctds_dask.inference.exact.windows import Fineness, halved, on_cells

MOST_ERROR = 0.25
"""In SEs, of any estimate."""
# Halving small blocks takes away from half of the error, at sharp edges, to three quarters. So the estimates go on by
# half of the last change (Richardson's extrapolation), and about a third of it is left.
_EXTRAPOLATED, _LEFT_OF_A_CHANGE = 1 / 2, 1 / 3
# A step of Newton's is trusted if it moves no parameter by more SEs than this.
_TRUSTED, _MOST_STEPS = 1.0, 8
# Halving the blocks takes at most as long as this many evaluations did before, with the rest of the fit.
_FINER_COSTS = 30
# Blocks stand in for smaller ones if those would move no parameter by more than this many of one interval's SEs.
_UNFAITHFUL = 0.1
# Smaller ones are used anyway if the whole fit would take only a few seconds on them.
_CHEAP_WORK = 1e9
_FINE, _WIDER = Fineness(halvings=0, tolerance=1e-4), 1.4


def _in_ses(objective: Objective, peak: Point, step: Floats) -> Floats:
    """How far a `step` from the `peak` moves each parameter."""
    slope = objective.coordinates.natural_slope(peak.theta)
    se = np.sqrt(((slope @ peak.inverse) * slope).sum(axis=1))
    return np.abs(slope @ step) / np.maximum(se, 1e-300)


def _faithful(objective: Objective, point: Point) -> Point:
    """Near the maximum, in working blocks that are small enough to stand in for smaller ones."""
    fixes = objective.fixes
    while not on_cells(fixes.windows):
        finer = list(map(halved, fixes.windows))
        (value, gradient), found = objective.evaluate_in(finer, point.theta)
        change = _in_ses(objective, point, point.inverse @ (gradient - point.gradient))
        is_cheap = sum(own.work for own in found) * sum(objective.effort) < _CHEAP_WORK
        if change.max() < _UNFAITHFUL * np.sqrt(fixes.intervals) and not is_cheap:
            break
        fixes.use(finer)
        point = replace(point, value=value, gradient=gradient)
        point = climb(objective, point, within=objective.near_enough, most_steps=len(point.theta))
    return point


def _fine_windows(objective: Objective, theta: Floats) -> tuple[list[Windows], Losses]:
    """For every interval, as wide as they must be, and with blocks half as wide as the working ones."""
    coordinates, fixes = objective.coordinates, objective.fixes
    planned = fixes.plan(coordinates.gaits(theta), _FINE, objective.allowed_loss / 2)
    windows = [
        halved(rough)._replace(
            margin=np.where(rough.margin > 0, np.minimum(own.margin, _WIDER * rough.margin + 1), own.margin),
            density=own.density,
            tolerance=own.tolerance,
        )
        for rough, own in zip(fixes.windows, planned, strict=True)
    ]
    working = fixes.windows
    fixes.use(windows)
    losses, windows = fixes.widen(coordinates.coefficients(theta), objective.allowed_loss), fixes.windows
    fixes.use(working)
    return windows, losses


def refine(objective: Objective, point: Point, wanted: Wanted) -> Maximum:
    """Blocks are halved until the estimates hardly change, or there is no time left for that."""
    budget, effects = objective.budget, objective.coordinates.effects
    peak = converge(objective, _faithful(objective, point))
    windows, losses = _fine_windows(objective, peak.theta)
    inverse, theta, coarser = search.damp(peak.inverse, objective.largest_change), peak.theta, peak.theta
    left_of_change = 1.0  # The working blocks are too large for the theory to hold.
    for number in range(1, _MOST_STEPS + 1):
        may_be_last = number > 1 or on_cells(windows)
        (value, gradient), evaluations = objective.evaluate_in(
            windows, theta, wanted if may_be_last else GRADIENT
        )
        step = search.within_reach(Point(theta, value, gradient, inverse), objective.largest_change)
        theta, value = theta + step, value + float(step @ gradient) / 2
        moved = _in_ses(objective, peak, step)
        change = 0.0 if on_cells(windows) else _in_ses(objective, peak, theta - coarser)[effects].max()
        error = left_of_change * change
        has_time = budget.seconds + _FINER_COSTS * sum(own.seconds for own in evaluations) < budget.limit
        if number == _MOST_STEPS:
            error = max(error, moved[effects].max())
        elif error > MOST_ERROR and has_time:
            coarser, windows, left_of_change = theta, list(map(halved, windows)), _LEFT_OF_A_CHANGE
        elif may_be_last and moved.max() < _TRUSTED:
            break
    if left_of_change < 1 and not on_cells(windows):
        theta = theta + _EXTRAPOLATED * (theta - coarser)
    return Maximum(
        peak=peak,
        theta=theta,
        value=value,
        evaluations=evaluations,
        windows=windows,
        losses=losses,
        error=float(error),
    )

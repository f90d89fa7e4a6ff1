"""The highest point of the objective, and its curvature there."""

from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.inference.exact import search
from ctds_dask.inference.exact.fixes import Losses
from ctds_dask.inference.exact.kernels.lattice import Windows
from ctds_dask.inference.exact.likelihood import Evaluation, Wanted
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.search import Point
from ctds_dask.inference.exact.windows import any_wider

_MOST_WIDENINGS, _MOST_ROUNDS = 8, 10
# Shortfalls of the log likelihood.
_CONVERGED, _NEARLY, _NEAR_ENOUGH = 1e-4, 0.02, 0.5


@dataclass(frozen=True, kw_only=True)
class Maximum:
    """The `peak` in the working windows, and where the likelihood's own is: at `theta`, with this `value`.

    Attributes:
        evaluations: the parts', there or nearly, in the finest `windows`.
        errors: roughly how far their blocks move each parameter, in its own units.
    """

    peak: Point
    theta: Floats
    value: float
    evaluations: list[Evaluation]
    windows: list[Windows]
    losses: Losses
    errors: Floats


def climb(objective: Objective, point: Point, *, within: float, most_steps: int | None = None) -> Point:
    ascent = search.climb(
        point,
        objective.largest_change,
        done=lambda reached: reached.shortfall < within,
        most_steps=2 * len(point.theta) + 2 if most_steps is None else most_steps,
    )
    [point] = search.run_together([ascent], objective.evaluate)
    return point


def converge(objective: Objective, point: Point) -> Point:
    """The maximum in the working windows, with its curvature measured."""
    within = _NEARLY if objective.rough else _CONVERGED
    for _ in range(_MOST_ROUNDS):
        point = climb(objective, point, within=within)
        point = search.measure_curvature(point, objective.largest_change, objective.probe)
        if point.shortfall < (_NEAR_ENOUGH if objective.rough else 10 * _CONVERGED):
            break
    return point


def converge_nearby(objective: Objective, before: Point, changed: Bools) -> Point:
    """The maximum once the prior on some of β's terms has `changed`, from the one `before`.

    If the fit is costly, the curvature is measured again along those terms alone.
    """
    start = objective.point_at(before.theta)
    if not objective.rough:
        return converge(objective, start)
    point = climb(objective, start, within=objective.near_enough)
    alone = np.linalg.pinv(objective.coordinates.slope(point.theta), rcond=1e-12)[:, changed]
    return search.measure_along(
        replace(point, inverse=before.inverse), alone, objective.largest_change, objective.evaluate
    )


def _polish(objective: Objective, point: Point) -> Point:
    """The maximum, from so near that the curvature there is the same."""
    peak = climb(objective, point, within=_CONVERGED)
    return replace(peak, inverse=point.inverse)


def maximise(objective: Objective, point: Point, wanted: Wanted) -> Maximum:
    """The maximum, with its curvature measured, in windows that are wide enough there."""
    # Fast states stray far, and their curvature is costly. So with them the windows are settled first.
    fixes, measured = objective.fixes, objective.coordinates.count == 1
    point = converge(objective, point) if measured else climb(objective, point, within=_NEARLY)
    for _ in range(_MOST_WIDENINGS):
        working = fixes.windows
        losses = fixes.widen(objective.coordinates.coefficients(point.theta), objective.allowed_loss)
        if any_wider(fixes.windows, working):
            point = objective.moved(point)
        if measured and point.shortfall < _NEARLY:
            point = _polish(objective, point)
            break
        point, measured = converge(objective, point), True
    _, evaluations = objective.evaluate_in(None, point.theta, wanted)
    return Maximum(
        peak=point,
        theta=point.theta,
        value=point.value,
        evaluations=evaluations,
        windows=fixes.windows,
        losses=losses,
        errors=np.zeros(len(objective.coordinates.effects)),
    )

"""The highest point of the objective, and the number of states at which to take it."""

from dataclasses import replace

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.exact import search
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.search import Point

_MOST_WIDENINGS, _MOST_ROUNDS = 8, 10
_CONVERGED, _NEARLY = 1e-4, 0.01
# Numbers of states are compared on rougher maxima, climbed a few steps at a time.
_ROUGHLY, _STEPS_AT_A_TIME, _MOST_ROUGH_ROUNDS = 0.1, 6, 8


def _climb(objective: Objective, point: Point, *, within: float, most_steps: int) -> Point:
    ascent = search.climb(
        point,
        objective.largest_change,
        done=lambda reached: reached.shortfall < within,
        most_steps=most_steps,
    )
    [point] = search.run_together([ascent], objective.evaluate)
    return point


def _in_wider_windows(objective: Objective, point: Point) -> Point | None:
    """The same point after its windows have been widened; or None if they need not be."""
    if objective.check_windows(point.theta):
        return None
    [(value, gradient)] = objective.evaluate([point.theta])
    return replace(point, value=value, gradient=gradient)


def maximise(objective: Objective, point: Point) -> Point:
    """The maximum, with its curvature measured, in windows that are wide enough there."""
    most_steps = 2 * len(point.theta) + 2
    if objective.coordinates.count > 1:
        # Fast states stray far, and the curvature is costly. So the windows are settled first.
        for _ in range(_MOST_WIDENINGS):
            if not (widened := _in_wider_windows(objective, point)):
                break
            point = _climb(objective, widened, within=_NEARLY, most_steps=most_steps)
    for _ in range(_MOST_WIDENINGS):
        for _ in range(_MOST_ROUNDS):
            point = _climb(objective, point, within=_CONVERGED, most_steps=most_steps)
            point = search.measure_curvature(point, objective.largest_change, objective.evaluate)
            if point.shortfall < 10 * _CONVERGED:
                break
        if not (widened := _in_wider_windows(objective, point)):
            break
        point = widened
        if objective.coordinates.count > 1 and point.shortfall < _NEARLY:
            return _climb(objective, point, within=_CONVERGED, most_steps=most_steps)
    return point


def _roughly(objective: Objective, point: Point, to_beat: float) -> Point:
    """Near the maximum; or short of it, once that is plainly under `to_beat`."""
    for _ in range(_MOST_ROUGH_ROUNDS):
        before = point.value
        point = _climb(objective, point, within=_ROUGHLY, most_steps=_STEPS_AT_A_TIME)
        hope = point.value + 3 * point.shortfall + min(point.value - before, 3.0)
        if point.shortfall < _ROUGHLY or hope < to_beat:
            break
    return point


def _with_another_state(objective: Objective, fewer: Floats) -> Point:
    """Where to start with one more state than θ has. The `objective` is switched to that number."""
    before = objective.coordinates
    objective.use_states(before.count + 1)
    after = objective.coordinates
    theta = after.prior()[0]
    theta[: after.own] = fewer[: before.own]
    if before.count == 1:
        # One state blames habitat for every rest, so its effects may be worse than none.
        plain = np.where(np.arange(after.size) < after.own, 0.0, theta)
        plain[0] = np.log(after.pace / 4)
        return max(objective.point_at(theta), objective.point_at(plain), key=lambda point: point.value)
    rest, steps, switches = np.split(fewer[before.own : before.first_slope], [1, before.count - 1])
    rousing, settling = switches.reshape(2, -1)
    # The new state is the fastest, a usual step above the last, and a little rarer.
    theta[after.own : after.first_slope] = [
        *(rest - 1),
        *steps,
        theta[after.own + 1],
        *rousing,
        0.0,
        *settling,
        0.5,
    ]
    known = {
        (s.on, s.column): value for s, value in zip(before.slopes, fewer[before.first_slope :], strict=True)
    }
    theta[after.first_slope :] = [
        known.get((s.on, s.column), 0.0) if s.on != "speed" else 0.0 for s in after.slopes
    ]
    return objective.point_at(theta)


def choose_states(objective: Objective, fewest: int, most: int) -> Point:
    """A point from which to `maximise`. States are added for as long as that lowers the BIC."""
    best = objective.starting_point()
    if most == 1:
        return best
    if fewest == 1:
        best = _roughly(objective, best, -np.inf)
    for count in range(2, most + 1):
        trial = _with_another_state(objective, best.theta)
        price = (len(trial.theta) - len(best.theta)) * np.log(objective.intervals) / 2
        to_beat = best.value + best.shortfall + price if count > fewest else -np.inf
        trial = _roughly(objective, trial, to_beat)
        if trial.value < to_beat:
            objective.use_states(count - 1)
            break
        best = trial
    return best

"""The number of behavioural states, by the BIC. Each is climbed only as far as it takes to tell."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.exact.gaits import guess_gaits, steps_vary
from ctds_dask.inference.exact.kernels.lattice import Windows
from ctds_dask.inference.exact.maximise import climb
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.search import Point, damp
from ctds_dask.inference.exact.state_coordinates import StateCoordinates
from ctds_dask.inference.exact.windows import halved, on_cells

_STEPS_AT_A_TIME, _MOST_ROUNDS = 5, 10
# A new state's first steps gain much, only to get back to where one fewer was. So no more than this is expected again.
_DOUBT = 3.0
# Large blocks can be wrong by this much for each interval, and by different amounts for different numbers of states.
_CLOSE, _CHEAP_WORK = 0.1, 3e7


@dataclass(frozen=True, kw_only=True)
class _Candidate:
    """A number of states, the `point` that it has reached in its `windows`, and what its last round of steps gained."""

    coordinates: StateCoordinates
    point: Point
    windows: list[Windows]
    planned: Floats
    gain: float
    rounds: int
    finished: bool
    intervals: int

    def hope(self, most_gain: float = np.inf) -> float:
        """The most that it should reach."""
        if self.finished:
            return self.point.value + self.point.shortfall
        return self.point.value + 3 * self.point.shortfall + min(self.gain, most_gain)


def _resume(objective: Objective, candidate: _Candidate) -> Point:
    objective.coordinates, objective.planned = candidate.coordinates, candidate.planned
    objective.fixes.use(candidate.windows)
    has_moved = objective.follow(candidate.point.theta) or candidate.intervals != objective.fixes.intervals
    if not candidate.finished and on_cells(objective.fixes.windows):  # Scores are then cheap.
        return objective.point_at(candidate.point.theta)
    return objective.moved(candidate.point) if has_moved else candidate.point


def _round(objective: Objective, start: Point, number: int) -> _Candidate:
    point = climb(objective, start, within=objective.near_enough, most_steps=_STEPS_AT_A_TIME)
    return _Candidate(
        coordinates=objective.coordinates,
        point=point,
        windows=objective.fixes.windows,
        planned=objective.planned,
        gain=point.value - start.value,
        rounds=number,
        intervals=objective.fixes.intervals,
        finished=point.shortfall < objective.near_enough or number >= _MOST_ROUNDS,
    )


def _advance(objective: Objective, candidate: _Candidate) -> _Candidate:
    return _round(objective, _resume(objective, candidate), candidate.rounds + 1)


def _with_states(objective: Objective, count: int, fewer: _Candidate | None) -> _Candidate:
    """From the speeds that the steps suggest, and the effects that were found with `fewer` states."""
    objective.use_states(count)
    objective.most_in_play = count
    objective.budget.begin(f"trying {count} states" if count > 1 else "trying one state", objective.effort)
    after, fixes = objective.coordinates, objective.fixes
    theta = plain = after.with_gaits(guess_gaits(fixes.parts, fixes.grid, count))
    if fewer:
        theta, before, known = plain.copy(), fewer.coordinates, fewer.point.theta
        theta[: after.own] = known[: before.own]
        slopes = {
            (s.on, s.column): value
            for s, value in zip(before.slopes, known[before.first_slope :], strict=True)
        }
        theta[after.first_slope :] = [
            slopes.get((s.on, s.column), 0.0) * (s.on != "speed") for s in after.slopes
        ]
    # One state blames habitat for every rest, so its effects may be worse than none.
    if fewer and before.count == 1:
        objective.plan(plain)
        theta = max(theta, plain, key=objective.value_at)
    objective.plan(theta)
    return _round(objective, objective.point_at(theta), 1)


def _race(
    objective: Objective, fewer: _Candidate, more: _Candidate, price: float
) -> tuple[_Candidate, _Candidate]:
    """The two, climbed until one is plainly ahead, or both are at their maxima."""
    while True:
        # An interval that one of them finds impossible is gone for both.
        while fewer.intervals != more.intervals:
            if fewer.intervals > more.intervals:
                fewer = _advance(objective, fewer)
            else:
                more = _advance(objective, more)
        is_plain = more.hope(_DOUBT) - price < fewer.point.value or fewer.hope() < more.point.value - price
        if is_plain or (fewer.finished and more.finished):
            return fewer, more
        if more.finished or (not fewer.finished and fewer.rounds <= more.rounds):
            fewer = _advance(objective, fewer)
        else:
            more = _advance(objective, more)


def _on_smaller_blocks(objective: Objective, candidate: _Candidate) -> float:
    """Roughly its maximum on blocks half as wide; or a quarter, if that is cheap."""
    objective.coordinates, windows, point = candidate.coordinates, candidate.windows, candidate.point
    for _ in range(2):
        windows = list(map(halved, windows))
        (value, gradient), found = objective.evaluate_in(windows, point.theta)
        if on_cells(windows) or sum(own.work for own in found) > _CHEAP_WORK:
            break
    return (
        value + Point(point.theta, value, gradient, damp(point.inverse, objective.largest_change)).shortfall
    )


def _better(objective: Objective, fewer: _Candidate, more: _Candidate) -> _Candidate:
    price = (len(more.point.theta) - len(fewer.point.theta)) * np.log(objective.fixes.intervals) / 2
    fewer, more = _race(objective, fewer, more, price)
    lead = more.point.value + more.point.shortfall * more.finished - price - fewer.point.value
    lead -= fewer.point.shortfall * fewer.finished
    if abs(lead) < _CLOSE * objective.fixes.intervals and not on_cells(fewer.windows + more.windows):
        lead = _on_smaller_blocks(objective, more) - price - _on_smaller_blocks(objective, fewer)
    return more if lead > 0 else fewer


def choose_states(objective: Objective, fewest: int, most: int) -> Point:
    """A point near the maximum, in windows planned for it. States are added for as long as that lowers the BIC."""
    if fewest == 1 and not steps_vary(objective.fixes.parts, objective.fixes.grid):
        most = 1
    best = None
    for count in range(min(fewest, 2), most + 1):
        trial = _with_states(objective, count, best)
        best = _better(objective, best, trial) if best and count > fewest else trial
        if best.coordinates.count < count:
            break
    assert best is not None
    objective.most_in_play = best.coordinates.count
    while not best.finished:
        best = _advance(objective, best)
    return _resume(objective, best)

"""How fast each behaviour is and how long it lasts, and a first guess at that from the steps' lengths alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.inference.exact.parts import TrackPart

_ROUNDS, _MOST_STEPS, _LEAST_NOISE = 20, 1000, 0.05
# A plain walk's squared steps have a variance of their squared mean, and 2 % are under a fiftieth of that mean.
_LEAST_VARIANCE, _VERY_SHORT, _MOST_VERY_SHORT = 0.9, 0.02, 0.03
_PARAMETERS_OF_A_STATE = 3
_LEAST_PACE, _LEAST_RATIO, _DILUTION = 5e-4, 2.0, 1.5


@dataclass(frozen=True)
class Gaits:
    """Each behaviour's typical `moves` an hour, as a plain random walk's; its rate of `ending`; its `share` of time."""

    moves: Floats
    ending: Floats
    share: Floats

    @classmethod
    def steady(cls, pace: float) -> "Gaits":
        return cls(np.array([pace]), np.zeros(1), np.ones(1))

    def densities(self, part: TrackPart, grid: Grid) -> Floats:
        """The chance of each step's last cell, if each step were of one behaviour."""
        blur = part.blur(grid)
        expected = self.moves[:, None] * np.diff(part.time) + 2 * (blur[:-1] ** 2 + blur[1:] ** 2) + 1 / np.pi
        return self.share @ (np.exp(-(part.steps(grid) ** 2) / expected) / (np.pi * expected))

    def differ_from(self, other: "Gaits", hours: float) -> float:
        """The largest factor between their numbers of events in so many `hours`, if those are many."""
        ours, theirs = (1 + hours * np.append(own.moves, own.ending) for own in (self, other))
        return float(np.maximum(ours / theirs, theirs / ours).max())


class _Mixture(NamedTuple):
    """Random walks: each one's `moves` an hour, the chance that it `made` each step, and the mean log density."""

    moves: Floats
    made: Floats
    fit: float


def _weigh_steps(steps: Floats, moves: Floats, share: Floats) -> _Mixture:
    squares, hours, noise = steps
    expected = moves[:, None] * hours + noise
    logs = np.log(share[:, None] / expected) - squares / expected
    made = np.exp(logs - logs.max(axis=0)) + 1e-12
    return _Mixture(
        moves, made / made.sum(axis=0), float((logs.max(axis=0) + np.log(made.sum(axis=0))).mean())
    )


def _mix_speeds(steps: Floats, count: int) -> _Mixture:
    """By EM on some of the steps."""
    some = squares, hours, noise = steps[:, :: steps.shape[1] // _MOST_STEPS + 1]
    moves = np.quantile(squares / hours, (np.arange(count) + 0.5) / count) + 1e-9
    share = np.full(count, 1 / count)
    for _ in range(_ROUNDS):
        made = _weigh_steps(some, moves, share).made
        share, weight = made.mean(axis=1), made * hours / (moves[:, None] * hours + noise) ** 2
        moves = np.maximum(weight @ (squares - noise) / (weight @ hours), moves / 2)
    order = np.argsort(moves)
    return _weigh_steps(steps, moves[order], share[order])


def _squared_steps(parts: Sequence[TrackPart], grid: Grid) -> Floats:
    """(3, steps) in cells; their hours; and their squares if the animal stood still."""
    columns = []
    for part in parts:
        hours, blur = np.diff(part.time), part.blur(grid)
        noise = 2 * (blur[:-1] ** 2 + blur[1:] ** 2) + _LEAST_NOISE
        columns.append(np.array([part.steps(grid) ** 2, hours, noise])[:, part.joined & (hours > 0)])
    return np.hstack(columns)


def steps_vary(parts: Sequence[TrackPart], grid: Grid) -> bool:
    """Whether their lengths vary nearly as much as a plain random walk's, or more. Rest would make them do so."""
    squares, hours, noise = _squared_steps(parts, grid)
    relative = squares / (parts[0].pace * hours + noise)
    return bool(
        relative.var() >= _LEAST_VARIANCE * relative.mean() ** 2
        or np.mean(relative < _VERY_SHORT) > _MOST_VERY_SHORT
    )


def guess_count(parts: Sequence[TrackPart], grid: Grid, fewest: int, most: int) -> int:
    """How many behaviours the steps' lengths suggest, by the BIC."""
    if fewest == most:
        return most
    steps = _squared_steps(parts, grid)
    price = _PARAMETERS_OF_A_STATE * np.log(steps.shape[1]) / 2 / steps.shape[1]
    return max(range(fewest, most + 1), key=lambda count: _mix_speeds(steps, count).fit - count * price)


def guess_gaits(parts: Sequence[TrackPart], grid: Grid, count: int) -> Gaits:
    """For `count` behaviours. Each bout is taken to last about as long as the runs of steps that suit it."""
    if count == 1:
        return Gaits.steady(parts[0].pace)
    steps = _squared_steps(parts, grid)
    hours, (moves, made, _) = steps[1], _mix_speeds(steps, count)
    slowest = _LEAST_PACE * parts[0].pace
    for b in range(count):
        moves[b] = max(moves[b], _LEAST_RATIO * moves[b - 1] if b else slowest)
    # A step that is mostly of one behaviour often has some of a slower.
    moves[-1] *= _DILUTION
    share = made @ hours / hours.sum() + 0.02
    share[-1] /= _DILUTION
    staying = (made[:, 1:] * made[:, :-1]).sum(axis=1) / made.sum(axis=1)
    ending = -np.log(staying.clip(0.3, 0.97)) / (made @ hours / made.sum(axis=1))
    return Gaits(moves, ending, share / share.sum())

"""The maximum of a log likelihood and its profile intervals, from its value and gradient alone.

A search is a generator that yields points and is sent each one's value and gradient, so that several searches
can share every round of evaluations.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ctds_dask.core.arrays import Floats

R = TypeVar("R")
Answer = tuple[float, Floats]
Search = Generator[Floats, Answer, R]
Reach = Callable[[Floats], float]
"""The most that a step changes any log rate."""

Z = 1.959963984540054
# A profile is followed until some rate has changed by e to this power.
FARTHEST = 7.0
_FIRST_STRIDE, _LONGEST_STEP = 0.6, 1.5
# A squared correlation.
_SAME = 0.96
_MOST_POINTS = 24


@dataclass(frozen=True)
class Peak:
    """A point, the log likelihood and its gradient there, and roughly its inverse curvature."""

    theta: Floats
    value: float
    gradient: Floats
    inverse: Floats

    @property
    def shortfall(self) -> float:
        """How much higher the maximum should be."""
        return float(self.gradient @ self.inverse @ self.gradient) / 2


def run_together(searches: Sequence[Search[R]], evaluate: Callable[[list[Floats]], list[Answer]]) -> list[R]:
    results: list[Any] = [None] * len(searches)
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while answers:
        asked = {}
        for i, answer in answers.items():
            try:
                asked[i] = searches[i].send(answer)
            except StopIteration as end:
                results[i] = end.value
        answers = dict(zip(asked, evaluate(list(asked.values())), strict=True)) if asked else {}
    return results


def climb(at: Peak, reach: Reach, done: Callable[[Peak], bool], most: int) -> Search[Peak]:
    """BFGS, for at `most` so many steps. It moves only within the range of `at.inverse`."""
    for _ in range(most):
        if done(at):
            break
        step = at.inverse @ at.gradient
        step = step * min(1.0, _LONGEST_STEP / max(reach(step), 1e-300))
        for _ in range(12):
            value, gradient = yield at.theta + step
            rise, gain = float(step @ at.gradient), value - at.value
            if gain > 1e-4 * rise:
                break
            step = step * np.clip(rise / 2 / (rise - gain), 0.1, 0.5)
        else:
            break  # What is left is rounding.
        change, inverse = at.gradient - gradient, at.inverse
        if (bend := float(step @ change)) > 0.1 * rise:
            back = np.eye(len(step)) - np.outer(step, change) / bend
            inverse = back @ inverse @ back.T + np.outer(step, step) / bend
        else:  # The slope has hardly fallen, so go further along it next time.
            inverse = inverse + 3 * np.outer(step, step) / rise
        at = Peak(at.theta + step, value, gradient, inverse)
    return at


def invert(curvature: Floats, reach: Reach) -> Floats:
    """The inverse, in which no SE along an axis changes a log rate by over a hundred times `FARTHEST`."""
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    least = np.array([reach(axis) / (100 * FARTHEST) for axis in axes.T]) ** 2
    return (axes / np.maximum(np.abs(values), least)) @ axes.T


def damp(inverse: Floats, reach: Reach) -> Floats:
    """With each axis's SE cut to where it changes a log rate by two of the longest steps."""
    variance, axes = np.linalg.eigh(inverse)
    return (axes * np.minimum(variance, [(2 * _LONGEST_STEP / reach(axis)) ** 2 for axis in axes.T])) @ axes.T


def measure(at: Peak, reach: Reach, evaluate: Callable[[list[Floats]], list[Answer]]) -> Peak:
    """With the inverse of the observed information, from differences of the gradient."""
    variance, axes = np.linalg.eigh(at.inverse)
    sizes = np.minimum(0.01 * np.sqrt(np.abs(variance)), [0.02 / reach(axis) for axis in axes.T])
    answers = evaluate(list(at.theta + (axes * sizes).T))
    slopes = np.array([at.gradient - gradient for _, gradient in answers]).T / sizes
    return Peak(at.theta, at.value, at.gradient, invert(slopes @ axes.T, reach))


@dataclass(frozen=True)
class Limit:
    """The point at which a profile interval ends; or None, and how far the profile had fallen by then."""

    theta: Floats | None
    fall: float


def _held(inverse: Floats, weights: Floats) -> Floats:
    """`inverse` for moves that leave `weights` θ as it is."""
    along = inverse @ weights
    return inverse - np.outer(along, along) / max(float(weights @ along), 1e-300)


def profile(
    peak: Peak, weights: Floats, reach: Reach, spread: float, hurry: Callable[[Floats], Floats | None]
) -> Search[Limit]:
    """Raise `weights` θ until the highest log likelihood there has fallen by Z² / 2.

    Newton's method runs on the root of twice the fall, which is nearly straight, within a bracket.

    Args:
        spread: how much the term alone changes log rates for each unit.
        hurry: the slope of the typical log rate, at a point where that may rise no further. The limit is infinite if
            the term is all but the same thing. Otherwise the search goes on with that rate held.
    """
    inverse, top = (
        damp(peak.inverse, reach),
        peak.value + peak.shortfall,
    )  # Or flat terms would be flung about.
    variance = float(weights @ inverse @ weights)
    trace, held = inverse @ weights / variance, _held(inverse, weights)
    farthest, stride = FARTHEST / min(spread, reach(trace)), _FIRST_STRIDE
    inside, outside, distance, theta, braked = 0.0, np.inf, 0.0, peak.theta, False
    aim = min(Z * np.sqrt(variance), farthest, stride / reach(trace))

    def settled(at: Peak) -> bool:
        """Far from the limit, a rough maximum will do."""
        rough = 0.3 * abs(top - at.value - at.shortfall - Z**2 / 2)
        return at.shortfall < max(0.04, rough) or (not braked and hurry(at.theta) is not None)

    for _ in range(_MOST_POINTS):
        start = theta + (aim - distance) * trace
        value, gradient = yield start
        if not np.isfinite(value):
            outside, aim = aim, (inside + aim) / 2
            continue
        at = yield from climb(Peak(start, value, gradient, held), reach, settled, 40)
        if not braked and (pace := hurry(at.theta)) is not None:
            if (pace @ inverse @ weights) ** 2 > _SAME * variance * (pace @ inverse @ pace):
                if (fall := top - at.value - at.shortfall) < Z**2 / 2:
                    return Limit(None, fall)
            else:
                braked, slowed = True, _held(inverse, pace)
                at = yield from climb(replace(at, inverse=_held(at.inverse, pace)), reach, settled, 40)
                trace, distance = slowed @ weights / (weights @ slowed @ weights), aim
        rest = at.inverse @ at.gradient
        rest = rest * min(1.0, _FIRST_STRIDE / max(reach(rest), 1e-300))
        if abs(aim - distance) > 0.1 * aim:
            trace = (at.theta + rest - theta) / (aim - distance)
        distance, theta, held = aim, at.theta + rest, at.inverse
        root = np.sqrt(2 * max(fall := top - at.value - at.shortfall, 1e-12))
        if root < Z and distance >= farthest:
            return Limit(None, fall)
        inside, outside = (distance, outside) if root < Z else (inside, distance)
        slope = -float(at.gradient @ trace) / root
        aim = distance + (Z - root) / slope if slope > 0 else np.inf
        if abs(Z - root) < 0.1 and abs(aim - distance) < 0.05 * distance:
            break
        if not inside < aim < outside:
            aim = (inside + outside) / 2
        aim, stride = min(aim, farthest, distance + stride / reach(trace)), min(1.5 * stride, _LONGEST_STEP)
    else:
        aim = outside  # Too wide rather than too narrow.
    return Limit(theta + (aim - distance) * trace if np.isfinite(aim) else None, Z**2 / 2)

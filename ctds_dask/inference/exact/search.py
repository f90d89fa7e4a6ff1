"""The maximum of a log likelihood, from its value and gradient alone.

A search is a generator that yields points and is sent each one's value and gradient, so that several searches
can share every round of evaluations.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ctds_dask.core.arrays import Floats

R = TypeVar("R")
ValueAndGradient = tuple[float, Floats]
Search = Generator[Floats, ValueAndGradient, R]
LargestChange = Callable[[Floats], float]
"""The most that a step changes any log rate."""

# A profile is followed until some rate has changed by e to this power.
FARTHEST = 7.0
LONGEST_STEP = 1.5
# The curvature is measured over this share of an SE, if that changes log rates by an amount between the other two.
_NUDGE_SES, _LEAST_NUDGE, _LARGEST_NUDGE = 0.02, 0.002, 0.03


@dataclass(frozen=True)
class Point:
    """A point, the log likelihood and its gradient there, and roughly its inverse curvature."""

    theta: Floats
    value: float
    gradient: Floats
    inverse: Floats

    @property
    def shortfall(self) -> float:
        """How much higher the maximum should be."""
        return float(self.gradient @ self.inverse @ self.gradient) / 2


def run_together(
    searches: Sequence[Search[R]], evaluate: Callable[[list[Floats]], list[ValueAndGradient]]
) -> list[R]:
    """Each search's result. In every round, the points that they all ask for are evaluated at once."""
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


def within_reach(point: Point, largest_change: LargestChange) -> Floats:
    """Newton's step, or a shorter. Flat directions are cut first, or they would hold all the others back."""
    step = point.inverse @ point.gradient
    if largest_change(step) <= LONGEST_STEP:
        return step
    _, axes = np.linalg.eigh(point.inverse)
    reach = LONGEST_STEP / np.maximum([largest_change(axis) for axis in axes.T], 1e-300)
    step = axes @ np.clip(step @ axes, -reach / 2, reach / 2)
    return step * min(1.0, LONGEST_STEP / largest_change(step))


def _shortening(rise: float, gain: float, last_slope: float) -> float:
    """How far along a failed step the cubic peaks that has these two slopes, and this `gain` between them."""
    cubic, square = last_slope + rise - 2 * gain, 3 * gain - 2 * rise - last_slope
    with np.errstate(all="ignore"):
        share = rise / (np.sqrt(square**2 - 3 * cubic * rise) - square)
    return float(np.clip(share, 0.1, 0.5)) if np.isfinite(share) else 0.1


def learn(inverse: Floats, step: Floats, fall: Floats) -> Floats:
    """The inverse curvature, given the `fall` of the gradient over a `step` (BFGS)."""
    bend = float(step @ fall)
    back = np.eye(len(step)) - np.outer(step, fall) / bend
    return back @ inverse @ back.T + np.outer(step, step) / bend


def climb(
    point: Point, largest_change: LargestChange, *, done: Callable[[Point], bool], most_steps: int
) -> Search[Point]:
    """BFGS, until it is `done` or has taken `most_steps`. It moves only within the range of `point.inverse`."""
    for _ in range(most_steps):
        if done(point):
            break
        step = within_reach(point, largest_change)
        is_whole = True
        for _ in range(12):
            value, gradient = yield point.theta + step
            rise, gain = float(step @ point.gradient), value - point.value
            if gain > 1e-4 * rise:
                break
            step, is_whole = step * _shortening(rise, gain, float(step @ gradient)), False
        else:
            break  # What is left is rounding.
        change, inverse = point.gradient - gradient, point.inverse
        if step @ change > 0.1 * rise:
            inverse = learn(inverse, step, change)
        elif is_whole:  # The slope has hardly fallen, so go further along it next time.
            inverse = inverse + 3 * np.outer(step, step) / rise
        point = Point(point.theta + step, value, gradient, inverse)
    return point


def invert(curvature: Floats, largest_change: LargestChange) -> Floats:
    """The inverse, in which no SE along an axis changes a log rate by over a hundred times `FARTHEST`."""
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    least = np.array([largest_change(axis) / (100 * FARTHEST) for axis in axes.T]) ** 2
    return (axes / np.maximum(np.abs(values), least)) @ axes.T


def damp(inverse: Floats, largest_change: LargestChange) -> Floats:
    """With each axis's SE cut to where it changes a log rate by two of the longest steps."""
    variance, axes = np.linalg.eigh(inverse)
    largest = [(2 * LONGEST_STEP / largest_change(axis)) ** 2 for axis in axes.T]
    return (axes * np.minimum(variance, largest)) @ axes.T


def _falls(
    point: Point, axes: Floats, sizes: Floats, evaluate: Callable[[list[Floats]], list[ValueAndGradient]]
) -> Floats:
    """(coordinates, k) how fast the gradient falls along each of k `axes`, over steps of these `sizes`."""
    answers = evaluate(list(point.theta + (axes * sizes).T))
    return np.array([point.gradient - gradient for _, gradient in answers]).T / sizes


def measure_curvature(
    point: Point, largest_change: LargestChange, evaluate: Callable[[list[Floats]], list[ValueAndGradient]]
) -> Point:
    """With the inverse of the observed information, from differences of the gradient."""
    variance, axes = np.linalg.eigh(point.inverse)
    reach = 1 / np.array([largest_change(axis) for axis in axes.T])
    sizes = np.clip(_NUDGE_SES * np.sqrt(np.abs(variance)), _LEAST_NUDGE * reach, _LARGEST_NUDGE * reach)
    slopes = _falls(point, axes, sizes, evaluate)
    return Point(point.theta, point.value, point.gradient, invert(slopes @ axes.T, largest_change))


def measure_along(
    point: Point,
    directions: Floats,
    largest_change: LargestChange,
    evaluate: Callable[[list[Floats]], list[ValueAndGradient]],
) -> Point:
    """As `measure_curvature` along some `directions` (coordinates, k). Across them it stays as it was."""
    axes, _ = np.linalg.qr(directions)
    sizes = np.array([_LARGEST_NUDGE / largest_change(axis) for axis in axes.T])
    slopes = _falls(point, axes, sizes, evaluate)
    across = np.eye(len(axes)) - axes @ axes.T
    curvature = across @ np.linalg.inv(point.inverse) @ across + slopes @ axes.T + axes @ slopes.T @ across
    return Point(point.theta, point.value, point.gradient, invert(curvature, largest_change))

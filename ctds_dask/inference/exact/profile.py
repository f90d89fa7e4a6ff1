"""One end of a profile-likelihood interval."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.exact.search import FARTHEST, LONGEST_STEP, LargestChange, Point, Search, climb, damp

Z = 1.959963984540054
LEAST_FALL = 0.05
"""A profile that has fallen less than this when it is given up has its maximum at infinity."""
_FIRST_STRIDE = 0.6
# Above this squared correlation, a term and the typical rate are all but the same thing.
_SAME_THING = 0.96
_MOST_POINTS, _MOST_STEPS_EACH = 24, 40
_FARTHEST_WITH_STATES = 4.0
# A profile is still falling if the root of its fall is this share of what the curvature at its peak foretells.
_STILL_FALLING = 0.7


@dataclass(frozen=True)
class Limit:
    """The point at which a profile interval ends; or None, and how far the profile had fallen by then."""

    theta: Floats | None
    fall: float


def _holding(inverse: Floats, weights: Floats) -> Floats:
    """`inverse` for moves that leave `weights` θ as it is."""
    along = inverse @ weights
    return inverse - np.outer(along, along) / max(float(weights @ along), 1e-300)


def profile(
    peak: Point,
    weights: Floats,
    *,
    largest_change: LargestChange,
    spread: float,
    with_states: bool,
    roughly: bool,
    runaway_slope: Callable[[Floats], Floats | None],
) -> Search[Limit]:
    """Raise `weights` θ until the highest log likelihood there has fallen by Z² / 2.

    Newton's method runs on the root of twice the fall, which is nearly straight, within a bracket.

    Args:
        spread: how much the term alone changes log rates for each unit.
        with_states: the fastest state soon meets the ceiling on rates. So the search stops earlier, and a profile
            that is still falling there is taken to go on as it did.
        roughly: whether a limit need only be right to about a tenth of an SE.
        runaway_slope: the slope of the typical log rate, at a point where that may rise no further. The limit is
            infinite if the term is all but the same thing. Otherwise the search goes on with that rate held.
    """
    inverse = damp(peak.inverse, largest_change)  # Or flat terms would be flung about.
    top, variance = peak.value + peak.shortfall, float(weights @ inverse @ weights)
    # How θ moves as the term rises by one, and the inverse curvature with the term held.
    direction, held = inverse @ weights / variance, _holding(inverse, weights)
    reach = _FARTHEST_WITH_STATES if with_states else FARTHEST
    farthest, stride = (
        reach / min(spread, largest_change(direction)),
        LONGEST_STEP if roughly else _FIRST_STRIDE,
    )
    # These are all distances of the term from its estimate. The limit lies between the first two.
    inside, outside, distance = 0.0, np.inf, 0.0
    aim = min(Z * np.sqrt(variance), farthest, stride / largest_change(direction))
    theta, rate_is_held, slack = peak.theta, False, 4.0 if roughly else 1.0

    def fall_at(point: Point) -> float:
        return top - point.value - point.shortfall

    def settled(point: Point) -> bool:
        """Far from the limit, a rough maximum will do."""
        if point.shortfall < max(0.3 if roughly else 0.04, 0.3 * abs(fall_at(point) - Z**2 / 2)):
            return True
        return not rate_is_held and runaway_slope(point.theta) is not None

    def climb_from(point: Point) -> Search[Point]:
        return climb(point, largest_change, done=settled, most_steps=_MOST_STEPS_EACH)

    for _ in range(_MOST_POINTS):
        start = theta + (aim - distance) * direction
        value, gradient = yield start
        if not np.isfinite(value):
            outside, aim = aim, (inside + aim) / 2
            continue
        point = yield from climb_from(Point(start, value, gradient, held))
        if not rate_is_held and (pace := runaway_slope(point.theta)) is not None:
            if fall_at(point) < LEAST_FALL and aim > farthest / 2:  # It has long been level.
                return Limit(None, fall_at(point))
            if (pace @ inverse @ weights) ** 2 > _SAME_THING * variance * (pace @ inverse @ pace):
                if fall_at(point) < Z**2 / 2:
                    return Limit(None, fall_at(point))
            else:
                rate_is_held, slowed = True, _holding(inverse, pace)
                point = yield from climb_from(replace(point, inverse=_holding(point.inverse, pace)))
                direction, distance = slowed @ weights / (weights @ slowed @ weights), aim

        rest = point.inverse @ point.gradient
        rest = rest * min(1.0, _FIRST_STRIDE / max(largest_change(rest), 1e-300))
        if abs(aim - distance) > 0.1 * aim:
            direction = (point.theta + rest - theta) / (aim - distance)
        distance, theta, held = aim, point.theta + rest, point.inverse
        root = np.sqrt(2 * max(fall_at(point), 1e-12))
        if root < Z:
            if distance >= farthest:
                foretold = distance / np.sqrt(weights @ peak.inverse @ weights)
                if with_states and root > max(_STILL_FALLING * foretold, Z / 4):
                    return Limit(peak.theta + (theta - peak.theta) * Z / root, Z**2 / 2)
                return Limit(None, fall_at(point))
            inside = distance
        else:
            outside = distance

        slope = -float(point.gradient @ direction) / root
        aim = distance + (Z - root) / slope if slope > 0 else np.inf
        if abs(Z - root) < 0.1 * slack and abs(aim - distance) < 0.05 * slack * distance:
            break
        if not inside < aim < outside:
            aim = (inside + outside) / 2
        aim = min(aim, farthest, distance + stride / largest_change(direction))
        stride = min(1.5 * stride, LONGEST_STEP)
    else:
        aim = outside  # Too wide rather than too narrow.
    end = theta + (aim - distance) * direction if np.isfinite(aim) else None
    return Limit(end, Z**2 / 2)

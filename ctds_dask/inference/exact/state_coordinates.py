"""The search's coordinates for a model with behavioural states, and the weak priors that keep them finite.

β's coordinates come first, and keep their meaning: the moving states' speeds are scaled so that the intercept is the
log of the rate averaged over all the time, rest included. Then come the log rate at rest, the steps in speed from
one moving state to the next, the log rates of switching, and the standardised `Slope`s.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.design.states import RHYTHM, Behaviour, StateModel, steady_shares
from ctds_dask.design.terms import Term
from ctds_dask.inference.exact.coordinates import Coordinates
from ctds_dask.inference.exact.gaits import Gaits
from ctds_dask.inference.exact.likelihood import Coefficients

# The means and SDs of normal priors. Rest's log rate is against the usual pace. A step is the log of the log of a
# ratio of speeds, so that the states keep their order. A switch's log rate is against one in `typical_bout` hours.
_REST, _STEP, _SWITCH, _SLOPE = (-4.0, 2.0), (np.log(2.0), 0.5), (0.0, 1.0), (0.0, 1.5)
_SHORTEST_TYPICAL_BOUT = 3.0
_DIFFERENCE = 1e-6
_LARGEST_LOG = 50.0


@dataclass(frozen=True)
class Slope:
    """A coefficient of one column, which each kind of rate takes times its entry in `kinds`.

    Attributes:
        on: "rousing", "settling", or "speed" for a contrast between moving states.
        mean, sd, reach: of the column, the last being its farthest value from the mean, in SDs.
    """

    on: str
    column: int
    kinds: Floats
    mean: float
    sd: float
    reach: float


def list_slopes(model: StateModel, terms: Sequence[Term], rows: Floats, count: int) -> tuple[Slope, ...]:
    """For `count` states, given all the `terms` and the columns' values at some moves. Constant ones are left out."""
    kind = np.arange(3 * count - 2)
    contrasts = [("speed", (kind == faster) - 1.0 * (kind == 1)) for faster in range(2, count)]
    switches = [
        ("rousing", 1.0 * (kind >= count) * (kind < 2 * count - 1)),
        ("settling", 1.0 * (kind >= 2 * count - 1)),
    ]
    slopes = []
    for column, term in enumerate(terms, 1):
        mean, sd = float(rows[column].mean()), float(rows[column].std())
        if sd <= 1e-7 * abs(mean) or term.name == RHYTHM:
            continue
        reach = float(np.abs(rows[column] - mean).max() / sd)
        if term.driver in model.switching:
            slopes += [Slope(on, column, kinds, mean, sd, reach) for on, kinds in switches]
        elif term.driver in model.per_state:
            slopes += [Slope(on, column, kinds, mean, sd, reach) for on, kinds in contrasts]
    return tuple(slopes)


@dataclass(frozen=True, kw_only=True)
class StateCoordinates:
    """θ for `count` states, whose first `own` coordinates are those of `base`. With one state there are no others.

    Attributes:
        columns: how many the likelihood has.
        pace: the animal's usual moves per hour.
        usual_hours: between its fixes.
    """

    base: Coordinates
    count: int
    columns: int
    slopes: tuple[Slope, ...]
    pace: float
    usual_hours: float

    @property
    def own(self) -> int:
        return self.base.to_beta.shape[1]

    @property
    def first_slope(self) -> int:
        return self.own + 3 * (self.count - 1)

    @property
    def size(self) -> int:
        return self.first_slope + len(self.slopes)

    @property
    def _typical_bout(self) -> float:
        return max(2 * self.usual_hours, _SHORTEST_TYPICAL_BOUT)

    def prior(self) -> tuple[Floats, Floats]:
        """The mean and precision of each coordinate. β's have no precision."""
        priors = [(0.0, np.inf)] * self.own
        if self.count > 1:
            priors += [_REST] + [_STEP] * (self.count - 2) + [_SWITCH] * (2 * self.count - 2)
        mean, sd = np.array(priors + [_SLOPE] * len(self.slopes)).T
        return mean, 1 / sd**2

    def beta(self, theta: Floats) -> Floats:
        return self.base.beta(theta[: self.own])

    def slope(self, theta: Floats) -> Floats:
        """The derivative (p, size) of `beta`."""
        return np.pad(self.base.slope(theta[: self.own]), ((0, 0), (0, self.size - self.own)))

    def largest_change(self, step: Floats) -> float:
        """The most that the states' part of a step changes a log rate."""
        reach = [1.0] * (self.first_slope - self.own) + [slope.reach for slope in self.slopes]
        reach[1 : self.count - 1] = [2.0] * max(self.count - 2, 0)
        return float(np.abs(step[self.own :] * reach).max(initial=0.0))

    def levels(self, theta: Floats) -> Floats:
        """The intercept that the states add to each kind of rate, at typical values of the columns."""
        rest, steps, switches = np.split(theta[self.own : self.first_slope], [1, self.count - 1])
        switches = switches - np.log(self._typical_bout)
        speeds = np.append(0.0, np.exp(steps).cumsum())
        shares = steady_shares(*np.exp(switches).reshape(2, -1))
        speeds -= np.log(shares[1:] @ np.exp(speeds))
        return np.concatenate([rest + np.log(self.pace / 4), speeds, switches])

    def speeds(self, theta: Floats) -> Floats:
        """Each state's factor on the rates that β gives. Rest, which β does not reach, has 0."""
        if self.count == 1:
            return np.ones(1)
        return np.append(0.0, np.exp(self.levels(theta)[self.moving]))

    def gaits(self, theta: Floats) -> Gaits:
        """Where the columns have typical values."""
        spreading = 4 * np.exp(min(theta[0], _LARGEST_LOG))
        if self.count == 1:
            return Gaits.steady(spreading)
        rates = np.exp(self.levels(theta))
        rousing, settling = rates[self.count :].reshape(2, -1)
        return Gaits(
            moves=np.append(4 * rates[0], spreading * rates[self.moving]),
            ending=np.append(rousing, 0.0) + np.append(0.0, settling),
            share=steady_shares(rousing, settling),
        )

    def with_gaits(self, gaits: Gaits) -> Floats:
        """A θ with no effects that has nearly these."""
        theta, share = self.prior()[0], gaits.share
        theta[0] = np.log(share[self.moving] @ gaits.moves[self.moving] / 4)
        if self.count == 1:
            return theta
        bouts = share * gaits.ending
        switches = np.minimum(bouts[:-1], bouts[1:])  # An hour, each way, between each two neighbours.
        theta[self.own : self.first_slope] = [
            np.log(gaits.moves[0] / self.pace),
            *np.log(np.diff(np.log(gaits.moves[1:]))),
            *np.log(self._typical_bout * switches / share[:-1]),
            *np.log(self._typical_bout * switches / share[1:]),
        ]
        return theta

    def behaviour(self, theta: Floats) -> Behaviour:
        changes = np.zeros((3 * self.count - 2, self.columns))
        changes[:, 0] = self.levels(theta)
        for slope, value in zip(self.slopes, theta[self.first_slope :], strict=True):
            changes[:, slope.column] += slope.kinds * value / slope.sd
            changes[:, 0] -= slope.kinds * value * slope.mean / slope.sd
        return Behaviour(changes)

    def coefficients(self, theta: Floats) -> Coefficients:
        beta = self.beta(theta)
        if self.count == 1:
            return Coefficients(np.pad(beta, (0, self.columns - len(beta))))
        tied = all(slope.on != "speed" for slope in self.slopes)
        return Coefficients(self.behaviour(theta).coefficients(beta).ravel(), tied)

    def jacobian(self, theta: Floats) -> Floats:
        """The derivative (coefficients, size) of `coefficients`."""
        of_beta, found = self.slope(theta), np.zeros((3 * self.count - 2, self.columns, self.size))
        found[self.moving, : len(of_beta)] = of_beta
        for j in range(self.own, self.first_slope):
            step = _DIFFERENCE * (np.arange(self.size) == j)
            found[:, 0, j] = (self.levels(theta + step) - self.levels(theta - step)) / (2 * _DIFFERENCE)
        for j, slope in enumerate(self.slopes, self.first_slope):
            found[:, slope.column, j] = slope.kinds / slope.sd
            found[:, 0, j] = -slope.kinds * slope.mean / slope.sd
        return found.reshape(-1, self.size)

    @property
    def moving(self) -> slice:
        """The kinds of rate that β acts on."""
        return slice(0, 1) if self.count == 1 else slice(1, self.count)

    @property
    def effects(self) -> Bools:
        """Which of the `natural` parameters are reported as estimates: β and the slopes."""
        return np.repeat(
            [True, False, True], [len(self.base.to_beta), 3 * (self.count - 1), len(self.slopes)]
        )

    def natural(self, theta: Floats) -> Floats:
        """All the parameters in their own units: β, the levels' coordinates, and the slopes."""
        beta = self.beta(theta)
        return np.append(beta, self.natural_slope(theta)[len(beta) :] @ theta)

    def natural_slope(self, theta: Floats) -> Floats:
        """The derivative of `natural`."""
        units = [1.0] * (self.first_slope - self.own) + [1 / slope.sd for slope in self.slopes]
        return np.vstack([self.slope(theta), np.eye(self.size)[self.own :] * np.array(units)[:, None]])

"""Where a walk is after a time: p exp(tQ).

A short time takes uniformisation, which is exact. Its cost grows with the number of moves, so a long time takes
Arnoldi's method on the resolvent (van den Eshof & Hochbruck 2006), whose cost does not.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.errors import InputError
from ctds_dask.prediction.solver.system import System
from ctds_dask.prediction.solver.ticks import by_ticks, pace_of, poisson

TOLERANCE = 1e-5
"""Of any chance."""
_FEW_KEPT, _FEWEST_VECTORS, _MOST_VECTORS = 8, 12, 32
_HALVINGS = 10
_MOST_PARTS, _MOST_UPDATES = 1024, 1e11
# One basis serves the times from its horizon down to about the first of these shares, and never below the second.
_USUAL_REACH, _FURTHEST_REACH = 0.03, 1e-4


def is_short(system: System, hours: float) -> bool:
    """Whether uniformisation is the quicker way."""
    return pace_of(system) * hours < 1000 + 2e6 / len(system.states)


def _arnoldi(
    apply: Callable[[Floats], None], start: Floats, precision: type, kept: int = _MOST_VECTORS
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Ever larger bases (m, n), each with its vectors' sums, and the resolvent on it (m + 1, m).

    A last row of zeros in that is exact. Only so many vectors are `kept`, and the next is made orthogonal to those.
    """
    basis: Floats = np.empty((kept, len(start)), precision)
    small, vector = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS)), start / np.linalg.norm(start)
    sums, numbers = np.zeros(_MOST_VECTORS), np.arange(kept)
    for m in range(1, _MOST_VECTORS + 1):
        place = (m - 1) % kept
        basis[place], numbers[place], sums[m - 1] = vector, m - 1, vector.sum()
        apply(vector)
        before = np.linalg.norm(vector)
        for _ in range(2):
            along = basis[:m] @ vector.astype(precision, copy=False)
            vector -= along @ basis[:m]
            small[numbers[:m], m - 1] += along
        if (left := np.linalg.norm(vector)) <= 1e-13 * before:
            yield basis[:m], sums[:m], small[: m + 1, :m]
            return
        small[m, m - 1] = left
        vector /= left
        if m >= _FEWEST_VECTORS and m % 2 == 0:
            yield basis[:m], sums[:m], small[: m + 1, :m]


def _weights(small: Floats, times: Floats) -> Floats:
    """(3, m, times) of the basis vectors: from all of them, and for comparison from fewer.

    The `times` are in units of the resolvent's.
    """
    size = small.shape[1]
    found = np.full((3, size, len(times)), np.nan)
    for row, m in enumerate((size, size - 1, size - 3) if small[-1].any() else (size,) * 3):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            values, vectors = np.linalg.eig(small[:m, :m])
            # A mode that is gone at once has the eigenvalue 0, which rounding may move to either side.
            decay = np.where((1 / values).real > 0.5, np.exp((1 - 1 / values) * times[:, None]), 0.0)
            shares = np.linalg.solve(vectors, np.eye(m)[0])
            found[row, :m], found[row, m:] = (vectors @ (decay * shares).T).real, 0.0
    return found


def _leap(apply: Callable[[Floats], None], start: Floats, precision: type, time: float) -> Floats | None:
    if not (norm := np.linalg.norm(start)):
        return start
    sizes: list[float] = []
    for basis, _, small in _arnoldi(apply, start, precision):
        sizes += [np.abs(vector).sum(dtype=float) for vector in basis[len(sizes) :]]
        weights = norm * _weights(small, np.array([time]))[:, :, 0]
        if (np.abs(weights[1:] - weights[0]) @ sizes).max() < TOLERANCE:
            return np.maximum(weights[0].astype(precision) @ basis, 0.0).astype(float)
    return None


def advance(system: System, stopped: Bools, start: Floats, hours: float) -> Floats:
    """The chance of being in each state after `hours`, and never having been in one that is `stopped`."""
    found, parts, left = np.where(stopped, 0.0, start), 1, hours
    while parts <= _MOST_PARTS and not is_short(system, hours / parts):
        apply, precision = system.resolvent(stopped, hours / parts / 10)
        for _ in range(round(left / hours * parts)):
            if (later := _leap(apply, found[system.plan.order], precision, 10.0)) is None:
                break
            found[system.plan.order], left = later, left - hours / parts
        else:
            return found
        parts *= 4  # A strong drift needs shorter leaps.
    if pace_of(system) * left * (len(system.states) + 1000) > _MOST_UPDATES:
        raise InputError(
            "the rates on the map are too uneven to follow the walk for so long. Ask for a shorter time, or "
            "check the rasters for extreme values."
        )
    return by_ticks(system, stopped, found, left)[0]


class Survival:
    """The chance that a walk from `start` has not been `stopped`, as time passes.

    The work for one time also serves those a little earlier.
    """

    def __init__(self, system: System, stopped: Bools, start: Floats) -> None:
        self._system, self._stopped, self._start = system, stopped, start
        self._curves: list[tuple[float, Callable[[float], float]]] = []
        self._certain_until = 0.0

    def _short_curve(self, horizon: float) -> Callable[[float], float]:
        sums, pace = by_ticks(self._system, self._stopped, self._start, horizon)[1], pace_of(self._system)

        def curve(hours: float) -> float:
            chances = poisson(pace * hours)
            return float(chances @ sums[: len(chances)])

        return curve

    def _long_curve(self, horizon: float) -> Callable[[float], float]:
        """NaN where it cannot be trusted."""
        unit, start = _USUAL_REACH * horizon, self._start[self._system.plan.order]
        apply, precision = self._system.resolvent(self._stopped, unit)
        norm = np.linalg.norm(start)

        def values(sums: Floats, small: Floats, hours: Floats) -> Floats:
            found = norm * sums @ _weights(small, hours / unit)
            agreed = np.ptp(found, axis=0) < TOLERANCE / 2
            return np.where(agreed & (hours >= _FURTHEST_REACH * horizon), found[0], np.nan)

        kept = _MOST_VECTORS if precision is np.float64 else _FEW_KEPT
        for _, sums, small in _arnoldi(apply, start, precision, kept):
            latest_first = values(sums, small, np.geomspace(horizon, unit, 20))
            if not np.isnan(latest_first).any() or (latest_first[:4] > 1 - TOLERANCE / 2).all():
                break
        times = np.geomspace(_FURTHEST_REACH * horizon, horizon, 40)
        # Estimates may agree at one time by chance. So the curve holds only from where they do without a break.
        sampled = values(sums, small, times)
        held = np.logical_and.accumulate(~np.isnan(sampled[::-1]))[::-1]
        earliest = times[held].min(initial=np.inf)
        self._certain_until = times[held & (sampled > 1 - TOLERANCE / 2)].max(initial=self._certain_until)
        return lambda hours: float(values(sums, small, np.array([hours]))[0]) if hours >= earliest else np.nan

    def at(self, hours: float) -> float:
        if hours <= self._certain_until:
            return 1.0
        for horizon, curve in self._curves:
            if hours <= horizon and not np.isnan(found := curve(hours)):
                return min(max(found, 0.0), 1.0)
        curve = self._short_curve(hours) if is_short(self._system, hours) else self._long_curve(hours)
        self._curves.append((hours, curve))
        if np.isnan(found := curve(hours)):
            found = advance(self._system, self._stopped, self._start, hours).sum()
        return min(max(found, 0.0), 1.0)

    def median(self, mean: float) -> float:
        """Of the time until it is stopped, whose `mean` is known."""
        late = 2 * mean  # By Markov's inequality, half of the walks have ended by then.
        self.at(late)
        while self.at(late / 2) <= 0.5:
            late /= 2
        early = late / 2
        for _ in range(_HALVINGS):
            middle = (early + late) / 2
            early, late = (middle, late) if self.at(middle) > 0.5 else (early, middle)
        return float(np.interp(0.5, [self.at(late), self.at(early)], [late, early]))

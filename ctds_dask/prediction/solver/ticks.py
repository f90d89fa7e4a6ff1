"""Uniformisation: the walk as one that moves or stays at each tick of a Poisson clock. It is exact."""

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints, vector_kernel
from ctds_dask.prediction.solver.system import System

_NEGLIGIBLE = 1e-18
_u = np.uint64


@vector_kernel
def _ways_in(rates: Floats, target: Ints, stopped: Bools, pace: float) -> tuple[Floats, Ints, int]:
    """The chance and the source of each way into each state, and the furthest that a move goes in the states' order.

    A state has at most as many as there are kinds of move, and a stopped one has none. The rest have the chance 0.
    """
    chance, source = np.zeros(rates.shape), np.zeros(rates.shape, np.uint32)
    count, reach = np.zeros(len(rates), np.uint8), 0
    for state in range(len(rates)):
        for move in range(rates.shape[1]):
            to = target[state, move]
            if to >= 0 and not stopped[to]:
                chance[to, count[to]], source[to, count[to]] = rates[state, move] / pace, state
                count[to] += 1
                reach = max(reach, abs(to - state))
    return chance, source, reach


@vector_kernel
def _tick(
    chance: Floats, source: Ints, reach: int, stay: Floats, now: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    then, mixed, sums = np.zeros(len(now)), np.zeros(len(now)), np.zeros(len(weights))
    held, switches = np.flatnonzero(now), chance.shape[1] > 4
    first, last = (held[0], held[-1] + 1) if len(held) else (0, 0)
    for tick in range(len(weights)):
        if now[first : first + reach].any():
            first = max(first - reach, 0)
        if now[max(last - reach, 0) : last].any():
            last = min(last + reach, len(now))
        weight, left = weights[tick], 0.0
        for state in range(_u(first), _u(last)):
            left += now[state]
            mixed[state] += weight * now[state]
            total = stay[state] * now[state]
            for way in range(4):
                total += chance[state, way] * now[source[state, way]]
            if switches:
                total += chance[state, 4] * now[source[state, 4]] + chance[state, 5] * now[source[state, 5]]
            then[state] = total if total > _NEGLIGIBLE else 0.0
        now, then, sums[tick] = then, now, left
    return mixed, sums


def pace_of(system: System) -> float:
    """The ticks in an hour."""
    return float(system.total[system.states].max())


def poisson(mean: float) -> Floats:
    """The chances of 0, 1, 2 … ticks."""
    from scipy.special import gammaln

    count = np.arange(int(mean + 7 * np.sqrt(mean)) + 16)
    chances = np.exp(count * np.log(mean) - mean - gammaln(count + 1))
    return chances / chances.sum()


def by_ticks(system: System, stopped: Bools, start: Floats, hours: float) -> tuple[Floats, Floats]:
    """Where the walk is after `hours`; and after each tick, the chance that it has not been `stopped`."""
    pace = pace_of(system)
    chance, source, reach = _ways_in(system.rates, system.target, stopped, pace)
    return _tick(chance, source, reach, 1 - system.total / pace, start * ~stopped, poisson(pace * hours))

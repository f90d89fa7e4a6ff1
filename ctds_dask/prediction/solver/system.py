"""The linear systems of a chain's rate matrix Q."""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints, kernel
from ctds_dask.errors import CtdsError
from ctds_dask.prediction.solver.elimination import Triangle, blas, eliminate, push
from ctds_dask.prediction.solver.fronts import Fronts, plan_fronts
from ctds_dask.prediction.solver.substitution import pull, pull_logs

LOWER, UPPER, NEITHER = 0, 1, -1
_TOLERANCE = 1e-8
# Single precision halves the memory of a large resolvent. Its range holds the chances of walks of this many moves.
_LEAST_FOR_SINGLE, _MOST_MOVES_IN_SINGLE = 20_000_000, 1e20


@kernel
def _onward(rates: Floats, target: Ints, values: Floats) -> Floats:
    found = np.zeros(len(values))
    for state in range(len(values)):
        for move in range(rates.shape[1]):
            if target[state, move] >= 0:
                found[state] += rates[state, move] * values[target[state, move]]
    return found


@kernel
def _inflow(rates: Floats, target: Ints, hours: Floats) -> Floats:
    found = np.zeros(len(hours))
    for state in range(len(hours)):
        for move in range(rates.shape[1]):
            if target[state, move] >= 0:
                found[target[state, move]] += hours[state] * rates[state, move]
    return found


def _require_balance(one_side: Floats, other_side: Floats, where: Ints) -> None:
    scale = np.maximum(np.maximum(one_side, other_side), 1e-200)
    residual = np.max((np.abs(one_side - other_side) / scale)[where], initial=0.0)
    if not residual < _TOLERANCE:
        raise CtdsError(f"the solution does not balance: a state is out by {residual:.1e}.")


class System:
    """Some `states` of a chain, which no move leaves. Every vector has a value for each state of the whole chain.

    Args:
        rates, target: (n, k) the rate of each move per hour, and the state that it leads to, or −1.
        places: gives the y and x of states, as `plan_fronts` takes them.
    """

    def __init__(
        self, rates: Floats, target: Ints, states: Ints, places: Callable[[Ints], tuple[Ints, Ints]]
    ) -> None:
        self.rates, self.target, self.states, self._places = rates, target, states, places
        self.total = rates @ np.ones(rates.shape[1])

    @cached_property
    def plan(self) -> Fronts:
        return plan_fronts(self.target, self.states, *self._places(self.states))

    def onward(self, values: Floats) -> Floats:
        """R `values`, where R is Q without its diagonal."""
        return _onward(self.rates, self.target, values)

    def inflow(self, hours: Floats) -> Floats:
        """`hours` R."""
        return _inflow(self.rates, self.target, hours)

    def _sizes(self, border_at: Ints) -> Ints:
        own = np.diff(self.plan.own_at)
        return own * (own - 1) // 2 + own * np.diff(border_at)

    @cached_property
    def _store(self) -> Floats:
        """For one factor in double precision, or two in single. Fresh memory for each solve would be slower."""
        size = max(self._sizes(at).sum() for at in (self.plan.sources_at, self.plan.targets_at))
        if size > _LEAST_FOR_SINGLE:
            with suppress(OSError):  # glibc keeps what the planning freed, in pieces too small to serve here.
                ctypes.CDLL("libc.so.6").malloc_trim(0)
        return np.empty(size)

    def _triangle(self, border: Ints, border_at: Ints, room: Floats | None) -> Triangle:
        """Without `room` to keep it, its fronts all take one place."""
        sizes = self._sizes(border_at)
        values_at = np.zeros(len(border_at), np.int64) if room is None else np.append(0, sizes.cumsum())
        values = np.empty(sizes.max()) if room is None else room
        return Triangle(values, values_at, self.plan.own_at, border, border_at)

    def _factor(
        self, stopped: Bools, carried: Floats, through: int, fade: float = 0.0, precision: type = np.float64
    ) -> tuple[Triangle, Triangle, Floats]:
        plan, rooms = self.plan, [self._store, None] if through == UPPER else [None, self._store]
        if through == NEITHER and precision is np.float32:
            rooms = [*self._store.view(np.float32).reshape(2, -1)]
        elif through == NEITHER:
            rooms = [np.empty_like(self._store), self._store]
        lower = self._triangle(plan.sources, plan.sources_at, rooms[0])
        upper = self._triangle(plan.targets, plan.targets_at, rooms[1])
        routines = (*blas(), np.array([0, 0, 0, 0, *b"LNU"], np.int64), np.array([1.0, -1.0]))
        pivots = eliminate(
            self.rates, self.target, stopped, fade, plan, (lower, upper), carried, through, routines
        )
        return lower, upper, pivots

    def _solve(self, stopped: Bools, given: Floats, through: int) -> Floats | None:
        vector = np.where(stopped, 0.0, given)[self.plan.order]
        lower, upper, pivots = self._factor(stopped, vector, through)
        if not pivots.all():
            return None
        with np.errstate(over="ignore"):
            vector /= pivots
        pull(upper if through == LOWER else lower, vector)
        return self._in_place(vector) if np.isfinite(vector).all() else None

    def _in_place(self, ranked: Floats, elsewhere: float = 0.0) -> Floats:
        found = np.full(len(self.total), elsewhere)
        found[self.plan.order] = ranked
        return found

    def potential(self, grounded: Bools, current: Floats | float) -> Floats | None:
        """As `expected_gain`, for a `current` of either sign. It may cancel, so the caller checks the result."""
        return self._solve(grounded, current / self.total, LOWER)

    def expected_gain(self, stopped: Bools, gain: Floats | float) -> Floats | None:
        """What a walk from each state gathers, at `gain` per hour, until it is `stopped`. None if it never is."""
        if (found := self.potential(stopped, gain)) is not None:
            free = self.states[~stopped[self.states]]
            _require_balance(found, (gain + self.onward(found)) / self.total, free)
        return found

    def expected_hours(self, stopped: Bools, source: Floats) -> Floats | None:
        """The time spent in each state by walks that begin as `source` says, until they are `stopped`."""
        if (visits := self._solve(stopped, source, UPPER)) is None:
            return None
        hours = visits / self.total
        _require_balance(visits, source + self.inflow(hours), self.states[~stopped[self.states]])
        return hours

    def log_visits(self, patches: int) -> Floats | None:
        """The log of each state's long-run visits, plus a constant for each of its `patches`.

        None if a patch has separate traps.
        """
        nowhere = np.zeros(len(self.total), bool)
        lower, _, pivots = self._factor(nowhere, np.zeros(len(self.states)), UPPER)
        if (pivots == 0).sum() > patches:
            return None
        logs = pull_logs(lower, pivots)
        return self._in_place(logs, -np.inf)

    def require_steady(self, visits: Floats) -> None:
        _require_balance(visits, self.inflow(visits / self.total), self.states)

    def resolvent(self, stopped: Bools, hours: float) -> tuple[Callable[[Floats], None], type]:
        """What turns p, in the plan's order, into p (I − `hours` Q)⁻¹ in place; and the precision of that.

        That is where the walk is after an exponential time of this mean, if it has not been `stopped`. It holds
        until the next solve.
        """
        large = self._sizes(self.plan.targets_at).sum() > _LEAST_FOR_SINGLE
        precision = np.float32 if large and hours * self.total.max() < _MOST_MOVES_IN_SINGLE else np.float64
        lower, upper, pivots = self._factor(stopped, np.empty(0), NEITHER, 1 / hours, precision)
        fading: Floats = (1 / (1 + hours * self.total[self.plan.order])).astype(precision)
        pivots = pivots.astype(precision)

        def apply(vector: Floats) -> None:
            push(upper, vector)
            vector /= pivots
            pull(lower, vector)
            vector *= fading

        return apply, precision

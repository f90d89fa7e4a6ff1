"""Exact simulation of the CTDS model, with any drivers."""

from collections.abc import Mapping, Sequence

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW, NO_MOVE, Grid
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.habitat import blocked, habitable
from ctds_dask.design.rows import change_times, driver_values
from ctds_dask.design.states import Switching
from ctds_dask.design.visits import MAX_VISITS, Visits
from ctds_dask.errors import InputError
from ctds_dask.prediction.switching import WalkerStates

Streams = np.random.Generator | Sequence[np.random.Generator]
_THROWS = 256
_SHORTEST_STAY = 1e-10


def move_rates(at: Visits, drivers: Mapping[str, Driver], beta: Floats, surroundings: Surroundings) -> Floats:
    """λ (visits, 4) per hour toward each neighbour, for `beta` (terms,) or (visits, terms), the intercept first.

    It is zero toward a cell where the model is not defined, so the grid's edge and no-data turn walkers back.
    """
    values = driver_values(at, drivers, surroundings)
    with np.errstate(over="ignore"):
        beta = np.broadcast_to(beta, (len(at.time), len(values) + 1))
        rates = np.exp(beta[:, :1] + np.einsum("np,pnk->nk", beta[:, 1:], values))
    allowed = habitable(
        at.row[:, None] + MOVE_ROW, at.col[:, None] + MOVE_COL, at.time[:, None], surroundings
    )
    return np.where(allowed & ~np.isnan(rates), rates, 0.0)


def reaches_edge(visits: Visits, surroundings: Surroundings) -> bool:
    """Whether a walk was ever denied a neighbour that the design offers, so that a fit to it is biased."""
    row, col = visits.row[:, None] + MOVE_ROW, visits.col[:, None] + MOVE_COL
    return not (
        habitable(row, col, visits.time[:, None], surroundings) | blocked(row, col, surroundings)
    ).all()


class _Dice:
    """An exponential and a uniform number for each walker's next event, from one stream or each from its own."""

    def __init__(self, rng: Streams) -> None:
        self.rng, self.thrown = rng, 0

    def throw(self, walker: Ints) -> tuple[Floats, Floats]:
        if isinstance(self.rng, np.random.Generator):
            return self.rng.standard_exponential(len(walker)), self.rng.random(len(walker))
        if not self.thrown % _THROWS:
            self.block = np.empty((len(self.rng), _THROWS, 2))
            for own in walker:
                self.block[own] = self.rng[own].random((_THROWS, 2))
        first, second = self.block[walker, self.thrown % _THROWS].T
        self.thrown += 1
        return -np.log1p(-first), second


class Walkers:
    """Independent walks in progress. They move in step, one event each, so many cost little more than one.

    An event is a move, a switch of state, or a time at which a rate changes. Those are the times at which the
    design splits a visit, so the walks follow the very likelihood that is fitted.
    """

    def __init__(
        self,
        drivers: Mapping[str, Driver],
        beta: Floats,
        surroundings: Surroundings,
        first_cell: tuple[Ints, Ints],
        period: tuple[float, float],
        rng: Streams,
        switching: Switching | None = None,
    ) -> None:
        self.drivers = {**drivers, **switching.drivers} if switching else drivers
        self.surroundings, self.dice = surroundings, _Dice(rng)
        self.beta = np.broadcast_to(beta, (len(first_cell[0]), np.shape(beta)[-1]))
        self.row, self.col = (np.array(axis, dtype=np.int64) for axis in first_cell)
        start, self.end = period
        self.span = self.end - start
        cuts = change_times(start, self.end, self.drivers, surroundings)
        self.cuts = np.append(cuts[cuts < self.end], self.end)
        self.walker: Ints = np.arange(len(self.row))
        self.time = self.entered = np.full(len(self.row), float(start))
        self.previous = np.full(len(self.row), NO_MOVE, np.int8)
        self.history: list[tuple[np.ndarray, ...]] = []
        self.states = None
        if switching:
            _, uniform = self.dice.throw(self.walker)
            self.states = WalkerStates(switching, self.beta, self._now(), surroundings, uniform)

    def _now(self) -> Visits:
        unknown = np.zeros(len(self.walker)), self.row, self.col, np.full_like(self.previous, NO_MOVE)
        return Visits(self.time, *unknown, self.previous, self.entered)

    def _rates(self) -> Floats:
        """Of the four moves, then with states of rousing and settling."""
        at = self._now()
        if not self.states:
            return move_rates(at, self.drivers, self.beta[self.walker], self.surroundings)
        moves = move_rates(at, self.drivers, self.states.beta(self.walker), self.surroundings)
        return np.hstack([moves, self.states.rates(self.walker, at)])

    def step(self) -> None:
        """Take each walker to its next event. Those that reach the end leave `walker`."""
        cumulative = self._rates().cumsum(axis=1)
        total = cumulative[:, -1]
        if len(self.history) > MAX_VISITS or not (total * self.span < 1e3 * MAX_VISITS).all():
            raise InputError(
                f"these coefficients make a walk of over {MAX_VISITS:,} moves. Lower the intercept."
            )
        exponential, uniform = self.dice.throw(self.walker)
        with np.errstate(divide="ignore", over="ignore"):
            leaving = self.time + exponential / total
        # Waits have no memory, so one that outlasts its rate is drawn afresh from there.
        limit = self.cuts[np.searchsorted(self.cuts[:-1], self.time, side="right")]
        moved, time = leaving < limit, np.fmin(leaving, limit)
        choice = (cumulative <= (uniform * total)[:, None]).sum(axis=1)
        if self.states:
            switched, moved = moved & (choice >= 4), moved & (choice < 4)
            self.states.switch(self.walker[switched], time[switched], np.where(choice[switched] == 4, 1, -1))
        move = np.where(moved, choice, NO_MOVE).astype(np.int8)
        going = time < self.end
        if (over := moved | ~going).any():
            stay = self.walker, self.entered, time - self.entered, self.row, self.col, move, self.previous
            self.history.append(tuple(column[over] for column in stay))
        self.row = (self.row + moved * MOVE_ROW[move])[going]
        self.col = (self.col + moved * MOVE_COL[move])[going]
        self.previous = np.where(moved, move, self.previous)[going]
        self.entered = np.where(moved, time, self.entered)[going]
        self.walker, self.time = self.walker[going], time[going]

    def finish(self) -> list[Visits]:
        """Walk to the end, and give each walker's visits."""
        while len(self.walker):
            self.step()
        walker, *columns = (np.concatenate(column) for column in zip(*self.history, strict=True))
        columns[1] = np.maximum(columns[1], _SHORTEST_STAY)
        order = np.argsort(walker, kind="stable")
        return [
            Visits(*(column[own] for column in columns))
            for own in np.split(order, np.bincount(walker).cumsum()[:-1])
        ]


def simulate_visits(
    drivers: Mapping[str, Driver],
    beta: Floats,
    surroundings: Surroundings,
    first_cell: tuple[Ints, Ints],
    period: tuple[float, float],
    rng: Streams,
) -> list[Visits]:
    """Independent walks from each (row, col) of `first_cell`, over `period` in hours since 1970.

    With a generator for each walker, no walk depends on the others. A driver that looks at the walker's
    own path needs `herd.simulate_herd`.
    """
    return Walkers(drivers, beta, surroundings, first_cell, period, rng).finish()


def observe(visits: Visits, grid: Grid, time: Floats, error_sd: float, rng: np.random.Generator) -> Floats:
    """Fixes (n, 2) at `time`: the centre of the cell then occupied, plus error of `error_sd` metres per axis."""
    current = np.maximum(np.searchsorted(visits.time, time, side="right") - 1, 0)
    centre = np.column_stack(grid.centre_of(visits.row[current], visits.col[current]))
    return centre + error_sd * rng.standard_normal(centre.shape)

"""A fitted model, frozen at one time on a box of cells, as a Markov chain."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints, kernel
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW, NO_MOVE
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.habitat import habitable
from ctds_dask.design.rows import driver_values
from ctds_dask.design.states import Switching
from ctds_dask.design.terms import INTERCEPT, list_terms
from ctds_dask.design.visits import Visits, visits_at
from ctds_dask.errors import InputError, listing
from ctds_dask.prediction.box import Box
from ctds_dask.prediction.solver.system import System
from ctds_dask.prediction.switching import switch_rates

_CELLS_AT_ONCE = 1 << 15
_MOST_LOG_RATE = 200.0
_BACK = np.array([2, 3, 0, 1])


@kernel
def _number_patches(rates: Floats, target: Ints) -> Ints:
    patch, queue, count = np.full(len(target), -1, np.int32), np.empty(len(target), np.int32), 0
    for seed in range(len(target)):
        if patch[seed] >= 0:
            continue
        patch[seed], queue[0], taken, size = count, seed, 0, 1
        while taken < size:
            state = queue[taken]
            taken += 1
            for move in range(target.shape[1]):
                if rates[state, move] > 0 and patch[target[state, move]] < 0:
                    patch[target[state, move]], queue[size] = count, target[state, move]
                    size += 1
        count += 1
    return patch


def highest_of_each(values: Floats, patch: Ints) -> Ints:
    """For each patch in turn, the first state that has its highest value."""
    top = np.full(patch.max() + 1, -np.inf)
    np.maximum.at(top, patch, values)
    highest = np.flatnonzero(values == top[patch])
    return highest[np.unique(patch[highest], return_index=True)[1]]


@dataclass(frozen=True)
class Chain:
    """States and their rates. With persistence a state is a cell and the move that entered it.

    With behavioural states, each of those is followed by one for every faster behaviour.

    Attributes:
        cell: (n,) ascending numbers in the box.
        previous: (n,) the move into the cell, or `NO_MOVE` without persistence.
        rates: (n, 4) per hour toward each neighbour; zero toward a wall. With behavioural states there are two
            more columns: rousing and settling.
        target: the state that each of those leads to, or −1.
        unestimated: how many cells each class without an estimate touches.
        behaviour: (n,) from 0 for rest, if there are behavioural states.
    """

    box: Box
    cell: Ints
    previous: Ints
    rates: Floats
    target: Ints
    unestimated: dict[str, int]
    behaviour: Ints | None = None

    @property
    def turning(self) -> bool:
        return bool(self.previous[0] != NO_MOVE)

    @cached_property
    def patch(self) -> Ints:
        """(n,) from 0. States have the same number if a path joins them. Whatever can be done can be undone."""
        return _number_patches(self.rates, self.target)

    @cached_property
    def first(self) -> Ints:
        """The first state of each cell that has any."""
        return np.flatnonzero(np.diff(self.cell, prepend=-1))

    def on_map(self, values: Floats) -> Floats:
        """(rows, cols) from a value for each cell that has a state. The others are NaN."""
        layer = np.full(self.box.size, np.nan)
        layer[self.cell[self.first]] = values
        return layer.reshape(self.box.rows, self.box.cols)

    def _places(self, states: Ints) -> tuple[Ints, Ints]:
        row, col = np.divmod(self.cell[states], self.box.cols)
        if self.turning:  # Such a state lies on the edge that it crossed.
            previous = self.previous[states]
            return 2 * row + 1 - MOVE_ROW[previous], 2 * col + 1 - MOVE_COL[previous]
        # A diagonal of cells parts the grid as a row does, with fewer of them. That halves the solver's memory.
        return row + col + 1, row - col + self.box.cols + self.box.cols % 2 + 1

    def system(self, states: Ints | None = None) -> System:
        """The solver, for `states` that make up whole patches. By default all."""
        chosen = np.arange(len(self.cell)) if states is None else states
        return System(self.rates, self.target, chosen.astype(np.int32), self._places)

    def generator(self) -> Any:
        """The sparse rate matrix Q, whose rows sum to zero."""
        from scipy.sparse import csr_array, diags_array

        allowed = self.rates > 0
        starts = np.append(0, allowed.sum(axis=1).cumsum()).astype(np.int32)
        moves = csr_array((self.rates[allowed], self.target[allowed], starts), shape=(len(self.cell),) * 2)
        return (moves - diags_array(moves.sum(axis=1))).tocsr()


def _log_rates(
    drivers: Mapping[str, Driver], beta: Floats, surroundings: Surroundings, row: Ints, col: Ints, time: float
) -> tuple[Floats, dict[str, int]]:
    """(cells, last moves, 4), NaN where unknown; and the cells that each class with no estimate touches."""
    terms = list_terms(drivers, surroundings)
    turning = {name: d for name, d in drivers.items() if "previous" in d.depends_on()}
    passes = [({name: d for name, d in drivers.items() if name not in turning}, NO_MOVE)]
    passes += [(turning, move) for move in range(4) if turning]
    if not np.isfinite(beta[0]):
        raise InputError(f"there is no estimate of the {INTERCEPT}. estimates.csv says why.")
    logs = np.full((len(row), 4 if turning else 1, 4), float(beta[0]))
    touched: dict[str, Bools] = {}
    for group, previous in passes:
        own = [j for j, term in enumerate(terms) if term.driver in group]
        weights = beta[1:][own]
        for start in range(0, len(row), _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            ones = np.ones(len(row[part]), np.int8)
            at = Visits(np.full(len(ones), time), 0.0 * ones, row[part], col[part], -ones, previous * ones)
            values = driver_values(at, group, surroundings)
            linear = np.einsum("p,pnk->nk", np.where(np.isfinite(weights), weights, 0), values)
            for j in np.flatnonzero(~np.isfinite(weights)):
                if (needed := np.abs(values[j]) > 0).any():
                    name = terms[own[j]].varies or terms[own[j]].name
                    touched.setdefault(name, np.zeros(len(row), bool))[part] |= needed.any(axis=1)
                    linear[needed] = np.nan
            logs[part, slice(None) if previous == NO_MOVE else slice(previous, previous + 1)] += linear[
                :, None
            ]
    if lost := [name for name in touched if not name.endswith("]")]:
        raise InputError(
            f"there is no estimate of {listing(lost)}, which the rates need. estimates.csv says why. "
            "Map another animal or method, or remove the driver."
        )
    return logs, {name: int(cells.sum()) for name, cells in touched.items()}


def neighbours(box: Box, cells: Ints) -> Ints:
    """(cells, 4) the place in `cells` of each neighbour, or −1."""
    place = np.full(box.size, -1, np.int32)
    place[cells] = np.arange(len(cells))
    framed = np.pad(place.reshape(box.rows, box.cols), 1, constant_values=-1)
    shifted = [framed[1 + down :, 1 + east :] for down, east in zip(MOVE_ROW, MOVE_COL, strict=True)]
    return np.column_stack([one[: box.rows, : box.cols].ravel()[cells] for one in shifted])


def build_chain(
    drivers: Mapping[str, Driver], beta: Floats, surroundings: Surroundings, box: Box, time: float
) -> Chain:
    """The chain at `time`, for `beta` with the intercept first and NaN for a term with no estimate.

    Two cells are joined if the rates are known both ways. So the box's edge, barriers, no-data and classes
    with no estimate are walls. A cell that is joined to none has no state.
    """
    row, col = box.cells()
    cells = np.flatnonzero(habitable(row, col, np.full(box.size, time), surroundings)).astype(np.int32)
    logs, unestimated = _log_rates(drivers, beta, surroundings, row[cells], col[cells], time)
    beside = neighbours(box, cells)
    known = (beside >= 0) & ~np.isnan(logs.sum(axis=1))
    joined = known & known[beside, _BACK]
    if not joined.any():
        cause = f", or no estimate of {listing(unestimated)}" if unestimated else ""
        raise InputError(f"no cell has a known rate: there are barriers or no data all over the map{cause}.")
    turning = logs.shape[1] > 1
    exists = joined[:, _BACK] if turning else joined.any(axis=1, keepdims=True)
    number = exists.cumsum(dtype=np.int32).reshape(exists.shape) - 1
    home, previous = np.nonzero(exists)
    target = np.where(joined, number[beside, np.arange(4) * turning], np.int32(-1))[home]
    rates = logs.reshape(-1, 4).compress(exists.ravel(), axis=0)
    del logs
    rates[target < 0] = 0.0
    if (extreme := max(rates.max(), -rates.min())) > _MOST_LOG_RATE:
        raise InputError(
            f"a log rate on the map reaches ±{extreme:.3g}. Check the rasters for extreme values."
        )
    np.exp(rates, out=rates)
    rates[target < 0] = 0.0
    previous = (previous if turning else previous + NO_MOVE).astype(np.int8)
    return Chain(box, cells[home], previous, rates, target, unestimated)


def build_state_chain(
    drivers: Mapping[str, Driver],
    beta: Floats,
    switching: Switching,
    surroundings: Surroundings,
    box: Box,
    time: float,
) -> Chain:
    """As `build_chain`, with behavioural states. Rest has the walls of the moving states."""
    count, coefficients = switching.behaviour.count, switching.behaviour.coefficients(beta)
    moving = [
        build_chain(drivers, own[: len(beta)], surroundings, box, time) for own in coefficients[1:count]
    ]
    chain = moving[0]
    rates = np.stack([np.exp(coefficients[0, 0]) * (chain.rates > 0), *(own.rates for own in moving)], axis=1)
    row, col = np.divmod(chain.cell, box.cols)
    at = visits_at(np.full(len(row), time), row + box.top, col + box.left)
    rousing, settling = switch_rates(at, switching, surroundings)
    switches = np.stack([np.pad(rousing, ((0, 1), (0, 0))).T, np.pad(settling, ((1, 0), (0, 0))).T], axis=2)
    onto = np.where(
        chain.target[:, None] < 0,
        -1,
        count * chain.target[:, None] + np.arange(count, dtype=np.int32)[:, None],
    )
    states = np.arange(count * len(row), dtype=np.int32).reshape(-1, count, 1)
    switched = np.where(switches > 0, states + np.array([1, -1], np.int32), -1)
    return replace(
        chain,
        cell=chain.cell.repeat(count),
        previous=chain.previous.repeat(count),
        rates=np.concatenate([rates, switches], axis=2).reshape(-1, 6),
        target=np.concatenate([onto, switched], axis=2).reshape(-1, 6),
        behaviour=np.tile(np.arange(count, dtype=np.int8), len(row)),
    )

"""A fitted model, frozen at one time on a box of cells, as a Markov chain; and the maps that it implies."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import MOVE_COL, MOVE_EAST, MOVE_NORTH, MOVE_ROW, NO_MOVE, Grid
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.habitat import habitable
from ctds_dask.design.rows import driver_values
from ctds_dask.design.states import Switching
from ctds_dask.design.terms import INTERCEPT, list_terms
from ctds_dask.design.visits import Visits, visits_at
from ctds_dask.errors import InputError, listing
from ctds_dask.prediction.stationary import log_stationary
from ctds_dask.prediction.switching import switch_rates

_CELLS_AT_ONCE = 1 << 15
_MOST_LOG_RATE = 200.0
_BACK = np.array([2, 3, 0, 1])


@dataclass(frozen=True)
class Box:
    """Part of the analysis grid, from the cell (`top`, `left`). Its cells are numbered row by row."""

    top: int
    left: int
    rows: int
    cols: int

    @property
    def size(self) -> int:
        return self.rows * self.cols

    def on(self, grid: Grid) -> Grid:
        west, north = grid.west + self.left * grid.resolution, grid.north - self.top * grid.resolution
        return replace(grid, west=west, north=north, rows=self.rows, cols=self.cols)

    def number(self, row: Ints, col: Ints) -> Ints:
        """The number of each of the grid's cells, or −1 outside the box."""
        row, col = row.astype(np.int64) - self.top, col.astype(np.int64) - self.left
        inside = (row >= 0) & (row < self.rows) & (col >= 0) & (col < self.cols)
        return np.where(inside, row * self.cols + col, -1)


@dataclass(frozen=True)
class Chain:
    """States and their rates. With persistence a state is a cell and the move that entered it.

    With behavioural states, each of those is followed by one for every faster behaviour.

    Attributes:
        cell: (n,) ascending numbers in the box.
        previous: (n,) the move into the cell, or `NO_MOVE` without persistence.
        rates: (n, 4) per hour toward each neighbour; zero toward a wall.
        target: (n, 4) the state that each move leads to.
        unestimated: how many cells each class without an estimate touches.
        behaviour: (n,) from 0 for rest, if there are behavioural states.
        switches: (n, 2) their rates of rousing, which leads to the next state, and of settling, to the one before.
    """

    box: Box
    cell: Ints
    previous: Ints
    rates: Floats
    target: Ints
    unestimated: dict[str, int]
    behaviour: Ints | None = None
    switches: Floats | None = None

    def moves(self) -> Any:
        """The sparse (n, n) rates from state to state."""
        from scipy.sparse import csr_array

        rates, target = self.rates, self.target
        if self.switches is not None:
            rates = np.hstack([rates, self.switches])
            target = np.hstack([target, np.arange(len(target))[:, None] + [1, -1]])
        allowed = rates > 0
        starts = np.append(0, allowed.sum(axis=1).cumsum())
        return csr_array((rates[allowed], target[allowed], starts), shape=(len(self.cell),) * 2)

    def generator(self) -> Any:
        """The sparse rate matrix Q, whose rows sum to zero."""
        from scipy.sparse import diags_array

        moves = self.moves()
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


def build_chain(
    drivers: Mapping[str, Driver], beta: Floats, surroundings: Surroundings, box: Box, time: float
) -> Chain:
    """The chain at `time`, for `beta` with the intercept first and NaN for a term with no estimate.

    Two cells are joined if the rates are known both ways. So the box's edge, barriers, no-data and classes
    with no estimate are walls. A cell that is joined to none has no state.
    """
    row, col = np.divmod(np.arange(box.size), box.cols)
    row, col = row + box.top, col + box.left
    cells = np.flatnonzero(habitable(row, col, np.full(box.size, time), surroundings))
    row, col = row[cells], col[cells]
    logs, unestimated = _log_rates(drivers, beta, surroundings, row, col, time)
    place = np.full(box.size + 1, -1)
    place[cells] = np.arange(len(cells))
    beside = place[box.number(row[:, None] + MOVE_ROW, col[:, None] + MOVE_COL)]
    known = (beside >= 0) & ~np.isnan(logs).any(axis=1)
    joined = known & known[beside, _BACK]
    if not joined.any():
        cause = f", or no estimate of {listing(unestimated)}" if unestimated else ""
        raise InputError(f"no cell has a known rate: there are barriers or no data all over the map{cause}.")
    turning = logs.shape[1] > 1
    exists = joined[:, _BACK] if turning else joined.any(axis=1, keepdims=True)
    number = exists.cumsum().reshape(exists.shape) - 1
    home, previous = np.nonzero(exists)
    logs, joined = logs[exists], joined[home]
    if (extreme := np.abs(logs[joined]).max()) > _MOST_LOG_RATE:
        raise InputError(
            f"a log rate on the map reaches ±{extreme:.3g}. Check the rasters for extreme values."
        )
    rates = np.exp(np.where(joined, logs, -np.inf))
    target = number[beside, np.arange(4) * turning][home]
    return Chain(box, cells[home], previous if turning else previous + NO_MOVE, rates, target, unestimated)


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
    return replace(
        chain,
        cell=chain.cell.repeat(count),
        previous=chain.previous.repeat(count),
        rates=rates.reshape(-1, 4),
        target=(count * chain.target[:, None] + np.arange(count)[:, None]).reshape(-1, 4),
        behaviour=np.tile(np.arange(count), len(row)),
        switches=switches.reshape(-1, 2),
    )


@dataclass(frozen=True)
class Use:
    """What a chain implies.

    Attributes:
        layers: (4, rows, cols) the long-run share of time, a visit's mean hours, and the mean velocity east and
            north in metres per hour. NaN where there is no state.
        patches: how many disconnected patches there are, and how many of them hold fixes.
        fixes: how many are in cells with a state.
    """

    layers: Floats
    patches: tuple[int, int]
    fixes: int


def predict_use(chain: Chain, fixes: Ints, resolution: float) -> Use:
    """The maps. The model cannot compare disconnected patches, so each gets its share of the `fixes` (cells)."""
    from scipy.sparse.csgraph import connected_components

    box, moves = chain.box, chain.moves()
    count, patch = connected_components(moves, directed=False)
    cells, first, home = np.unique(chain.cell, return_index=True, return_inverse=True)
    held = np.bincount(patch[first], np.bincount(fixes[fixes >= 0], minlength=box.size)[cells])
    if not held.any():
        cause = f" There is no estimate of {listing(chain.unestimated)}." if chain.unestimated else ""
        raise InputError(f"no fix is in a cell with a known rate.{cause}")
    row, col = np.divmod(chain.cell, box.cols)
    if turning := chain.previous[0] != NO_MOVE:  # Such a state lies on the edge that it crossed.
        y, x = 2 * row + 1 - MOVE_ROW[chain.previous], 2 * col + 1 - MOVE_COL[chain.previous]
    else:
        y, x = 2 * row + 2, 2 * col + 2
    logs = np.full(len(patch), -np.inf)
    for found in np.flatnonzero(held):
        own = np.flatnonzero(patch == found)
        within = moves if count == 1 else moves[own][:, own]
        logs[own] = log_stationary(within, y[own], x[own]) + np.log(held[found] / held.sum())
    rates = chain.rates
    if turning or chain.behaviour is not None:  # Each counts by the time in it: unknown in a cell never used.
        with np.errstate(invalid="ignore"):
            weight = np.exp(logs - np.maximum.reduceat(logs, first)[home])
        rates = np.add.reduceat(weight[:, None] * rates, first) / np.add.reduceat(weight, first)[:, None]
    layers = np.full((4, box.size), np.nan)
    layers[:2, cells] = np.add.reduceat(np.exp(logs), first), 1 / rates.sum(axis=1)
    layers[2:, cells] = resolution * np.array([MOVE_EAST, MOVE_NORTH]) @ rates.T
    return Use(layers.reshape(4, box.rows, box.cols), (count, int((held > 0).sum())), int(held.sum()))

"""Where walkers are at the next fix, each from a state, a place and a time of its own."""

from collections.abc import Mapping

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW, NO_MOVE
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.habitat import habitable
from ctds_dask.design.rows import change_times, driver_values
from ctds_dask.design.states import count_states
from ctds_dask.design.visits import Visits

# Rates level off where they would make more events than this in one walk, as a wild estimate's can.
_MOST_EVENTS = 20_000
_LARGEST_LOG = 50.0


def _by_state(values: Floats) -> Floats:
    """(states, 3, columns) the coefficients of moving, rousing and settling. A switch that is not there has no rate."""
    count = count_states(len(values))
    never = np.zeros((1, values.shape[1]))
    never[0, 0] = -np.inf
    rousing, settling = np.split(values[count:], 2)
    return np.stack([values[:count], np.vstack([rousing, never]), np.vstack([never, settling])], axis=1)


def _event_rates(
    at: Visits, drivers: Mapping[str, Driver], own: Floats, surroundings: Surroundings
) -> Floats:
    """(walkers, 6) of the four moves, rousing and settling, for each walker's `own` coefficients."""
    values = driver_values(at, drivers, surroundings)
    moves = own[:, 0, :1] + np.einsum("np,pnk->nk", own[:, 0, 1:], values)
    switches = own[:, 1:, 0] + np.einsum("nsp,pn->ns", own[:, 1:, 1:], np.nan_to_num(values[:, :, 0]))
    rates = np.nan_to_num(np.exp(np.minimum(np.hstack([moves, switches]), _LARGEST_LOG)))
    row, col = at.row[:, None] + MOVE_ROW, at.col[:, None] + MOVE_COL
    rates[:, :4] *= habitable(row, col, at.time[:, None], surroundings)
    return rates


def walk_to_next_fix(
    drivers: Mapping[str, Driver],
    values: Floats,
    surroundings: Surroundings,
    starts: Ints,
    periods: Floats,
    rng: np.random.Generator,
) -> tuple[Ints, Ints]:
    """The row and column of each walker at the end of its period.

    Args:
        values: (kinds of rate, columns) the coefficients, as in `design.states`.
        starts: (walkers, 4) the state, last move, row and column.
        periods: (walkers, 2) in hours since 1970.
    """
    state, previous, row, col = starts.T.astype(np.int64)
    time, end = periods.T.copy()
    ceiling, coefficients = _MOST_EVENTS / (end - time), _by_state(values)
    cuts = np.append(change_times(time.min(), end.max(), drivers, surroundings), np.inf)
    going = np.arange(len(time))
    while len(going):
        now, unknown = time[going], np.full(len(going), NO_MOVE, np.int8)
        at = Visits(now, 0 * now, row[going], col[going], unknown, previous[going].astype(np.int8))
        cumulative = _event_rates(at, drivers, coefficients[state[going]], surroundings).cumsum(axis=1)
        total = cumulative[:, -1]
        with np.errstate(divide="ignore", over="ignore"):
            then = now + rng.standard_exponential(len(going)) / np.minimum(total, ceiling[going])
        limit = np.minimum(cuts[np.searchsorted(cuts, now, side="right")], end[going])
        event = (cumulative <= (rng.random(len(going)) * total)[:, None]).sum(axis=1)
        moves, switches = (then < limit) & (event < 4), (then < limit) & (event >= 4)
        row[going[moves]] += MOVE_ROW[event[moves]]
        col[going[moves]] += MOVE_COL[event[moves]]
        previous[going[moves]] = event[moves]
        state[going[switches]] += np.where(event[switches] == 4, 1, -1)
        time[going] = np.minimum(then, limit)
        going = going[time[going] < end[going]]
    return row, col

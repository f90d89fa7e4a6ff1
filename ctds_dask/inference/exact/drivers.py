"""Drivers as the exact likelihood reads them: in every cell of a window, and piece by piece in time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import NO_MOVE
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.product import factors_of
from ctds_dask.design.drivers.table_value import TableValue
from ctds_dask.design.rows import change_times
from ctds_dask.design.terms import INTERCEPT, Intercept
from ctds_dask.design.visits import visits_at
from ctds_dask.inference.exact.parts import TrackPart

AVERAGED_IMPUTATIONS = 16
"""How many imputations a driver that follows paths is averaged over."""
_CELLS_AT_ONCE = 1 << 15
_MOST_PIECES = 2
# A transient driver is read again for every piece, in whole tiles, so those are kept small.
_LARGEST_BLOCK, _LARGEST_TRANSIENT_BLOCK = 64, 8


class DriverGroups(NamedTuple):
    """The intercept and the drivers, by how their values change.

    Attributes:
        uniform: the values are the same in every cell, as a table's are.
        lasting: they differ from cell to cell, and stay as they are.
        transient: they also change, as for a moving target or a raster in time.
    """

    uniform: dict[str, Driver]
    lasting: dict[str, Driver]
    transient: dict[str, Driver]

    @property
    def changing(self) -> bool:
        """Whether the cells' rates must be worked out again for every piece."""
        return bool(self.transient) or any(driver.varying for driver in self.lasting.values())


class Pieces(NamedTuple):
    """The stretches of time over which the rates are held still: each one's interval, start and hours."""

    interval: Ints
    start: Floats
    tau: Floats

    @property
    def middle(self) -> Floats:
        return self.start + self.tau / 2


def follows_paths(driver: Driver) -> bool:
    """Whether the driver reads an animal's path, which is known only through imputations."""
    return bool(driver.needs().animals) or "own_path" in driver.depends_on()


def remembers_moves(drivers: Mapping[str, Driver]) -> bool:
    return any("previous" in driver.depends_on() for driver in drivers.values())


def group_drivers(drivers: Mapping[str, Driver], surroundings: Surroundings) -> DriverGroups:
    groups = DriverGroups(uniform={}, lasting={}, transient={})
    for name, driver in {INTERCEPT: Intercept(kind=INTERCEPT), **drivers}.items():
        if all(type(factor) in (Intercept, TableValue) for factor in factors_of(driver)):
            groups.uniform[name] = driver
        elif driver.depends_within(surroundings) & {"time", "own_path"}:
            groups.transient[name] = driver
        else:
            groups.lasting[name] = driver
    return groups


def largest_block(drivers: Mapping[str, Driver], surroundings: Surroundings) -> int:
    """The side, in cells, of the largest block that can stand for its cells. A block has no last move."""
    if remembers_moves(drivers):
        return 1
    return _LARGEST_TRANSIENT_BLOCK if group_drivers(drivers, surroundings).transient else _LARGEST_BLOCK


def cut_pieces(part: TrackPart, drivers: Mapping[str, Driver], surroundings: Surroundings) -> Pieces:
    """Each interval is cut evenly if a driver follows a path, and wherever a driver or a coefficient changes."""
    used, hours = np.flatnonzero(part.joined), np.diff(part.time)
    counts = np.ones(len(used), np.int64)
    if any(map(follows_paths, drivers.values())):
        counts = np.clip(np.ceil(hours[used] * part.pace / 2), 1, _MOST_PIECES).astype(np.int64)
    interval = used.repeat(counts)
    number_within = np.arange(len(interval)) - (counts.cumsum() - counts).repeat(counts)
    start = part.time[interval] + number_within / counts.repeat(counts) * hours[interval]

    cuts = change_times(part.time[0], part.time[-1], drivers, surroundings)
    within = np.clip(np.searchsorted(part.time, cuts, side="right") - 1, 0, len(hours) - 1)
    inner = part.joined[within] & (cuts > part.time[within]) & (cuts < part.time[within + 1])
    start, interval = np.append(start, cuts[inner]), np.append(interval, within[inner])
    order = np.lexsort((start, interval))
    interval, start = interval[order], start[order]
    is_last = np.diff(interval, append=-1) != 0
    end = np.where(is_last, part.time[interval + 1], np.roll(start, -1))
    return Pieces(interval=interval, start=start, tau=end - start)


def cell_values(
    drivers: Mapping[str, Driver], imputations: Sequence[Surroundings], *, time: Floats, row: Ints, col: Ints
) -> tuple[Floats, Bools]:
    """The features' values (cells, features, 4 or 16) in float32, and which moves (cells, 4) have them all.

    Unknown values are zero. A driver that follows paths is averaged over the `imputations`.
    """
    states = 4 if remembers_moves(drivers) else 1
    widths = [len(driver.terms(name, imputations[0])) for name, driver in drivers.items()]
    values = np.empty((len(row), sum(widths), states, 4), np.float32)
    for start in range(0, len(row), _CELLS_AT_ONCE):
        cells = slice(start, start + _CELLS_AT_ONCE)
        visits = visits_at(time[cells], row[cells], col[cells])
        for driver, width, stop in zip(drivers.values(), widths, np.cumsum(widths), strict=True):
            averaged = imputations if follows_paths(driver) else imputations[:1]
            last_moves = range(4) if "previous" in driver.depends_on() else [NO_MOVE]
            for last in last_moves:
                arrived = replace(visits, previous=np.full_like(visits.previous, last))
                mean = np.mean([driver.values(arrived, surroundings) for surroundings in averaged], axis=0)
                into = slice(None) if last == NO_MOVE else slice(last, last + 1)
                values[cells, stop - width : stop, into] = mean.transpose(1, 0, 2)[:, :, None]
    finite = np.isfinite(values)
    values[~finite] = 0.0
    known = np.asarray(finite.all(axis=(1, 2)))
    return values.reshape(len(row), sum(widths), 4 * states), known

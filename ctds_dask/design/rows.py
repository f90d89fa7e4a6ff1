"""Visits as Poisson rows: one for each neighbour, with z = 1 for the one entered."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, kernel
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW
from ctds_dask.core.times import to_micros
from ctds_dask.core.track import StatePath
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.shaped import count_bends
from ctds_dask.design.habitat import habitable
from ctds_dask.design.terms import INTERCEPT
from ctds_dask.design.visits import Visits, split_visits


@kernel
def _sum_stays(visit: Ints, time: Ints, tau: Floats) -> float:
    """Each stay counts once, however many rows it has."""
    total = 0.0
    for i in range(len(tau)):
        if i == 0 or visit[i] != visit[i - 1] or time[i] != time[i - 1]:
            total += tau[i]
    return total


@dataclass(frozen=True)
class Design:
    """The rows of one path, each field (rows,) but `x`. The likelihood is ∏ λᶻ exp(−τλ), λ = exp(x′β).

    Attributes:
        visit: the visit's number along the path. Censored visits leave gaps, and the pieces of a split
            visit share one.
        time: microseconds since 1970 UTC at which the visit began.
        tau: hours stayed.
        x: (terms, rows) float32, without the intercept.
        state: the behavioural state, if the path has one: 0 is rest, and the moving states count from 1.
        speed: that state's factor on λ.
    """

    visit: Ints
    time: Ints
    z: Ints
    tau: Floats
    row: Ints
    col: Ints
    next_row: Ints
    next_col: Ints
    x: Floats
    state: Ints | None = None
    speed: Floats | None = None

    def moving(self) -> "Design":
        """The rows that drivers act on, with each state's speed taken into `tau`. These are what is fitted."""
        if self.state is None or self.speed is None:
            return self
        kept = {name: values.compress(self.state > 0, axis=-1) for name, values in vars(self).items()}
        return replace(Design(**kept), tau=kept["tau"] * kept["speed"], state=None, speed=None)

    @property
    def hours(self) -> float:
        """The time that the rows cover."""
        return _sum_stays(self.visit, self.time, self.tau)


def change_times(
    start: float, end: float, drivers: Mapping[str, Driver], surroundings: Surroundings
) -> Floats:
    """The sorted times between `start` and `end` at which a rate may change while the animal stays put."""
    times = [driver.changes(start, end, surroundings) for driver in drivers.values()]
    times += [varying.changes(start, end) for varying in {d.varying for d in drivers.values()} if varying]
    times = [some for some in times if len(some)]
    return np.unique(np.concatenate(times, dtype=float)) if times else np.empty(0)


def driver_values(visits: Visits, drivers: Mapping[str, Driver], surroundings: Surroundings) -> Floats:
    """Every term's value for each visit and neighbour, (terms, visits, 4) float32."""
    bases = {
        v: v.values(visits, surroundings.clock, surroundings.grid)
        for v in {d.varying for d in drivers.values()}
        if v
    }
    parts = []
    for name, driver in drivers.items():
        means = driver.values(visits, surroundings)
        if name != INTERCEPT:
            parts.append(means)
        if driver.varying:
            straight = means[: len(means) - count_bends(driver)]
            parts += [mean * bases[driver.varying].T[:, :, None] for mean in straight]
    values = np.empty((sum(len(part) for part in parts), len(visits.time), 4), dtype=np.float32)
    done = 0
    for part in parts:
        values[done : done + len(part)] = part
        done += len(part)
    return values


@kernel
def _for_each_neighbour(
    number: Ints, time: Ints, move: Ints, tau: Floats, row: Ints, col: Ints, row_step: Ints, col_step: Ints
) -> tuple[Ints, Ints, Ints, Floats, Ints, Ints, Ints, Ints]:
    """The fields of a `Design` that come before `x`, from one value for each visit."""
    count = 4 * len(number)
    visits, times = np.empty(count, np.int32), np.empty(count, np.int64)
    z, hours = np.empty(count, np.int8), np.empty(count)
    rows, cols = np.empty(count, np.int32), np.empty(count, np.int32)
    next_rows, next_cols = np.empty(count, np.int32), np.empty(count, np.int32)
    for i in range(len(number)):
        visit, began, made, stay, r, c = number[i], time[i], move[i], tau[i], row[i], col[i]
        for neighbour in range(4):
            k = 4 * i + neighbour
            visits[k], times[k], z[k], hours[k] = visit, began, made == neighbour, stay
            rows[k], cols[k] = r, c
            next_rows[k], next_cols[k] = r + row_step[neighbour], c + col_step[neighbour]
    return visits, times, z, hours, rows, cols, next_rows, next_cols


def build_design(
    visits: Visits, drivers: Mapping[str, Driver], surroundings: Surroundings, drawn: StatePath | None = None
) -> Design:
    """The rows of every visit on the grid whose drivers are all known. The rest of the time is censored.

    A move off the grid or onto no-data still counts: its rate depends on the cell that was left. A barrier
    cell is not offered as a neighbour. Nor are the others if the path was `drawn` from the model, which they wall in.
    """
    number: Ints = np.arange(len(visits.time))
    if len(number):
        cuts = change_times(visits.time[0], visits.time[-1] + visits.tau[-1], drivers, surroundings)
        if drawn:
            cuts = np.union1d(cuts, drawn.switches)
        if len(cuts):
            visits, number = split_visits(visits, cuts)
    count = len(number)
    values = driver_values(visits, drivers, surroundings)
    x = values.reshape(len(values), 4 * count)
    row, col = visits.row.astype(np.int32), visits.col.astype(np.int32)
    micros = to_micros(visits.time)
    index = _for_each_neighbour(number, micros, visits.move, visits.tau, row, col, MOVE_ROW, MOVE_COL)
    columns: list[np.ndarray] = [*index, x]
    known = surroundings.grid.holds(visits.row, visits.col).repeat(4) & np.isfinite(x).all(axis=0)
    if barriers := surroundings.barriers:
        known &= ~(barriers.blocked(row, col).repeat(4) | barriers.blocked(columns[6], columns[7]))
    if drawn:
        known &= habitable(columns[6], columns[7], visits.time.repeat(4), surroundings)
        state = drawn.state_at(visits.time + visits.tau / 2).repeat(4)
        columns += [state, drawn.speeds[state]]
    return Design(*(columns if known.all() else (column.compress(known, axis=-1) for column in columns)))

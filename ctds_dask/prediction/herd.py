"""Real animals' simulated doubles: from coefficients to visits and tracks, in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.grid import Grid
from ctds_dask.core.streams import stream
from ctds_dask.core.times import to_hours, to_micros
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.habitat import habitable
from ctds_dask.design.states import Switching
from ctds_dask.design.visits import MAX_VISITS, Visits
from ctds_dask.errors import InputError
from ctds_dask.prediction.simulate import Walkers, move_rates, observe, reaches_edge

_SMALLEST_SD = 1e-3  # Metres, as for fixes that are read.


@dataclass(frozen=True)
class Double:
    """How to simulate one animal.

    Attributes:
        beta: (terms,) with the intercept first, or (replicates, terms).
        surroundings: the real animal's, so that its home and its clusters are the real ones.
        schedule: the times, segments and errors of the fixes to make. The walk starts at its first position.
        switching: its behavioural states, if it has any.
    """

    beta: Floats
    surroundings: Surroundings
    schedule: Track
    switching: Switching | None = None

    def first_cell(self, count: int = 1) -> tuple[Ints, Ints]:
        row, col = self.surroundings.grid.cell_of(*self.schedule.xy[:1].T)
        return row.repeat(count), col.repeat(count)

    @property
    def period(self) -> tuple[float, float]:
        return float(self.schedule.time[0]), float(self.schedule.time[-1])


@dataclass(frozen=True)
class Simulated:
    """One walk, its fixes, whether the grid's edge or no-data ever stood in its way, and any state at each fix."""

    visits: Visits
    track: Track
    reached_edge: bool
    states: Ints | None = None


def make_schedule(
    surroundings: Surroundings, every: float | None = None, error_sd: float | None = None
) -> Track:
    """Fixes to come, from the first of `surroundings.track` that is on the rasters to its last.

    They have the track's own times, or come `every` so many hours. Their error is `error_sd` metres per
    axis; or else each fix's own, or with `every` their median.
    """
    track = surroundings.track
    assert track is not None
    usable = habitable(*surroundings.grid.cell_of(*track.xy.T), track.time, surroundings)
    first = int(usable.argmax()) if usable.any() else len(usable)
    time, error = track.time[first:], track.error[first:]
    bounds = np.unique(np.maximum(track.bounds - first, 0))
    span = float(time[-1] - time[0]) if len(time) else 0.0
    if not span:
        raise InputError(f'"{track.animal}" has no tracked time that starts on the rasters.')
    if every is not None:
        count = int(span / every + 1e-9) + 1
        if not 2 <= count <= MAX_VISITS:
            raise InputError(
                f'`every` cuts the {span:,.4g} h of "{track.animal}" into {count:,} fixes. '
                f"Choose it to make from 2 to {MAX_VISITS:,}."
            )
        time, bounds = to_hours(to_micros(time[0] + every * np.arange(count))), np.array([0, count])
        if error_sd is None:
            error_sd = float(np.sqrt(np.median(np.trace(error, axis1=1, axis2=2)) / 2))
    if error_sd is not None:
        error = np.tile(max(error_sd, _SMALLEST_SD) ** 2 * np.eye(2), (len(time), 1, 1))
    return Track(time, np.tile(track.xy[first], (len(time), 1)), bounds, error, track.animal)


def check_pace(drivers: Mapping[str, Driver], double: Double) -> None:
    """Refuse coefficients whose rate in the first cell would make too long a walk."""
    start, end = double.period
    none = np.full(1, -1, np.int8)
    at = Visits(np.array([start]), np.zeros(1), *double.first_cell(), none, none)
    if not move_rates(at, drivers, double.beta, double.surroundings).sum() * (end - start) < MAX_VISITS:
        raise InputError(
            f'these coefficients make "{double.schedule.animal}" move over {MAX_VISITS:,} times. Lower the '
            "intercept, a log rate per hour, and check each coefficient against its driver's units."
        )


class Trail:
    """Where a walker has been so far: the centre of the cell that it was in at each time."""

    def __init__(self, grid: Grid, end: float) -> None:
        self.grid, self.end, self.count = grid, end, 0
        self.points = np.empty((3, 1024))

    def add(self, time: float, row: Ints, col: Ints) -> None:
        if self.count == self.points.shape[1]:
            self.points = np.tile(self.points, 2)
        self.points[:, self.count] = time, *self.grid.centre_of(row, col)
        self.count += 1

    def position_at(self, time: Floats) -> tuple[Floats, Floats]:
        stay = np.searchsorted(self.points[0, : self.count], time, side="right") - 1
        x, y = np.where((stay >= 0) & (time <= self.end), self.points[1:, stay], np.nan)
        return x, y


def _walk_together(
    drivers: Mapping[str, Driver], herd: Mapping[str, Double], seed: int, replicate: int, place: int
) -> dict[str, Walkers]:
    """One walk of each animal, in order of time, so that each sees its own past and the others' present."""
    trails = {name: Trail(double.surroundings.grid, double.period[1]) for name, double in herd.items()}
    walks = {}
    for name, double in herd.items():
        surroundings = replace(double.surroundings, paths={**double.surroundings.paths, **trails})
        rng = stream(seed, name, replicate, "simulation")
        beta = double.beta[place] if double.beta.ndim > 1 else double.beta
        walk = walks[name] = Walkers(
            drivers, beta, surroundings, double.first_cell(), double.period, [rng], double.switching
        )
        trails[name].add(walk.time[0], walk.row[0], walk.col[0])
    while waiting := [(walk.time[0], name) for name, walk in walks.items() if len(walk.walker)]:
        name = min(waiting)[1]
        walk = walks[name]
        walk.step()
        if len(walk.walker):
            trails[name].add(walk.time[0], walk.row[0], walk.col[0])
    return walks


def _finish(walkers: Walkers, times: Floats) -> list[tuple[Visits, Ints | None]]:
    """Each walker's visits, and its states at the `times`."""
    walks, states = walkers.finish(), walkers.states
    return [(visits, states.at(walker, times) if states else None) for walker, visits in enumerate(walks)]


def _thin(double: Double, visits: Visits, states: Ints | None, rng: np.random.Generator) -> Simulated:
    plan = double.schedule
    centres = observe(visits, double.surroundings.grid, plan.time, 0.0, rng)
    noise = np.einsum("nij,nj->ni", np.linalg.cholesky(plan.error), rng.standard_normal(centres.shape))
    return Simulated(
        visits, replace(plan, xy=centres + noise), reaches_edge(visits, double.surroundings), states
    )


def simulate_herd(
    drivers: Mapping[str, Driver], herd: Mapping[str, Double], seed: int, replicates: Sequence[int]
) -> dict[str, list[Simulated]]:
    """Each animal's replicates, from streams keyed by (seed, animal, replicate).

    A driver that points at an animal of the herd sees its simulated walk; any other keeps its real path.
    """
    targets = {animal for driver in drivers.values() for animal in driver.needs().animals}
    remembers = any("own_path" in driver.depends_on() for driver in drivers.values())
    if remembers or (len(herd) > 1 and targets & set(herd)):
        together = [
            _walk_together(drivers, herd, seed, replicate, i) for i, replicate in enumerate(replicates)
        ]
        walks = {
            name: [_finish(found[name], herd[name].schedule.time)[0] for found in together] for name in herd
        }
    else:
        walks = {}
        for name, double in herd.items():
            cells = double.first_cell(len(replicates))
            rngs = [stream(seed, name, replicate, "simulation") for replicate in replicates]
            walkers = Walkers(
                drivers, double.beta, double.surroundings, cells, double.period, rngs, double.switching
            )
            walks[name] = _finish(walkers, double.schedule.time)
    return {
        name: [
            _thin(double, *walk, stream(seed, name, replicate, "fixes"))
            for replicate, walk in zip(replicates, walks[name], strict=True)
        ]
        for name, double in herd.items()
    }

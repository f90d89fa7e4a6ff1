"""Which terms can be shifted in space or in time, and their drivers' values wherever they are shifted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.table_value import TableValue
from ctds_dask.design.terms import Term, list_shapes
from ctds_dask.design.visits import Visits, visits_at

_MOST_BINS = 4096
_TIMES_SAMPLED, _TIMES_IN_A_BIN = 7, 6


def _reads_the_landscape(driver: Driver) -> bool:
    needs = driver.needs()
    return bool(needs.rasters or needs.features) and not needs.animals


@dataclass(frozen=True)
class TimeBins:
    """Equal stretches of time, numbered from the first fix: as long as the usual interval, unless that makes many."""

    start: float
    hours: float

    def number(self, time: Floats) -> Ints:
        return np.floor((time - self.start) / self.hours).astype(np.int64)

    def middle(self, number: Ints) -> Floats:
        return self.start + (number + 0.5) * self.hours


class Features:
    """An animal's columns, numbered from the intercept's 0, by how their scores' variance is found.

    Attributes:
        in_space: those that read a raster or features, with the feature that each one multiplies.
        in_time: likewise, a table's.
        settled: the columns for which that is all. The others' variance is also found from their scores' series.
        responses: the curved ones.
    """

    def __init__(
        self, drivers: Mapping[str, Driver], terms: Sequence[Term], surroundings: Surroundings
    ) -> None:
        track = surroundings.track
        assert track is not None
        self._surroundings = replace(surroundings, paths={surroundings.animal: track})
        self.bins = TimeBins(
            float(track.time.min()), max(track.usual_interval, track.tracked_hours / _MOST_BINS)
        )
        self.responses = list_shapes(drivers, terms)
        self._placed = {name: driver for name, driver in drivers.items() if _reads_the_landscape(driver)}
        self._tables = {name: driver for name, driver in drivers.items() if isinstance(driver, TableValue)}
        self.in_space = self._number(self._placed, terms)
        self.in_time = {c: f for c, f in self._number(self._tables, terms).items() if not terms[c - 1].varies}
        depends = {name: driver.depends_within(surroundings) for name, driver in self._placed.items()}
        self.settled = {c for c in self.in_space if not depends[terms[c - 1].driver]} | set(self.in_time)
        count = _TIMES_SAMPLED if any("time" in own for own in depends.values()) else 1
        self._times = np.quantile(track.time, (np.arange(count) + 0.5) / count, method="nearest")

    @staticmethod
    def _number(drivers: Mapping[str, Driver], terms: Sequence[Term]) -> dict[int, int]:
        means = [term.name for term in terms if term.driver in drivers and not term.varies]
        place = {name: number for number, name in enumerate(means)}
        return {c: place[t.varies or t.name] for c, t in enumerate(terms, 1) if t.driver in drivers}

    def _values(self, drivers: Mapping[str, Driver], visits: Visits, channels: int) -> Floats:
        parts = [driver.values(visits, self._surroundings) for driver in drivers.values()]
        return np.concatenate(
            [np.broadcast_to(part, (*part.shape[:2], channels)) for part in parts], dtype=float
        )

    @cached_property
    def _liveliest(self) -> Ints:
        """For each feature, the sampled time at which it varies most beneath the fixes."""
        track, grid = self._surroundings.track, self._surroundings.grid
        assert track is not None
        row, col = grid.cell_of(*track.xy[:: len(track.xy) // _MOST_BINS + 1].T)
        samples = np.ma.masked_invalid(
            self.space_samples(row.clip(0, grid.rows - 1), col.clip(0, grid.cols - 1))
        )
        return samples.reshape(*samples.shape[:2], -1).std(axis=2).filled(0.0).argmax(axis=0)

    def space_field(self, row: Ints, col: Ints) -> Floats:
        """What changes in time is read when it varies most."""
        on_grid = self._surroundings.grid.holds(row, col)
        values = np.full((len(self._liveliest), len(row), 4), np.nan)
        for sample in np.unique(self._liveliest):
            visits = visits_at(np.full(on_grid.sum(), self._times[sample]), row[on_grid], col[on_grid])
            own = self._liveliest == sample
            values[np.ix_(own, on_grid)] = self._values(self._placed, visits, 4)[own]
        return values

    def space_samples(self, row: Ints, col: Ints) -> Floats:
        at_times = (visits_at(np.full(len(row), time), row, col) for time in self._times)
        return np.array([self._values(self._placed, visits, 4) for visits in at_times])

    def time_field(self, row: Ints, number: Ints) -> Floats:
        """Each bin's mean."""
        within = ((np.arange(_TIMES_IN_A_BIN) + 0.5) / _TIMES_IN_A_BIN - 0.5) * self.bins.hours
        at_times = (visits_at(self.bins.middle(number) + offset, row, row) for offset in within)
        values = np.ma.masked_invalid([self._values(self._tables, visits, 1) for visits in at_times])
        return values.mean(axis=0).filled(np.nan)

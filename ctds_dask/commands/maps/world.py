"""A model's drivers with all that they look at, and what a chain of cells can make of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import cast
from zoneinfo import ZoneInfo

import numpy as np

from ctds_dask.commands.maps.subject import Subject
from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.given import UserDriver
from ctds_dask.design.drivers.product import factors_of
from ctds_dask.design.habitat import blocked, habitable
from ctds_dask.design.rows import change_times
from ctds_dask.design.states import RHYTHM
from ctds_dask.errors import InputError, listing
from ctds_dask.landscape.layers.series import Series
from ctds_dask.prediction.box import Box
from ctds_dask.prediction.chain import Chain, build_chain, build_state_chain
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.scenario.edited import EditedBarriers


def _personal(driver: Driver, surroundings: Surroundings) -> bool:
    """Whether the driver means nothing for an animal that is none in particular."""
    if "animal" not in driver.depends_on():
        return False
    try:
        return not driver._built_in() or bool(driver.unusable(surroundings))
    except InputError:
        return True


@dataclass(frozen=True)
class World:
    """It is small enough to send to a worker.

    Attributes:
        drivers: of moving.
        named: those, and the rhythm of rest if there is one.
        behaviours: how many behavioural states there are.
        command: that which asks, for advice.
    """

    drivers: Mapping[str, Driver]
    named: Mapping[str, Driver]
    surroundings: Surroundings
    behaviours: int
    command: str

    @classmethod
    def of(cls, inputs: Inputs, subject: Subject, command: str) -> "World":
        drivers = named = inputs.study.all_drivers
        if (switching := subject.switching) and RHYTHM in switching.drivers:
            named = {**drivers, "the rhythm of rest": switching.drivers[RHYTHM]}
        paths = {name: inputs.tracks[name] for name in (subject.animal, *inputs.targets) if name}
        surroundings = replace(inputs.surroundings(subject.animal), paths=paths)
        return cls(drivers, named, surroundings, switching.behaviour.count if switching else 1, command)

    @property
    def turning(self) -> bool:
        return any("previous" in driver.depends_on() for driver in self.drivers.values())

    def hours_of(self, moment: datetime) -> float:
        """Since 1970. A moment without a zone is in the study's."""
        zone = moment.tzinfo or ZoneInfo(self.surroundings.clock.zone)
        return moment.replace(tzinfo=zone).timestamp() / 3600

    def describe_time(self, time: float) -> str:
        # On Windows, `fromtimestamp` refuses times before 1970.
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=round(time * 3600))
        return moment.astimezone(ZoneInfo(self.surroundings.clock.zone)).isoformat(" ")

    def chain(self, subject: Subject, box: Box, time: float) -> Chain:
        if subject.switching:
            return build_state_chain(
                self.drivers, subject.beta, subject.switching, self.surroundings, box, time
            )
        return build_chain(self.drivers, subject.beta, self.surroundings, box, time)

    def require_rates(self) -> None:
        """Refuse drivers under which a cell has no one rate."""
        seen = self.surroundings
        for name, driver in self.drivers.items():
            if "own_path" in driver.depends_within(seen):
                remedy = "Use `ctds simulate`"
                if isinstance(driver, UserDriver):
                    remedy += ", or narrow its `depends_on`"
                raise InputError(
                    f'"{name}" depends on where the animal has been, so a cell has no one rate. {remedy}.'
                )
            if not seen.animal and any(_personal(factor, seen) for factor in factors_of(driver)):
                raise InputError(
                    f'"{name}" differs from animal to animal, so the population has no map. '
                    f"Name one with `ctds {self.command} --animal`."
                )

    def require_known(self, time: float, remedy: str) -> None:
        """Refuse a time for which a driver has no values."""
        seen, now = self.surroundings, np.array([time])
        for name, driver in self.named.items():
            needs, span = driver.needs(), seen.clock.span
            gaps = [
                key
                for key, column in needs.columns
                if np.isnan(seen.columns[key, column].at(seen.animal, now))
            ]
            for key in needs.rasters:
                if isinstance(raster := seen.rasters[key], Series) and raster.periods.index(now) < 0:
                    gaps.append(key)
            if gaps:
                raise InputError(f'"{name}" has no {listing(gaps)} for {self.describe_time(time)}. {remedy}')
            if driver.varying and driver.varying.period is None and span and not span[0] <= time <= span[1]:
                raise InputError(
                    f'the curve of "{name}" does not reach {self.describe_time(time)}, which is outside the '
                    f"study's period. {remedy}"
                )

    def changing(self) -> list[str]:
        """The drivers that change with time."""
        return [
            name
            for name, driver in self.named.items()
            if driver.varying or "time" in driver.depends_within(self.surroundings)
        ]

    def others(self) -> dict[str, list[str]]:
        """The other animals that each driver looks at, if it does."""
        own = self.surroundings.animal
        found = {
            name: [one for one in driver.needs().animals if one != own]
            for name, driver in self.drivers.items()
        }
        return {name: others for name, others in found.items() if others}

    def notes_on_others(self, time: float) -> list[str]:
        notes = []
        for name, others in self.others().items():
            if all(np.isnan(self.surroundings.paths[one].position_at(np.array([time]))[0]) for one in others):
                notes.append(
                    f"{name} has no effect here: nothing is known of {listing(others)} at that time."
                )
            else:
                notes.append(
                    f"For {name}, {listing(others)} is held still, on the straight line between its fixes."
                )
        return notes

    def notes_on_classes(self, chain: Chain) -> list[str]:
        if not chain.unestimated:
            return []
        classes = listing(f"{name} ({count:,} cells)" for name, count in chain.unestimated.items())
        notes = [f"Classes with no estimate are left out, as if they were barriers: {classes}."]
        opened = self.opened(chain.box)
        if shut := np.isin(opened[opened >= 0], chain.cell, invert=True).sum():
            notes.append(
                f"So {shut:,} of the cells that the scenario opens stay closed. Swap their class too."
            )
        return notes

    def opened(self, box: Box) -> Ints:
        """The number in the box, or −1, of each cell that a scenario opens."""
        barriers, cols = self.surroundings.barriers, self.surroundings.grid.cols
        cells = barriers.opened if isinstance(barriers, EditedBarriers) else np.empty(0, np.int64)
        return box.number(*np.divmod(cells, cols))

    def at_end_of_data(self, box: Box, time: float) -> Bools:
        """(rows, cols) the cells beside no-data that runs on to the box's side, as round a clipped raster."""
        from scipy.ndimage import binary_dilation, binary_fill_holes

        (row, col), seen = box.cells(), self.surroundings
        known = habitable(row, col, np.full(box.size, time), seen) | blocked(row, col, seen)
        return binary_dilation(~binary_fill_holes(known.reshape(box.rows, box.cols)))

    def cuts(self, start: float, end: float) -> Floats:
        """From `start` to `end`, with every moment between at which the rates change."""
        seen = self.surroundings
        times = [np.array([start, end]), change_times(start, end, self.named, seen)]
        times += [cast(Track, seen.paths[one]).time for others in self.others().values() for one in others]
        factors = [factor for driver in self.drivers.values() for factor in factors_of(driver)]
        if any(not factor._built_in() and "time" in factor.depends_on() for factor in factors):
            times.append(np.arange(np.ceil(start), end))  # A user's driver may change at any moment.
        cuts = np.unique(np.concatenate(times))
        return cuts[(cuts >= start) & (cuts <= end)]

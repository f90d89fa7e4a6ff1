"""The question that `forecast` puts to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.commands.forecast.origins import Origin
from ctds_dask.commands.maps.limits import AFTER, Answer, with_difference
from ctds_dask.commands.maps.places import Places
from ctds_dask.commands.maps.room import require_room
from ctds_dask.commands.maps.subject import Subject
from ctds_dask.commands.maps.world import World
from ctds_dask.core.arrays import Bools
from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError, listing
from ctds_dask.prediction.box import Box, box_around
from ctds_dask.prediction.chain import Chain
from ctds_dask.prediction.ranges import densest
from ctds_dask.prediction.spread import Spread, Walk, sides

_FIRST_PAD = 16
_NOTABLE, _MOMENT = 1e-3, 1e-5


@dataclass(frozen=True)
class Outlook:
    """From an `origin`, `after` some hours, in each case's world. The maps are on `box`, once that has been found."""

    origin: Origin
    worlds: Mapping[str, World]
    after: Sequence[float]
    areas: Places | None
    box: Box | None = None

    @property
    def grid(self) -> Grid:
        return next(iter(self.worlds.values())).surroundings.grid

    def _areas_on(self, box: Box) -> list[Bools]:
        return self.areas.each_on(box.on(self.grid)) if self.areas else []

    def _spread(self, world: World, subject: Subject) -> Spread:
        def chain_at(box: Box, time: float) -> Chain:
            require_room(world, box, "Ask for a shorter time.")
            try:
                return world.chain(subject, box, time)
            except InputError as error:
                raise InputError(f"round the start, at {world.describe_time(time)}, {error}") from None

        times = [self.origin.time + hours for hours in self.after]
        cuts = world.cuts(self.origin.time, times[-1])
        middles = ((cuts[:-1] + cuts[1:]) / 2).tolist()
        world.require_rates()
        for time in middles:
            world.require_known(time, "A forecast needs every driver throughout.")
        first = chain_at(
            box_around(self.origin.row, self.origin.col).grown(_FIRST_PAD, self.grid), middles[0]
        )
        start = self.origin.start_on(first, subject, world.surroundings)
        return Walk(self.grid, chain_at, self._areas_on).spread(start, first, cuts, times)

    def _describe(self, world: World, found: Spread) -> list[str]:
        notes = world.notes_on_classes(found.chain)
        if changing := world.changing():
            notes.append(f"It follows these as they change: {listing(changing)}.")
        notes += [
            f"For {name}, {listing(others)} is put at its place between each two of its fixes. Where it is not "
            "tracked, as after its last fix, it has no effect."
            for name, others in world.others().items()
        ]
        box = found.chain.box
        edge = sides(box, self.grid)[1].reshape(box.rows, box.cols)
        edge |= world.at_end_of_data(box, self.origin.time + self.after[-1] - _MOMENT)
        if np.nansum(found.chances[:, edge], axis=1).max() > _NOTABLE:
            notes.append(
                "The forecast reaches the edge of the grid or of the data, which turns the animal back. If it can "
                "go further, the forecast is too narrow."
            )
        if self.origin.is_displaced(found.chain):
            notes.append(
                "The last fix is in a closed cell. It starts beside that, on the side of its earlier fixes."
            )
        if found.stranded > _NOTABLE:
            notes.append(
                f"With a chance of up to {found.stranded:.1%}, the animal is in a cell while that has no data. It "
                "is taken to wait there."
            )
        return notes

    def _solve(self, subject: Subject) -> tuple[Answer, Box, dict[str, list[str]]]:
        answer: Answer = {}
        spreads = {}
        for case, world in self.worlds.items():
            try:
                spreads[case] = self._spread(world, subject)
            except InputError as error:
                raise InputError(f"under the scenario, {error}" if case == AFTER else str(error)) from None
        box = self.box or box_around(*np.hstack([found.chain.box.cells() for found in spreads.values()]))
        for case, found in spreads.items():
            cells = np.array([densest(own).sum(axis=(1, 2)) for own in found.chances])
            answer[case, "area"] = cells * self.grid.resolution**2 / 1e6
            answer[case, "chances"] = box.take(found.chances, found.chain.box)
            if self.areas:
                flat = np.nan_to_num(found.chances).reshape(len(self.after), -1)
                inside = [flat[:, area].sum(axis=1) for area in self._areas_on(found.chain.box)]
                answer[case, "areas"] = np.stack([np.array(inside), found.entered], axis=2).round(5)
                answer[case, "areas"][~self.areas.reach(self.grid)] = np.nan
        notes = {case: self._describe(self.worlds[case], found) for case, found in spreads.items()}
        return with_difference(answer), box, notes

    def estimate(self) -> tuple["Outlook", Answer, dict[str, list[str]]]:
        """Itself with its `box`, the answer, and each case's notes."""
        answer, box, notes = self._solve(self.origin.subject)
        return replace(self, box=box), answer, notes

    def __call__(self, subject: Subject) -> Answer:
        return self._solve(subject)[0]

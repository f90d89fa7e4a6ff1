"""The question that `forecast` puts to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from ctds_dask.commands.forecast.origins import Origin
from ctds_dask.commands.maps.limits import Answer, with_difference
from ctds_dask.commands.maps.places import Places
from ctds_dask.commands.maps.room import require_room
from ctds_dask.commands.maps.subject import Subject
from ctds_dask.commands.maps.world import World
from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.core.grid import Grid
from ctds_dask.design.states import steady_shares
from ctds_dask.design.visits import visits_at
from ctds_dask.errors import InputError, listing
from ctds_dask.prediction.box import Box, box_around
from ctds_dask.prediction.chain import Chain
from ctds_dask.prediction.ranges import densest
from ctds_dask.prediction.spread import Spread, predict_spread
from ctds_dask.prediction.switching import switch_rates

_FIRST_PAD, _GROWTH = 16, 0.25
_NOTABLE = 1e-3
_SHORTER = "Ask for a shorter time."


def _sides(box: Box, grid: Grid) -> tuple[Bools, Bools]:
    """(cells,) each: those along a side of the box that the grid goes on beyond, and those at the grid's edge."""
    row, col = box.cells()
    lines = [(row, box.top, 0), (row, box.top + box.rows - 1, grid.rows - 1)]
    lines += [(col, box.left, 0), (col, box.left + box.cols - 1, grid.cols - 1)]
    rim, edge = np.zeros((2, box.size), bool)
    for axis, side, end in lines:
        (edge if side == end else rim)[axis == side] = True
    return rim, edge


def _moved(chances: Floats, box: Box, onto: Box) -> Floats:
    """On another box. Where this one does not reach, the chance is nil."""
    found, shared = np.zeros((len(chances), onto.rows, onto.cols)), box.shared_with(onto)
    found[onto.window(shared)] = chances[box.window(shared)]
    return found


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

    def _start(self, world: World, subject: Subject, chain: Chain) -> Floats:
        """(cells, behaviours)."""
        origin, box = self.origin, chain.box
        cells = box.number(origin.row, origin.col)
        weight = origin.weight * np.isin(cells, chain.cell[chain.first])
        if not weight.any():
            raise InputError("the start is on a barrier, on no-data or in a class with no estimate.")
        shares = np.ones((1, 1)) if origin.shares is None else origin.shares[:, None]
        if subject.switching and origin.shares is None:
            at = visits_at(np.full(len(cells), origin.time), origin.row, origin.col)
            with np.errstate(invalid="ignore"):
                shares = steady_shares(*switch_rates(at, subject.switching, world.surroundings))
            shares = np.nan_to_num(shares, nan=1 / world.behaviours)
        start = np.zeros((box.size, world.behaviours))
        start[cells] = (shares * weight / weight.sum()).T
        return start

    def _spread(self, world: World, subject: Subject, box: Box) -> tuple[Spread, Box, Chain]:
        """On a box that grows until the walk all but never reaches its side. Also the first chain."""
        times = [self.origin.time + hours for hours in self.after]
        cuts = world.cuts(self.origin.time, times[-1])
        world.require_rates()
        middles = ((cuts[:-1] + cuts[1:]) / 2).tolist()
        for time in middles:
            world.require_known(time, "A forecast needs every driver throughout.")
        while True:
            require_room(world, box, _SHORTER)
            chain_at = lru_cache(1)(partial(world.chain, subject, box))
            first = chain_at(middles[0])
            areas = self.areas.each_on(box.on(self.grid)) if self.areas else []
            start, rim = self._start(world, subject, first), _sides(box, self.grid)[0]
            if found := predict_spread(chain_at, start, cuts, times, areas=areas, rim=rim):
                return found, box, first
            box = box.grown(round(_GROWTH * max(box.rows, box.cols)), self.grid)

    def _describe(self, world: World, found: Spread, chain: Chain) -> list[str]:
        notes = world.notes_on_classes(chain)
        if changing := world.changing():
            notes.append(f"It follows these as they change: {listing(changing)}.")
        notes += [
            f"For {name}, {listing(others)} is put at its place between each two of its fixes. Where it is not "
            "tracked, as after its last fix, it has no effect."
            for name, others in world.others().items()
        ]
        at_edge = np.nansum(
            found.chances.reshape(len(self.after), -1)[:, _sides(chain.box, self.grid)[1]], axis=1
        )
        if at_edge.max() > _NOTABLE:
            notes.append(
                "The forecast reaches the edge of the grid, which turns the animal back. So it is too narrow."
            )
        if found.stranded > _NOTABLE:
            notes.append(
                f"With a chance of up to {found.stranded:.1%}, the animal is in a cell while that has no data. It "
                "is taken to wait there."
            )
        return notes

    def _solve(self, subject: Subject) -> tuple[Answer, Box, dict[str, list[str]]]:
        box = self.box or box_around(self.origin.row, self.origin.col).grown(_FIRST_PAD, self.grid)
        answer: Answer = {}
        notes, maps, cell = {}, {}, self.grid.resolution**2 / 1e6
        for case, world in self.worlds.items():
            found, box, chain = self._spread(world, subject, box)
            maps[case], notes[case] = (found.chances, box), self._describe(world, found, chain)
            answer[case, "area"] = cell * np.array([densest(own).sum(axis=(1, 2)) for own in found.chances])
            if self.areas:
                flat = np.nan_to_num(found.chances).reshape(len(self.after), -1)
                inside = [flat[:, area].sum(axis=1) for area in self.areas.each_on(box.on(self.grid))]
                answer[case, "areas"] = np.stack([np.array(inside), found.entered], axis=2).round(5)
        box = self.box or box
        answer |= {(case, "chances"): _moved(chances, own, box) for case, (chances, own) in maps.items()}
        return with_difference(answer), box, notes

    def estimate(self) -> tuple["Outlook", Answer, dict[str, list[str]]]:
        """Itself with its `box`, the answer, and each case's notes."""
        answer, box, notes = self._solve(self.origin.subject)
        return replace(self, box=box), answer, notes

    def __call__(self, subject: Subject) -> Answer:
        return self._solve(subject)[0]

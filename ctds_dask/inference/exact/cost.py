"""What an exact fit will cost, before it is tried. It is worked out from the fixes alone, and is the same anywhere."""

from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import StateModel
from ctds_dask.design.terms import list_terms
from ctds_dask.inference.exact.budget import expect_effort
from ctds_dask.inference.exact.drivers import cut_pieces, group_drivers, largest_block, remembers_moves
from ctds_dask.inference.exact.gaits import guess_count, guess_gaits
from ctds_dask.inference.exact.kernels.lattice import Windows
from ctds_dask.inference.exact.likelihood import ROOM
from ctds_dask.inference.exact.parts import (
    MOST_PATCH_CELLS,
    costly_intervals,
    on_rasters,
    patch_sizes,
    whole_track,
)
from ctds_dask.inference.exact.windows import (
    FINE,
    FULL,
    ROUGH,
    Fineness,
    plan_windows,
    widest_margin,
    window_boxes,
)

MOST_BYTES = 2e9
# For one term of one node, forward and back; for setting a node up; for a piece; and for one cell's rates.
_TERM_SECONDS, _NODE_SECONDS, _PIECE_SECONDS, _CELL_SECONDS = 1.1e-8, 3e-7, 1.5e-5, 1.2e-7
# How much faster than is typical a window's fastest cells are, once the drivers have their effects.
_UNEVEN = 4.0
# Each piece has this many bytes for each cell of its window while it is laid out.
_BYTES_TO_LAY_OUT = 50


@dataclass(frozen=True, kw_only=True)
class Cost:
    """Roughly, on one core.

    Attributes:
        states: how many it should find.
        rough: whether it should be approximated.
        evaluation_seconds: of one evaluation in the search, with no effects.
        path_seconds: of drawing one path, which is never approximated.
        followed: whether every step fits in the largest window.
    """

    states: int
    rough: bool
    evaluation_seconds: float
    fit_seconds: float
    path_seconds: float
    bytes: float
    followed: bool

    @property
    def within_memory(self) -> bool:
        return self.followed and self.bytes <= MOST_BYTES


class _Foresight:
    """An animal's fixes and drivers, and the windows that they will need."""

    def __init__(self, model: StateModel, surroundings: Surroundings) -> None:
        assert surroundings.track is not None
        self.model, self.grid, drivers = model, surroundings.grid, model.all_drivers
        self.part, self.terms = whole_track(surroundings.track, self.grid), list_terms(drivers, surroundings)
        self.pieces = np.bincount(
            cut_pieces(self.part, drivers, surroundings).interval, minlength=len(self.part.joined)
        )
        self.turns, self.largest = 4 if remembers_moves(drivers) else 1, largest_block(drivers, surroundings)
        self.groups = group_drivers(drivers, surroundings)
        self.states = guess_count([self.part], self.grid, model.fewest, model.most)
        self.gaits = {
            count: guess_gaits([self.part], self.grid, count)
            for count in range(1, min(self.states + 1, model.most) + 1)
        }

    def windows(self, count: int, fineness: Fineness) -> Windows:
        part, gaits = self.part, self.gaits[count]
        loss = fineness.loss(int(part.joined.sum()), count)
        density = gaits.densities(part, self.grid).clip(1e-12)
        windows = plan_windows(
            part, self.grid, gaits, fineness, loss=loss, largest=self.largest, density=density
        )
        if fineness.thrifty and self.turns > 1:
            windows.margin[costly_intervals([part], self.grid)[0]] = 0.0
        return windows

    def areas(self, windows: Windows) -> Floats:
        """Of each window, in cells."""
        width = windows.margin + windows.coarsest / 2
        area = np.pi * width * np.hypot(width, self.part.steps(self.grid) / 2)
        return np.minimum(area, self.grid.rows * self.grid.cols) * (windows.margin > 0)

    def cells(self, windows: Windows) -> float:
        """In any window."""
        boxes = window_boxes(self.part, windows.margin, self.grid)[self.part.joined]
        extent = (boxes[:, :2] + boxes[:, 2:]).max(axis=0) - boxes[:, :2].min(axis=0)
        return float(min(extent.prod(dtype=float), self.areas(windows).sum()))

    def nodes(self, windows: Windows) -> Floats:
        areas = self.areas(windows)[:, None]
        quartered = (
            2 * np.pi * (windows.grading + 0.6) ** 2 * np.log2(windows.coarsest[:, None] / windows.finest)
        )
        leaves = np.minimum(areas / windows.coarsest[:, None] ** 2 + 3 * quartered, areas / windows.finest**2)
        return self.turns * leaves.sum(axis=1)

    def jumps(self, windows: Windows, uneven: float) -> Floats:
        """In each piece of each interval."""
        gaits = self.gaits[windows.finest.shape[1]]
        pace = (uneven * gaits.moves / windows.finest**2 + gaits.ending).max(axis=1)
        return pace * np.diff(self.part.time) / np.maximum(self.pieces, 1)

    def seconds(self, windows: Windows, terms: Floats) -> float:
        """Of one evaluation, if each piece's series has so many `terms`."""
        of_pieces = self.nodes(windows) * (terms * _TERM_SECONDS + _NODE_SECONDS) + _PIECE_SECONDS
        filled = 2 * self.pieces @ self.areas(windows) if self.groups.changing else self.cells(windows)
        tables = min(windows.finest.shape[1], 2) * self.turns * (1 + len(self.terms) / 10)
        return float(self.pieces @ of_pieces + filled * tables * _CELL_SECONDS)

    def evaluation_seconds(self, windows: Windows, uneven: float) -> float:
        return self.seconds(
            windows, np.sqrt(2 * self.jumps(windows, uneven) * np.log(10 / windows.tolerance)) + 3
        )

    def fit_seconds(self, fineness: Fineness) -> float:
        own = 1 + sum(term.driver in self.model.drivers for term in self.terms)
        uneven, seconds = _UNEVEN if self.groups.lasting or self.groups.transient else 1.0, 0.0
        for count in self.gaits:
            size = own + (count > 1) * (3 * (count - 1) + 2 * (len(self.terms) + 1 - own))
            effort = expect_effort(own, size, rough=fineness.thrifty, persists=self.turns > 1)
            evaluations = sum(effort) if count == self.states else effort.search
            seconds += evaluations * self.evaluation_seconds(self.windows(count, fineness), uneven)
        return seconds

    def bytes(self, windows: Windows) -> float:
        cells, areas, tables = 1.5 * self.cells(windows), self.areas(windows), min(self.states, 2)
        features = sum(term.driver in self.groups.lasting and not term.varies for term in self.terms)
        transient = sum(term.driver in self.groups.transient and not term.varies for term in self.terms)
        of_a_cell = 2 * (50 + 16 * self.turns * features) + tables * (140 + 85 * self.turns)
        laid_out = _BYTES_TO_LAY_OUT * 3 * areas.sum() / windows.coarsest.max() ** 2
        if transient:
            laid_out += (_BYTES_TO_LAY_OUT + 16 * transient) * 3 * self.pieces @ areas
        return float(
            cells * of_a_cell + laid_out + 8 * np.minimum(ROOM, 100 * self.pieces @ self.nodes(windows))
        )

    def follows(self, windows: Windows) -> bool:
        return bool((windows.margin < widest_margin(self.part, self.grid, windows.coarsest)).all())


def estimate_cost(model: StateModel, surroundings: Surroundings, *, quick_seconds: float) -> Cost:
    """A fit that should take over `quick_seconds` in full is approximated."""
    return _cost(model, on_rasters(surroundings), quick_seconds)


def _cost(model: StateModel, surroundings: Surroundings, quick_seconds: float) -> Cost:
    assert surroundings.track is not None
    sight = _Foresight(model, surroundings)
    full, seconds = sight.windows(sight.states, FULL), sight.fit_seconds(FULL)
    rough, jumps = seconds > quick_seconds, sight.jumps(full, 2.0)
    working = sight.windows(sight.states, ROUGH) if rough else full
    widest = sight.windows(sight.states, FINE) if rough else full
    patches = patch_sizes(surroundings.track, surroundings.grid).sum()
    return Cost(
        states=sight.states,
        rough=rough,
        evaluation_seconds=sight.evaluation_seconds(working, 1.0),
        fit_seconds=sight.fit_seconds(ROUGH) if rough else seconds,
        path_seconds=sight.seconds(full, jumps + 5 * np.sqrt(jumps) + 5),
        bytes=sight.bytes(widest),
        followed=sight.follows(widest) and bool(patches <= MOST_PATCH_CELLS),
    )


def coarser_cells(
    model: StateModel, surroundings: Surroundings, seconds: float, *, quick_seconds: float, paths: int = 0
) -> float | None:
    """The least round cell size, in metres, on which the fit and some `paths` should take at most `seconds`."""
    surroundings = on_rasters(surroundings)
    start = 10 ** np.floor(np.log10(surroundings.grid.resolution))
    for size in np.outer(start * 10.0 ** np.arange(5), [1, 1.5, 2, 3, 5, 7]).ravel():
        if size > surroundings.grid.resolution:
            coarser = replace(surroundings, grid=replace(surroundings.grid, resolution=float(size)))
            cost = _cost(model, coarser, quick_seconds)
            if cost.within_memory and cost.fit_seconds + paths * cost.path_seconds <= seconds:
                return float(size)
    return None

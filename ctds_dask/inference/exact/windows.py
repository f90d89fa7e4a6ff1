"""How far round each two fixes the filter follows the animal, and on what blocks of cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.grid import Grid
from ctds_dask.inference.exact.gaits import Gaits
from ctds_dask.inference.exact.kernels.lattice import Windows
from ctds_dask.inference.exact.parts import TrackPart

# In one window: of its largest blocks, and of cells.
_MOST_BLOCKS, _MOST_CELLS = 60_000, 1e6
_LEAST_MARGIN, _LARGE_BLOCK = 0.5, 4
# Wide windows are costly with fast states, and in any fit that must be approximated. So those may lose more.
_EDGE, _LOOSE_EDGE = 0.006, 0.05
# A rough block is so large that a bout makes this many moves between blocks. It is quartered within so many of its
# sides of a fix. However unlikely a step, its window has about so many of its largest rough blocks at most.
_ROUGH_MOVES, _ROUGH_GRADING, _MOST_ROUGH_BLOCKS = 3.0, 0.75, 200
# A window can grow by this factor before its part must be laid out again.
_ROOM = 1.4


@dataclass(frozen=True)
class Fineness:
    """How closely the likelihood is computed: whether on `blocks` of cells, and with what `tolerance` in its series.

    If `thrifty`, the few intervals that blocks cannot make cheap are taken for gaps.
    """

    blocks: bool
    tolerance: float
    thrifty: bool = False

    def loss(self, intervals: int, states: int) -> float:
        """What windows are planned to lose of each interval's likelihood."""
        return ROUGH_LOSS if self.thrifty else allowed_loss(intervals, loosely=self.blocks or states > 1)


ROUGH = Fineness(blocks=True, tolerance=1e-4, thrifty=True)
FINE = replace(ROUGH, thrifty=False)
FULL = Fineness(blocks=False, tolerance=1e-6)
ROUGH_LOSS = 0.02


def allowed_loss(intervals: int, *, loosely: bool) -> float:
    """Of one interval's likelihood, at its window's edge. With this the bias stays the same small share of an SE."""
    return (_LOOSE_EDGE if loosely else _EDGE) / np.sqrt(intervals)


@dataclass(frozen=True)
class Reach:
    """What is laid out: tiles of a `side`, as far as each interval's `margin`."""

    margin: Floats
    side: int

    def holding(self, windows: Windows) -> "Reach":
        """Itself, or a larger one if that is needed."""
        side = max(self.side, int(windows.coarsest.max()))
        if side == self.side and (windows.margin <= self.margin).all():
            return self
        return Reach(np.maximum(self.margin, _ROOM * windows.margin), side)


@dataclass(frozen=True)
class Stretch:
    """A part of a track, with its windows and what is laid out for them."""

    part: TrackPart
    windows: Windows
    reach: Reach

    @classmethod
    def of(cls, part: TrackPart, windows: Windows) -> "Stretch":
        return cls(part, windows, Reach(np.zeros(len(part.joined)), 1).holding(windows))

    def within(self, windows: Windows) -> "Stretch":
        return Stretch(self.part, windows, self.reach.holding(windows))


def window_boxes(part: TrackPart, margin: Floats, grid: Grid, side: int = 1) -> Ints:
    """(intervals, 4) the top, left, height and width, in tiles of a `side`, of each window's part of the grid."""
    point = part.points(grid)
    middle, half = (point[1:] + point[:-1]) / 2, np.hypot(margin[:, None], np.diff(point, axis=0) / 2)
    last = [grid.rows - 1, grid.cols - 1]
    low, high = ((middle + way * half).clip(0, last).astype(np.int64) // side for way in (-1, 1))
    return np.hstack([low, (high + 1 - low) * part.joined[:, None]])


def widest_margin(part: TrackPart, grid: Grid, coarsest: Ints) -> Floats:
    """That of the largest window that is allowed."""
    half_step, product = part.steps(grid) / 2, np.minimum(_MOST_BLOCKS * coarsest**2.0, _MOST_CELLS) / np.pi
    return np.sqrt(np.hypot(half_step**2 / 2, product) - half_step**2 / 2)


def _power_of_two(size: Floats, largest: int) -> Ints:
    return 2 ** np.log2(size.clip(1, largest)).round().astype(np.int64)


def _margins(step: Floats, variance: Floats, density: Floats, loss: float | Floats) -> Floats:
    """Beyond which the paths of a diffusion with this `variance`, or less, add under `loss` times the `density`.

    Paths that touch an ellipse whose long axis is L have the density of a step of L. Without a `density`, the
    diffusion's own is taken.
    """
    of_bridge = 2 * variance * np.log(1 / loss)
    least = np.maximum(loss * density, 1e-300)
    depth = -np.log(2 * np.pi * variance * least)
    squared_axis = np.where(depth > 1, 2 * variance * depth, 1 / (math.pi * math.e * least))
    # A long step may be likely because of a drift, and then strays no less.
    beyond = np.maximum(squared_axis - step**2, of_bridge * np.minimum(step**2 / variance / 2, 1))
    return np.sqrt(np.where(density > 0, beyond, of_bridge)) / 2


def plan_windows(
    part: TrackPart,
    grid: Grid,
    gaits: Gaits,
    fineness: Fineness,
    *,
    loss: float | Floats,
    largest: int,
    density: Floats | None = None,
) -> Windows:
    """Windows that should each lose under `loss` of their likelihood, with blocks no wider than `largest`."""
    hours, step, blur = np.diff(part.time)[:, None], part.steps(grid), part.blur(grid)
    density = np.zeros(len(step)) if density is None else density
    in_a_bout = gaits.moves * hours / (1 + gaits.ending * hours)
    usual_hours = hours * np.minimum(gaits.share + 2 / (1 + gaits.ending * hours), 1)
    moves = np.maximum((gaits.moves * usual_hours).sum(axis=1), step**2 / 2)
    moves = np.minimum(moves, (gaits.moves * hours).max(axis=1))
    variance = moves / 2 + 2 * (blur[:-1] ** 2 + blur[1:] ** 2) + 1e-3
    margin, rough_margin = (
        _LEAST_MARGIN + _margins(step, variance, density, own) for own in (loss, ROUGH_LOSS)
    )

    least_blur = np.minimum(blur[:-1], blur[1:])[:, None]
    near = np.sqrt((in_a_bout + 2 * least_blur**2) / _ROUGH_MOVES)
    near = np.minimum.accumulate(near[:, ::-1], axis=1)[:, ::-1]
    # Few moves between large blocks would make a very long step too likely.
    surprise = np.maximum(step**2 / (2 * moves + 1), 1)
    far = np.sqrt(np.maximum(in_a_bout.max(axis=1), moves / 4) / surprise / _ROUGH_MOVES)
    far = np.minimum(far, np.maximum(rough_margin / 2, near[:, -1]))
    far = np.maximum(
        far, np.sqrt(np.pi * rough_margin * np.hypot(rough_margin, step / 2) / _MOST_ROUGH_BLOCKS)
    )
    largest = largest if fineness.blocks else 1
    coarsest = _power_of_two(far * part.joined, largest)
    finest = np.minimum(_power_of_two(near, largest), coarsest[:, None])
    return Windows(
        margin=np.minimum(margin, widest_margin(part, grid, coarsest)) * part.joined,
        coarsest=coarsest,
        finest=np.ascontiguousarray(finest),
        grading=_ROUGH_GRADING,
        density=density,
        ceiling=np.full(len(step), np.inf),
        tolerance=fineness.tolerance,
    )


def halved(windows: Windows) -> Windows:
    """With blocks half as wide. They cover as much as before, when they reached half a block beyond the margin.

    Those far from the fixes matter least, so while they are large they stay a size behind.
    """
    finest = np.maximum(windows.finest // 2, 1)
    behind = np.where(finest[:, -1] >= _LARGE_BLOCK, np.minimum(windows.coarsest, 2 * finest[:, -1]), 1)
    coarsest = np.maximum(windows.coarsest // 2, behind)
    margin = windows.margin + (windows.margin > 0) * (windows.coarsest - coarsest) / 2
    return windows._replace(
        margin=margin, coarsest=coarsest, finest=finest, grading=2 * max(windows.grading, 1.0)
    )


def on_cells(windows: list[Windows]) -> bool:
    return all((own.coarsest == 1).all() for own in windows)


def any_wider(new: Sequence[Windows], old: Sequence[Windows]) -> bool:
    return any((after.margin > before.margin).any() for after, before in zip(new, old, strict=True))

"""Which fixes the filter uses, in parts whose likelihoods stand alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import Grid
from ctds_dask.core.intervals import within_bursts
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.habitat import blocked, habitable
from ctds_dask.errors import InputError
from ctds_dask.inference.exact.emission import at_centres, boxed_cells, cell_chances, patch_boxes

MOST_PATCH_CELLS = 20_000_000
# Each part works out the rates of all the cells that it reaches, so there are few.
_PART_FIXES, _MOST_PARTS = 400, 4
# A fix with less of its error than this on open cells is on a barrier or off the rasters.
LEAST_OPEN = 1e-4
# A costly interval is this many times the usual one, and no more than this share of them are.
_LONG, _MOST_COSTLY = 2.5, 0.03


@dataclass(frozen=True, kw_only=True)
class TrackPart:
    """Some of a track's fixes, whose likelihood stands alone.

    Attributes:
        joined: (n − 1,) whether each interval is used.
        pace: roughly the animal's moves per hour.
        centred: whether the animal is taken to be at its cell's centre, rather than anywhere in it.
    """

    time: Floats
    xy: Floats
    error: Floats
    joined: Bools
    pace: float
    centred: bool = False

    def points(self, grid: Grid) -> Floats:
        """(n, 2) each fix's row and column, with their fractions."""
        x, y = self.xy.T
        return np.column_stack([grid.north - y, x - grid.west]) / grid.resolution

    def steps(self, grid: Grid) -> Floats:
        """(n − 1,) from each fix to the next, in cells."""
        return np.hypot(*np.diff(self.xy, axis=0).T) / grid.resolution

    def blur(self, grid: Grid) -> Floats:
        """(n,) the SD of each fix's error along its longest axis, in cells."""
        return np.sqrt(np.linalg.eigvalsh(self.error)[:, 1]) / grid.resolution


def costly_intervals(parts: Sequence[TrackPart], grid: Grid) -> list[Bools]:
    """The few that last far longer than most, and in which the animal travelled. They cost much, and tell little."""
    intervals = np.concatenate([np.diff(part.time)[part.joined] for part in parts])
    usual = np.median(intervals[~within_bursts(intervals)])
    sizes = []
    for part in parts:
        hours, blur = np.diff(part.time), part.blur(grid)
        travel = part.steps(grid) - 2 * (blur[:-1] + blur[1:])
        sizes.append(hours * travel * (part.joined & (hours > _LONG * usual) & (travel > 1)))
    least = np.quantile(np.concatenate(sizes), 1 - _MOST_COSTLY)
    return [size > least for size in sizes]


def moves_per_hour(track: Track, grid: Grid) -> float:
    """A plain random walk's rate of moving that matches the fixes: its mean squared distance, in cells."""
    squares = (np.diff(track.xy, axis=0) ** 2).sum(axis=1)
    noise = np.einsum("nii->n", track.error)
    # Precise fixes count most, or a few poor ones could hide all the movement.
    weight = track.joined / (noise[:-1] + noise[1:] + squares[track.joined].mean() + grid.resolution**2) ** 2
    excess = max(weight @ (squares - noise[:-1] - noise[1:]), 0.1 * weight @ squares)
    return max(float(excess / (weight @ np.diff(track.time))) / grid.resolution**2, 1 / track.tracked_hours)


def whole_track(track: Track, grid: Grid) -> TrackPart:
    pace = moves_per_hour(track, grid)
    return TrackPart(time=track.time, xy=track.xy, error=track.error, joined=track.joined, pace=pace)


def patch_sizes(track: Track, grid: Grid) -> Ints:
    return patch_boxes(track.xy, track.error, grid)[:, 2:].prod(axis=1)


def off_rasters(surroundings: Surroundings, track: Track) -> Bools:
    """Which fixes are off the rasters."""
    cell = surroundings.grid.cell_of(*track.xy.T)
    return ~habitable(*cell, track.time, surroundings) & ~blocked(*cell, surroundings)


def keep_fixes(track: Track, wanted: Bools, away: Bools) -> Track:
    """A segment ends where the animal was `away`, and where the fixes left out make an interval too long."""
    kept, longest = np.flatnonzero(wanted & ~away), np.diff(track.time)[track.joined].max(initial=0.0)
    segment = (np.append(False, ~track.joined) | away).cumsum()[kept]
    segment[1:] += (np.diff(track.time[kept]) > max(longest, 4 * track.usual_interval)).cumsum()
    bounds = np.flatnonzero(np.diff(segment, prepend=-1, append=-1))
    return Track(
        time=track.time[kept], xy=track.xy[kept], bounds=bounds, error=track.error[kept], animal=track.animal
    )


def on_rasters(surroundings: Surroundings) -> Surroundings:
    """With nearly the fixes that `split_track` keeps, found cheaply; or with all, if it would keep none."""
    assert surroundings.track is not None
    track = keep_fixes(
        surroundings.track,
        ~blocked(*surroundings.grid.cell_of(*surroundings.track.xy.T), surroundings),
        off_rasters(surroundings, surroundings.track),
    )
    return replace(surroundings, track=track) if len(track.time) > 1 and track.tracked_hours else surroundings


def _cuts(track: Track, anywhere: bool) -> list[tuple[int, int]]:
    """Each part's first fix, and the one after its last. Parts that are cut within a segment share a fix."""
    fixes = len(track.time)
    count = min(max(fixes // _PART_FIXES, 1), _MOST_PARTS)
    parts, start = [], 0
    for aim in np.arange(1, count) * fixes // count:
        gap = int(track.bounds[np.abs(track.bounds - aim).argmin()])
        if gap > start + 1 and abs(gap - aim) < fixes / count / (10 if anywhere else 2):
            parts.append((start, gap))
            start = gap
        elif anywhere:
            parts.append((start, int(aim) + 1))
            start = int(aim)
    return [*parts, (start, fixes)]


def _usable_track(surroundings: Surroundings) -> tuple[Track, bool]:
    """The animal's usable fixes, and whether they gather round cells' centres.

    A fix on a barrier is skipped. One off the rasters also ends its segment, for the animal was elsewhere.
    """
    track, grid = surroundings.track, surroundings.grid
    assert track is not None
    boxes = patch_boxes(track.xy, track.error, grid)
    fix, row, col = boxed_cells(boxes)
    chance = cell_chances(track.xy, track.error, boxes, grid) * habitable(
        row, col, track.time[fix], surroundings
    )
    usable = keep_fixes(track, np.bincount(fix, chance) > LEAST_OPEN, off_rasters(surroundings, track))
    if len(usable.time) < 2 or not usable.tracked_hours:
        raise InputError("no two fixes in a row are on the rasters and clear of barriers.")
    return usable, at_centres(track.xy, track.error, boxes, grid)


def split_track(surroundings: Surroundings, anywhere: bool = False) -> list[TrackPart]:
    """The usable fixes in parts. These end at gaps; or, if `anywhere`, also where the filter then starts afresh."""
    usable, centred = _usable_track(surroundings)
    whole = whole_track(usable, surroundings.grid)
    return [
        TrackPart(
            time=whole.time[start:stop],
            xy=whole.xy[start:stop],
            error=whole.error[start:stop],
            joined=whole.joined[start : stop - 1],
            pace=whole.pace,
            centred=centred,
        )
        for start, stop in _cuts(usable, anywhere)
    ]

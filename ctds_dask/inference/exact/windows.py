"""Which fixes the filter uses, and the window of cells that it follows between each two."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.habitat import blocked, habitable
from ctds_dask.errors import InputError
from ctds_dask.inference.exact.emission import at_centres, boxed_cells, cell_chances, patch_boxes

MOST_CELLS = 60_000
MOST_PATCH_CELLS = 20_000_000
_PART_FIXES = 400
# A fix with less of its error than this on open cells is on a barrier or off the rasters.
_LEAST_OPEN = 1e-4


@dataclass(frozen=True, kw_only=True)
class TrackPart:
    """Some whole segments of a track, whose likelihood stands alone.

    Attributes:
        joined: (n − 1,) whether each interval is used.
        margin: (n − 1,) how many cells its window reaches beyond its two fixes.
        pace: roughly the animal's moves per hour.
        centred: whether the animal is taken to be at its cell's centre, rather than anywhere in it.
    """

    time: Floats
    xy: Floats
    error: Floats
    joined: Bools
    margin: Ints
    pace: float
    centred: bool = False

    def windows(self, grid: Grid) -> Ints:
        """(n − 1, 4) boxes, each a cell wider than both fixes' patches at least. An unused one is empty."""
        cell, patch = np.column_stack(grid.cell_of(*self.xy.T)), patch_boxes(self.xy, self.error, grid)
        low, high = patch[:, :2] - 1, patch[:, :2] + patch[:, 2:] + 1
        margin = self.margin[:, None]
        low = np.min([low[:-1], low[1:], cell[:-1] - margin, cell[1:] - margin], axis=0)
        high = np.max([high[:-1], high[1:], cell[:-1] + margin + 1, cell[1:] + margin + 1], axis=0)
        return np.hstack([low, (high - low) * self.joined[:, None]])

    def sizes(self, grid: Grid) -> Ints:
        return self.windows(grid)[:, 2:].prod(axis=1)

    def widened(self, factor: Floats, grid: Grid) -> "TrackPart":
        """With each margin times `factor`, unless that makes its window too large."""
        wider = replace(self, margin=np.ceil(self.margin * factor).astype(np.int64))
        return replace(self, margin=np.where(wider.sizes(grid) <= MOST_CELLS, wider.margin, self.margin))


def moves_per_hour(track: Track, grid: Grid) -> float:
    """A plain random walk's rate of moving that matches the fixes: its mean squared distance, in cells."""
    squares = (np.diff(track.xy, axis=0) ** 2).sum(axis=1)
    noise = np.einsum("nii->n", track.error)
    # Precise fixes count most, or a few poor ones could hide all the movement.
    weight = track.joined / (noise[:-1] + noise[1:] + squares[track.joined].mean() + grid.resolution**2) ** 2
    excess = max(weight @ (squares - noise[:-1] - noise[1:]), 0.1 * weight @ squares)
    return max(float(excess / (weight @ np.diff(track.time))) / grid.resolution**2, 1 / track.tracked_hours)


def whole_track(track: Track, grid: Grid) -> TrackPart:
    """Every fix, with margins that should do: a bridge strays m cells with chance exp(−2m² / variance)."""
    pace, noise = moves_per_hour(track, grid), np.einsum("nii->n", track.error) / 2 / grid.resolution**2
    squares = (np.diff(track.xy, axis=0) ** 2).sum(axis=1) / grid.resolution**2
    variance = pace * np.diff(track.time) / 2 + 2 * (noise[:-1] + noise[1:])
    margin = np.ceil(np.sqrt(4 * variance + np.minimum(squares / 8, 4 * variance)) + 0.5).astype(np.int64)
    return TrackPart(
        time=track.time, xy=track.xy, error=track.error, joined=track.joined, margin=margin, pace=pace
    )


def patch_sizes(track: Track, grid: Grid) -> Ints:
    return patch_boxes(track.xy, track.error, grid)[:, 2:].prod(axis=1)


def _off_rasters(surroundings: Surroundings, track: Track) -> Bools:
    """Which fixes are off the rasters."""
    cell = surroundings.grid.cell_of(*track.xy.T)
    return ~habitable(*cell, track.time, surroundings) & ~blocked(*cell, surroundings)


def _keep_fixes(track: Track, wanted: Bools, away: Bools) -> Track:
    """A segment ends where the animal was `away`, and where the fixes left out make an interval too long."""
    kept, longest = np.flatnonzero(wanted & ~away), np.diff(track.time)[track.joined].max(initial=0.0)
    segment = (np.append(False, ~track.joined) | away).cumsum()[kept]
    segment[1:] += (np.diff(track.time[kept]) > max(longest, 4 * track.median_interval)).cumsum()
    bounds = np.flatnonzero(np.diff(segment, prepend=-1, append=-1))
    return Track(
        time=track.time[kept], xy=track.xy[kept], bounds=bounds, error=track.error[kept], animal=track.animal
    )


def on_rasters(surroundings: Surroundings) -> Surroundings:
    """With nearly the fixes that `split_track` keeps, found cheaply; or with all, if it would keep none."""
    assert surroundings.track is not None
    track = _keep_fixes(
        surroundings.track,
        ~blocked(*surroundings.grid.cell_of(*surroundings.track.xy.T), surroundings),
        _off_rasters(surroundings, surroundings.track),
    )
    return replace(surroundings, track=track) if len(track.time) > 1 and track.tracked_hours else surroundings


def split_track(surroundings: Surroundings) -> list[TrackPart]:
    """The animal's usable fixes in parts.

    A fix on a barrier is skipped. One off the rasters also ends its segment, for the animal was elsewhere.
    """
    track, grid = surroundings.track, surroundings.grid
    assert track is not None
    boxes = patch_boxes(track.xy, track.error, grid)
    fix, row, col = boxed_cells(boxes)
    chance = cell_chances(track.xy, track.error, boxes, grid) * habitable(
        row, col, track.time[fix], surroundings
    )
    usable = _keep_fixes(track, np.bincount(fix, chance) > _LEAST_OPEN, _off_rasters(surroundings, track))
    if len(usable.time) < 2 or not usable.tracked_hours:
        raise InputError("no two fixes in a row are on the rasters and clear of barriers.")
    whole, cuts = whole_track(usable, grid), [0]
    for bound in usable.bounds[1:-1]:
        if min(bound - cuts[-1], len(usable.time) - bound) >= _PART_FIXES:
            cuts.append(int(bound))
    centred = at_centres(track.xy, track.error, boxes, grid)
    return [
        TrackPart(
            time=whole.time[start:stop],
            xy=whole.xy[start:stop],
            error=whole.error[start:stop],
            joined=whole.joined[start : stop - 1],
            margin=whole.margin[start : stop - 1],
            pace=whole.pace,
            centred=centred,
        )
        for start, stop in pairwise([*cuts, len(usable.time)])
    ]

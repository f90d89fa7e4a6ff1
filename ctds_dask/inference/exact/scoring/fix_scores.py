"""The log density of some of a track's fixes, each given those before it; or why a fix has none."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.habitat import habitable
from ctds_dask.inference.exact.emission import boxed_cells, cell_chances, centre_chances, patch_boxes
from ctds_dask.inference.exact.parts import LEAST_OPEN, TrackPart, keep_fixes, off_rasters
from ctds_dask.inference.exact.scoring.densities import FittedChain, PartDensities

STARTS = 8
"""How many times the animal's state at the fix before is drawn, for predictions."""
# So many fixes are laid out together. The filter starts so many earlier, to learn the animal's state.
_TOGETHER, _RUN_IN = 250, 20


class Standing(IntEnum):
    """Whether a fix is scored. Where several reasons hold, the last is given."""

    SCORED = 0
    UNKNOWN_DRIVER = 1
    NO_FIT = 2
    OFF_RASTERS = 3
    AFTER_GAP = 4


@dataclass(frozen=True, kw_only=True)
class FixScores:
    """For n fixes.

    Attributes:
        log_density: per square metre of the grid; −∞ where the model finds the fix impossible.
        error: as `PartDensities.compute` gives it.
        starts: (n, `STARTS`, 4) as `PartDensities.draw_starts` gives them, or −1.
    """

    standing: Ints
    log_density: Floats
    error: Floats
    starts: Ints


def slice_track(track: Track, first: int, stop: int) -> Track:
    inner = track.bounds[(track.bounds > first) & (track.bounds < stop)]
    return replace(
        track,
        time=track.time[first:stop],
        xy=track.xy[first:stop],
        error=track.error[first:stop],
        bounds=np.concatenate([[first], inner, [stop]]) - first,
    )


def standings(track: Track, surroundings: Surroundings) -> Ints:
    """What can be told of each fix without a fit."""
    away = off_rasters(surroundings, track)
    standing = np.where(away | np.roll(away, 1), Standing.OFF_RASTERS, Standing.SCORED)
    standing[:1] = Standing.AFTER_GAP
    standing[1:][~track.joined | (np.diff(track.time) == 0)] = Standing.AFTER_GAP
    return standing


def _possible(chain: FittedChain, track: Track, surroundings: Surroundings) -> Bools:
    """Which fixes could be those of an animal in some open cell."""
    boxes = patch_boxes(track.xy, track.error, surroundings.grid)
    fix, row, col = boxed_cells(boxes)
    chances = centre_chances if chain.centred else cell_chances
    chance = chances(track.xy, track.error, boxes, surroundings.grid)
    return np.bincount(fix, chance * habitable(row, col, track.time[fix], surroundings)) > LEAST_OPEN


def _score_all(
    chain: FittedChain, track: Track, surroundings: Surroundings, rng: np.random.Generator, blocks: bool
) -> FixScores:
    """The filter passes over an impossible fix, and predicts the next from the one before."""
    count = len(track.time)
    scores = FixScores(
        standing=standings(track, surroundings),
        log_density=np.full(count, -np.inf),
        error=np.zeros(count),
        starts=np.full((count, STARTS, 4), -1, np.int32),
    )
    possible, away = _possible(chain, track, surroundings), off_rasters(surroundings, track)
    if (scores.standing != Standing.SCORED).all():
        return scores
    kept, usable = np.flatnonzero(possible & ~away), keep_fixes(track, possible, away)
    if not (usable.joined & (np.diff(usable.time) > 0)).any():
        return scores
    part = TrackPart(
        time=usable.time,
        xy=usable.xy,
        error=usable.error,
        joined=usable.joined,
        pace=chain.pace,
        centred=chain.centred,
    )
    densities, ends = PartDensities(chain, part, surroundings, blocks=blocks), kept[1:]
    unknown = ends[part.joined & ~densities.known]
    scores.standing[unknown] = np.maximum(scores.standing[unknown], Standing.UNKNOWN_DRIVER)
    if densities.known.any():
        scores.log_density[ends], scores.error[ends] = densities.compute()
        direct = densities.known & (np.diff(kept) == 1)
        scores.starts[ends[direct]] = densities.draw_starts(STARTS, rng)[direct]
    return scores


def score_fixes(
    chain: FittedChain,
    track: Track,
    fixes: range,
    surroundings: Surroundings,
    rng: np.random.Generator,
    *,
    blocks: bool = True,
) -> FixScores:
    """Some `fixes` of the `track`. The track in `surroundings` is the one that drivers may learn from."""
    columns: dict[str, list[np.ndarray]] = {}
    for first in fixes[::_TOGETHER]:
        start, stop = max(first - _RUN_IN, 0), min(first + _TOGETHER, fixes.stop)
        found = _score_all(chain, slice_track(track, start, stop), surroundings, rng, blocks)
        for name, values in vars(found).items():
            columns.setdefault(name, []).append(values[first - start :])
    return FixScores(**{name: np.concatenate(values) for name, values in columns.items()})

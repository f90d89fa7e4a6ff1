"""What an exact fit says of an animal's behavioural states."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.exact.likelihood import Evaluation
from ctds_dask.inference.exact.parts import TrackPart


@dataclass(frozen=True, kw_only=True)
class StateSummary:
    """Expectations given the fixes, for B states.

    Attributes:
        time, xy, behaving: each fix that was used, and the chance (fixes, B) of each state at it.
        hours, moves, switches: (B,) the time in each state, its moves, and how often it ended.
        metres, spans: (B, B) the straight distance and the hours between fixes, summed by the states at the two ends.
    """

    time: Floats
    xy: Floats
    behaving: Floats
    hours: Floats
    moves: Floats
    switches: Floats
    metres: Floats
    spans: Floats


def summarise_states(parts: Sequence[TrackPart], evaluations: Sequence[Evaluation]) -> StateSummary:
    count = evaluations[0].behaving.shape[1]
    metres, spans = np.zeros((2, count, count))
    used = []
    for part, found in zip(parts, evaluations, strict=True):
        before, after = found.behaving[:-1].T * part.joined, found.behaving[1:]
        metres += (before * np.hypot(*np.diff(part.xy, axis=0).T)) @ after
        spans += (before * np.diff(part.time)) @ after
        used.append(np.append(part.joined, False) | np.append(False, part.joined))
    for (earlier, later), own in zip(pairwise(parts), used[1:], strict=True):
        is_shared = earlier.joined[-1] and earlier.time[-1] == later.time[0]
        own[0] &= not is_shared
    kept = np.concatenate(used)
    hours, moves, switches = np.sum([found.totals for found in evaluations], axis=0)
    return StateSummary(
        time=np.concatenate([part.time for part in parts])[kept],
        xy=np.vstack([part.xy for part in parts])[kept],
        behaving=np.vstack([found.behaving for found in evaluations])[kept],
        hours=hours,
        moves=moves,
        switches=switches,
        metres=metres,
        spans=spans,
    )

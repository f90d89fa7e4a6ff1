"""What an exact fit says of an animal's behavioural states."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.exact.objective import Objective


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


def summarise_states(objective: Objective, theta: Floats) -> StateSummary:
    parts, details = objective.parts, objective.details(theta, [0])
    metres, spans = np.zeros((2, objective.coordinates.count, objective.coordinates.count))
    used = []
    for part, detail in zip(parts, details, strict=True):
        before, after = detail.behaving[:-1].T * part.joined, detail.behaving[1:]
        metres += (before * np.hypot(*np.diff(part.xy, axis=0).T)) @ after
        spans += (before * np.diff(part.time)) @ after
        used.append(np.append(part.joined, False) | np.append(False, part.joined))
    kept = np.concatenate(used)
    return StateSummary(
        time=np.concatenate([part.time for part in parts])[kept],
        xy=np.vstack([part.xy for part in parts])[kept],
        behaving=np.vstack([detail.behaving for detail in details])[kept],
        hours=np.sum([detail.tallies.hours.sum(axis=1) for detail in details], axis=0),
        moves=np.sum([detail.tallies.moves for detail in details], axis=0),
        switches=np.sum([detail.tallies.switches for detail in details], axis=0),
        metres=metres,
        spans=spans,
    )

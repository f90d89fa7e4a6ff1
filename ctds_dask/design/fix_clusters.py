"""Places where an animal's fixes gather, such as potential kill sites."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, kernel
from ctds_dask.core.clock import Clock
from ctds_dask.core.track import Path


@dataclass(frozen=True)
class Clusters:
    """Clusters in order of their first fix.

    Attributes:
        xy: (n, 2) the mean of each one's fixes, in metres on the track's axes.
        fixes: (n,) how many fixes it has.
        first: (n,) its first fix, in hours since 1970 UTC.
        last: (n,) likewise its last.
    """

    xy: Floats
    fixes: Ints
    first: Floats
    last: Floats


@kernel
def _gather(time: Floats, xy: Floats, radius: float, window: float) -> Ints:
    """Each fix's group: that of the nearest centre in reach, or a new one."""
    n = len(time)
    group, active = np.empty(n, np.int64), np.empty(n, np.int64)
    x, y, size, last = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    groups = count = 0
    for i in range(n):
        best, least, kept = -1, np.inf, 0
        for g in active[:count]:
            if time[i] - last[g] <= window:
                active[kept] = g
                kept += 1
                squared = (xy[i, 0] - x[g] / size[g]) ** 2 + (xy[i, 1] - y[g] / size[g]) ** 2
                if squared < least:
                    best, least = g, squared
        count = kept
        if least > radius * radius:
            best = active[count] = groups
            groups, count = groups + 1, count + 1
        group[i], last[best] = best, time[i]
        x[best] += xy[i, 0]
        y[best] += xy[i, 1]
        size[best] += 1
    return group


def find_clusters(
    track: Path,
    zone: str = "UTC",
    *,
    radius: float = 200.0,
    window: float = 144.0,
    min_fixes: int = 2,
    night: tuple[float, float] | None = (21.0, 6.0),
) -> Clusters:
    """The clusters of a track's fixes. The defaults are those of Hanks, Hooten & Alldredge (2015).

    In order of time, each fix joins the nearest group whose centre is within `radius` metres and whose
    latest fix is at most `window` hours old, or else starts a group. A group is a cluster if it has
    `min_fixes` fixes, one of them between the two hours of `night` (inclusive) on the clock of `zone`.
    Fixes at one time count once, at their mean.
    """
    time, moment, repeats = np.unique(track.time, return_inverse=True, return_counts=True)
    xy = np.column_stack([np.bincount(moment, axis) / repeats for axis in track.xy.T])
    group = _gather(time, xy, float(radius), float(window))
    size = np.bincount(group)
    keep = size >= min_fixes
    if night is not None:
        dusk, dawn = night
        dark = (Clock(zone).local(time) - dusk) % 24 <= ((dawn - dusk) % 24 or 24)
        keep &= np.bincount(group, dark) > 0
    centres = np.column_stack([np.bincount(group, axis) / size for axis in xy.T])
    first, last = np.full(len(size), np.inf), np.full(len(size), -np.inf)
    np.minimum.at(first, group, time)
    np.maximum.at(last, group, time)
    return Clusters(centres[keep], size[keep], first[keep], last[keep])

"""One animal's fixes, and a continuous path through them."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Path:
    """Positions joined by straight lines, in segments with nothing known between them.

    Attributes:
        time: (n,) hours since 1970 UTC, never decreasing.
        xy: (n, 2) metres on the grid's axes.
        bounds: (segments + 1,) segment s is the points `bounds[s]:bounds[s + 1]`.
    """

    time: Floats
    xy: Floats
    bounds: Ints

    @property
    def joined(self) -> Bools:
        """(n - 1,) whether each point is in the same segment as the next."""
        joined = np.ones(max(len(self.time) - 1, 0), dtype=bool)
        joined[self.bounds[1:-1] - 1] = False
        return joined

    @property
    def tracked_hours(self) -> float:
        return float((self.time[self.bounds[1:] - 1] - self.time[self.bounds[:-1]]).sum())

    @property
    def median_interval(self) -> float:
        """Hours from one point to the next, within segments and leaving out repeated times."""
        interval = np.diff(self.time)
        return float(np.median(interval[self.joined & (interval > 0)]))

    def position_at(self, time: Floats) -> tuple[Floats, Floats]:
        """x and y at each time; NaN outside the segments."""
        if not len(self.time):
            return np.full(len(time), np.nan), np.full(len(time), np.nan)
        segment = np.searchsorted(self.time[self.bounds[:-1]], time, side="right") - 1
        tracked = (segment >= 0) & (time <= self.time[self.bounds[1:] - 1][segment])
        x, y = (np.where(tracked, np.interp(time, self.time, axis), np.nan) for axis in self.xy.T)
        return x, y


@dataclass(frozen=True)
class StatePath(Path):
    """A path that knows its behavioural state: 0 is rest, and the moving states count from 1.

    Attributes:
        state: (n,) from each point to the next.
        speeds: each state's factor on the model's rates, by its number.
    """

    state: Ints
    speeds: Floats

    @property
    def switches(self) -> Floats:
        return self.time[1:][self.joined & (np.diff(self.state) != 0)]

    def state_at(self, time: Floats) -> Ints:
        return self.state[np.maximum(np.searchsorted(self.time, time, side="right") - 1, 0)]


@dataclass(frozen=True)
class Track(Path):
    """An animal's fixes, split into segments at long gaps. Each segment spans a positive time.

    Fixes at one time are separate measurements of one position.

    Attributes:
        error: (n, 2, 2) each fix's error covariance, in square metres on the grid's axes.
    """

    error: Floats
    animal: str

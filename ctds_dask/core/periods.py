"""The period that each of a series of dated values stands for."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.times import to_micros

Match = Literal["previous", "nearest", "next"]
"""Which dated value a time takes."""

# Months differ in length by a tenth; one missing value doubles an interval.
_GAP = 1.5
_SHARE_AFTER = {"previous": 1.0, "nearest": 0.5, "next": 0.0}


@dataclass(frozen=True)
class Periods:
    """Sorted periods that do not overlap, in hours since 1970. Each includes its start and not its end."""

    start: Floats
    end: Floats

    def index(self, time: Floats) -> Ints:
        """The period that holds each time, or -1."""
        latest = np.searchsorted(self.start, time, side="right") - 1
        return np.where(time < self.end[latest], latest, -1)

    def changes(self, start: float, end: float) -> Floats:
        """The edges of periods strictly between two times."""
        some = slice(np.searchsorted(self.end, start), np.searchsorted(self.start, end))
        edges = np.union1d(self.start[some], self.end[some])
        return edges[(edges > start) & (edges < end)]

    def hours_within(self, start: Floats, end: Floats) -> float:
        """How much of the spans from each `start` to its `end` the periods cover."""
        lengths = self.end - self.start
        before = np.cumsum(lengths) - lengths
        times = np.array([start, end])
        latest = np.maximum(np.searchsorted(self.start, times, side="right") - 1, 0)
        covered = before[latest] + np.clip(times - self.start[latest], 0, lengths[latest])
        return float((covered[1] - covered[0]).sum())

    def describe(self) -> str:
        return f"{describe_time(self.start[0])} to {describe_time(self.end[-1])} UTC"


def describe_time(hours: float) -> str:
    return str(to_micros(np.array([hours])).view("M8[us]").astype("M8[m]")[0]).replace("T", " ")


def periods_of(time: Floats, match: Match, span: float | None = None) -> Periods:
    """The periods of values dated at the rising `time`, of which there are two or more unless `span` is given.

    A value holds until its neighbour takes over, but for at most `span` hours. Without a `span`, it holds for
    the median interval at the series' ends and beside a gap, which is an interval over 1.5 times as long.
    """
    steps, after = np.diff(time), _SHARE_AFTER[match]
    usual = span or float(np.quantile(steps, 0.5, method="lower"))
    joined = steps <= (span or _GAP * usual) + 1e-7
    start, end = time - (1 - after) * usual, time + after * usual
    meeting = (1 - after) * time[:-1] + after * time[1:]
    end[:-1][joined] = start[1:][joined] = meeting[joined]
    return Periods(start, end)

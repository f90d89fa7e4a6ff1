"""The public tracks as herds. A long track is cut into stretches, which stand for animals that share a place."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track

DATA = Path(os.environ.get("CTDS_DATA") or Path(__file__).parents[3] / "shared" / "data")
ERROR_SD, _MARGIN_CELLS = 10.0, 40


@dataclass(frozen=True)
class Fixes:
    """Hours since 1970, and metres."""

    time: Floats
    xy: Floats

    def between(self, start: float, end: float) -> "Fixes":
        kept = (self.time >= start) & (self.time <= end)
        return Fixes(self.time[kept], self.xy[kept])

    def at(self, time: Floats) -> "Fixes":
        """On the straight lines between the fixes."""
        return Fixes(time, np.column_stack([np.interp(time, self.time, axis) for axis in self.xy.T]))

    def every(self, hours: float) -> "Fixes":
        return self.at(np.arange(self.time[0], self.time[-1], hours))

    def as_track(self, animal: str) -> Track:
        """Split at gaps as a study would be."""
        steps = np.diff(self.time)
        segment = np.append(0, (steps > max(8 * np.median(steps), 12)).cumsum())
        kept = np.bincount(segment)[segment] > 1
        bounds = np.flatnonzero(np.diff(segment[kept], prepend=-1, append=-1))
        error = np.tile(ERROR_SD**2 * np.eye(2), (kept.sum(), 1, 1))
        return Track(self.time[kept], np.ascontiguousarray(self.xy[kept]), bounds, error, animal)


Herd = dict[str, Fixes]


def _hours(times: pd.Series) -> Floats:
    return (
        (pd.to_datetime(times, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds() / 3600
    ).to_numpy()


def _by_animal(table: pd.DataFrame) -> Herd:
    """From the columns animal, time, x and y."""
    table = table.set_axis(["animal", "time", "x", "y"], axis=1).sort_values("time")
    return {
        str(name): Fixes(_hours(own["time"]), own[["x", "y"]].to_numpy())
        for name, own in table.groupby("animal")
    }


@cache
def _read(file: str) -> Herd:
    return _by_animal(pd.read_csv(DATA / file))


@cache
def whole_fishers() -> Herd:
    """Each one's first 21 days, with a fix every 2 to 15 minutes."""
    names = ["individual-local-identifier", "timestamp", "location-long", "location-lat"]
    table = pd.read_csv(DATA / "fishers/fishers.csv.gz", usecols=names)[names].dropna()
    to_metres = pyproj.Transformer.from_crs(4326, 32618, always_xy=True)
    table[names[2]], table[names[3]] = to_metres.transform(table[names[2]], table[names[3]])
    return {name: own.between(0, own.time[0] + 21 * 24) for name, own in _by_animal(table).items()}


def _stretches(name: str, fixes: Fixes, first: float, days: float, count: int) -> Herd:
    starts = first + 24 * days * np.arange(count)
    return {f"{name} {k + 1}": fixes.between(start, start + 24 * days) for k, start in enumerate(starts)}


def _lion_window() -> float:
    return float(_hours(pd.Series(["2011-03-27 02:00"]))[0])


def lion(rng: np.random.Generator) -> Herd:
    """AM80 in the paper's window."""
    return _stretches("AM80", _read("lions/fixes.csv")["AM80"], _lion_window(), 21, 1)


def lions(rng: np.random.Generator) -> Herd:
    """AM80 and his mother, in that window and the next."""
    pair = _read("lions/fixes.csv")
    return _stretches("AM80", pair["AM80"], _lion_window(), 21, 2) | _stretches(
        "AF79", pair["AF79"], _lion_window(), 21, 2
    )


def fishers(rng: np.random.Generator) -> Herd:
    return {name: own.every(2.0) for name, own in whole_fishers().items()}


def _four_in_a_row(name: str, fixes: Fixes, count: int, rng: np.random.Generator) -> Herd:
    """Stretches of `count` fixes."""
    starts = rng.integers(len(fixes.time) - 4 * count) + count * np.arange(4)
    return {
        f"{name} {k}": Fixes(fixes.time[i : i + count], fixes.xy[i : i + count])
        for k, i in enumerate(starts, 1)
    }


def deer(rng: np.random.Generator) -> Herd:
    return _four_in_a_row("deer", _read("deer/fixes.csv")["deer"], 150, rng)


def buffalo(rng: np.random.Generator) -> Herd:
    return _four_in_a_row("buffalo", _read("buffalo/buffalo_djelk_id2005.csv")["2005"], 240, rng)


HERDS = {herd.__name__: herd for herd in (lion, lions, fishers, deer, buffalo)}


def grid_round(herd: Herd, cell: float, rng: np.random.Generator) -> Grid:
    """Its lines fall anywhere."""
    xy = np.vstack([own.xy for own in herd.values()])
    west, south = xy.min(axis=0) - cell * (_MARGIN_CELLS + rng.random(2))
    cols, rows = ((xy.max(axis=0) - [west, south]) // cell + _MARGIN_CELLS).astype(int).tolist()
    return Grid("", float(west), float(south + rows * cell), cell, rows, cols)

"""The running summary of a layer's chunks, which its store keeps."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.landscape.derived.classes import Sightings
from ctds_dask.landscape.rasters.census import Census


@dataclass
class Tally:
    """What some chunks hold. `squares` is the sum of squares about `mean`."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    minimum: float = math.inf
    maximum: float = -math.inf
    classes: Counter[int] = field(default_factory=Counter)
    checksums: dict[str, int] = field(default_factory=dict)
    census: Census = field(default_factory=Census)
    sightings: Sightings = field(default_factory=Sightings)

    @classmethod
    def of(cls, values: Floats, categorical: bool) -> Self:
        values = values[~np.isnan(values)]
        if not values.size:
            return cls()
        mean = float(values.mean(dtype=np.float64))
        gaps = np.subtract(values, mean, dtype=np.float64)
        tally = cls(values.size, mean, float(np.square(gaps, out=gaps).sum()))
        tally.minimum, tally.maximum = float(values.min()), float(values.max())
        if categorical:
            codes, counts = np.unique(values, return_counts=True)
            tally.classes.update(dict(zip(map(int, codes), map(int, counts), strict=True)))
        return tally

    @classmethod
    def from_summary(cls, saved: dict[str, Any]) -> Self:
        tally = cls()
        if count := saved["valid_cells"]:
            tally = cls(count, saved["mean"], count * saved["sd"] ** 2, saved["minimum"], saved["maximum"])
        tally.classes, tally.census = Counter(dict(saved["class_cells"])), Census.from_json(saved["census"])
        if "sightings" in saved:
            tally.sightings = Sightings.from_json(saved["sightings"])
        return tally

    def add(self, other: "Tally") -> None:
        if other.count:
            share, gap = other.count / (self.count + other.count), other.mean - self.mean
            self.squares += other.squares + gap**2 * self.count * share
            self.mean += gap * share
            self.count += other.count
        self.minimum, self.maximum = min(self.minimum, other.minimum), max(self.maximum, other.maximum)
        self.classes.update(other.classes)
        self.checksums.update(other.checksums)
        self.census.add(other.census)
        self.sightings.add(other.sightings)

    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"valid_cells": self.count, "class_cells": sorted(self.classes.items())}
        summary["census"] = self.census.to_json()
        if self.sightings != Sightings():
            summary["sightings"] = self.sightings.to_json()
        if self.count:
            sd = math.sqrt(self.squares / self.count)
            summary |= {"minimum": self.minimum, "maximum": self.maximum, "mean": self.mean, "sd": sd}
        return summary

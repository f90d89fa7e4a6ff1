"""A derived raster, open: it has its source's pixels, and computes those that are read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.landscape.derived.classes import Membership, Sightings
from ctds_dask.landscape.derived.discs import disc_mean
from ctds_dask.landscape.derived.distances import Distances
from ctds_dask.landscape.derived.ground import Ground
from ctds_dask.landscape.derived.terrain import terrain
from ctds_dask.landscape.rasters.cf_variable import Window
from ctds_dask.landscape.rasters.limits import Limits
from ctds_dask.landscape.rasters.reading import Reading
from ctds_dask.landscape.rasters.source import Raster
from ctds_dask.study.derived import OF_CLASSES, OF_TERRAIN, DerivedRaster

# Raise this whenever the same source and settings would give other values.
ALGORITHM_VERSION = 1
TILE = 512

Compute = Callable[[range, range], Floats]


class _Computed(Raster):
    """Amounts on the pixels of `like`. With a `side`, they are computed in tiles no larger than that."""

    def __init__(self, like: Raster, compute: Compute, side: int | None = None) -> None:
        super().__init__(
            like.pixels, Reading(like.source.model_copy(update={"categorical": False}), Limits())
        )
        self._compute, self._side = compute, side

    def _read_within(self, window: Window) -> Floats:
        (top, bottom), (left, right) = window
        values = np.empty((bottom - top, right - left), dtype=np.float32)
        for (r0, r1), (c0, c1) in product(self._spans(top, bottom), self._spans(left, right)):
            values[r0 - top : r1 - top, c0 - left : c1 - left] = self._compute(range(r0, r1), range(c0, c1))
        values[np.isinf(values)] = np.nan
        return values

    def _spans(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        side = self._side or stop
        return pairwise([start, *range((start // side + 1) * side, stop, side), stop])


@dataclass(frozen=True)
class Recipe:
    """How one slice of a file becomes a derived raster.

    Attributes:
        steps: By name, from the file onward.
        codes: Those of each class that the first step names. No later step can name one.
    """

    steps: dict[str, DerivedRaster]
    codes: dict[str, list[int]]

    @property
    def all_codes(self) -> list[int]:
        return sorted({code for codes in self.codes.values() for code in codes})

    def identity(self) -> list[Any]:
        """All that the values depend on besides the file and the grid. Names play no part."""
        steps = [
            step.model_dump(mode="json", exclude={"origin", "classes"}, exclude_defaults=True)
            | {"of_mask": step.classes is None}
            for step in self.steps.values()
        ]
        return [ALGORITHM_VERSION, steps, self.all_codes]

    def apply(self, raster: Raster, grid: Grid, sightings: Sightings) -> Raster:
        """The derived raster of an open file. What is seen of the class is added to `sightings`."""
        ground = Ground.under(raster, grid)
        for name, step in self.steps.items():
            if step.derive in OF_CLASSES:
                raster = _Computed(raster, Membership(name, step, self.all_codes, raster, sightings))
            compute: Compute
            if step.radius is not None:
                compute = partial(disc_mean, step.radius, raster, ground)
            elif step.derive in OF_TERRAIN:
                compute = partial(terrain, step.derive, raster, ground)
            else:
                compute = Distances(name, step, raster, ground, TILE)
            raster = _Computed(raster, compute, TILE)
        return raster

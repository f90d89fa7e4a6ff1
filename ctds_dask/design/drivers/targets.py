"""Drivers that point at something: a feature, another animal, or the way the animal was going."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ctds_dask.core.arrays import Floats, kernel
from ctds_dask.core.grid import MOVE_EAST, MOVE_NORTH, Grid
from ctds_dask.design.drivers.base import DirectionalDriver, Driver, Needs, Surroundings
from ctds_dask.design.drivers.shaped import Shaped
from ctds_dask.design.visits import Visits

# The cosine between each last move and each next one. The last row, of zeros, serves NO_MOVE (-1).
_MOVES = np.column_stack([MOVE_EAST, MOVE_NORTH])
_TURN = np.vstack([_MOVES @ _MOVES.T, np.zeros(4)]).astype(np.float32)
# Metres. A shorter offset is rounding error, which scaling to unit length would turn into a direction.
_ON_TARGET = 1e-6


@kernel
def pointing(east: Floats, north: Floats) -> tuple[Floats, Floats]:
    """An offset (n,) to a target, made exactly zero where the target is at the cell's centre."""
    x, y = np.empty(len(east)), np.empty(len(east))
    for i in range(len(east)):
        away = east[i] * east[i] + north[i] * north[i] >= _ON_TARGET**2
        x[i], y[i] = east[i] * away, north[i] * away
    return x, y


def toward_place(place: tuple[Floats, Floats], visits: Visits, grid: Grid) -> Floats:
    """(2, visits) metres east and north from each cell's centre to a place; NaN where that is unknown."""
    return np.subtract(place, grid.centre_of(visits.row, visits.col))


@kernel
def _keep_nearer(x: Floats, y: Floats, from_x: Floats, from_y: Floats, best: Floats, least: Floats) -> None:
    """Where (x, y) is known and its squared distance is under the `least`, make its offset the `best` (2, n)."""
    for i in range(len(least)):
        east, north = x[i] - from_x[i], y[i] - from_y[i]
        squared = east * east + north * north
        if squared < least[i]:
            best[0, i], best[1, i], least[i] = east, north, squared


def _toward_nearest(
    animals: tuple[str, ...], visits: Visits, surroundings: Surroundings
) -> tuple[Floats, Floats]:
    """The offset to the nearest other animal that is tracked at each visit's start, or zero."""
    best, least = np.zeros((2, len(visits.time))), np.full(len(visits.time), np.inf)
    centres = surroundings.grid.centre_of(visits.row, visits.col)
    for animal in sorted((set(animals) & set(surroundings.paths)) - {surroundings.animal}):
        x, y = surroundings.paths[animal].position_at(visits.began)
        _keep_nearer(x, y, *centres, best, least)
    return pointing(*best)


class DistanceToFeatures(Shaped):
    """The distance from the cell's centre to the nearest feature; zero inside a polygon."""

    kind: Literal["distance_to_features"] = "distance_to_features"
    features: str
    unit: Literal["m", "km"] = "m"

    def needs(self) -> Needs:
        return Needs(features=(self.features,))

    @property
    def best_is_lowest(self) -> bool:
        return True

    def terms(self, name: str, surroundings: Surroundings) -> list[str]:
        return self.shaped_terms(name)

    def amounts(self, visits: Visits, surroundings: Surroundings) -> Floats:
        x, y = surroundings.grid.centre_of(visits.row, visits.col)
        metres = np.hypot(*surroundings.features[self.features].offset(x, y))
        return (metres / 1000 if self.unit == "km" else metres)[:, None]

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        return self.shaped_values(self.amounts(visits, surroundings), surroundings)


class TowardFeatures(DirectionalDriver):
    """From the cell's centre toward the nearest feature; zero inside a polygon."""

    kind: Literal["toward_features"] = "toward_features"
    features: str

    def needs(self) -> Needs:
        return Needs(features=(self.features,))

    def vector(self, visits: Visits, surroundings: Surroundings) -> tuple[Floats, Floats]:
        x, y = surroundings.grid.centre_of(visits.row, visits.col)
        return pointing(*surroundings.features[self.features].offset(x, y))


class TowardAnimal(DirectionalDriver):
    """Toward another animal's imputed position at the visit's start; zero where it is not tracked."""

    kind: Literal["toward_animal"] = "toward_animal"
    _depends = ("time", "animal")
    animal: str

    def needs(self) -> Needs:
        return Needs(animals=(self.animal,))

    def vector(self, visits: Visits, surroundings: Surroundings) -> tuple[Floats, Floats]:
        return _toward_nearest((self.animal,), visits, surroundings)


class TowardNearestAnimal(DirectionalDriver):
    """Toward whichever of `animals` is nearest at the visit's start, never itself; zero if none is tracked."""

    kind: Literal["toward_nearest_animal"] = "toward_nearest_animal"
    _depends = ("time", "animal")
    animals: Annotated[tuple[str, ...], Field(min_length=1)]

    def needs(self) -> Needs:
        return Needs(animals=self.animals)

    def vector(self, visits: Visits, surroundings: Surroundings) -> tuple[Floats, Floats]:
        return _toward_nearest(self.animals, visits, surroundings)


class Persistence(Driver):
    """Along the last move: 1 straight on, 0 for a turn, −1 back. Zero at a segment's start."""

    kind: Literal["persistence"] = "persistence"
    _depends = ("previous",)

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        return _TURN.take(visits.previous, axis=0)[None]

"""Habitat selection: steering toward some values, so that they are used more in the long run."""

from typing import Literal, Self

from pydantic import model_validator

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW
from ctds_dask.design.drivers.base import Needs, Surroundings
from ctds_dask.design.drivers.rasters import Location
from ctds_dask.design.drivers.shaped import Shaped
from ctds_dask.design.drivers.targets import DistanceToFeatures
from ctds_dask.design.visits import Visits, visits_at


class Selection(Shaped):
    """Half the neighbour's value less the own cell's, of a `raster` or of the distance to `features`.

    The rates between two cells then differ by the factor exp(β (xⱼ − xᵢ)), and so does the time spent in them.
    """

    kind: Literal["selection"] = "selection"
    raster: str | None = None
    standardize: bool = False
    """Whether to centre and scale a continuous raster by its mean and SD over the grid."""
    reference: str | None = None
    """The class that the others are compared with. By default the commonest on the grid."""
    features: str | None = None
    """In place of a raster: the distance to the nearest of these."""
    unit: Literal["m", "km"] = "m"
    """Of that distance."""

    @model_validator(mode="after")
    def _read_one_thing(self) -> Self:
        if (self.raster is None) == (self.features is None):
            raise ValueError("`selection` takes either a `raster`, or `features` for the distance to them")
        if self.features is not None and (self.standardize or self.reference is not None):
            raise ValueError("`standardize` and `reference` go with a `raster`. A distance has a `unit`")
        if self.raster is not None and self.unit != "m":
            raise ValueError("`unit` goes with `features`. A raster keeps its own units")
        return self

    @property
    def habitat(self) -> Location | DistanceToFeatures:
        """The driver that reads the same in the animal's own cell."""
        if self.raster is None:
            assert self.features is not None
            return DistanceToFeatures(
                features=self.features, unit=self.unit, shape=self.shape, knots=self.knots
            )
        return Location(
            raster=self.raster,
            standardize=self.standardize,
            reference=self.reference,
            shape=self.shape,
            knots=self.knots,
        )

    def needs(self) -> Needs:
        return self.habitat.needs()

    def terms(self, name: str, surroundings: Surroundings) -> list[str]:
        return self.habitat.terms(name, surroundings)

    def amounts(self, visits: Visits, surroundings: Surroundings) -> Floats:
        return self.habitat.amounts(visits, surroundings)

    def scaling(self, surroundings: Surroundings) -> tuple[float, float]:
        return self.habitat.scaling(surroundings)

    def require_amounts(self, surroundings: Surroundings) -> None:
        self.habitat.require_amounts(surroundings)

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        habitat = self.habitat
        row, col = visits.row[:, None] + MOVE_ROW, visits.col[:, None] + MOVE_COL
        here = habitat.values(visits, surroundings)
        there = habitat.values(visits_at(visits.time.repeat(4), row.ravel(), col.ravel()), surroundings)
        return (there.reshape(len(here), len(visits.time), 4) - here) / 2

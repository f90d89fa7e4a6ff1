"""Drivers that read an amount, to which the response may be curved."""

from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np
from pydantic import SerializerFunctionWrapHandler, field_validator, model_serializer, model_validator

from ctds_dask.core.arrays import Floats
from ctds_dask.design.drivers.base import DirectionalDriver, Driver, Surroundings
from ctds_dask.design.splines import bends_on
from ctds_dask.design.visits import Visits
from ctds_dask.errors import InputError

FEWEST_KNOTS, MOST_KNOTS = 3, 30
_CLOSEST_KNOTS = 1e-4  # Of their span.


class Shaped(Driver):
    """Its first term is the straight line. A curved `shape` adds the terms that bend it."""

    shape: Literal["straight", "quadratic", "smooth"] = "straight"
    """Of the response. The smoothness of a `smooth` one is chosen from the data."""
    knots: tuple[float, ...] | None = None
    """The amounts at which a `smooth` can bend; for a `quadratic`, its low end, its centre and its high end. By
    default they are spread over what the animals had available."""

    @field_validator("knots", mode="before")
    @classmethod
    def _list_knots(cls, given: Any) -> Any:
        if isinstance(given, int | float | str):
            raise ValueError(
                f"should list the amounts at which the curve can bend, as in [0, 100, 500, 2000], not {given!r:.60}. "
                "Leave it out to have them placed for you"
            )
        return given

    @model_validator(mode="after")
    def _check_knots(self) -> Self:
        knots = self.knots
        if knots is None:
            return self
        if self.shape == "straight":
            raise ValueError("`knots` needs `shape: quadratic` or `shape: smooth`")
        if self.shape == "quadratic" and len(knots) != FEWEST_KNOTS:
            raise ValueError(
                f"a quadratic takes 3 `knots`, its low end, centre and high end, not {len(knots)}"
            )
        if not FEWEST_KNOTS <= len(knots) <= MOST_KNOTS:
            raise ValueError(f"a smooth takes from {FEWEST_KNOTS} to {MOST_KNOTS} `knots`, not {len(knots)}")
        for low, high in pairwise(knots):
            if high - low <= _CLOSEST_KNOTS * abs(knots[-1] - knots[0]):
                raise ValueError(
                    f"`knots` must rise from each to the next, and {low:g} is followed by {high:g}"
                )
        return self

    @model_serializer(mode="wrap")
    def _without_defaults(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Stored calibrations are matched to a study by a digest of its dump, which unused keys must not change."""
        unused = () if self.curved else ("shape", "knots")
        return {key: value for key, value in dump(self).items() if key not in unused}

    @property
    def curved(self) -> bool:
        return self.shape != "straight"

    @property
    def best_is_lowest(self) -> bool:
        """Whether the animal is found most where the response is lowest, as when that is a rate of leaving."""
        return False

    def amounts(self, visits: Visits, surroundings: Surroundings) -> Floats:
        """(visits, 1 or 4) what the response is a function of, in the units of the `knots`."""
        raise NotImplementedError

    def scaling(self, surroundings: Surroundings) -> tuple[float, float]:
        """The amount at which the straight term is zero, and the amount that makes one unit of it."""
        return 0.0, 1.0

    def require_amounts(self, surroundings: Surroundings) -> None:
        """Raise `InputError` if what it reads are classes or directions."""

    def _placed_knots(self) -> tuple[float, ...]:
        if self.knots is None:
            raise InputError("outside a study there are no fixes to place the `knots` by. Give them.")
        return self.knots

    def shaped_terms(self, name: str) -> list[str]:
        if self.shape == "smooth":
            return [name, *(f"{name}:b{k}" for k in range(1, len(self._placed_knots()) - 1))]
        return [name, f"{name}:squared"] if self.curved else [name]

    def shaped_values(self, amounts: Floats, surroundings: Surroundings) -> Floats:
        """(terms, …) the columns for some `amounts`."""
        zero, unit = self.scaling(surroundings)
        straight = amounts if (zero, unit) == (0, 1) else (amounts.astype(float) - zero) / unit
        if not self.curved:
            return straight[None]
        knots = self._placed_knots()
        if self.shape == "quadratic":
            return np.array([straight, ((amounts.astype(float) - knots[1]) / unit) ** 2])
        return np.concatenate([straight[None], bends_on(knots)(amounts)])


class AlongMove(Shaped, DirectionalDriver):
    """A directional driver whose amount is the part of its vector along the move."""

    def amounts(self, visits: Visits, surroundings: Surroundings) -> Floats:
        return DirectionalDriver.values(self, visits, surroundings)[0]

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        return self.shaped_values(self.amounts(visits, surroundings), surroundings)


def is_curved(driver: Driver) -> bool:
    return isinstance(driver, Shaped) and driver.curved


def count_bends(driver: Driver) -> int:
    """How many of its terms, the last ones, only bend the first."""
    if not isinstance(driver, Shaped):
        return 0
    return len(driver.shaped_terms("")) - 1


def plainly(driver: Driver) -> Driver:
    """Straight, and the same at all times."""
    straight = {"shape": "straight", "knots": None} if isinstance(driver, Shaped) else {}
    return driver.model_copy(update={"varying": None} | straight)

"""Products of drivers: one effect that grows or shrinks with another driver."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, SerializeAsAny, field_validator

from ctds_dask.core.arrays import Floats
from ctds_dask.core.track import Track
from ctds_dask.design.drivers.base import MAX_TERMS, Driver, Needs, Surroundings
from ctds_dask.design.drivers.given import UserDriver, as_driver
from ctds_dask.design.drivers.shaped import is_curved, plainly
from ctds_dask.design.visits import Visits
from ctds_dask.errors import InputError, suggest

MAX_FACTORS = 16
"""In one product, with those of the products within it. Each level of nesting could double them."""
_TOO_MANY_FACTORS = (
    f"has over {MAX_FACTORS} factors, the limit, counting those of the products within it. Use fewer"
)


class Product(Driver):
    """The factors' values multiplied, neighbour by neighbour: a term for each combination of their terms."""

    kind: Literal["product"] = "product"
    of: Annotated[tuple[SerializeAsAny[Driver] | str, ...], Field(min_length=2)]
    """Names of the study's other drivers, or drivers written in place."""

    @field_validator("of", mode="before")
    @classmethod
    def _read_factors(cls, given: Any) -> Any:
        if not isinstance(given, list | tuple) or len(given) < 2:
            raise ValueError(f"should list two or more drivers, as in [cover, to_water], not {given!r:.60}")
        if _count_factors(given) > MAX_FACTORS:
            raise ValueError(f"the product {_TOO_MANY_FACTORS}")
        factors = [str(f) if isinstance(f, str | int) else as_driver(f) for f in given]
        if any(isinstance(factor, Driver) and factor.varying for factor in factors):
            raise ValueError("a factor has no coefficient to vary. Put `varying` on the product")
        if any(isinstance(factor, Driver) and is_curved(factor) for factor in factors):
            raise ValueError(
                "a factor is a straight line. Remove its `shape`, or make it a driver of its own"
            )
        return factors

    @property
    def factors(self) -> list[Driver]:
        if names := [factor for factor in self.of if isinstance(factor, str)]:
            raise InputError(f'outside a study, give the factor "{names[0]}" as a driver, not by name.')
        return [factor for factor in self.of if isinstance(factor, Driver)]

    def fingerprint(self) -> Any:
        return [super().fingerprint(), [factor.fingerprint() for factor in self.factors]]

    def needs(self) -> Needs:
        return sum((factor.needs() for factor in self.factors), Needs())

    def depends_on(self) -> frozenset[str]:
        return super().depends_on().union(*(factor.depends_on() for factor in self.factors))

    def check(self, track: Track) -> None:
        for factor in self.factors:
            factor.check(track)

    def unusable(self, surroundings: Surroundings) -> str | None:
        return next(filter(None, (factor.unusable(surroundings) for factor in self.factors)), None)

    def terms(self, name: str, surroundings: Surroundings) -> list[str]:
        labels = [
            [term if term[:1] in ("", "[") else f"[{term}]" for term in factor.terms("", surroundings)]
            for factor in self.factors
        ]
        if (count := math.prod(map(len, labels))) > MAX_TERMS:
            raise InputError(
                f"the product has {count:,} terms, one for each combination of its factors' classes, and the limit "
                f"is {MAX_TERMS:,}. Merge some classes."
            )
        return [name + "".join(parts) for parts in itertools.product(*labels)]

    def changes(self, start: float, end: float, surroundings: Surroundings) -> Floats:
        return np.concatenate([factor.changes(start, end, surroundings) for factor in self.factors])

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        total = np.ones((1, len(visits.time), 1))
        for factor in self.factors:
            pairs = total[:, None] * factor.values(visits, surroundings)
            total = pairs.reshape(pairs.shape[0] * pairs.shape[1], *pairs.shape[2:])
        return total


def _count_factors(factors: Iterable[Any]) -> int:
    """With those of products among them, as typed or as drivers. It stops once past the limit."""
    waiting = list(factors)
    count = len(waiting)
    while waiting and count <= MAX_FACTORS:
        factor = waiting.pop()
        inner = factor.get("of") if isinstance(factor, dict) else None
        if isinstance(factor, Product):
            inner = factor.of
        if isinstance(inner, list | tuple) and len(inner) > 1:
            waiting += inner
            count += len(inner) - 1
    return count


def factors_of(driver: Driver) -> list[Driver]:
    """The driver itself or, for a product, all that it multiplies."""
    if isinstance(driver, Product):
        return [one for factor in driver.factors for one in factors_of(factor)]
    return [driver.driver if isinstance(driver, UserDriver) else driver]


def resolve_products(drivers: Mapping[str, Driver]) -> dict[str, Driver]:
    """The drivers, with each name in a product replaced by that driver, less its `varying` and its `shape`."""

    def resolve(driver: Driver | str, trail: tuple[str, ...]) -> Driver:
        if isinstance(driver, str):
            if driver in trail:
                raise ValueError(f'"{driver}" is a factor of itself. Remove it from `of` in "{trail[-1]}"')
            if driver not in drivers:
                hint = suggest(driver, [name for name in drivers if name not in trail])
                raise ValueError(f'the product "{trail[-1]}" names "{driver}", which is no driver. {hint}')
            return plainly(resolve(drivers[driver], (*trail, driver)))
        if isinstance(driver, Product):
            too_deep = len(trail) > MAX_FACTORS
            factors = () if too_deep else tuple(resolve(factor, trail) for factor in driver.of)
            if too_deep or _count_factors(factors) > MAX_FACTORS:
                raise ValueError(f'the product "{trail[0]}" {_TOO_MANY_FACTORS}')
            return driver.model_copy(update={"of": factors})
        return driver

    return {name: resolve(driver, (name,)) for name, driver in drivers.items()}

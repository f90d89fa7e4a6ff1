"""Behavioural states: what they are called, and what sets the rates within and between them.

The states stand in a row, from rest to the fastest, and the animal switches between neighbours. With B states there
are 3B − 2 kinds of rate, in this order: of moving in each state, of rousing (to the next faster state), and of settling
(to the next slower). The log of each is linear in the same columns: the intercept, the terms, and the switching terms.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.design.drivers import Driver
from ctds_dask.design.drivers.rasters import CellValue, Location
from ctds_dask.design.drivers.selection import Selection
from ctds_dask.design.drivers.shaped import plainly
from ctds_dask.design.drivers.table_value import TableValue
from ctds_dask.design.drivers.targets import DistanceToFeatures
from ctds_dask.design.terms import INTERCEPT, Intercept
from ctds_dask.design.varying import Varying

STATE_NAMES = {
    1: ("moving",),
    2: ("rest", "moving"),
    3: ("rest", "slow", "fast"),
    4: ("rest", "slow", "medium", "fast"),
}
SWITCHING = ":switching"
"""Ends the name of a driver of switching. No study's driver has a colon in its name."""
RHYTHM = f"{INTERCEPT}{SWITCHING}"


def rate_names(count: int) -> list[str]:
    names = STATE_NAMES[count]
    rousing = [f"{slower} to {faster}" for slower, faster in pairwise(names)]
    settling = [f"{faster} to {slower}" for slower, faster in pairwise(names)]
    return [*names, *rousing, *settling]


def count_states(rates: int) -> int:
    """How many states have so many kinds of rate."""
    return (rates + 2) // 3


def at_own_cell(driver: Driver) -> Driver | None:
    """What the driver says of where the animal is, if it says anything that is the same in every direction."""
    if not driver._built_in():
        return None
    if isinstance(driver, CellValue):
        return Location(raster=driver.raster, standardize=driver.standardize, reference=driver.reference)
    if isinstance(driver, DistanceToFeatures | TableValue):
        return plainly(driver)
    if isinstance(driver, Selection):
        return plainly(driver.habitat)
    return None


def switching_drivers(
    drivers: Mapping[str, Driver], names: Sequence[str] | None, rhythm: Varying | None
) -> dict[str, Driver]:
    """The `rhythm`, and those of `names`. Each raster counts once.

    By default they are all that can drive switching but `selection`, whose coefficient is then all of the relative use.
    """
    if names is None:
        names = [name for name, driver in drivers.items() if not isinstance(driver, Selection)]
    found: dict[str, Driver] = {}
    if rhythm:
        found[RHYTHM] = Intercept(kind=INTERCEPT, varying=rhythm)
    read = set()
    for name in names:
        if (own := at_own_cell(drivers[name])) and own.needs() not in read:
            found[f"{name}{SWITCHING}"] = own
            read.add(own.needs())
    return found


@dataclass(frozen=True, kw_only=True)
class StateModel:
    """What is asked of an exact fit.

    Attributes:
        drivers: of moving.
        fewest, most: the numbers of states to choose between.
        switching: the drivers of switching.
        per_state: the names of the `drivers` that act on each moving state apart.
    """

    drivers: Mapping[str, Driver]
    fewest: int = 1
    most: int = 1
    switching: Mapping[str, Driver] = field(default_factory=dict)
    per_state: tuple[str, ...] = ()

    @property
    def all_drivers(self) -> dict[str, Driver]:
        """In the order of the columns."""
        return {**self.drivers, **self.switching}


@dataclass(frozen=True)
class Behaviour:
    """All that two or more states add to β.

    Attributes:
        changes: (kinds of rate, columns). The rows of the moving states are added to β. The others stand alone.
    """

    changes: Floats

    @property
    def count(self) -> int:
        return count_states(len(self.changes))

    def coefficients(self, beta: Floats) -> Floats:
        """(…, kinds of rate, columns) for `beta` (…, p)."""
        whole = np.broadcast_to(self.changes, (*beta.shape[:-1], *self.changes.shape)).copy()
        whole[..., 1 : self.count, : beta.shape[-1]] += beta[..., None, :]
        return whole


@dataclass(frozen=True)
class Switching:
    """An animal's `behaviour`, with the `drivers` of its switching: what walks and maps need beside β."""

    behaviour: Behaviour
    drivers: Mapping[str, Driver]


def steady_shares(rousing: Floats, settling: Floats) -> Floats:
    """Each state's share (B, …) of the time, in the long run, at these rates (B − 1, …) of switching."""
    odds = np.concatenate([np.ones((1, *rousing.shape[1:])), np.cumprod(rousing / settling, axis=0)])
    return odds / odds.sum(axis=0)

"""The cells in which a driver's values lie outside what the animals met, so that the model is extrapolated."""

import math
from collections.abc import Sequence

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.base import DirectionalDriver
from ctds_dask.design.drivers.compass import unit_of
from ctds_dask.design.drivers.places import TowardClusters, TowardHome
from ctds_dask.design.drivers.product import factors_of
from ctds_dask.design.drivers.rasters import CellValue
from ctds_dask.design.drivers.selection import Selection
from ctds_dask.design.drivers.shaped import Shaped
from ctds_dask.design.drivers.table_value import TableValue
from ctds_dask.design.habitat import habitable
from ctds_dask.design.visits import Visits, visits_at
from ctds_dask.prediction.box import Box
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.scenario.met import places_met

_CELLS_AT_ONCE = 1 << 16


class _Record:
    """The least and the greatest that was met of a driver's amounts, in each combination of some rasters' classes.

    Without a driver, it only keeps which combinations were met.
    """

    def __init__(self, driver: Driver | None, rasters: Sequence[str], surroundings: Surroundings) -> None:
        self._driver = driver
        self._codes = {name: sorted(surroundings.rasters[name].classes) for name in rasters}
        combinations = math.prod(len(codes) for codes in self._codes.values())
        count = 1 if driver is None or isinstance(driver, Shaped) else len(driver.terms("", surroundings))
        self._least = np.full((count, combinations), np.inf)
        self._greatest = np.full((count, combinations), -np.inf)

    def _combinations(self, places: Visits, surroundings: Surroundings) -> Ints:
        number = np.zeros(len(places.time), dtype=np.int64)
        for name, codes in self._codes.items():
            found = surroundings.rasters[name].at(places.row, places.col, places.time)
            number = number * len(codes) + np.searchsorted(codes, found)
        return number

    def _extremes(self, places: Visits, surroundings: Surroundings) -> tuple[Floats, Floats]:
        """(amounts, places) the least and the greatest over the four moves."""
        amounts: Floats
        if self._driver is None:
            amounts = np.zeros((1, len(places.time), 1))
        elif isinstance(self._driver, Shaped):
            amounts = self._driver.amounts(places, surroundings)[None]
        else:
            amounts = self._driver.values(places, surroundings)
        return np.fmin.reduce(amounts, axis=2), np.fmax.reduce(amounts, axis=2)

    def meet(self, places: Visits, surroundings: Surroundings) -> None:
        combination = self._combinations(places, surroundings)
        for k, (least, greatest) in enumerate(zip(*self._extremes(places, surroundings), strict=True)):
            np.fmin.at(self._least[k], combination, least)
            np.fmax.at(self._greatest[k], combination, greatest)

    def outside(self, places: Visits, surroundings: Surroundings) -> Bools:
        combination = self._combinations(places, surroundings)
        least, greatest = self._extremes(places, surroundings)
        beyond = (least < self._least[:, combination]) | (greatest > self._greatest[:, combination])
        return np.asarray(beyond.any(axis=0))


def _can_be_outside(driver: Driver, surroundings: Surroundings) -> bool:
    """Directions cannot, since every one is on offer at each move. Nor can what a cell has no one value of."""
    if driver.depends_on() & {"previous", "own_path"}:
        return False
    if isinstance(driver, TowardHome | TowardClusters) and not surroundings.animal:
        return False
    if isinstance(driver, DirectionalDriver):
        return not driver.unit_length
    if isinstance(driver, TableValue):
        return not unit_of(surroundings.columns[driver.table, driver.column])
    return not any(unit_of(surroundings.rasters[name]) for name in driver.needs().rasters)


def _raster_of_classes(driver: Driver, surroundings: Surroundings) -> str | None:
    if (
        isinstance(driver, CellValue | Selection)
        and driver.raster
        and surroundings.rasters[driver.raster].classes
    ):
        return driver.raster
    return None


def _records(driver: Driver, surroundings: Surroundings) -> list[_Record]:
    """The range of each factor that is an amount, and of their product, within the other factors' classes."""
    factors = [factor for factor in factors_of(driver) if _can_be_outside(factor, surroundings)]
    amounts = [factor for factor in factors if not _raster_of_classes(factor, surroundings)]
    rasters = [name for factor in factors if (name := _raster_of_classes(factor, surroundings))]
    if rasters and not amounts:
        return [_Record(None, rasters, surroundings)]
    if len(amounts) > 1:
        amounts.append(driver.model_copy(update={"of": tuple(amounts)}))
    return [_Record(amount, rasters, surroundings) for amount in amounts]


def _once_each(places: Visits, cols: int) -> Visits:
    _, first = np.unique(places.row * cols + places.col, return_index=True)
    return visits_at(places.time[first], places.row[first], places.col[first])


def unmet_cells(
    fitted: Inputs, shown: Inputs, animals: Sequence[str], box: Box, time: float
) -> dict[str, Bools]:
    """By driver, the (rows, cols) open cells of `box` whose values in `shown` the `animals` never met in `fitted`.

    They met the cells on the straight lines between their fixes, and the neighbours of those, each at the time.
    `time` is in hours since 1970. A driver whose values cannot lie outside has no entry.
    """
    there, drivers = shown.surroundings(animals[0] if len(animals) == 1 else ""), fitted.study.drivers
    records = {name: kept for name, driver in drivers.items() if (kept := _records(driver, there))}
    if not records:
        return {}
    for animal in animals:
        seen = fitted.surroundings(animal)
        usable = [name for name in records if not drivers[name].unusable(seen)]
        for places in places_met(seen):
            cells = _once_each(places, fitted.grid.cols)
            for name in usable:
                for record in records[name]:
                    record.meet(places if "time" in drivers[name].depends_within(seen) else cells, seen)

    masks = {name: np.zeros(box.size, dtype=bool) for name in records}
    for start in range(0, box.size, _CELLS_AT_ONCE):
        number = np.arange(start, min(start + _CELLS_AT_ONCE, box.size))
        row, col, now = box.top + number // box.cols, box.left + number % box.cols, np.full(len(number), time)
        if not (kept_cells := habitable(row, col, now, there)).any():
            continue
        places = visits_at(now[kept_cells], row[kept_cells], col[kept_cells])
        for name, mask in masks.items():
            for record in records[name]:
                mask[number[kept_cells]] |= record.outside(places, there)
    return {name: mask.reshape(box.rows, box.cols) for name, mask in masks.items()}

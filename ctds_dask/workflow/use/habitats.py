"""The rasters and distances that a model responds to, and the pairs of their values that are compared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.formats import round_near
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.compass import FULL_TURN, unit_of
from ctds_dask.design.drivers.rasters import CellValue, Destination, Location
from ctds_dask.design.drivers.selection import Selection
from ctds_dask.design.drivers.targets import DistanceToFeatures
from ctds_dask.design.terms import Term
from ctds_dask.design.visits import Visits

Reader = CellValue | DistanceToFeatures
_METRES = {"m": 1.0, "km": 1000.0}
_FEWEST_PAIRS = 10


def reader_of(driver: Driver) -> Reader | None:
    """What turns a cell's value into the driver's columns, if it responds to a raster or a distance."""
    if not driver._built_in():
        return None
    if isinstance(driver, Selection):
        return driver.habitat
    return driver if isinstance(driver, Location | Destination | DistanceToFeatures) else None


def effects_on_use(driver: Driver) -> tuple[float, float]:
    """What a unit of its coefficient adds to log use by slowing, and by steering.

    They are −m and s, where the rate from i to j is exp(m xᵢ + s (xⱼ − xᵢ) / 2).
    """
    if isinstance(driver, Selection):
        return 0.0, 1.0
    if isinstance(driver, Destination):
        return (0.0, 2.0) if driver.difference else (-1.0, 2.0)
    return -1.0, 0.0


@dataclass(frozen=True)
class Contrast:
    """A cell whose value is `at` against one whose value is `reference`, named after a `term`.

    Attributes:
        placed: whether those are the amounts compared, and do not merely stand for any two so far apart.
    """

    term: str
    words: str
    at: float
    reference: float
    placed: bool = False


@dataclass(frozen=True)
class Habitat:
    """A raster or the distance to features, with all the `drivers` that read it.

    The driver called `lead` gives the units and the reference class. It is the first curved one, or else the first.
    """

    drivers: dict[str, Driver]
    lead: str
    reader: Reader

    @property
    def name(self) -> str:
        return self.reader.raster if isinstance(self.reader, CellValue) else self.reader.features

    @property
    def steers(self) -> bool:
        return any(effects_on_use(driver)[1] for driver in self.drivers.values())

    @property
    def slows(self) -> bool:
        return any(effects_on_use(driver)[0] for driver in self.drivers.values())

    def is_read_by(self, driver: Driver) -> bool:
        return reader_of(driver) is not None and driver.needs() == self.reader.needs()

    def holds_amounts(self, surroundings: Surroundings) -> bool:
        if isinstance(self.reader, DistanceToFeatures):
            return True
        raster = surroundings.rasters[self.name]
        return not (raster.classes or unit_of(raster))

    def columns(self, driver: Driver, values: Floats, surroundings: Surroundings) -> Floats:
        """(terms, n) the columns of a driver that reads it, in cells with these `values`."""
        reader = reader_of(driver)
        if isinstance(reader, CellValue):
            return reader.code(values[:, None], surroundings)[:, :, 0].astype(float)
        assert reader is not None
        assert isinstance(self.reader, DistanceToFeatures)
        return reader.shaped_values(values * _METRES[self.reader.unit] / _METRES[reader.unit], surroundings)

    def _span(self, surroundings: Surroundings) -> tuple[float, str]:
        """The difference that a straight response is given for, as the report gives its coefficient."""
        if isinstance(self.reader, DistanceToFeatures):
            return _METRES["km"] / _METRES[self.reader.unit], "per km"
        raster = surroundings.rasters[self.name]
        if self.reader.standardize:
            return raster.sd, "per SD"
        if (raster.minimum, raster.maximum) == (0, 1):
            return 1.0, "1 against 0"
        return round_near(raster.sd), f"per {round_near(raster.sd):g}"

    def _of_amounts(self, surroundings: Surroundings, available: Floats) -> Contrast:
        if self.reader.curved:
            low, high = np.quantile(available, [0.25, 0.75]) if len(available) else (np.nan, np.nan)
            if low == high:
                return Contrast(self.lead, "highest against lowest", available[-1], available[0], placed=True)
            return Contrast(self.lead, "upper against lower quartile", high, low, placed=True)
        span, words = self._span(surroundings)
        if not len(available) or words == "1 against 0":
            return Contrast(self.lead, words, span, 0.0)
        start = max(float(np.median(available)) - span / 2, available[0])
        return Contrast(self.lead, words, start + span, start, placed=True)

    def contrasts(self, surroundings: Surroundings, available: Floats) -> list[Contrast]:
        """`available` are quantiles of the amounts. Only a curve, or an effect on rest, needs them."""
        if self.holds_amounts(surroundings):
            return [self._of_amounts(surroundings, available)]
        assert isinstance(self.reader, CellValue)
        raster, terms = surroundings.rasters[self.name], self.reader.terms(self.lead, surroundings)
        if unit := unit_of(raster):
            turn = FULL_TURN[unit]
            return [
                Contrast(terms[0], "north against south", 0.0, turn / 2),
                Contrast(terms[1], "east against west", turn / 4, 3 * turn / 4),
            ]
        codes = self.reader.contrasted(raster)
        reference = next(code for code in raster.classes if code not in codes)
        return [
            Contrast(term, f"against {raster.classes[reference]}", code, reference)
            for term, code in zip(terms, codes, strict=True)
        ]

    def weights(self, contrast: Contrast, terms: Sequence[Term], surroundings: Surroundings) -> Floats:
        """(2, p) that take β to the contrast's slowing and steering. A varying term counts by its mean."""
        weights = np.zeros((2, len(terms) + 1))
        for name, driver in self.drivers.items():
            own = [j for j, term in enumerate(terms, 1) if term.driver == name and not term.varies]
            at, reference = self.columns(driver, np.array([contrast.at, contrast.reference]), surroundings).T
            # The sine of half a turn is not quite zero.
            change = np.where(np.abs(at - reference) < 1e-12, 0.0, at - reference)
            weights[:, own] = np.outer(effects_on_use(driver), change)
        return weights

    def correlations(self, pairs: Visits, surroundings: Surroundings) -> dict[str, float]:
        """By each contrast's term, of the habitat in the first half of the `pairs` with that in the second."""
        values = self.reader.amounts(pairs, surroundings).reshape(2, -1).astype(float)
        values = values[:, np.isfinite(values).all(axis=0)]
        start, end = (self.columns(self.reader, one, surroundings) for one in values)
        found = {}
        for k, contrast in enumerate(self.contrasts(surroundings, np.empty(0))):
            varies = len(start[k]) >= _FEWEST_PAIRS and np.ptp(start[k]) and np.ptp(end[k])
            found[contrast.term] = float(np.corrcoef(start[k], end[k])[0, 1]) if varies else np.nan
        return found


def list_habitats(drivers: Mapping[str, Driver]) -> list[Habitat]:
    """In the order of their first drivers."""
    groups: dict[object, dict[str, Reader]] = {}
    for name, driver in drivers.items():
        if reader := reader_of(driver):
            groups.setdefault(driver.needs(), {})[name] = reader
    habitats = []
    for readers in groups.values():
        lead = next((name for name, reader in readers.items() if reader.curved), next(iter(readers)))
        habitats.append(Habitat({name: drivers[name] for name in readers}, lead, readers[lead]))
    return habitats

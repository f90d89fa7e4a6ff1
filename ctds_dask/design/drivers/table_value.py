"""Values from a table, by time or by animal and time."""

from typing import ClassVar, Literal

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.design.drivers.base import Needs, Surroundings
from ctds_dask.design.drivers.column import Column
from ctds_dask.design.drivers.compass import compass_parts, compass_terms, unit_of
from ctds_dask.design.drivers.shaped import Shaped
from ctds_dask.design.visits import Visits
from ctds_dask.errors import InputError


class TableValue(Shaped):
    """A column's value at the time. A positive coefficient means leaving sooner."""

    kind: Literal["table"] = "table"
    table: str
    column: str
    standardize: bool = False
    """Whether to centre and scale by the mean and SD of the whole column."""
    _depends: ClassVar[tuple[str, ...]] = ("time", "animal")

    def needs(self) -> Needs:
        return Needs(columns=((self.table, self.column),))

    def _read(self, surroundings: Surroundings) -> Column:
        return surroundings.columns[self.table, self.column]

    def terms(self, name: str, surroundings: Surroundings) -> list[str]:
        column = self._read(surroundings)
        if column.sd <= 1e-12 * abs(column.mean):
            raise InputError(
                f'the column "{self.column}" of "{self.table}" is constant ({column.mean:g}), so it cannot '
                "explain movement. Remove the driver, or check the table."
            )
        if self.curved:
            self.require_amounts(surroundings)
        return compass_terms(name) if unit_of(column) else self.shaped_terms(name)

    def require_amounts(self, surroundings: Surroundings) -> None:
        if unit_of(self._read(surroundings)):
            raise InputError(
                f'the column "{self.column}" of "{self.table}" holds compass directions, and only amounts have a '
                "curve. Remove `shape`."
            )

    def scaling(self, surroundings: Surroundings) -> tuple[float, float]:
        column = self._read(surroundings)
        return (column.mean, column.sd) if self.standardize else (0.0, 1.0)

    def unusable(self, surroundings: Surroundings) -> str | None:
        periods, track = self._read(surroundings).periods_for(surroundings.animal), surroundings.track
        if periods is None:
            return f'the table "{self.table}" has no "{self.column}" for this animal'
        if track is not None and not periods.hours_within(track.time[:1], track.time[-1:]):
            return f'the table "{self.table}" covers {periods.describe()}, and none of the tracked time'
        return None

    def changes(self, start: float, end: float, surroundings: Surroundings) -> Floats:
        periods = self._read(surroundings).periods_for(surroundings.animal)
        return periods.changes(start, end) if periods else np.empty(0)

    def amounts(self, visits: Visits, surroundings: Surroundings) -> Floats:
        return self._read(surroundings).at(surroundings.animal, visits.time)[:, None]

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        amounts = self.amounts(visits, surroundings)
        if unit := unit_of(self._read(surroundings)):
            return compass_parts(amounts, unit)
        return self.shaped_values(amounts, surroundings)

"""Drivers that read a raster."""

from typing import Literal

import numpy as np

from ctds_dask.core.arrays import Floats, kernel
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW
from ctds_dask.design.drivers.base import Needs, Raster, Surroundings
from ctds_dask.design.drivers.compass import compass_parts, compass_terms, refuse_directions, unit_of
from ctds_dask.design.drivers.shaped import AlongMove, Shaped
from ctds_dask.design.visits import Visits
from ctds_dask.errors import InputError, suggest

_WINDOW_ROW, _WINDOW_COL = np.divmod(np.arange(9), 3) - np.ones((2, 1), dtype=np.int64)


def varied_raster(name: str, surroundings: Surroundings, *, continuous: bool = False) -> Raster:
    """The named raster, if a driver can learn anything from it."""
    raster = surroundings.rasters[name]
    if raster.maximum - raster.minimum <= 1e-6 * abs(raster.maximum):  # Resampling rounds a constant.
        raise InputError(
            f'the raster "{name}" is constant ({raster.maximum:g}) over the grid, so it cannot explain '
            "movement. Remove the driver, or check the raster."
        )
    if continuous and raster.classes:
        raise InputError(
            f'the raster "{name}" is categorical, and this kind of driver needs a continuous one.'
        )
    if continuous:
        refuse_directions(name, raster)
    return raster


class CellValue(Shaped):
    """A raster's value as one term, as one for each class but the reference, or as northness and eastness."""

    raster: str
    standardize: bool = False
    """Whether to centre and scale a continuous raster by its mean and SD over the grid."""
    reference: str | None = None
    """The class that the others are compared with. By default the commonest on the grid."""

    def needs(self) -> Needs:
        return Needs(rasters=(self.raster,))

    def contrasted(self, raster: Raster) -> list[int]:
        """The codes of every class but the reference."""
        codes = {str(code): code for code in raster.classes} | {
            label: c for c, label in raster.classes.items()
        }
        if self.reference is not None and self.reference not in codes:
            hint = suggest(self.reference, raster.classes.values())
            raise InputError(
                f'the raster "{self.raster}" has no class "{self.reference}" on the grid, or it is a barrier. {hint}'
            )
        reference = raster.commonest if self.reference is None else codes[self.reference]
        return [code for code in raster.classes if code != reference]

    def terms(self, name: str, surroundings: Surroundings) -> list[str]:
        raster = varied_raster(self.raster, surroundings)
        if raster.classes and self.standardize:
            raise InputError(f'the raster "{self.raster}" is categorical, so it cannot be standardized.')
        if not raster.classes and self.reference is not None:
            raise InputError(f'`reference` needs `categorical: true` on the raster "{self.raster}".')
        if self.curved:
            self.require_amounts(surroundings)
        if unit_of(raster):
            return compass_terms(name)
        return [f"{name}[{raster.classes[code]}]" for code in self.contrasted(raster)] or self.shaped_terms(
            name
        )

    def require_amounts(self, surroundings: Surroundings) -> None:
        raster = varied_raster(self.raster, surroundings)
        if raster.classes or unit_of(raster):
            held = "classes" if raster.classes else "compass directions"
            raise InputError(
                f'the raster "{self.raster}" holds {held}, and only amounts have a curve. Remove `shape`.'
            )

    def amounts(self, visits: Visits, surroundings: Surroundings) -> Floats:
        return surroundings.rasters[self.raster].at(visits.row, visits.col, visits.time)[:, None]

    def scaling(self, surroundings: Surroundings) -> tuple[float, float]:
        raster = surroundings.rasters[self.raster]
        return (raster.mean, raster.sd) if self.standardize else (0.0, 1.0)

    def code(self, value: Floats, surroundings: Surroundings) -> Floats:
        """Cell values (n, k) as this driver's columns (terms, n, k)."""
        raster = surroundings.rasters[self.raster]
        if unit := unit_of(raster):
            return compass_parts(value, unit)
        if raster.classes:
            is_class = value == np.array(self.contrasted(raster))[:, None, None]
            return np.where(np.isnan(value), np.float32("nan"), is_class)
        return self.shaped_values(value, surroundings)


class Location(CellValue):
    """The value of the animal's own cell. A positive coefficient means leaving sooner."""

    kind: Literal["location"] = "location"

    @property
    def best_is_lowest(self) -> bool:
        return True

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        return self.code(self.amounts(visits, surroundings), surroundings)


class Destination(CellValue):
    """The value of the neighbour. A positive coefficient means moving into higher values more readily."""

    kind: Literal["destination"] = "destination"
    difference: bool = False
    """Whether to subtract the value of the animal's own cell."""

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        raster = surroundings.rasters[self.raster]
        row, col, time = visits.row[:, None], visits.col[:, None], visits.time[:, None]
        there = self.code(raster.at(row + MOVE_ROW, col + MOVE_COL, time), surroundings)
        return there - self.code(raster.at(row, col, time), surroundings) if self.difference else there


@kernel
def _horn(window: Floats, along: int, across: int) -> Floats:
    """Horn's slope per cell from flattened 3 × 3 windows; `along` and `across` are strides within one."""
    slope = np.empty(len(window))
    for i in range(len(window)):
        total = weights = 0.0
        for line in range(-1, 2):
            centre = 4 + line * across
            before, middle = np.float64(window[i, centre - along]), np.float64(window[i, centre])
            after = np.float64(window[i, centre + along])
            # Beside no-data and the grid's edge, one side serves.
            change = (after - before) / 2
            if np.isnan(change):
                change = after - middle if np.isnan(before) else middle - before
            if not np.isnan(change):
                total += change * (2 - abs(line))
                weights += 2 - abs(line)
        slope[i] = np.nan if np.isnan(window[i, 4]) else total / max(weights, 1.0)
    return slope


class Gradient(AlongMove):
    """Toward higher values, by Horn's 3 × 3 gradient. Its own length is in raster units per metre."""

    kind: Literal["gradient"] = "gradient"
    raster: str

    def needs(self) -> Needs:
        return Needs(rasters=(self.raster,))

    def terms(self, name: str, surroundings: Surroundings) -> list[str]:
        self.require_amounts(surroundings)
        return self.shaped_terms(name)

    def require_amounts(self, surroundings: Surroundings) -> None:
        varied_raster(self.raster, surroundings, continuous=True)

    def vector(self, visits: Visits, surroundings: Surroundings) -> tuple[Floats, Floats]:
        row, col = visits.row[:, None] + _WINDOW_ROW, visits.col[:, None] + _WINDOW_COL
        window = surroundings.rasters[self.raster].at(row, col, visits.time[:, None])
        size = surroundings.grid.resolution
        return _horn(window, 1, 3) / size, _horn(window, -3, 1) / size

"""Layers and barriers as a scenario leaves them. Cells are numbered row by row over the whole grid."""

from dataclasses import dataclass, field, fields, replace

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import Grid
from ctds_dask.design.barriers import Barriers
from ctds_dask.landscape.layers.layer import Layer
from ctds_dask.landscape.layers.series import Series
from ctds_dask.runs.records import lasting_digest


def no_cells() -> Ints:
    return np.empty(0, dtype=np.int64)


def _find(cells: Ints, row: Ints, col: Ints, grid: Grid) -> Ints:
    """Where each cell is among the ascending `cells`, or −1."""
    number = np.asarray(row, dtype=np.int64) * grid.cols + col
    if not len(cells):
        return np.full(number.shape, -1)
    place = np.minimum(np.searchsorted(cells, number), len(cells) - 1)
    return np.where((cells[place] == number) & grid.holds(row, col), place, -1)


@dataclass(frozen=True)
class EditedLayer(Layer):
    """A layer whose values are not quite those in its store.

    Attributes:
        codes: The fit's code for each class in the store. Empty if they are the same.
        borrowers, lenders: (n,) ascending cells, and the cells whose values they take.
    """

    codes: dict[int, int] = field(default_factory=dict, kw_only=True)
    borrowers: Ints = field(default_factory=no_cells, kw_only=True, compare=False)
    lenders: Ints = field(default_factory=no_cells, kw_only=True, compare=False)

    def at(self, row: Ints, col: Ints, time: Floats | None = None) -> Floats:
        if len(self.borrowers):
            place = _find(self.borrowers, row, col, self.grid)
            lender_row, lender_col = np.divmod(self.lenders[place], self.grid.cols)
            row, col = np.where(place < 0, row, lender_row), np.where(place < 0, col, lender_col)
        values = super().at(row, col, time)
        if self.codes:
            stored, fitted = np.array(sorted(self.codes.items())).T
            known = ~np.isnan(values)
            values[known] = fitted[np.searchsorted(stored, values[known])]
        return values


@dataclass(frozen=True)
class EditedSeries(EditedLayer, Series):
    """The same for a raster in time."""


def _editable(layer: Layer, edit: object) -> EditedLayer:
    """Under a new key, since that stands for the values."""
    parts = {one.name: getattr(layer, one.name) for one in fields(layer)}
    parts["key"] = lasting_digest(layer.key, edit)
    return EditedSeries(**parts) if isinstance(layer, Series) else EditedLayer(**parts)


def recoded(layer: Layer, codes: dict[int, int]) -> Layer:
    if all(stored == fitted for stored, fitted in codes.items()):
        return layer
    return replace(_editable(layer, sorted(codes.items())), codes=codes)


def borrowing(layer: Layer, borrowers: Ints, lenders: Ints) -> Layer:
    return replace(_editable(layer, [borrowers, lenders]), borrowers=borrowers, lenders=lenders)


class EditedBarriers(Barriers):
    """The `study`'s barriers and the `closed` cells, less the `opened` ones. Both are ascending."""

    def __init__(self, grid: Grid, study: Barriers | None, closed: Ints, opened: Ints) -> None:
        super().__init__(grid)
        self._study, self._closed, self.opened = study, closed, opened

    def blocked(self, row: Ints, col: Ints) -> Bools:
        blocked = _find(self._closed, row, col, self.grid) >= 0
        if self._study:
            blocked |= self._study.blocked(row, col)
        return blocked & (_find(self.opened, row, col, self.grid) < 0)

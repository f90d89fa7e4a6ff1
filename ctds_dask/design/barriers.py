"""Cells that animals cannot enter."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import model_validator

from ctds_dask.core.arrays import Bools, Ints
from ctds_dask.core.grid import Grid
from ctds_dask.core.settings import Settings
from ctds_dask.design.drivers.base import Needs, Raster, Targets
from ctds_dask.errors import InputError, suggest

_TILE = 128
_TILES_KEPT = 2048


class Barrier(Settings):
    """One source of barrier cells. A cell is a barrier if any of the rules holds."""

    raster: str | None = None
    """With no other key, a mask: 1 is a barrier, and 0 or no-data is open."""
    classes: tuple[str, ...] = ()
    """Labels or codes of a categorical raster."""
    above: float | None = None
    below: float | None = None
    nodata: bool = False
    """Whether the raster's no-data is a barrier, as land is in a sea temperature raster."""
    features: str | None = None
    """Polygons. A cell is a barrier if its centre is in one."""
    outside: bool = False
    """Whether the polygons are the open area instead."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.raster is None) == (self.features is None):
            raise ValueError("give either `raster` or `features`")
        if self.features is not None and not self._is_mask:
            raise ValueError("`classes`, `above`, `below` and `nodata` go with `raster`, not `features`")
        if self.raster is not None and self.outside:
            raise ValueError("`outside` goes with `features`. For a raster, use `below: 0.5`")
        return self

    @property
    def _is_mask(self) -> bool:
        return not (self.classes or self.nodata) and self.above is None and self.below is None

    def needs(self) -> Needs:
        return Needs(rasters=(self.raster,)) if self.raster else Needs(features=(self.features or "",))

    def check_raster(self, raster: Raster) -> None:
        if self._is_mask and not 0 <= raster.minimum <= raster.maximum <= 1:
            raise InputError(
                f'barriers: "{self.raster}" runs from {raster.minimum:g} to {raster.maximum:g} on the grid, so '
                "it is not a mask of 0 and 1. Say which cells are barriers: `classes`, `above` or `below`."
            )
        if self.classes and not raster.classes:
            raise InputError(f'barriers: `classes` needs `categorical: true` on the raster "{self.raster}".')
        for name in self.classes:
            if name not in raster.classes.values() and name not in map(str, raster.classes):
                hint = suggest(name, raster.classes.values())
                raise InputError(f'barriers: "{self.raster}" has no class "{name}" on the grid. {hint}')

    def codes(self, raster: Raster) -> list[int]:
        return [code for code, label in raster.classes.items() if {label, str(code)} & set(self.classes)]

    def in_raster(self, raster: Raster, row: Ints, col: Ints) -> Bools:
        value = raster.at(row, col)
        if self._is_mask:
            return value > 0.5
        blocked = np.isin(value, self.codes(raster)) | (np.isnan(value) & self.nodata)
        if self.above is not None:
            blocked |= value > self.above
        if self.below is not None:
            blocked |= value < self.below
        return blocked


class Barriers:
    """A study's barriers on its grid. Nothing is known to be a barrier off the grid."""

    def __init__(
        self,
        grid: Grid,
        rasters: Sequence[tuple[Barrier, Raster]] = (),
        polygons: Sequence[tuple[Barrier, Targets]] = (),
    ) -> None:
        self.grid, self._rasters, self._polygons = grid, rasters, polygons
        self._tiles: dict[tuple[int, int], Bools] = {}

    def blocked(self, row: Ints, col: Ints) -> Bools:
        """Whether each cell is a barrier, in the shape of `row` and `col`."""
        row, col = np.broadcast_arrays(row, col)
        blocked = np.zeros(row.shape, dtype=bool)
        for barrier, raster in self._rasters:
            blocked |= barrier.in_raster(raster, row, col)
        for barrier, polygons in self._polygons:
            blocked |= polygons.contains(*self.grid.centre_of(row, col)) != barrier.outside
        return blocked & self.grid.holds(row, col)

    def window(self, rows: range, cols: range) -> Bools:
        """`blocked` for a box of cells. Searches for a way round ask for the same places again and again."""
        tile_rows, tile_cols = (range(r.start // _TILE, (r.stop - 1) // _TILE + 1) for r in (rows, cols))
        whole = np.block([[self._tile(i, j) for j in tile_cols] for i in tile_rows])
        return whole[rows.start % _TILE :, cols.start % _TILE :][: len(rows), : len(cols)].copy()

    def _tile(self, i: int, j: int) -> Bools:
        if (tile := self._tiles.get((i, j))) is None:
            if len(self._tiles) >= _TILES_KEPT:
                self._tiles.clear()
            inner = np.arange(_TILE)
            tile = self._tiles[i, j] = self.blocked(i * _TILE + inner[:, None], j * _TILE + inner)
        return tile

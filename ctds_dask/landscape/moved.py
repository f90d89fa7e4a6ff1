"""Rasters and features that have been shifted and turned, so that they have nothing to do with where animals went."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import Grid
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.landscape.layers.layer import Layer

# Where a move leads onto no-data, so many more are tried.
_SPARE_SHIFTS = 8


@dataclass(frozen=True)
class Move:
    """From any place on a grid to one in a box of it, which is mirrored over and over so that it has no seams.

    Attributes:
        corner, size: (2,) of the box, in rows and columns.
        shifts: (n, 2) whole cells. The first is the one that counts.
        turned: whether rows and columns change places. With the mirrors, that makes every quarter turn.
    """

    grid: Grid
    corner: Ints
    size: Ints
    shifts: Ints
    turned: bool

    @classmethod
    def draw(cls, grid: Grid, xy: Floats, rng: np.random.Generator) -> "Move":
        """At random, within the box that reaches beyond the points `xy` by half their spread."""
        cells, whole = np.column_stack(grid.cell_of(*xy.T)), np.array([grid.rows, grid.cols])
        cells = cells.clip(0, whole - 1)
        margin = np.maximum(np.ptp(cells, axis=0) // 2, 16)
        corner = np.maximum(cells.min(axis=0) - margin, 0)
        size = np.minimum(cells.max(axis=0) + margin + 1, whole) - corner
        return cls(
            grid, corner, size, rng.integers(2 * size, size=(1 + _SPARE_SHIFTS, 2)), bool(rng.integers(2))
        )

    def source(self, place: Floats, attempt: int = 0) -> tuple[Floats, Floats]:
        """Where each `place` (…, 2), in rows and columns, takes its value from; and −1 along a mirrored axis."""
        within = ((place[..., ::-1] if self.turned else place) + self.shifts[attempt]) % (2 * self.size)
        mirrored = within >= self.size
        return self.corner + np.where(mirrored, 2 * self.size - within, within), np.where(mirrored, -1.0, 1.0)


class MovedLayer:
    """It has data exactly where the `real` one has, so the same time is censored. Its summary is the real one's."""

    def __init__(self, real: Layer, move: Move) -> None:
        self.real, self.move = real, move

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["real"], name)

    def at(self, row: Ints, col: Ints, time: Floats | None = None) -> Floats:
        real = self.real
        row, col, when = np.broadcast_arrays(row, col, np.zeros(1) if time is None else time)
        missing = ~np.isnan(real.at(row, col, when))
        values = np.where(missing, real.mean if real.commonest is None else real.commonest, np.nan)
        for attempt in range(len(self.move.shifts)):
            source, _ = self.move.source(np.column_stack([row[missing], col[missing]]) + 0.5, attempt)
            rows, cols = source.astype(np.int64).T
            found = real.at(rows, cols, when[missing])
            usable = (
                np.isin(found, list(real.classes)) if real.classes else ~np.isnan(found)
            )  # No barrier's class.
            values[missing] = np.where(usable, found, values[missing])
            missing[missing] = ~usable
        return values


@dataclass(frozen=True)
class MovedFeatures:
    real: Features
    move: Move

    @property
    def by_animal(self) -> dict[str, "MovedFeatures"]:
        return {animal: MovedFeatures(own, self.move) for animal, own in self.real.by_animal.items()}

    def _source(self, x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        grid = self.move.grid
        source, signs = self.move.source(np.stack([grid.north - y, x - grid.west], axis=-1) / grid.resolution)
        return (
            grid.west + source[..., 1] * grid.resolution,
            grid.north - source[..., 0] * grid.resolution,
            signs,
        )

    def offset(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        x, y, signs = self._source(x, y)
        east, north = self.real.offset(x, y)
        down, across = -north * signs[..., 0], east * signs[..., 1]
        return (down, -across) if self.move.turned else (across, -down)

    def contains(self, x: Floats, y: Floats) -> Bools:
        return self.real.contains(*self._source(x, y)[:2])

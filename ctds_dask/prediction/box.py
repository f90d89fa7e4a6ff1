"""The part of the grid that a prediction covers."""

from dataclasses import dataclass, replace
from types import EllipsisType

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.grid import Grid


@dataclass(frozen=True)
class Box:
    """Part of the analysis grid, from the cell (`top`, `left`). Its cells are numbered row by row."""

    top: int
    left: int
    rows: int
    cols: int

    @property
    def size(self) -> int:
        return self.rows * self.cols

    def on(self, grid: Grid) -> Grid:
        west, north = grid.west + self.left * grid.resolution, grid.north - self.top * grid.resolution
        return replace(grid, west=west, north=north, rows=self.rows, cols=self.cols)

    def number(self, row: Ints, col: Ints) -> Ints:
        """The number of each of the grid's cells, or −1 outside the box."""
        row, col = row.astype(np.int64) - self.top, col.astype(np.int64) - self.left
        inside = (row >= 0) & (row < self.rows) & (col >= 0) & (col < self.cols)
        return np.where(inside, row * self.cols + col, -1)

    def cells(self) -> tuple[Ints, Ints]:
        """The row and column on the grid of each of its cells."""
        row, col = np.divmod(np.arange(self.size), self.cols)
        return row + self.top, col + self.left

    def grown(self, cells: int, grid: Grid) -> "Box":
        """With so many more on every side, as far as the grid reaches."""
        wider = Box(self.top - cells, self.left - cells, self.rows + 2 * cells, self.cols + 2 * cells)
        return wider.shared_with(Box(0, 0, grid.rows, grid.cols))

    def shared_with(self, other: "Box") -> "Box":
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom = min(self.top + self.rows, other.top + other.rows)
        right = min(self.left + self.cols, other.left + other.cols)
        return Box(top, left, max(bottom - top, 0), max(right - left, 0))

    def window(self, part: "Box") -> tuple[EllipsisType, slice, slice]:
        """Where a `part` of it lies in its (…, rows, cols) arrays."""
        top, left = part.top - self.top, part.left - self.left
        return ..., slice(top, top + part.rows), slice(left, left + part.cols)

    def take(self, values: Floats, other: "Box") -> Floats:
        """The `other`'s (…, rows, cols) values, on this box. Where that does not reach they are 0."""
        found, shared = np.zeros((*values.shape[:-2], self.rows, self.cols)), self.shared_with(other)
        found[self.window(shared)] = values[other.window(shared)]
        return found


def box_around(row: Ints, col: Ints) -> Box:
    return Box(int(row.min()), int(col.min()), int(np.ptp(row)) + 1, int(np.ptp(col)) + 1)

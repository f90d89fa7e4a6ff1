"""The analysis grid and the four rook moves on it."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints

# Moves are numbered east, north, west, south. Rows count from the north.
NO_MOVE = -1
MOVE_EAST = np.array([1, 0, -1, 0], dtype=np.int32)
MOVE_NORTH = np.array([0, 1, 0, -1], dtype=np.int32)
MOVE_ROW = -MOVE_NORTH
MOVE_COL = MOVE_EAST


@dataclass(frozen=True)
class Grid:
    """Square cells of `resolution` metres, counted from the corner (`west`, `north`) in `crs` (WKT)."""

    crs: str
    west: float
    north: float
    resolution: float
    rows: int
    cols: int

    def cell_of(self, x: Floats, y: Floats) -> tuple[Ints, Ints]:
        """Row and column of each point. They may lie off the grid."""
        row = np.floor((self.north - y) / self.resolution).astype(np.int64)
        col = np.floor((x - self.west) / self.resolution).astype(np.int64)
        return row, col

    def centre_of(self, row: Ints, col: Ints) -> tuple[Floats, Floats]:
        """x and y of each cell's centre, in metres."""
        return self.west + (col + 0.5) * self.resolution, self.north - (row + 0.5) * self.resolution

    def holds(self, row: Ints, col: Ints) -> Bools:
        return (row >= 0) & (row < self.rows) & (col >= 0) & (col < self.cols)

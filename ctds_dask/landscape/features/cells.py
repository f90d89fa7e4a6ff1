"""The cells of a grid that a point, a line or a polygon touches."""

from typing import Any

import numpy as np
import shapely

from ctds_dask.core.arrays import Ints
from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError

MOST_CELLS_SPANNED = 25_000_000
_ROWS_AT_ONCE = 256
# In cells. An outline that only runs along a cell's side does not touch that cell.
_INSET = 1e-5


def touched_cells(shape: Any, grid: Grid) -> Ints:
    """The ascending numbers, counted row by row, of the grid's cells that one shapely geometry touches.

    A line's cells each share a side with the next. So they can be walked, and nothing can slip between them.
    """
    if shapely.get_dimensions(shape) == 0:
        return _on_grid(*grid.cell_of(*shapely.get_coordinates(shape).T), grid)
    if shapely.get_dimensions(shape) == 1:
        return _along(shape, grid)
    inset = shapely.buffer(shape, -_INSET * grid.resolution, join_style="mitre")
    outline = shapely.boundary(shape if inset.is_empty else inset)
    return np.union1d(_along(outline, grid), _within(shape, grid))


def standing_for(shape: Any, grid: Grid) -> Ints:
    """As `touched_cells`, but a polygon has the cells whose centres it holds, unless it is narrower than a cell."""
    if (
        shapely.get_dimensions(shape) < 2
        or (core := shapely.buffer(shape, -0.499 * grid.resolution)).is_empty
    ):
        return touched_cells(shape, grid)
    inside = _within(shape, grid)
    return inside if len(inside) else touched_cells(core, grid)


def outline_of(grid: Grid, margin: float = 0.0) -> tuple[float, float, float, float]:
    """West, south, east and north, `margin` metres beyond the grid."""
    south, east = grid.north - grid.rows * grid.resolution, grid.west + grid.cols * grid.resolution
    return grid.west - margin, south - margin, east + margin, grid.north + margin


def _on_grid(row: Ints, col: Ints, grid: Grid) -> Ints:
    held = grid.holds(row, col)
    return np.unique(row[held] * grid.cols + col[held])


def _along(line: Any, grid: Grid) -> Ints:
    near = shapely.clip_by_rect(line, *outline_of(grid, grid.resolution))
    if near.length / grid.resolution > MOST_CELLS_SPANNED:
        raise InputError(f"a line is over {MOST_CELLS_SPANNED:,} cells long. Clip it to the study area.")
    pieces = shapely.segmentize(shapely.get_parts(near), grid.resolution / 2)
    xy, piece = shapely.get_coordinates(pieces, return_index=True)
    across, down = (xy[:, 0] - grid.west) / grid.resolution, (grid.north - xy[:, 1]) / grid.resolution
    row, col = grid.cell_of(*xy.T)
    # A step that changes both row and column passes through a third cell, by whichever side it reaches first.
    start = np.flatnonzero((np.diff(piece) == 0) & (np.diff(row) != 0) & (np.diff(col) != 0))
    end = start + 1
    to_column = (np.maximum(col[start], col[end]) - across[start]) / (across[end] - across[start])
    to_row = (np.maximum(row[start], row[end]) - down[start]) / (down[end] - down[start])
    third_row = np.where(to_column < to_row, row[start], row[end])
    third_col = np.where(to_column < to_row, col[end], col[start])
    return _on_grid(np.append(row, third_row), np.append(col, third_col), grid)


def _within(polygon: Any, grid: Grid) -> Ints:
    """The cells whose centres are inside."""
    west, south, east, north = polygon.bounds
    row, col = grid.cell_of(np.array([west, east]), np.array([north, south]))
    rows = range(max(row[0], 0), min(row[1] + 1, grid.rows))
    cols = range(max(col[0], 0), min(col[1] + 1, grid.cols))
    if len(rows) * len(cols) > MOST_CELLS_SPANNED:
        raise InputError(
            f"a polygon spans {len(rows):,} × {len(cols):,} cells, and the limit is {MOST_CELLS_SPANNED:,}. "
            "Clip it to the study area."
        )
    shapely.prepare(polygon)
    found = [np.empty(0, dtype=np.int64)]
    for top in rows[::_ROWS_AT_ONCE]:
        row, col = np.mgrid[
            top : min(top + _ROWS_AT_ONCE, rows.stop), cols.start : max(cols.start, cols.stop)
        ]
        inside = shapely.contains_xy(polygon, *grid.centre_of(row, col))
        found.append(row[inside] * grid.cols + col[inside])
    return np.concatenate(found)

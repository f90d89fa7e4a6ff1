"""Which cells an opening must open, so that a walker can get through.

All is worked out in a window round the opening. A *side* is a stretch of open ground that reaches the window's rim.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from ctds_dask.core.arrays import Bools, Ints
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW, Grid
from ctds_dask.errors import InputError
from ctds_dask.landscape.features.cells import MOST_CELLS_SPANNED

REACH = 3
"""How many cells a crossing may be lengthened by, toward each side."""
_MARGIN = REACH + 2

IsClosed = Callable[[Ints, Ints], Bools]


@dataclass(frozen=True)
class Opening:
    """What one point, line or polygon opens. Cells are numbered row by row over the whole grid.

    Attributes:
        cells: (n,) ascending.
        nearest: (n,) the cell nearest to each that was open already.
        added: how many of them the shape does not touch.
        joins: whether it links two sides.
        is_area: whether it is a polygon that is larger than a crossing.
    """

    cells: Ints
    nearest: Ints
    added: int
    joins: bool
    is_area: bool


def find_opening(shape: Any, touched: Ints, grid: Grid, is_closed: IsClosed) -> Opening:
    """For a shape and the cells that it touches. Raises `InputError`, with the end of a sentence, if it is no way."""
    from scipy import ndimage

    row, col = _window(touched, grid)
    numbers = row * grid.cols + col
    drawn, closed = np.isin(numbers, touched), is_closed(row, col)
    is_polygon = shapely.get_dimensions(shape) == 2
    is_area = is_polygon and max(np.ptp(row[drawn]), np.ptp(col[drawn])) > REACH
    cuts = bool((drawn & closed).any())
    beside = ndimage.binary_dilation(drawn, np.ones((3, 3), dtype=bool))
    if not cuts and (is_area or not (beside & closed).any()):
        raise InputError("opens nothing: there is no barrier or no-data there.")

    sides, way = _sides(closed), drawn
    spans = cuts and _ends_on_open_ground(shape, grid, is_closed)
    if not (is_area or spans or _joins(drawn, closed, sides)):
        way = drawn | _lengthen(drawn, sides)
    joins = _joins(way, closed, sides)
    widens = is_polygon and cuts and (_reached(way, closed) & ~closed).any()
    if not (joins or spans or widens):
        raise InputError(
            f"leads nowhere: within {REACH} cells of it there is no open ground on two sides that a barrier "
            "parts. Draw a line across the barrier, from open ground to open ground."
        )
    opened = way & closed
    near_row, near_col = ndimage.distance_transform_edt(closed, return_distances=False, return_indices=True)
    return Opening(
        cells=numbers[opened],
        nearest=numbers[near_row[opened], near_col[opened]],
        added=int((opened & ~drawn).sum()),
        joins=joins,
        is_area=bool(is_area),
    )


def _window(cells: Ints, grid: Grid) -> tuple[Ints, Ints]:
    row, col = np.divmod(cells, grid.cols)
    top, bottom = max(row.min() - _MARGIN, 0), min(row.max() + _MARGIN + 1, grid.rows)
    left, right = max(col.min() - _MARGIN, 0), min(col.max() + _MARGIN + 1, grid.cols)
    if (bottom - top) * (right - left) > MOST_CELLS_SPANNED:
        raise InputError(f"spans over {MOST_CELLS_SPANNED:,} cells, the limit. Clip it to the study area.")
    row, col = np.mgrid[top:bottom, left:right]
    return row, col


def _ends_on_open_ground(shape: Any, grid: Grid, is_closed: IsClosed) -> bool:
    if shapely.get_dimensions(shape) != 1:
        return False
    row, col = grid.cell_of(*shapely.get_coordinates(shape)[[0, -1]].T)
    return bool((grid.holds(row, col) & ~is_closed(row, col)).all())


def _sides(closed: Bools) -> Ints:
    """Each cell's side, from 1. Closed cells have 0, and so have islands, which lead nowhere."""
    from scipy.ndimage import label

    ground, _ = label(~closed)
    rim = np.concatenate([ground[0], ground[-1], ground[:, 0], ground[:, -1]])
    return np.where(np.isin(ground, rim), ground, 0)


def _reached(way: Bools, closed: Bools) -> Bools:
    """The cells that a walker can reach from `way`, once that is open."""
    from scipy.ndimage import label

    ground, _ = label(way | ~closed)
    return np.isin(ground, np.unique(ground[way]))


def _joins(way: Bools, closed: Bools, sides: Ints) -> bool:
    return bool(np.count_nonzero(np.unique(sides[_reached(way, closed)])) > 1)


def _lengthen(drawn: Bools, sides: Ints) -> Bools:
    """The shortest ways from what is drawn to the two nearest sides, of those within reach."""
    from scipy.ndimage import distance_transform_cdt

    steps = distance_transform_cdt(~drawn, metric="taxicab")
    landings = np.flatnonzero((sides > 0) & (steps <= REACH + 1))
    landings = landings[np.argsort(steps.flat[landings], kind="stable")]
    _, first = np.unique(sides.flat[landings], return_index=True)
    beyond = np.pad(steps, 1, constant_values=steps.max() + 1)
    way = np.zeros(drawn.shape, dtype=bool)
    for landing in landings[np.sort(first)[:2]]:
        row, col = divmod(int(landing), drawn.shape[1])
        while not drawn[row, col]:
            way[row, col] = True
            move = beyond[row + 1 + MOVE_ROW, col + 1 + MOVE_COL].argmin()
            row, col = row + MOVE_ROW[move], col + MOVE_COL[move]
    return way

"""The chance of each fix given the cell that the animal is in."""

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.grid import Grid

_PATCH_SDS = 6.0
_NODES = 8


def boxed_cells(boxes: Ints) -> tuple[Ints, Ints, Ints]:
    """The box, row and column of every cell of (top, left, height, width) `boxes`, row by row."""
    sizes = boxes[:, 2] * boxes[:, 3]
    box = np.arange(len(boxes)).repeat(sizes)
    row, col = np.divmod(np.arange(len(box)) - (sizes.cumsum() - sizes)[box], boxes[box, 3])
    return box, row + boxes[box, 0], col + boxes[box, 1]


def patch_boxes(xy: Floats, error: Floats, grid: Grid) -> Ints:
    """The box of cells (n, 4) within reach of each fix."""
    reach = _PATCH_SDS * np.sqrt(np.einsum("nii->ni", error)) * [1, -1]
    (top, left), (bottom, right) = grid.cell_of(*(xy - reach).T), grid.cell_of(*(xy + reach).T)
    return np.column_stack([top, left, bottom - top + 1, right - left + 1])


def _normal_mass(centre: Floats, half: Floats) -> Floats:
    """The standard normal's mass within `half` of `centre`, taken on the side where it does not round to zero."""
    from scipy.special import ndtr

    return ndtr(half - np.abs(centre)) - ndtr(-half - np.abs(centre))


def centre_chances(xy: Floats, error: Floats, boxes: Ints, grid: Grid) -> Floats:
    """As `cell_chances`, for an animal that is always at its cell's centre."""
    fix, row, col = boxed_cells(boxes)
    offset = np.column_stack(grid.centre_of(row, col)) - xy[fix]
    squares = np.einsum("ni,nij,nj->n", offset, np.linalg.inv(error)[fix], offset)
    return np.exp(-squares / 2) * grid.resolution**2 / (2 * np.pi * np.sqrt(np.linalg.det(error)))[fix]


def at_centres(xy: Floats, error: Floats, boxes: Ints, grid: Grid) -> bool:
    """Whether the fixes gather round cells' centres, as those of a simulated chain do and a real animal's do not.

    `cell_chances` sum to one for any fix, so the sums of `centre_chances` make a likelihood ratio.
    """
    fix, _, _ = boxed_cells(boxes)
    with np.errstate(divide="ignore"):
        ratios = np.bincount(fix, centre_chances(xy, error, boxes, grid))
        return bool(np.log(ratios).sum() > 1)


def cell_chances(xy: Floats, error: Floats, boxes: Ints, grid: Grid) -> Floats:
    """For each cell of each fix's box, the fix's density times a cell's area.

    The animal is anywhere in its cell with equal chance, and the error is normal. So this is the mass that a
    normal round the fix puts on the cell.
    """
    from scipy.special import ndtr, ndtri

    fix, row, col = boxed_cells(boxes)
    sd = np.maximum(np.sqrt(np.einsum("nii->ni", error)), 1e-9)[fix].T
    x, y = (np.array(grid.centre_of(row, col)) - xy[fix].T) / sd
    half_x, half_y = grid.resolution / 2 / sd
    across, down = _normal_mass(x, half_x), _normal_mass(y, half_y)
    tilt = np.clip(error[fix, 0, 1] / sd[0] / sd[1], -0.9999, 0.9999) * np.where(x > 0, -1, 1)
    if (tilted := np.flatnonzero(np.abs(tilt) > 1e-9)).size:
        # Average y's mass given x over x's quantiles within the cell.
        below, rest = ndtr(-half_x - np.abs(x))[tilted], np.sqrt(1 - tilt[tilted] ** 2)
        down[tilted] = 0.0
        for node, weight in zip(*np.polynomial.legendre.leggauss(_NODES), strict=True):
            at = ndtri(np.maximum(below + across[tilted] * (node + 1) / 2, 1e-300))
            down[tilted] += (
                weight / 2 * _normal_mass((y[tilted] - tilt[tilted] * at) / rest, half_y[tilted] / rest)
            )
    return across * down

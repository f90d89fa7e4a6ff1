"""How far a grid reaches: the rasters' coverage, cut down only when it dwarfs the fixes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError, listing
from ctds_dask.landscape.projection import project, same_crs
from ctds_dask.landscape.rasters.source import Raster

MAX_CELLS = 4_000_000_000
MAX_SIDE = 2**31 - 1
ALIGNED = 1e-4
"""Edges that differ by less than this share of a cell are the same edge."""

_HALF_WORLD = 2e7
_WIDEST_PROJECTED = 1e7


class Box(NamedTuple):
    west: float
    south: float
    east: float
    north: float


# Wider than the globe, because some projections put their zone's number before the easting.
WORLD = Box(-1e8, -1e8, 1e8, 1e8)


def coverage(raster: Raster, crs: str) -> Box | None:
    """The box round a raster in `crs`, or None if it spans more of the globe than `crs` can show."""
    u, v = np.meshgrid(np.linspace(0, raster.cols, 65), np.linspace(0, raster.rows, 65))
    x, y = raster.position_of(u, v, crs)
    if not same_crs(raster.crs, crs):
        # Far from home a projection may fold over rather than fail; such points do not come back.
        back_u, back_v = raster.pixel_of(x, y, crs)
        returned = np.hypot(back_u - u, back_v - v) < 0.5 + 0.01 * max(raster.rows, raster.cols)
        if not returned.all() or max(np.ptp(x), np.ptp(y)) > _WIDEST_PROJECTED:
            return None
    return Box(float(x.min()), float(y.min()), float(x.max()), float(y.max()))


def common_coverage(rasters: Mapping[str, Raster], crs: str) -> Box | None:
    """The box in `crs` that all the rasters share, or None if none of them bounds it."""
    boxes = {name: box for name, raster in rasters.items() if (box := coverage(raster, crs))}
    if not boxes:
        return None
    wests, souths, easts, norths = zip(*boxes.values(), strict=True)
    common = Box(max(wests), max(souths), min(easts), min(norths))
    if common.west >= common.east or common.south >= common.north:
        spans = (
            f'"{name}" (x {box.west:.0f} to {box.east:.0f}, y {box.south:.0f} to {box.north:.0f})'
            for name, box in boxes.items()
        )
        raise InputError(f"The rasters do not overlap: {listing(spans)}. Check their `path` and `crs`.")
    return common


def grid_over(box: Box, crs: str, resolution: float, corner: tuple[float, float] = (0.0, 0.0)) -> Grid:
    """The smallest grid that covers `box` with corners at multiples of `resolution` from `corner`."""
    if resolution < 1e-6:
        raise InputError(f"grid.resolution: cells of {resolution:g} m are too small. It is in metres.")
    x, y = corner
    west, south = (math.floor(edge / resolution + ALIGNED) for edge in (box.west - x, box.south - y))
    east, north = (math.ceil(edge / resolution - ALIGNED) for edge in (box.east - x, box.north - y))
    rows, cols = max(north - south, 1), max(east - west, 1)
    return Grid(crs, x + west * resolution, y + north * resolution, resolution, rows, cols)


def whole_plane(crs: str, resolution: float, x: Floats, y: Floats, fixes_crs: str) -> Grid:
    """A grid for a study without rasters, which no path can leave."""
    stride = len(x) // 2000 + 1
    east = project(x[::stride], y[::stride], fixes_crs, crs)[0]
    if not np.isfinite(east).any():
        raise InputError("grid.crs: no fix has a position in it. Check it, and the telemetry's `crs`.")
    # Zero, unless a zone's number comes before the easting.
    middle = int(np.median(east[np.isfinite(east)]) / 1e7) * 1e7
    box = Box(middle - _HALF_WORLD, -_HALF_WORLD, middle + _HALF_WORLD, _HALF_WORLD)
    grid = grid_over(box, crs, resolution)
    if max(grid.rows, grid.cols) > MAX_SIDE:
        raise InputError(f"grid.resolution: cells of {resolution:g} m are too small. The least is 0.02 m.")
    return grid


def crop(grid: Grid, x: Floats, y: Floats, crs: str, whole: int | None) -> Grid:
    """The part of `grid` round the fixes, or all of it if that saves little or it has at most `whole` cells.

    The margin is at least a quarter of the fixes' span, 5 km and 256 cells. The edges lie on a lattice
    as coarse as the margin, so that most new fixes leave them where they are.
    """
    cells = grid.rows * grid.cols
    if whole is not None and cells <= whole:
        return grid
    x, y = project(x, y, crs, grid.crs)
    row, col = (grid.north - y) / grid.resolution, (x - grid.west) / grid.resolution
    on = (row >= 0) & (row < grid.rows) & (col >= 0) & (col < grid.cols)
    row, col = (row[on], col[on]) if on.any() else (np.array([grid.rows / 2]), np.array([grid.cols / 2]))
    margin = max(np.ptp(row) / 4, np.ptp(col) / 4, 5000 / grid.resolution, 256)
    step = 2 ** math.ceil(math.log2(margin))
    top, left = (max((int(axis.min()) // step - 1) * step, 0) for axis in (row, col))
    rows = min((int(row.max()) // step + 2) * step, grid.rows) - top
    cols = min((int(col.max()) // step + 2) * step, grid.cols) - left
    if whole is not None and cells <= min(4 * rows * cols, MAX_CELLS):
        return grid
    west, north = grid.west + left * grid.resolution, grid.north - top * grid.resolution
    return replace(grid, west=west, north=north, rows=rows, cols=cols)


def check_size(grid: Grid, setting: str) -> None:
    """Refuse a grid too large to store, blaming `setting`."""
    if grid.rows * grid.cols > MAX_CELLS or max(grid.rows, grid.cols) > MAX_SIDE:
        raise InputError(
            f"{setting}: cells of {grid.resolution:g} m make a grid of {grid.rows:,} × {grid.cols:,}, and "
            f"the limit is {MAX_CELLS:,} cells. Give a coarser `grid.resolution`, or look for stray fixes."
        )

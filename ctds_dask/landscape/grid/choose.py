"""Choose the analysis grid: its projection, its cell size and its extent.

The grid is part of every cache key, so it follows the rasters wherever it can, and the fixes only coarsely.
"""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.earth import LONLAT
from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.landscape import projection as proj
from ctds_dask.landscape.grid import extent
from ctds_dask.landscape.rasters.source import Raster, open_raster
from ctds_dask.study.derived import RasterEntry, lineage
from ctds_dask.study.landscape import GridSettings, RasterSource

SMALL_SCALE_ERROR = 0.02
LARGE_SCALE_ERROR = 0.10
# Grids up to these sizes are never cropped. Copying a raster's own cells costs less than resampling.
_WHOLE_COPIED, _WHOLE_RESAMPLED = 500_000_000, 100_000_000


@dataclass(frozen=True)
class _Sites:
    """A sample of the places where the grid must be true."""

    x: Floats
    y: Floats
    crs: str

    def scale_error(self, crs: str) -> float:
        return proj.scale_error(crs, *proj.project(self.x, self.y, self.crs, crs))

    def suits(self, crs: str, tolerance: float = SMALL_SCALE_ERROR) -> bool:
        return proj.in_metres(crs) and not proj.is_web_mercator(crs) and self.scale_error(crs) <= tolerance

    def centre(self) -> tuple[int, int]:
        return proj.rounded_centre(self.x, self.y, self.crs, degrees=5)


def choose_grid(
    settings: GridSettings, rasters: Mapping[str, RasterEntry], x: Floats, y: Floats, crs: str
) -> tuple[Grid, list[str]]:
    """The grid of square cells in metres on which a study is analysed, and notes for its author.

    Args:
        rasters: The resolved entries that the study uses, including `settings.like`. A derived one has the
            pixels of its file, and so plays no part.
        x, y: (n,) the fixes, in `crs`. They may lie off the rasters.
    """
    if settings.like is not None and settings.like not in rasters:
        raise InputError(
            f'grid.like: no raster is named "{settings.like}". {suggest(settings.like, rasters)}'
        )
    if settings.like is not None:
        settings = settings.model_copy(update={"like": lineage(settings.like, rasters).root})
    files = {name: entry for name, entry in rasters.items() if isinstance(entry, RasterSource)}
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    with ExitStack() as stack:
        names = sorted(files, key=lambda name: (name != settings.like, name))
        opened = {name: stack.enter_context(open_raster(files[name])) for name in names}
        sites = _sample_sites(list(opened.values()), x, y, crs)
        notes: list[str] = []
        grid = None if settings.like is None else _own_grid(opened[settings.like], sites)
        if grid is not None:
            extent.common_coverage(opened, grid.crs)
            cut = extent.crop(grid, x, y, crs, _WHOLE_COPIED)
        else:
            target, resolution = _choose_cells(settings, opened, sites, crs, notes)
            if not opened:
                grid = cut = extent.whole_plane(target, resolution, x, y, crs)
            else:
                box = extent.common_coverage(opened, target)
                corner = _corner(opened, sites, target, resolution, notes)
                grid = extent.grid_over(box or extent.WORLD, target, resolution, corner)
                cut = extent.crop(grid, x, y, crs, _WHOLE_RESAMPLED if box else None)
    if rasters:
        extent.check_size(cut, "grid.resolution" if settings.like is None else "grid.like")
    if cut != grid:
        notes.append(
            f"The rasters reach far beyond the fixes, so the grid is cut to {cut.rows:,} × {cut.cols:,} "
            "cells around them."
        )
    if (error := sites.scale_error(cut.crs)) > SMALL_SCALE_ERROR:
        amount = f"by up to {error:.0%}" if math.isfinite(error) else "greatly"
        notes.append(
            f"Distances in {proj.describe(cut.crs)} differ from those on the ground {amount} at the fixes. "
            "Consider `grid: {resolution: …, crs: …}` with a projection made for the area."
        )
    return replace(cut, crs=proj.parse(cut.crs).to_wkt()), notes


def _middle(raster: Raster) -> _Sites:
    u, v = np.array([raster.cols / 2]), np.array([raster.rows / 2])
    return _Sites(*raster.position_of(u, v, raster.crs), raster.crs)


def _sample_sites(rasters: list[Raster], x: Floats, y: Floats, crs: str) -> _Sites:
    """Some of the fixes that lie on every raster or, if there are none, the first raster's middle."""
    stride = len(x) // 2000 + 1
    x, y = x[::stride], y[::stride]
    usable = np.isfinite(x) & np.isfinite(y)
    for raster in rasters:
        u, v = raster.pixel_of(x, y, crs)
        usable &= (u >= 0) & (u <= raster.cols) & (v >= 0) & (v <= raster.rows)
    if usable.any():
        return _Sites(x[usable], y[usable], crs)
    if not rasters:
        raise InputError("There is neither a fix nor a raster by which to place the grid.")
    return _middle(rasters[0])


def _own_grid(raster: Raster, sites: _Sites) -> Grid | None:
    """The raster's grid, if its cells are upright squares in metres."""
    a, b, c, d, e, f = raster.transform[:6]
    # Judged by the drift across the whole raster, in cells, since files round their cell sizes.
    drift = max(abs(abs(a) - abs(e)), abs(b), abs(d)) * max(raster.rows, raster.cols)
    if drift > extent.ALIGNED * abs(a) or not sites.suits(raster.crs, LARGE_SCALE_ERROR):
        return None
    west, north = min(c, c + a * raster.cols), max(f, f + e * raster.rows)
    return Grid(raster.crs, west, north, abs(a), raster.rows, raster.cols)


def _corner(
    rasters: Mapping[str, Raster], sites: _Sites, crs: str, resolution: float, notes: list[str]
) -> tuple[float, float]:
    """Where the grid's lines cross: at zero, unless some rasters have pixels of just this size and none of them does.

    A cell that straddles four pixels blurs every edge, and so weakens the effect of small patches.
    """

    def lines_cross_at(corner: tuple[float, float], own: Grid) -> bool:
        cells = np.subtract((own.west, own.north), corner) / resolution
        return bool(np.abs(cells - cells.round()).max() < extent.ALIGNED)

    grids = {
        name: _own_grid(raster, sites) for name, raster in rasters.items() if proj.same_crs(raster.crs, crs)
    }
    alike = {
        name: own
        for name, own in grids.items()
        if own and abs(own.resolution - resolution) * max(own.rows, own.cols) < extent.ALIGNED * resolution
    }
    corner = 0.0, 0.0
    if alike and not any(lines_cross_at(corner, own) for own in alike.values()):
        first = next(iter(alike.values()))
        corner = first.west % resolution, first.north % resolution
    if astride := [name for name, own in alike.items() if not lines_cross_at(corner, own)]:
        notes.append(
            f"The pixels of {listing(astride)} are as large as the cells but lie across them, as other rasters set "
            "the grid. That blurs small patches and weakens their effects. `grid: {like: …}` chooses which to follow."
        )
    return corner


def _choose_cells(
    settings: GridSettings, rasters: Mapping[str, Raster], sites: _Sites, fixes_crs: str, notes: list[str]
) -> tuple[str, float]:
    """The projection and resolution of a grid that is not a raster's own."""
    if settings.crs is not None:
        _check_stated(settings.crs)
    given = [*(raster.crs for raster in rasters.values()), fixes_crs]
    crs = settings.crs or next(filter(sites.suits, given), None)
    if crs is None:
        crs = _local_projection(list(rasters.values()), sites)
        notes.append(f"No input has a projection in true metres, so the grid is in {proj.describe(crs)}.")
    if settings.resolution is not None:
        return crs, settings.resolution
    like = rasters[str(settings.like)]
    width, height = _cell_size(like, sites, crs)
    resolution = float(f"{math.sqrt(width * height):.2g}")
    if not proj.in_metres(like.crs):
        fault = f"is not in metres (its unit is the {proj.unit_of(like.crs)})"
    elif not sites.suits(like.crs, LARGE_SCALE_ERROR):
        fault = f"is in {proj.describe(like.crs)}, whose metres are not true here"
    else:
        fault = f"has cells that are not upright squares ({width:.4g} × {height:.4g} m)"
    notes.append(
        f'The raster "{settings.like}" {fault}, so it is resampled to square cells of {resolution:g} m, '
        f"about the same area, in {proj.describe(crs)}. Set `grid: {{resolution: …}}` for another size."
    )
    return crs, resolution


def _check_stated(crs: str) -> None:
    advice = "Give a local projection in metres, such as a UTM zone, or leave `crs` out."
    if not proj.in_metres(crs):
        raise InputError(
            f"grid.crs: {proj.describe(crs)} is not a projection in metres "
            f"(its unit is the {proj.unit_of(crs)}). {advice}"
        )
    if proj.is_web_mercator(crs):
        raise InputError(f"grid.crs: the metres of Web Mercator are not those on the ground. {advice}")


def _local_projection(rasters: list[Raster], sites: _Sites) -> str:
    """Centred on a raster if one is local, because that centre stays put when fixes are added."""
    for middle in map(_middle, rasters):
        crs = proj.local_projection(*proj.rounded_centre(middle.x, middle.y, middle.crs, degrees=1))
        if sites.suits(crs, tolerance=0.002):
            return crs
    return proj.local_projection(*sites.centre())


def _cell_size(raster: Raster, sites: _Sites, crs: str) -> tuple[float, float]:
    """Width and height in `crs` of the raster's middle pixel or, for a vast raster, of one near the sites."""
    u, v = np.array([raster.cols / 2]), np.array([raster.rows / 2])
    if extent.coverage(raster, crs) is None:
        lon, lat = sites.centre()
        # Pixels in degrees have no width at a pole.
        u, v = raster.pixel_of(np.array([float(lon)]), np.array([np.clip(lat, -85.0, 85.0)]), LONLAT)
    x, y = raster.position_of(u + np.array([0, 1, 0]), v + np.array([0, 0, 1]), crs)
    width, height = np.hypot(x[1:] - x[0], y[1:] - y[0])
    if not width * height > 0:
        raise InputError(
            f"grid.like: the cells of {raster.source.path} have no size here. Give `resolution`."
        )
    return float(width), float(height)

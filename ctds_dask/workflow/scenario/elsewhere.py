"""Another landscape: its grid, and whether the model means anything there."""

import math

import numpy as np
import shapely

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.core.earth import LONLAT
from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers.fields import VectorField
from ctds_dask.design.drivers.product import factors_of
from ctds_dask.design.drivers.table_value import TableValue
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.landscape.features.cells import outline_of
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.landscape.grid.choose import choose_grid
from ctds_dask.landscape.grid.extent import ALIGNED
from ctds_dask.landscape.projection import describe, same_crs
from ctds_dask.landscape.rasters.source import open_raster
from ctds_dask.study.derived import lineage
from ctds_dask.study.landscape import RasterSource
from ctds_dask.study.scenario import Scenario
from ctds_dask.study.schema import Study
from ctds_dask.workflow.inputs.read import Inputs

_SAMPLES_PER_SIDE = 33


def _lattice(rows: int, cols: int) -> tuple[Floats, Floats]:
    """Rows and columns spread evenly from the first to the last."""
    row, col = np.meshgrid(*(np.linspace(0, count - 1, _SAMPLES_PER_SIDE) for count in (rows, cols)))
    return row.ravel(), col.ravel()


def _places_on(source: RasterSource) -> Floats:
    """(2, n) longitudes and latitudes all over a raster."""
    with open_raster(source) as raster:
        row, col = _lattice(raster.rows, raster.cols)
        return np.array(raster.position_of(col + 0.5, row + 0.5, LONLAT))


def choose_other_grid(study: Study, scenario: Scenario, fitted: Grid) -> tuple[Grid, list[str]]:
    """The grid of the changed `study`, and notes. Only the scenario's own rasters and `like` set its extent."""
    rasters, like = dict(scenario.rasters), study.grid.like
    if like is not None:
        if like not in study.catalog.rasters:
            raise InputError(
                f'grid.like: no raster is named "{like}". {suggest(like, study.catalog.rasters)}'
            )
        rasters[like] = lineage(like, study.catalog.rasters).source
    if not rasters:
        raise InputError(
            "grid: nothing says where the landscape is. Give its `rasters`. If the model uses none, give any "
            "raster of the area, and name it under `grid.like`."
        )
    x, y = np.hstack([_places_on(source) for source in rasters.values()])
    known = np.isfinite(x) & np.isfinite(y)
    grid, notes = choose_grid(study.grid, rasters, x=x[known], y=y[known], crs=LONLAT)
    if not math.isclose(grid.resolution, fitted.resolution, rel_tol=ALIGNED):
        raise InputError(
            f"grid: its cells are {grid.resolution:g} m, and the fitted rates are of moves between cells of "
            f"{fitted.resolution:g} m. Give `grid: {{resolution: {fitted.resolution:.10g}}}`."
        )
    return grid, [note.replace("the fixes", "the new landscape") for note in notes]


def check_drivers(inputs: Inputs, scenario: Scenario, grid: Grid) -> None:
    """Refuse those that have no meaning on `grid`."""
    tied = []
    for name, driver in inputs.study.drivers.items():
        for factor in factors_of(driver):
            if factor.depends_on() & {"animal", "own_path"} and not isinstance(factor, TableValue):
                tied.append(f'"{name}"')
            along_axes = isinstance(factor, VectorField) and factor.axes == "grid"
            given = set(factor.needs().rasters) <= scenario.rasters.keys()
            if along_axes and not given and not same_crs(grid.crs, inputs.grid.crs):
                raise InputError(
                    f'grid: the flow of "{name}" is along the axes of the fit\'s grid, and the new one has '
                    "another projection. Give its rasters, or the fit's `crs`."
                )
    if tied:
        raise InputError(
            "grid: these drivers rest on the animals' own places or on other animals, which another landscape "
            f"does not have: {listing(dict.fromkeys(tied))}. Fit the model without them."
        )


def _on_raster(source: RasterSource, grid: Grid) -> Bools:
    """Whether each of some cells, spread all over the grid, is within the raster's extent."""
    row, col = _lattice(grid.rows, grid.cols)
    x, y = grid.centre_of(row.round().astype(np.int64), col.round().astype(np.int64))
    with open_raster(source) as raster:
        u, v = raster.pixel_of(x, y, grid.crs)
        return (u >= 0) & (u <= raster.cols) & (v >= 0) & (v <= raster.rows)


def check_rasters_stay(scenario: Scenario, grid: Grid) -> None:
    """Refuse a raster of another landscape in a scenario that stays on the fit's `grid`."""
    for name, source in scenario.rasters.items():
        if not _on_raster(source, grid).any():
            raise InputError(
                f"rasters.{name}: it covers little or none of the fit's grid, and it must replace the whole "
                "raster. Check its `crs` or, for another landscape, give `grid`."
            )


def check_rasters_cover(study: Study, scenario: Scenario, grid: Grid) -> None:
    """Refuse a raster of the fit that is kept, and does not reach all over `grid`."""
    short = []
    for root, source, _ in (lineage(name, study.catalog.rasters) for name in study.needs().rasters):
        if root not in scenario.rasters and not _on_raster(source, grid).all():
            short.append(f'"{root}"')
    if short:
        raise InputError(
            f"grid: the fit's file of {listing(dict.fromkeys(short))} does not cover the new grid. Give one that "
            "does under `rasters`."
        )


def reaches(features: Features, grid: Grid) -> bool:
    """Whether any of the features is on the grid, or all round it."""
    ends = features.segments.reshape(-1, 2, 2)
    outline = shapely.box(*outline_of(grid))
    if shapely.intersects(outline, shapely.linestrings(ends)).any():
        return True
    west, south, east, north = outline.bounds
    within = ((ends >= [west, south]) & (ends <= [east, north])).all(axis=2)
    return bool(within.any() or features.contains(np.array([west]), np.array([north])).any())


def check_features_reach(moved: Inputs, scenario: Scenario) -> None:
    """Refuse features of the fit that are kept, and lie wholly off the new grid."""
    for name, features in moved.features.items():
        if name not in scenario.features and not reaches(features, moved.grid):
            raise InputError(
                f'grid: none of the fit\'s features "{name}" is on the new grid. Give those of the new '
                "landscape under `features`."
            )


def move_notes(moved: Inputs, scenario: Scenario) -> list[str]:
    """Where the model now is, and what it brought along."""
    grid, study = moved.grid, moved.study
    notes = [
        f"The model is moved to another landscape, of {grid.rows:,} × {grid.cols:,} cells in "
        f"{describe(grid.crs)}. That assumes that animals there respond as these did."
    ]
    roots = [lineage(name, study.catalog.rasters).root for name in study.needs().rasters]
    kept = [root for root in roots if root not in scenario.rasters]
    kept += [name for name in moved.features if name not in scenario.features]
    kept += [table for table, _ in moved.columns]
    if kept:
        notes.append(
            f"These are still the fit's own, and must hold for all of it: {listing(dict.fromkeys(kept))}."
        )
    if any(driver.varying for driver in study.all_drivers.values()) or study.fits_exactly:
        notes.append(f"Any cycle by the clock or the calendar keeps the fit's time zone, {study.zone}.")
    return notes

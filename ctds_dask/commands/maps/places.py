"""The points, lines and polygons that a question names, and the cells that they stand for."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely

from ctds_dask.commands.maps.basis import Basis
from ctds_dask.config.validation import validate
from ctds_dask.core.arrays import Bools
from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError, listing
from ctds_dask.landscape import projection as proj
from ctds_dask.landscape.features.cells import outline_of, standing_for
from ctds_dask.landscape.features.nearest import sound_parts
from ctds_dask.landscape.features.read import on_grid_axes
from ctds_dask.landscape.features.shapes import CHECK_PATH, GIVE_CRS, Shapes, read_shapes
from ctds_dask.study.landscape import FeatureSource
from ctds_dask.workflow.inputs.read import Inputs

PlacesLike: TypeAlias = (
    str | os.PathLike[str] | Mapping[str, Any] | pd.DataFrame | shapely.Geometry | list[Any]
)
_ADVICE = {
    GIVE_CRS: "Give it, as in `--crs EPSG:32613`, or `--crs EPSG:4326` for longitude and latitude.",
    "Set `layer` to one of": "Name one after the file, as in roads.gpkg/main:",
    "List it under `rasters`.": "Give points, lines or polygons.",
}


@dataclass(frozen=True)
class Places:
    """Single shapely points, lines and polygons on the grid's axes, by the name of their place."""

    parts: dict[str, list[Any]]

    @property
    def shapes(self) -> list[Any]:
        return [shape for own in self.parts.values() for shape in own]

    def reach(self, grid: Grid) -> Bools:
        """Whether each is at least partly on the grid."""
        extent = shapely.box(*outline_of(grid))
        return np.array([shapely.intersects(extent, own).any() for own in self.parts.values()])

    def each_on(self, grid: Grid) -> list[Bools]:
        return [cells_of(own, grid) for own in self.parts.values()]


def cells_of(shapes: list[Any], grid: Grid) -> Bools:
    """(cells,) row by row."""
    found = np.zeros(grid.rows * grid.cols, bool)
    extent = shapely.box(*outline_of(grid))
    for shape in np.array(shapes, dtype=object)[shapely.intersects(extent, shapes)]:
        found[standing_for(shape, grid)] = True
    return found


def _source(given: PlacesLike, inputs: Inputs, label: str) -> FeatureSource:
    if isinstance(given, str) and given in inputs.study.catalog.features:
        return inputs.study.catalog.features[given]
    if isinstance(given, list | tuple | shapely.Geometry):
        if not shapely.is_geometry(shapes := np.array(given, dtype=object, ndmin=1)).all():
            raise InputError(
                f"{label}: give a file, a frame, or shapely geometries such as `shapely.Point(x, y)`."
            )
        given = pd.DataFrame({"wkt": shapely.to_wkt(shapes, rounding_precision=-1)})
    entry: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"path": given}
    return validate(FeatureSource, entry, label).resolved(os.getcwd())


def _read(source: FeatureSource, crs: str | None) -> Shapes:
    """One `crs` serves several files, so it is only for those that do not state their own."""
    try:
        return read_shapes(source, named=True)
    except InputError:
        if crs is None or source.crs is not None:
            raise
    return read_shapes(source.model_copy(update={"crs": crs}), named=True)


def read_places(basis: Basis, given: PlacesLike, label: str, inputs: Inputs, crs: str | None) -> Places:
    """From a file, a frame, a geometry, or features of the catalog of `inputs`. `label` is the option's name.

    Records of one name are one place. One without a name goes by its number.
    """
    source, grid = _source(given, inputs, label), inputs.grid
    try:
        shapes = _read(source, crs)
        geometries, notes = on_grid_axes(source, shapes, grid)
    except InputError as error:
        known = inputs.study.catalog.features
        advice = f"Give a file, or features of the study: {listing(known)}." if known else "Check the path."
        message = str(error).replace(
            f"{source.path}: ", "" if source.path.startswith("memory:") else f"{source.path}: "
        )
        for of_catalogs, here in (*_ADVICE.items(), (CHECK_PATH, advice)):
            message = message.replace(of_catalogs, here)
        raise InputError(f"{label}: {message}") from None
    names = [""] * len(geometries) if shapes.names is None else list(shapes.names)
    parts: dict[str, list[Any]] = {}
    for number, name in enumerate(names):
        if len(own := sound_parts(geometries[number : number + 1])[0]):
            unnamed = f"unnamed {number + 1}" if any(names) else str(number + 1)
            parts.setdefault(name or unnamed, []).extend(own)
    off = [name for name, reaches in zip(parts, Places(parts).reach(grid), strict=True) if not reaches]
    if len(off) == len(parts):
        raise InputError(
            f"{label}: nothing in {source.path} is on the grid. It was read in {proj.describe(shapes.crs)}: check "
            "that, and the order of the coordinates."
        )
    basis.notes += [*notes, *([f"{label}: these are off the grid: {listing(off)}."] if off else [])]
    basis.digests[label] = " ".join([*shapes.digests.values(), source.layer or "", source.crs or ""]).strip()
    return Places(parts)

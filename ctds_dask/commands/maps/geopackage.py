"""Features as a GeoPackage."""

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from ctds_dask.commands.maps.geotiff import transform_of
from ctds_dask.core.arrays import Bools
from ctds_dask.core.grid import Grid


class Rows(NamedTuple):
    """Some rows of a `layer`: shapely `shapes` of one `kind`, such as "Point", and their other columns."""

    layer: str
    kind: str
    shapes: Any
    columns: Mapping[str, Any] | pd.DataFrame


def encode_geopackage(parts: Iterable[Rows], crs: str) -> bytes:
    from pyogrio.raw import write_arrow

    with tempfile.TemporaryDirectory() as folder:
        file, begun = Path(folder) / "features.gpkg", set()
        for layer, kind, shapes, columns in parts:
            geometry = pa.array(shapely.to_wkb(np.asarray(shapes, dtype=object)), pa.binary())
            write_arrow(
                pa.table({**dict(columns.items()), "geometry": geometry}),
                str(file),
                layer=layer,
                geometry_name="geometry",
                geometry_type=kind,
                crs=crs,
                append=layer in begun,
                dataset_options={"VERSION": "1.2"},  # Older QGIS warns of newer versions.
            )
            begun.add(layer)
        return file.read_bytes()


def outline(cells: Bools, grid: Grid) -> shapely.MultiPolygon:
    """Of the (rows, cols) `cells` that are true."""
    from rasterio.features import shapes

    found = shapes(cells.astype(np.uint8), mask=cells, transform=transform_of(grid))
    return shapely.MultiPolygon([shapely.geometry.shape(polygon) for polygon, _ in found])

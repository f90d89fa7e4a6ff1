"""Places on the test study's grid, and the files that predictions write."""

import numpy as np
import pandas as pd
import pyogrio
import rasterio
import shapely

import ctds_dask
from tests.support import CELL, CRS, NORTH, WEST, write_study

QUIETLY = {"cluster": "sync", "progress": False}
COVER = {"kind": "location", "raster": "cover"}


def fit(folder, fixes=None, **changes):
    return ctds_dask.run(write_study(folder, fixes, **changes), folder / "out", **QUIETLY)


def in_metres(wkt):
    """From cells east and south of the grid's corner."""
    return shapely.transform(shapely.from_wkt(wkt), lambda xy: xy * [CELL, -CELL] + [WEST, NORTH])


def write_places(file, **named):
    pd.DataFrame({"name": list(named), "wkt": [in_metres(wkt).wkt for wkt in named.values()]}).to_csv(
        file, index=False
    )
    return {"path": str(file), "crs": CRS}


def bands(file):
    with rasterio.open(file) as raster:
        assert raster.crs == CRS
        return raster.read()


def sample(file, x, y):
    """(points, bands), and 0 beyond the file."""
    with rasterio.open(file) as raster:
        row, col = (np.array(axis) for axis in rasterio.transform.rowcol(raster.transform, x, y))
        held = (row >= 0) & (row < raster.height) & (col >= 0) & (col < raster.width)
        return np.where(held, raster.read()[:, row * held, col * held], 0.0).T


def layer(file, name):
    about, table = pyogrio.read_arrow(file, layer=name)
    assert about["crs"] == CRS
    found = table.to_pandas()
    return found.assign(shape=shapely.from_wkb(found.pop(about["geometry_name"])))

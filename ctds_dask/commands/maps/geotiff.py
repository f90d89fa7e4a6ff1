"""Maps as GeoTIFFs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ctds_dask.commands.maps.limits import Estimate
from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid

FORMAT_VERSION = 1
# Each file's layers of `Use.layers`, by name, and their unit.
LAYERS = {
    "utilisation": ({"utilisation": 0}, "probability per cell"),
    "residence": ({"residence": 1}, "hours per visit"),
    "drift": ({"drift_x": 2, "drift_y": 3}, "metres per hour"),
}


def transform_of(grid: Grid) -> Any:
    from rasterio import Affine

    return Affine(grid.resolution, 0, grid.west, 0, -grid.resolution, grid.north)


def encode_geotiff(bands: Mapping[str, Floats], unit: str, grid: Grid, tags: Mapping[str, str]) -> bytes:
    """Named (rows, cols) bands in float64, which the smallest probabilities need. NaN is no-data."""
    from rasterio import MemoryFile

    place = transform_of(grid)
    shape = {"height": grid.rows, "width": grid.cols, "count": len(bands), "dtype": "float64"}
    packing = {
        "compress": "deflate",
        "zlevel": 1,
        "predictor": 3,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    with MemoryFile() as memory:
        with memory.open("GTiff", crs=grid.crs, transform=place, nodata=np.nan, **shape, **packing) as file:
            file.update_tags(format_version=FORMAT_VERSION, **tags)
            for number, (name, values) in enumerate(bands.items(), 1):
                file.write(values, number)
                file.set_band_description(number, f"{name} ({unit})")
                file.set_band_unit(number, unit)
        return bytes(memory.read())


def named_bands(layers: Estimate, names: Mapping[str, int]) -> dict[str, Floats]:
    """Some of the `layers`, by their number: the estimates, then each one's lower and upper limits."""
    bands = {name: layers.value[j] for name, j in names.items()}
    if layers.limits is not None:
        for name, j in names.items():
            bands |= {f"{name}_lower": layers.limits[0, j], f"{name}_upper": layers.limits[1, j]}
    return bands


def encode_maps(layers: Estimate, grid: Grid, tags: Mapping[str, str]) -> dict[str, bytes]:
    """A file for each map of `Use.layers`."""
    return {
        f"{file}.tif": encode_geotiff(named_bands(layers, own), unit, grid, tags)
        for file, (own, unit) in LAYERS.items()
    }

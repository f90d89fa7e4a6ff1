"""Maps as GeoTIFFs."""

from collections.abc import Mapping

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid

FORMAT_VERSION = 1
# Each file's layers of `Use.layers`, by name, and their unit.
LAYERS = {
    "utilisation": ({"utilisation": 0}, "probability per cell"),
    "residence": ({"residence": 1}, "hours per visit"),
    "drift": ({"drift_x": 2, "drift_y": 3}, "metres per hour"),
}


def encode_geotiff(bands: Mapping[str, Floats], unit: str, grid: Grid, tags: Mapping[str, str]) -> bytes:
    """Named (rows, cols) bands in float64, which the smallest probabilities need. NaN is no-data."""
    from rasterio import Affine, MemoryFile

    place = Affine(grid.resolution, 0, grid.west, 0, -grid.resolution, grid.north)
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


def encode_maps(
    layers: Floats, limits: Floats | None, grid: Grid, tags: Mapping[str, str]
) -> dict[str, bytes]:
    """A file for each map: the estimates, then each one's lower and upper `limits` (2, layers, rows, cols)."""
    files = {}
    for file, (own, unit) in LAYERS.items():
        bands = {name: layers[j] for name, j in own.items()}
        if limits is not None:
            for name, j in own.items():
                bands |= {f"{name}_lower": limits[0, j], f"{name}_upper": limits[1, j]}
        files[f"{file}.tif"] = encode_geotiff(bands, unit, grid, tags)
    return files

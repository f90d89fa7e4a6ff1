"""Turn the authors' `lion.pair.rda` (R package `ctds`, R-Forge) into the inputs of the lion studies.

    python workflows/prepare_lions.py lion.pair.rda "$CTDS_DATA/lions"

Needs the package `rdata`.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
import rdata

CRS = "EPSG:26713"
# The file counts days, on the local clock, from a date that it does not state. This one is inferred.
ORIGIN = pd.Timestamp("2000-01-01")
OPEN_COVER = ("city", "ag", "grass", "shrub", "bare")


def _drop_functions(node: Any) -> None:
    """The rasters carry R functions, which `rdata` cannot convert and nothing here needs."""
    if not isinstance(node, rdata.parser.RObject):
        return
    if node.info.type == rdata.parser.RObjectType.CLO:
        node.info.type = rdata.parser.RObjectType.NILVALUE
        node.value = node.attributes = node.tag = None
    for child in (*(node.value if isinstance(node.value, list | tuple) else ()), node.attributes):
        _drop_functions(child)


def read_pair(file: Path) -> dict[str, Any]:
    parsed = rdata.parser.parse_file(file)
    _drop_functions(parsed.object)
    kept = ("Extent", "RasterStack", "RasterLayer", "CRS", ".Rotation", ".RasterFile", ".RasterLegend")
    constructors: dict[Any, Any] = dict.fromkeys((*kept, ".SingleLayerData"), lambda value, _: value)
    constructors |= rdata.conversion.DEFAULT_CLASS_MAP
    return rdata.conversion.convert(parsed, constructors, default_encoding="ascii")["lion.pair"]


def make_fixes(pair: dict[str, Any]) -> pd.DataFrame:
    tracks = []
    for lion in (pair["lion1"], pair["lion2"]):
        fixes = lion["locs.orig"]
        seconds = np.rint(fixes["datetime"].to_numpy(float) * 86_400)
        times = ORIGIN + pd.to_timedelta(seconds, unit="s")
        x, y = (fixes[axis].to_numpy(float).round(1) for axis in ("UTM_X", "UTM_Y"))
        tracks.append(pd.DataFrame({"animal": lion["ID"][0], "timestamp": times, "x": x, "y": y}))
    return pd.concat(tracks, ignore_index=True)


def write_rasters(stack: Any, folder: Path) -> None:
    height, width = int(stack.nrows[0]), int(stack.ncols[0])
    layers = {
        name: np.ma.filled(layer.data.values, np.nan).reshape(height, width)
        for name, layer in zip(stack.layernames, stack.layers, strict=True)
    }
    west, east, south, north = (getattr(stack.extent, edge)[0] for edge in ("xmin", "xmax", "ymin", "ymax"))
    transform = rasterio.Affine((east - west) / width, 0, west, 0, (south - north) / height, north)
    shape = {"width": width, "height": height, "count": 1, "crs": CRS, "transform": transform}
    for name, values, dtype, nodata in (
        ("not_forest", sum(layers[cover] for cover in OPEN_COVER), "uint8", 255),
        ("elevation", layers["elev"], "float32", -9999),
    ):
        with rasterio.open(folder / f"{name}.tif", "w", dtype=dtype, nodata=nodata, **shape) as file:
            file.write(np.nan_to_num(values, nan=nodata).astype(dtype), 1)


def prepare(file: Path, folder: Path) -> None:
    pair = read_pair(file)
    folder.mkdir(parents=True, exist_ok=True)
    fixes = make_fixes(pair)
    fixes.to_csv(folder / "fixes.csv", index=False)
    write_rasters(pair["stack.cropped"], folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Turn lion.pair.rda into the inputs of the lion studies.")
    parser.add_argument("rda", type=Path, help="the authors' lion.pair.rda")
    parser.add_argument("folder", type=Path, help="where to write")
    arguments = parser.parse_args()
    if not arguments.rda.is_file():
        parser.error(f"{arguments.rda}: there is no such file.")
    prepare(arguments.rda, arguments.folder)

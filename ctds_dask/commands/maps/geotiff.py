"""Maps as GeoTIFFs, and the set that every run publishes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ctds_dask.commands.maps.scene import Scene, choose_subject
from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.errors import CtdsError
from ctds_dask.logs import log
from ctds_dask.redaction import redact
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.fan_out import StoredDesign
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.work import Work

FORMAT_VERSION = 1
# Each file's layers of `Use.layers`, by name, and their unit.
LAYERS = {
    "utilisation": ({"utilisation": 0}, "probability per cell"),
    "residence": ({"residence": 1}, "hours per visit"),
    "drift": ({"drift_x": 2, "drift_y": 3}, "metres per hour"),
}
# What half a second buys, without and with persistence, for a model of up to `_CHEAP_TERMS` terms.
_QUICK_CELLS, _CHEAP_TERMS = (60_000, 30_000), 30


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


def default_maps(
    inputs: Inputs, estimates: pd.DataFrame, designs: Mapping[str, StoredDesign], work: Work
) -> tuple[dict[str, bytes], list[str]]:
    """A run's `maps/` files, and notes on them. Whatever goes wrong here is only a note."""
    if not inputs.study.maps:
        return {}, ["There are no maps: the study says `maps: false`."]
    try:
        subject = choose_subject(inputs, estimates, None, None)

        def draw() -> tuple[dict[str, bytes], list[str]]:
            turning = any("previous" in driver.depends_on() for driver in inputs.study.drivers.values())
            cells = _QUICK_CELLS[turning] * _CHEAP_TERMS // max(len(inputs.terms), _CHEAP_TERMS)
            with work.runner.progress.stage("draw maps"):
                scene = Scene(inputs, subject, most_cells=cells)
                chain, use = scene.predict(subject.beta)
                notes = scene.describe(chain, use)
                files = encode_maps(use.layers, None, scene.grid, {"notes": " ".join(notes)})
            return {f"maps/{name}": data for name, data in files.items()}, notes

        # A design's key covers the grid, the drivers and all that they read, and the tracks.
        keys = [designs[animal].key for animal in subject.animals]
        return work.once(content_key("maps", keys, subject.method, subject.animal, subject.beta), draw)
    except CtdsError as error:
        return {}, [f"There are no maps: {error}"]
    except Exception as error:
        log.debug("the traceback:", exc_info=True)
        return {}, [redact(f"There are no maps: drawing them failed ({type(error).__name__}: {error}).")]

"""The maps of a million cells, with and without persistence."""

import resource
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from scipy.ndimage import gaussian_filter

import ctds_dask
from benchmarks.measure import heading, seconds, show

SIDE, CELL, WEST, NORTH, CRS = 1000, 100, 400_000, 4_400_000, "EPSG:32613"


def fit(folder: Path, persistent: bool) -> ctds_dask.Results:
    rng = np.random.default_rng(0)
    place = {"crs": CRS, "transform": rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH)}
    with rasterio.open(folder / "cover.tif", "w", "GTiff", SIDE, SIDE, 1, dtype="float32", **place) as file:
        file.write(10 * gaussian_filter(rng.normal(size=(SIDE, SIDE)), 3), 1)
    x, y = gaussian_filter(rng.normal(0, 200, (2, 300)), (0, 1)).cumsum(axis=1)
    times = pd.date_range("2024-06-01", periods=len(x), freq="h")
    fixes = {"animal": "a", "time": times, "x": x + WEST + SIDE * CELL / 2, "y": y + NORTH - SIDE * CELL / 2}
    pd.DataFrame(fixes).to_csv(folder / "fixes.csv", index=False)
    drivers = {kind: {"kind": kind, "raster": "cover"} for kind in ("location", "gradient")}
    study = {
        "catalog": {
            "telemetry": {"walk": {"path": str(folder / "fixes.csv"), "crs": CRS}},
            "rasters": {"cover": {"path": str(folder / "cover.tif")}},
        },
        "telemetry": "walk",
        "grid": {"like": "cover"},
        "imputation": {"draws": 3},
        "drivers": drivers | ({"persistence": {"kind": "persistence"}} if persistent else {}),
        "methods": ["rubin"],
        "report": False,
    }
    return ctds_dask.run(study, folder / "out", cluster="sync", progress=False)


if __name__ == "__main__":
    heading(f"ctds map on {SIDE**2:,} cells, from reading the inputs to writing the files")
    for persistent in (False, True):
        with tempfile.TemporaryDirectory() as scratch:
            run = fit(Path(scratch), persistent)
            taken = seconds(partial(ctds_dask.make_maps, run, margin=SIDE * CELL), 1)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            show("with persistence" if persistent else "without", taken, "s", f"peak {peak:.1f} GiB")

"""Animals that select one raster, `food`, and ignore another like it, `placebo`; and studies of them."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.selection import Selection
from ctds_dask.prediction.simulate import observe, simulate_visits
from tests.design.arrays import ArrayRaster
from tests.support import CELL, CELLS, CRS, NORTH, WEST, write_raster

GRID = Grid(CRS, WEST, NORTH, CELL, CELLS, CELLS)


def write_world(folder: Path, *, animals="ab", fixes=60, selection=1.0, seed=0) -> pd.DataFrame:
    """Hourly fixes, anywhere in the animal's cell, with 10 m of error."""
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    rasters = {}
    for name in ("food", "placebo"):
        noise = gaussian_filter(rng.normal(size=(CELLS, CELLS)), 1.0)
        rasters[name] = ArrayRaster(noise / noise.std())
        write_raster(folder / f"{name}.tif", rasters[name].values)
    first = np.full(len(animals), CELLS // 2)
    drivers, beta = {"food": Selection(raster="food")}, np.array([-0.7, selection])
    walks = simulate_visits(drivers, beta, Surroundings(GRID, rasters), (first, first), (0.0, fixes), rng)
    times, tables = pd.date_range("2024-06-01", periods=fixes, freq="h"), []
    for animal, walk in zip(animals, walks, strict=True):
        xy = observe(walk, GRID, np.arange(float(fixes)), 10.0, rng) + CELL * rng.uniform(
            -0.5, 0.5, (fixes, 2)
        )
        tables.append(pd.DataFrame({"animal": animal, "time": times, "x": xy[:, 0], "y": xy[:, 1]}))
    table = pd.concat(tables, ignore_index=True)
    table.to_csv(folder / "fixes.csv", index=False)
    return table


def study_of(folder: Path, *selected: str, fixes="fixes.csv", **changes: object) -> dict:
    """With a `selection` driver on each raster named. The catalog has every GeoTIFF in the folder."""
    rasters = {path.stem: {"path": str(path)} for path in folder.glob("*.tif")}
    return {
        "catalog": {
            "telemetry": {"herd": {"path": str(folder / fixes), "crs": CRS, "keep": "all"}},
            "rasters": rasters,
        },
        "telemetry": "herd",
        "grid": {"like": "food"},
        "imputation": {"draws": 2, "step": "15min"},
        "drivers": {name: {"kind": "selection", "raster": name} for name in selected},
        "methods": ["exact"],
        "exact": {"states": 1},
    } | changes

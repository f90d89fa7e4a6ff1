"""Does `compare` favour made-up rasters under real tracks? A held-out block returns to places that the fit has seen."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

import ctds_dask
from benchmarks.measure import heading
from benchmarks.real.fine_rasters import Study, buffalo, deer
from benchmarks.real.studies import smooth_noise
from benchmarks.real.tracks import Fixes, grid_round

CELL, PLACEBOS, FIXES = 400.0, 20, 826


def _over_placebos(real: Study, folder: Path) -> dict[str, Study]:
    """A study of the first fixes for each placebo, half of them with small patches and half with large."""
    source, rng = real["catalog"]["telemetry"]["fixes"], np.random.default_rng(0)
    fixes = pd.read_csv(source["path"])[:FIXES].set_axis(["animal", "time", "x", "y"], axis=1)
    fixes.to_csv(folder / "fixes.csv", index=False)
    grid = grid_round({"": Fixes(np.empty(0), fixes[["x", "y"]].to_numpy())}, CELL, rng)
    profile = {"width": grid.cols, "height": grid.rows, "count": 1, "dtype": "float64", "crs": source["crs"]}
    profile["transform"] = rasterio.Affine(CELL, 0, grid.west, 0, -CELL, grid.north)
    studies = {}
    for number in range(PLACEBOS):
        path = folder / f"placebo-{number}.tif"
        with rasterio.open(path, "w", **profile) as file:
            file.write(smooth_noise(grid, (1.0, 3.0)[number % 2], rng), 1)
        studies[path.stem] = real | {
            "catalog": {
                "telemetry": {"fixes": source | {"path": str(folder / "fixes.csv")}},
                "rasters": {"placebo": {"path": str(path)}},
            },
            "grid": {"like": "placebo"},
            "drivers": {"placebo": {"kind": "selection", "raster": "placebo"}},
            "exact": {"states": 2},
        }
    return studies


if __name__ == "__main__":
    for site in (deer, buffalo):
        with tempfile.TemporaryDirectory() as scratch:
            studies = _over_placebos(site(CELL), Path(scratch))
            found = ctds_dask.compare(studies, Path(scratch, "out"), folds=3, cluster="sync", progress=False)
        rows = found.table[found.table["model"] != found.no_habitat]
        heading(f"{site.__name__}: {len(rows)} placebos against no habitat")
        print(
            f"above {(rows['vs_no_habitat'] > 0).sum()}, and clearly {(rows['vs_no_habitat_lower'] > 0).sum()}"
        )
        print(rows["vs_no_habitat"].describe().round(4).to_string(), flush=True)

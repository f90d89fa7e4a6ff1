"""The default methods on a categorical raster of 400 classes, beside what `check` foresees; and larger models."""

import resource
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

import ctds_dask
from benchmarks.herds import CELL, CRS, NORTH, WEST, make_fixes
from benchmarks.measure import children_seconds, heading, run_command, seconds, show

CLASSES, CELLS = 400, 300


def write_study(folder: str, fixes: int, draws: int) -> dict[str, Any]:
    """One animal on cells whose classes are drawn at random."""
    table, raster = Path(folder, f"fixes-{fixes}.parquet"), Path(folder, "classes.tif")
    make_fixes(0, fixes, CELLS).to_parquet(table)
    shape = {"width": CELLS, "height": CELLS, "count": 1, "dtype": "int16"}
    transform = rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH)
    with rasterio.open(raster, "w", crs=CRS, transform=transform, **shape) as file:
        file.write(np.random.default_rng(0).integers(1, CLASSES + 1, (CELLS, CELLS), dtype=np.int16), 1)
    return {
        "catalog": {
            "telemetry": {"animal": {"path": str(table), "crs": CRS}},
            "rasters": {"cover": {"path": str(raster), "categorical": True}},
        },
        "telemetry": "animal",
        "grid": {"like": "cover"},
        "imputation": {"draws": draws},
        "drivers": {"cover": {"kind": "location", "raster": "cover"}},
    }


def refusal_seconds(study: dict[str, Any], drivers: dict[str, Any]) -> float:
    def refuse() -> None:
        with suppress(ctds_dask.InputError):
            ctds_dask.check(study | {"drivers": drivers}, progress=False)
            raise AssertionError("it was not refused")

    return seconds(refuse)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        run_command(
            write_study(folder, 100, 2) | {"drivers": {"on": {"kind": "persistence"}}},
            Path(folder, "compile"),
        )
        for fixes, draws in ((33, 25), (400, 2)):
            study, out = write_study(folder, fixes, draws), Path(folder, f"out-{draws}")
            foreseen, before = ctds_dask.check(study, progress=False), children_seconds()
            run_command(study, out, "--cluster", "sync")
            taken = children_seconds() - before
            peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
            fits = ctds_dask.open_results(out).table("fits")
            rows = fits["rows"][fits["term"] == "intercept"].sum()
            heading(f"rubin and group_lasso on {CLASSES} classes: {rows:,} rows of {draws} imputations")
            show("processor time", taken, "s", f"`check` foresaw {foreseen.core_seconds:.0f} s")
            show(
                "the most memory so far",
                peak / 1e9,
                "GB",
                f"`check` foresaw {foreseen.memory_bytes / 1e9:.2f} GB",
            )
        heading("Refusing what cannot fit")
        one = {"kind": "persistence"}
        valid = f"checking one driver takes {seconds(lambda: ctds_dask.check(study, progress=False)):.2f} s"
        show("2,000 drivers", refusal_seconds(study, {f"d{i}": one for i in range(2000)}), "s", valid)
        nested = {f"d{i + 1}": {"kind": "product", "of": [f"d{i}", f"d{i}"]} for i in range(30)}
        show("products nested 30 deep", refusal_seconds(study, {"d0": one} | nested), "s", valid)

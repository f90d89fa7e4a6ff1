"""Whole commands, as a user waits for them."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml

from benchmarks.measure import ROOT, heading, lion_study, run_command, seconds, show

R_ROUTE_SECONDS = 60


def python(*arguments: str) -> float:
    return seconds(
        lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True),
        5,
        time.perf_counter,
    )


if __name__ == "__main__":
    study = yaml.safe_load(lion_study().read_text()) | {
        "catalog": str(ROOT / "data_catalog.yaml"),
        "methods": ["rubin"],
    }
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = os.environ["MPLCONFIGDIR"] = folder
        heading("`ctds run` on the lion: 50 imputations, Rubin's rules, maps and report")
        show("the first run ever, which compiles", run_command(study, Path(folder, "first"))[0], "s")
        taken = min(run_command(study, Path(folder, f"run{i}"))[0] for i in range(5))
        show(
            "later runs",
            taken,
            "s",
            f"R's quoted {R_ROUTE_SECONDS} s is {R_ROUTE_SECONDS / taken:.0f} times as long",
        )
        libraries = (
            "import dask, matplotlib.figure, numba, pandas, pyarrow.parquet, rasterio, scipy.stats, zarr"
        )
        show("only importing its libraries", python("-c", libraries), "s")
        show(
            "`ctds --help`",
            python("-m", "ctds_dask", "--help"),
            "s",
            f"Python alone takes {python('-c', ''):.2f} s",
        )

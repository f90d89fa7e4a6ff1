"""Whole commands, as a user waits for them."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml

from benchmarks.measure import ROOT, heading, lion_study, run_command, seconds, show

R_ROUTE_SECONDS = 60


def python(*arguments: str, check: bool = True) -> float:
    return seconds(
        lambda: subprocess.run([sys.executable, *arguments], check=check, capture_output=True),
        5,
        time.perf_counter,
    )


def import_seconds(study: Path, out: Path) -> float:
    """All that a whole run spends on imports, early or late, by Python's own count."""
    command = [sys.executable, "-X", "importtime", "-m", "ctds_dask", "run", str(study), "--out", str(out)]
    report = subprocess.run(command, check=True, capture_output=True, text=True).stderr
    return sum(map(int, re.findall(r"(?m)^import time: +(\d+)", report))) / 1e6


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
        before_work = python("-m", "ctds_dask", "run", str(Path(folder, "absent.yaml")), check=False)
        libraries = python("-c", "import dask, numba, pandas, pyarrow.parquet, pydantic, pyproj")
        show("importing, before any work", before_work, "s", f"its six main libraries take {libraries:.2f} s")
        in_all = min(
            import_seconds(Path(folder, "first.yaml"), Path(folder, f"counted{i}")) for i in range(3)
        )
        show("importing, over the whole run", in_all, "s")
        show(
            "`ctds --help`",
            python("-m", "ctds_dask", "--help"),
            "s",
            f"Python alone takes {python('-c', ''):.2f} s",
        )

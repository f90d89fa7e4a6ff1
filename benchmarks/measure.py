"""Timing and printing that the benchmarks share."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent


def lion_study() -> Path:
    data = Path(os.environ.get("CTDS_DATA") or ROOT.parent / "shared" / "data")
    if not (data / "lions").is_dir():
        print(f"skipped: the lions are not in {data}; set CTDS_DATA")
        sys.exit()
    return ROOT / "workflows" / "mountain_lions.yaml"


def seconds(
    work: Callable[[], object], repeats: int = 3, clock: Callable[[], float] = time.process_time
) -> float:
    """The least of several timings: by default processor time, summed over threads."""
    taken = []
    for _ in range(repeats):
        began = clock()
        work()
        taken.append(clock() - began)
    return min(taken)


def children_seconds() -> float:
    """The processor time of every command so far, with its workers."""
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def run_command(study: Path | dict[str, Any], out: Path, *options: str) -> tuple[float, dict[str, Any]]:
    """The seconds that a whole `ctds run` takes, and its manifest."""
    if isinstance(study, dict):
        file = out.with_suffix(".yaml")
        file.write_text(json.dumps(study))
        study = file
    began = time.perf_counter()
    command = [sys.executable, "-m", "ctds_dask", "run", str(study), "--out", str(out), *options]
    if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - began, json.loads((out / "manifest.json").read_text())


def heading(text: str) -> None:
    print(f"\n{text}", flush=True)


def show(label: str, value: float, unit: str, remark: str = "") -> None:
    rounded = float(f"{value:.3g}")
    print(f"  {label:<52}{rounded:>10g} {unit:<6}{remark}", flush=True)

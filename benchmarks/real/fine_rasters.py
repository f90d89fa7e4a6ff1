"""Studies of the public tracks on their own rasters, fitted by `exact`."""

import json
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import rasterio
import yaml

import ctds_dask
from benchmarks.measure import ROOT, children_seconds
from benchmarks.real.tracks import DATA

Study = dict[str, Any]


def _study(fixes: str, crs: str, cell: float, rasters: dict[str, Any], drivers: dict[str, Any]) -> Study:
    return {
        "catalog": {"telemetry": {"fixes": {"path": str(DATA / fixes), "crs": crs}}, "rasters": rasters},
        "telemetry": "fixes",
        "grid": {"resolution": cell, "crs": crs},
        "drivers": drivers,
        "methods": ["exact"],
    }


def deer(cell: float) -> Study:
    drivers = {kind: {"kind": kind, "raster": "forest"} for kind in ("location", "destination")}
    return _study(
        "deer/fixes.csv", "EPSG:3035", cell, {"forest": {"path": str(DATA / "deer/forest.tif")}}, drivers
    )


def buffalo(cell: float) -> Study:
    rasters = {name: {"path": str(DATA / f"buffalo/{name}_2005.tif")} for name in ("ndvi", "slope")}
    drivers = {name: {"kind": "location", "raster": name} for name in rasters}
    return _study("buffalo/buffalo_djelk_id2005.csv", "EPSG:3112", cell, rasters, drivers)


def issf(scratch: Path) -> Study:
    """With the terms of the step-selection function that made it, as differences between neighbours."""
    rasters = {path.stem: {"path": str(path)} for path in sorted((DATA / "issf").glob("*.tif"))}
    with rasterio.open(rasters["temp"]["path"]) as temp:
        rasters["temp_squared"] = {"path": str(scratch / "temp_squared.tif")}
        with rasterio.open(rasters["temp_squared"]["path"], "w", **temp.profile) as squared:
            squared.write(temp.read() ** 2)
    drivers = {name: {"kind": "destination", "raster": name, "difference": True} for name in rasters}
    study = _study("issf/fixes.csv", "EPSG:32612", 50, rasters, drivers)
    study["catalog"]["rasters"]["cover"]["categorical"] = True
    return study | {"imputation": {"error_sd": 1}}


def fishers() -> Study:
    study = yaml.safe_load((ROOT / "workflows/fishers.yaml").read_text())
    return study | {"catalog": str(ROOT / "data_catalog.yaml"), "methods": ["exact"]}


@dataclass(frozen=True, kw_only=True)
class Run:
    """A whole `ctds run`: its `wait`, its processor `seconds`, and the most that a worker, or else it, held."""

    wait: float
    seconds: float
    gigabytes: float
    results: ctds_dask.Results


def run(study: Study, out: Path, cluster: str = "local") -> Run:
    out.with_suffix(".yaml").write_text(json.dumps(study))
    command = [
        sys.executable,
        "-m",
        "ctds_dask",
        "run",
        out.with_suffix(".yaml"),
        "--out",
        out,
        "--cluster",
        cluster,
    ]
    began, before, most = time.perf_counter(), children_seconds(), 0
    with out.with_suffix(".log").open("w") as log:
        process = psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            time.sleep(0.1)
            with suppress(psutil.Error):
                holders = process.children(recursive=True) if cluster == "processes" else [process]
                most = max([most, *(holder.memory_info().rss for holder in holders)])
    if process.returncode:
        sys.exit(out.with_suffix(".log").read_text())
    wait, seconds = time.perf_counter() - began, children_seconds() - before
    return Run(wait=wait, seconds=seconds, gigabytes=most / 1e9, results=ctds_dask.open_results(out))

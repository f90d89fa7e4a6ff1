"""`ctds connect` and `ctds map` on a million cells and on ten million, beside SciPy's direct solver.

`python -m benchmarks.maps [SIDE ...]` takes other sizes. Each figure is of a process of its own.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import splu

import ctds_dask
from benchmarks.measure import heading, show
from ctds_dask.commands.maps.basis import opening
from ctds_dask.prediction import passage
from ctds_dask.prediction.chain import Chain
from ctds_dask.study.maps import FrozenOptions

CELL, WEST, NORTH, CRS = 100, 400_000, 4_400_000, "EPSG:32613"
SIDES, MOST_WITH_PERSISTENCE = (500, 1000, 3163), 1000
MOST_FOR_SCIPY, MOST_FOR_SCIPY_WITH_PERSISTENCE = 1000, 500


def fit(folder: Path, side: int, persistent: bool) -> ctds_dask.Results:
    rng = np.random.default_rng(0)
    place = {"crs": CRS, "transform": rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH)}
    with rasterio.open(folder / "cover.tif", "w", "GTiff", side, side, 1, dtype="float32", **place) as file:
        file.write(10 * gaussian_filter(rng.normal(size=(side, side)), 3), 1)
    x, y = gaussian_filter(rng.normal(0, 200, (2, 300)), (0, 1)).cumsum(axis=1)
    times = pd.date_range("2024-06-01", periods=len(x), freq="h")
    fixes = {"animal": "a", "time": times, "x": x + WEST + side * CELL / 2, "y": y + NORTH - side * CELL / 2}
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


def _ends(side: int) -> list[int]:
    """Two cells, half the map apart."""
    return [side // 2 * side + side // 4, side // 2 * side + 3 * side // 4]


def _chain(run: str, side: int) -> Chain:
    options = FrozenOptions(animal=None, method=None, draws=0, at=None, margin=side * CELL)
    with opening(
        "map", run, None, options, scenario=None, cluster="sync", client=None, progress=False
    ) as basis:
        [scene] = basis.scenes([basis.subject(None)], options)[1][0].values()
        return scene.chain(scene.subject)


def solve_ours(run: str, side: int) -> None:
    """Only the linear systems of the travel times and the corridor. It prints the mean time."""
    chain = _chain(run, side)
    system, (origin, goal) = chain.system(), (chain.cell == cell for cell in _ends(side))
    hours, _, logs = passage._travel(chain, system, goal)
    use = np.exp(logs) * origin
    passage._crossings(chain, system, use, origin, goal)
    print(np.average(hours, weights=use))


def solve_directly(run: str, side: int) -> None:
    """The same by SciPy. Minimum degree suits it without persistence, and its default order with."""
    chain = _chain(run, side)
    rates, (origin, goal) = chain.generator(), (chain.cell == cell for cell in _ends(side))

    def factor(kept: np.ndarray):
        ordered = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return splu(-rates[kept][:, kept].tocsc(), **({} if chain.turning else ordered))

    others = np.arange(len(goal)) != origin.argmax()
    use, hours, between = np.ones(len(goal)), np.zeros(len(goal)), ~(origin | goal)
    use[others] = factor(others).solve(((1.0 * ~others) @ rates)[others], "T")
    hours[~goal] = factor(~goal).solve(np.ones((~goal).sum()))
    shared = factor(between)
    shared.solve((rates @ (1.0 * goal))[between])
    shared.solve(((use * origin) @ rates)[between], "T")
    print(np.average(hours[origin], weights=use[origin]))


def measure(label: str, *arguments: object) -> str:
    """Show the seconds and the peak memory of a Python process, and return what it prints."""
    with tempfile.TemporaryFile("w+") as printed:
        began = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)], stdout=printed, stderr=subprocess.STDOUT
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        failed = ", and then it failed" if process.returncode else ""
        show(label, time.perf_counter() - began, "s", f"peak {usage.ru_maxrss * 1024 / 1e9:.2f} GB{failed}")
        printed.seek(0)
        return printed.read()


def compare(folder: Path, side: int, persistent: bool) -> None:
    run = fit(folder, side, persistent).out
    for name, cell in zip(("from", "to"), _ends(side), strict=True):
        x, y = WEST + (cell % side + 0.5) * CELL, NORTH - (cell // side + 0.5) * CELL
        (folder / f"{name}.csv").write_text(f"x,y\n{x},{y}\n")
    places = ["--from", folder / "from.csv", "--to", folder / "to.csv", "--crs", CRS]
    ctds, whole = ("-m", "ctds_dask"), ("--margin", side * CELL)
    measure(
        "ctds connect, from start to files",
        *ctds,
        "connect",
        run,
        *places,
        *whole,
        "--out",
        folder / "connect",
    )
    measure("ctds map, likewise", *ctds, "map", run, *whole)
    solvers = {"our solver": "solve_ours"}
    if side <= (MOST_FOR_SCIPY_WITH_PERSISTENCE if persistent else MOST_FOR_SCIPY):
        solvers["SciPy's splu"] = "solve_directly"
    for label, name in solvers.items():
        call = f"from benchmarks.maps import {name}; {name}({run!r}, {side})"
        printed = measure(f"travel times and corridor by {label}", "-c", call)
        print(f"    mean hours: {printed.splitlines()[-1]}")


if __name__ == "__main__":
    for side in map(int, sys.argv[1:] or SIDES):
        for persistent in (False, True):
            if persistent and side > MOST_WITH_PERSISTENCE:
                continue
            heading(f"{side**2:,} cells, {'with' if persistent else 'without'} persistence")
            with tempfile.TemporaryDirectory() as scratch:
                compare(Path(scratch), side, persistent)

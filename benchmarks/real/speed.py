"""The time of `exact` on real rasters, beside what `check` foresees and a step-selection fit; and how it grows."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

import ctds_dask
from benchmarks.measure import ROOT, heading, lion_study, show
from benchmarks.real.fine_rasters import Run, Study, buffalo, deer, fishers, issf, run
from benchmarks.real.tracks import DATA

AVAILABLE_STEPS = 200


def clogit_seconds(scratch: Path) -> float:
    """Of one fit to the deer's steps, each beside others of the lengths that it took, in any direction."""
    xy, rng = pd.read_csv(DATA / "deer/fixes.csv")[["x", "y"]].to_numpy() @ [1, 1j], np.random.default_rng(0)
    taken = np.diff(xy)
    shape = (len(taken), AVAILABLE_STEPS)
    steps = np.column_stack(
        [taken, rng.choice(np.abs(taken), shape) * np.exp(2j * np.pi * rng.random(shape))]
    )
    ends = (xy[:-1, None] + steps).ravel()
    with rasterio.open(DATA / "deer/forest.tif") as raster:
        row, col = np.array(rasterio.transform.rowcol(raster.transform, ends.real, ends.imag))
        forest = raster.read(1)[row.clip(0, raster.height - 1), col.clip(0, raster.width - 1)]
    step, place = np.divmod(np.arange(steps.size), steps.shape[1])
    table = {"step": step, "used": 1 * (place == 0), "forest": forest, "length": np.abs(steps).ravel() + 1}
    pd.DataFrame(table).to_csv(scratch / "steps.csv", index=False)
    rival = ["Rscript", str(ROOT / "benchmarks/rivals/clogit.R")]
    return float(subprocess.run(rival, cwd=scratch, capture_output=True, text=True, check=True).stdout)


def measure(label: str, study: Study, out: Path, cluster: str = "local") -> Run:
    foreseen, found = ctds_dask.check(study, progress=False), run(study, out, cluster)
    heading(f"{label}, --cluster {cluster}")
    show("the wait", found.wait, "s")
    show("processor time", found.seconds, "s", f"`check` foresaw {foreseen.core_seconds:.0f} s")
    holder = "a worker's memory" if cluster == "processes" else "memory"
    show(holder, found.gigabytes, "GB", f"`check` foresaw {foreseen.memory_bytes / 1e9:.2f} GB for each core")
    return found


def fitting_seconds(found: Run) -> float:
    return sum(
        taken for stage, taken in found.results.manifest["timings"].items() if stage.startswith("exact fits")
    )


def compare(label: str, more: Run, fewer: Run, ratio: float) -> None:
    show(label, ratio, "×", f"with {more.gigabytes:.2f} GB against {fewer.gigabytes:.2f}")


def copies_of_the_deer(count: int, scratch: Path) -> Study:
    fixes, study = pd.read_csv(DATA / "deer/fixes.csv")[:200], deer(25)
    pd.concat([fixes.assign(animal=n, x=fixes["x"] + 40 * n) for n in range(count)]).to_csv(
        path := scratch / f"{count} deer.csv", index=False
    )
    study["catalog"]["telemetry"]["fixes"]["path"] = str(path)
    return study


if __name__ == "__main__":
    lion_study()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        run(copies_of_the_deer(1, scratch), scratch / "compiling")
        on_two = measure("The deer on 25 m cells", deer(25), scratch / "deer")
        if shutil.which("Rscript"):
            rival = clogit_seconds(scratch)
            show(
                "one step-selection fit by `clogit`",
                rival,
                "s",
                f"the wait is {on_two.wait / rival:.0f} of those",
            )
        else:
            print("skipped clogit: install R and Debian's r-cran-survival")
        fine = measure("The deer on 25 m cells", deer(25), scratch / "deer25", "sync")
        measure("issf", issf(scratch), scratch / "issf")
        whole = measure("The buffalo on 25 m cells", buffalo(25), scratch / "buffalo", "processes")
        measure("Six fishers", fishers(), scratch / "fishers")

        heading("How the time of fitting grows")
        coarse = run(deer(50), scratch / "deer50", "sync")
        compare(
            "the deer on 25 m cells, against 50 m",
            fine,
            coarse,
            fitting_seconds(fine) / fitting_seconds(coarse),
        )
        end = pd.read_csv(DATA / "buffalo/buffalo_djelk_id2005.csv")["time"].sort_values().iloc[1029]
        tenth = run(buffalo(25) | {"end": end}, scratch / "tenth", "processes")
        compare(
            "all the buffalo's fixes, against a tenth",
            whole,
            tenth,
            fitting_seconds(whole) / fitting_seconds(tenth),
        )
        one, ten = (run(copies_of_the_deer(n, scratch), scratch / f"copies{n}", "sync") for n in (1, 10))
        compare("ten deer of 200 fixes, against one", ten, one, fitting_seconds(ten) / fitting_seconds(one))

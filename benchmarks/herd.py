"""A large study, as whole `ctds run` commands: in full, after new fixes for one animal, and with a lasso."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

import ctds_dask
from benchmarks.herds import make_fixes, write_herd
from benchmarks.measure import children_seconds, heading, run_command, show
from benchmarks.workers import peak_memory

ANIMALS, FIXES, DRAWS, CELLS = 200, 1000, 25, 20_000


def add_a_day(study: dict[str, Any], out: Path, animal: int, full: float, cost: float) -> None:
    """Rerun with new fixes for one animal, against the `full` run's seconds and its `cost` in processor time."""
    table = study["catalog"]["telemetry"]["herd"]["path"]
    pd.concat([pd.read_parquet(table), make_fixes(animal, FIXES + 24, CELLS)[FIXES:]]).to_parquet(table)
    before = children_seconds()
    again, manifest = run_command(study, out)
    assert manifest["animals_computed"] == [f"a{animal:05}"]
    shares = (
        f"{again / full:.1%} of the wait, {(children_seconds() - before) / cost:.1%} of the processor time"
    )
    show("a day of new fixes for one animal", again, "s", shares)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        run_command(write_herd(folder, 2, 100, 2) | {"methods": ["rubin", "lasso"]}, Path(folder, "compile"))
        study, out = write_herd(folder, ANIMALS, FIXES, DRAWS, CELLS), Path(folder, "out")
        before = children_seconds()
        with peak_memory() as peak:
            full, manifest = run_command(study, out)
        cost = children_seconds() - before
        fits = ctds_dask.open_results(out).table("fits")
        rows = fits["rows"][fits["term"] == "intercept"].sum()
        grid = "{rows:,} × {cols:,}".format(**manifest["grid"])
        heading(f"{ANIMALS} animals × {FIXES:,} fixes × {DRAWS} imputations on {grid} cells: {rows:,} rows")
        show("rubin and population, with maps and report", full, "s", f"{cost:.0f} s of processor time")
        for stage, taken in manifest["timings"].items():
            show(f"  {stage}", taken, "s")
        show("the largest process", peak[0], "GB")
        show("the design", sum(f.stat().st_size for f in out.glob("design/*/*")) / rows, "bytes", "a row")

        add_a_day(study, out, 7, full, cost)

        with peak_memory() as peak:
            _, manifest = run_command(study | {"methods": ["rubin", "group_lasso"]}, out)
        passes = ctds_dask.open_results(out).table("lasso_cv").query("level == 'population'")["passes"].max()
        show("the animals' group lassos", manifest["timings"]["group_lasso"], "s")
        show("the population's", manifest["timings"]["group_lasso, population"], "s", f"{passes} passes")
        show("the largest process", peak[0], "GB")

        bare, out, before = (
            study | {"maps": False, "report": False},
            Path(folder, "bare"),
            children_seconds(),
        )
        full, _ = run_command(bare, out)
        show("rubin and population, without maps or report", full, "s")
        add_a_day(bare, out, 8, full, children_seconds() - before)

"""Held-out fixes of real animals, under the CTDS model and under integrated step selection.

`python -m benchmarks.real.held_out [FOLDER [NAME ...]]` keeps its fits in the folder, and tries only some data sets.
Both sides have the same covariates, training fixes, scored fixes and floor.
"""

import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ctds_dask
from benchmarks.measure import heading
from benchmarks.real.tracks import DATA, Fixes, _read, whole_fishers
from benchmarks.rivals.step_selection import Steps, StepSelection, conditional_logit
from ctds_dask.commands.compare.folds import CompareOptions, make_folds, without_fixes
from ctds_dask.commands.compare.ground import log_area_scale
from ctds_dask.core.arrays import Floats
from ctds_dask.core.times import to_micros
from ctds_dask.inference.exact.scoring.differences import mean_of_fixes
from ctds_dask.inference.exact.scoring.floor import with_floor
from ctds_dask.study.load import load_study
from ctds_dask.workflow.inputs.read import Inputs, read_inputs

OURS, PLAIN, RICH = "CTDS", "step selection", "rich step selection"
NO_HABITAT, NO_TURNS = " without habitat", " without turns"
_REACH = 3.0  # Times the longest step, beyond which the rival has no density.
_SHORT, _LONG = 30.0, 300.0


@dataclass(frozen=True)
class Trial:
    """The first so many `fixes` of some `animals`, and our settings for them."""

    animals: tuple[str, ...]
    fixes: int
    folds: int
    crs: str
    rasters: dict[str, dict[str, Any]]
    resolution: float
    imputation: dict[str, Any]


_FOREST = {"classes": {50: "forest", 70: "forest", 100: "forest"}, "other_classes": "other"}
TRIALS = {
    "deer": Trial(
        ("deer",), 826, 3, "EPSG:3035", {"forest": {"path": "deer/forest.tif"}}, 25, {"error_sd": 10}
    ),
    "buffalo": Trial(
        ("2005",),
        1000,
        2,
        "EPSG:3112",
        {"ndvi": {"path": "buffalo/ndvi_2005.tif"}, "slope": {"path": "buffalo/slope_2005.tif"}},
        12.5,
        {"error_sd": 3},
    ),
    "fishers": Trial(
        ("F1", "M1", "M2"),
        500,
        2,
        "EPSG:32618",
        {"cover": {"path": "fishers/landuse.tif"} | _FOREST, "elevation": {"path": "fishers/elevation.tif"}},
        20,
        {"error_sd": 7, "max_gap": "2h"},
    ),
}
# Chosen after seeing where the buffalo's scores fell short.
TRIALS["buffalo-fine"] = replace(TRIALS["buffalo"], resolution=6.25, imputation={"error_sd": 2})


def _tracks() -> dict[str, Fixes]:
    return _read("deer/fixes.csv") | _read("buffalo/buffalo_djelk_id2005.csv") | whole_fishers()


def write_study(trial: Trial, folder: Path) -> dict[str, Any]:
    """Each raster steers the animal, slows it, and makes it settle and rouse, as does the time of day."""
    tables = []
    for animal in trial.animals:
        own = _tracks()[animal]
        time = pd.to_datetime(to_micros(own.time), unit="us").round("ms")
        tables.append(
            pd.DataFrame({"animal": animal, "time": time, "x": own.xy[:, 0], "y": own.xy[:, 1]})[
                : trial.fixes
            ]
        )
    folder.mkdir(parents=True, exist_ok=True)
    pd.concat(tables).to_csv(folder / "fixes.csv", index=False)
    drivers = {
        f"{name}_{kind}": {"kind": kind, "raster": name, "standardize": "classes" not in raster}
        for name, raster in trial.rasters.items()
        for kind in ("selection", "location")
    }
    return {
        "catalog": {
            "telemetry": {"fixes": {"path": str(folder / "fixes.csv"), "crs": trial.crs}},
            "rasters": {name: own | {"path": str(DATA / own["path"])} for name, own in trial.rasters.items()},
        },
        "telemetry": "fixes",
        "grid": {"resolution": trial.resolution, "crs": trial.crs},
        "imputation": trial.imputation,
        "drivers": drivers,
        "methods": ["exact"],
        "exact": {"rhythm": {"period": "24h", "knots": "6h"}},
    }


def _covariates(inputs: Inputs, used: bool, x: Floats, y: Floats) -> Floats:
    """From our own layers. Unless they are `used`, one column of zeros says only where the rasters end."""
    row, col = inputs.grid.cell_of(x, y)
    columns = []
    for layer in inputs.layers.values():
        values = layer.at(row, col).astype(float)
        if layer.classes:
            columns += [
                np.where(np.isnan(values), np.nan, values == code) for code in list(layer.classes)[1:]
            ]
        else:
            columns.append((values - layer.mean) / layer.sd)
    stacked = np.stack(columns, axis=-1)
    return stacked if used else 0 * stacked.sum(axis=-1, keepdims=True)


def rival_scores(
    inputs: Inputs, fixes: pd.DataFrame, *, rich: bool, habitat: bool, turns: bool = True
) -> tuple[Floats, StepSelection]:
    """Of the `fixes` that `compare` scored; and the last fit."""
    times = {animal: np.unique(track.time) for animal, track in inputs.tracks.items()}
    hours = (fixes["time"] - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy() / 3600
    found, rng = np.full(len(fixes), np.nan), np.random.default_rng(1)
    for fold in make_folds(times, CompareOptions(folds=int(fixes["fold"].max()))):
        for animal, track in inputs.tracks.items():
            every, training = Steps.of(track), Steps.of(without_fixes(track, fold.fixes_of(track)))
            covariates = partial(_covariates, inputs, habitat)
            model = StepSelection(
                training, covariates, _REACH * every.metres.max(), rng, rich=rich, turns=turns
            )
            own = ((fixes["animal"] == animal) & (fixes["fold"] == fold.number)).to_numpy()
            held = every[np.searchsorted(every.time, hours[own] - 1e-5)]
            assert np.allclose(held.hours, fixes["hours"][own])
            found[own] = model.log_density(held) + log_area_scale(held.start, inputs.grid)
    assert np.isfinite(found).all()
    return with_floor(found, fixes["floor"].to_numpy()), model


def against_clogit(model: StepSelection, folder: Path) -> float:
    """The largest difference between our conditional logit and R's, on the same steps, in R's SEs."""
    terms, offset = model.terms[:, ::5], model.offset[:, ::5]
    step, choice = np.nonzero(np.isfinite(offset))
    table = pd.DataFrame(terms[step, choice]).add_prefix("term")
    table.assign(step=step, used=1 * (choice == 0), known=offset[step, choice]).to_csv(
        folder / "choices.csv", index=False
    )
    script = Path(__file__).parents[1] / "rivals" / "step_selection.R"
    printed = subprocess.run(
        ["Rscript", script], cwd=folder, capture_output=True, text=True, check=True
    ).stdout
    theirs, se = np.array(printed.split(), float).reshape(2, -1)
    return float((np.abs(theirs - conditional_logit(terms, offset, np.inf)) / se).max())


def _say(label: str, values: Floats, animals: np.ndarray) -> None:
    mean = mean_of_fixes(values, animals)
    print(f"  {label:<58}{mean.value:+8.3f} ± {mean.se:.3f}  ({len(values):,} fixes)", flush=True)


def report(fixes: pd.DataFrame, scores: dict[str, Floats]) -> None:
    animals, metres = fixes["animal"].to_numpy(), fixes["metres"].to_numpy()
    usual = (
        (fixes["hours"] / fixes.groupby("animal")["hours"].transform("median")).between(0.8, 1.25).to_numpy()
    )
    for name in (OURS, PLAIN, RICH):
        print(f"  {name:<58}{scores[name].mean():8.3f}")
        _say("  its gain from habitat", scores[name] - scores[name + NO_HABITAT], animals)
    parts = {
        f"steps under {_SHORT:g} m": metres < _SHORT,
        "steps between": (metres >= _SHORT) & (metres < _LONG),
        f"steps of {_LONG:g} m or more": metres >= _LONG,
        "the usual interval": usual,
        "other intervals": ~usual,
    } | {animal: animals == animal for animal in np.unique(animals) if len(set(animals)) > 1}
    for rival in (PLAIN, RICH):
        ahead = scores[OURS] - scores[rival]
        _say(f"{OURS} less {rival}", ahead, animals)
        _say("  both without habitat", scores[OURS + NO_HABITAT] - scores[rival + NO_HABITAT], animals)
        for label, own in parts.items():
            if own.any():
                _say(f"  {label}", ahead[own], animals[own])
    _say(f"{OURS} less {RICH}{NO_TURNS}", scores[OURS] - scores[RICH + NO_TURNS], animals)


def run_trial(name: str, folder: Path) -> None:
    trial = TRIALS[name]
    heading(f"{name}: mean log density per m² of a held-out fix, in {trial.folds} folds of time")
    study = write_study(trial, folder)
    found = ctds_dask.compare(
        {OURS: study}, folder / "compared", folds=trial.folds, cluster="sync", progress=False
    )
    by_model = dict(list(found.fix_scores.groupby("model")))
    scores, fixes = {model: own["score"].to_numpy() for model, own in by_model.items()}, by_model[OURS]
    inputs = read_inputs(load_study(study), str(folder / "compared" / "landscape"))
    for rival, rich in ((RICH, True), (PLAIN, False)):
        scores[rival + NO_HABITAT], _ = rival_scores(inputs, fixes, rich=rich, habitat=False)
        scores[rival], model = rival_scores(inputs, fixes, rich=rich, habitat=True)
    scores[RICH + NO_TURNS], _ = rival_scores(inputs, fixes, rich=True, habitat=True, turns=False)
    fixes.assign(**scores).to_csv(folder / "scores.csv", index=False)
    report(fixes, scores)
    print(
        f"  Left out: {found.left_out}. Our scores' approximation: {found.table['approximation_error'].max():.1g}."
    )
    if shutil.which("Rscript"):
        print(f"  The rival's coefficients are within {against_clogit(model, folder):.1g} SE of R's clogit.")
    for warning in found.warnings:
        print(f"  warning: {warning}")


def main(keep: str | None = None, *names: str) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for name in names or TRIALS:
            run_trial(name, Path(keep or scratch, name).resolve())


if __name__ == "__main__":
    main(*sys.argv[1:])

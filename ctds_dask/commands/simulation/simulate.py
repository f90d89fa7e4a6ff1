"""Simulate a study's animals, and save each replicate as an ordinary study."""

import json
import os
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyproj
import yaml

from ctds_dask.commands.results import open_results
from ctds_dask.commands.simulation.true_coefficients import (
    choose_coefficients,
    choose_states,
    require_joined,
    scale_errors,
    with_fitted_knots,
)
from ctds_dask.compute.progress import Progress
from ctds_dask.compute.runner import Runner
from ctds_dask.config.validation import validate
from ctds_dask.core.formats import spreadsheet_csv
from ctds_dask.core.times import to_micros
from ctds_dask.core.track import Track
from ctds_dask.design.states import STATE_NAMES
from ctds_dask.design.terms import INTERCEPT
from ctds_dask.errors import InputError, listing
from ctds_dask.prediction.coefficients import Stated
from ctds_dask.prediction.herd import Double, Simulated, check_pace, make_schedule, simulate_herd
from ctds_dask.redaction import redact_url
from ctds_dask.storage.access import write_bytes
from ctds_dask.storage.paths import absolute, is_local, stem_of
from ctds_dask.study.load import StudyLike, load_study
from ctds_dask.study.simulation import SimulationOptions
from ctds_dask.telemetry.accuracy import argos_ellipses
from ctds_dask.workflow.inputs.read import Inputs, read_inputs
from ctds_dask.workflow.inputs.screening import screen_animals
from ctds_dask.workflow.outputs.manifest import public_digests, public_study

if TYPE_CHECKING:
    from distributed import Client

FORMAT_VERSION = 1
_RECORD = "simulation.json"
# A task's replicates walk in step, and are held together.
_REPLICATES_PER_TASK, _FIXES_PER_TASK = 50, 500_000


@dataclass(frozen=True)
class Simulation:
    """What `simulate` wrote.

    Attributes:
        studies: each replicate's study file, which has its `fixes.csv` beside it.
        truth: the coefficients, a row for each term and a column for each animal.
        walks: `replicate, animal, fixes, moves, reached_edge`.
    """

    out: Path
    studies: list[Path]
    truth: pd.DataFrame
    walks: pd.DataFrame
    warnings: list[str]


def _require_vacant(out: Path) -> None:
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(
            f"{out} already holds files. Nothing was changed. Give `--out` a new or empty folder."
        )


def _fixes_table(track: Track, crs: str) -> pd.DataFrame:
    time = np.datetime_as_string(to_micros(track.time).astype("datetime64[us]"), timezone="UTC")
    x, y = track.xy.round(3).T
    sd = np.sqrt(np.trace(track.error, axis1=1, axis2=2) / 2).round(6)
    time = np.char.replace(time, ".000000Z", "Z") if not (to_micros(track.time) % 10**6).any() else time
    columns = {"animal": track.animal, "time": time, "x": x, "y": y, "error_sd": sd}
    if track.error[:, 0, 1].any() or (track.error[:, 0, 0] != track.error[:, 1, 1]).any():
        columns |= argos_ellipses(track.xy, track.error, crs)
    return pd.DataFrame(columns)


def _simulated_table(walk: Simulated, double: Double, crs: str) -> pd.DataFrame:
    fixes = _fixes_table(walk.track, crs)
    if double.switching is None:
        return fixes
    return fixes.assign(true_state=np.array(STATE_NAMES[double.switching.behaviour.count])[walk.states])


def _study_text(inputs: Inputs, animals: list[str]) -> bytes:
    """The same study, of the `fixes.csv` beside it."""
    study = inputs.study
    content = public_study(study)
    code = pyproj.CRS(inputs.grid.crs).to_epsg(min_confidence=100)
    crs = f"EPSG:{code}" if code else inputs.grid.crs
    content["catalog"]["telemetry"] = {study.telemetry: {"path": "fixes.csv", "crs": crs}}
    content |= {"animals": animals, "timezone": study.zone}
    if study.grid.like is None:
        content["grid"]["crs"] = crs
    if study.imputation.model == "given":
        del content["imputation"]
    if inputs.clock.span:  # A curve over the study keeps its knots, wherever the last fix falls.
        span = pd.to_datetime(to_micros(np.array(inputs.clock.span)), unit="us", utc=True)
        content |= {"start": span[0].isoformat(), "end": span[1].isoformat()}
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    return f"# Telemetry made by `ctds simulate`. The true coefficients are in ../{_RECORD}.\n{text}".encode()


def _folder(out: Path, replicate: int) -> Path:
    return out / f"replicate-{replicate:04d}"


def _write_replicates(
    numbers: range, *, inputs: Inputs, herd: dict[str, Double], seed: int, out: Path
) -> list[dict[str, Any]]:
    found = simulate_herd(inputs.study.all_drivers, herd, seed, numbers)
    crs = inputs.grid.crs
    real = [_fixes_table(inputs.tracks[name], crs) for name in inputs.targets if name not in herd]
    study, rows = _study_text(inputs, list(herd)), []
    for i, number in enumerate(numbers):
        walks = {name: found[name][i] for name in herd}
        fixes = pd.concat([*(_simulated_table(walks[name], herd[name], crs) for name in herd), *real])
        write_bytes(str(_folder(out, number) / "fixes.csv"), fixes.to_csv(index=False).encode())
        write_bytes(str(_folder(out, number) / "study.yaml"), study)
        rows += [
            {"replicate": number, "animal": name, "fixes": len(walk.track.time)}
            | {"moves": len(walk.visits.time) - 1, "reached_edge": walk.reached_edge}
            for name, walk in walks.items()
        ]
    return rows


def _cautions(inputs: Inputs, walks: pd.DataFrame) -> list[str]:
    notes = []
    if (edge := walks["reached_edge"]).any():
        notes.append(
            f"{edge.sum():,} of {len(edge):,} walks ({listing(walks['animal'][edge].unique())}) reached the "
            "grid's edge or no-data, which turned them back. A fit knows of no such wall, so it is biased there."
        )
    drivers = json.dumps(inputs.study.model_dump(mode="json")["drivers"])
    if '"kind": "toward_clusters"' in drivers:
        notes.append(
            "The walks were drawn to the clusters of the real fixes, but a run finds its own in the simulated "
            "ones. To refit the same sites, put them in the catalog and use `toward_features`."
        )
    if '"kind": "python"' in drivers:
        notes.append(
            "A study file cannot hold your own driver class: put it back before running a replicate."
        )
    return notes


def simulate(
    study: StudyLike,
    out: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    *,
    coefficients: Stated | None = None,
    fitted: str | os.PathLike[str] | None = None,
    method: str | None = None,
    every: str | None = None,
    error_sd: float | None = None,
    replicates: int = 1,
    seed: int | None = None,
    cluster: str = "local",
    progress: bool = True,
) -> Simulation:
    """Walk each of a study's animals by the CTDS model, over its own tracked period, and save the fixes.

    Args:
        study: the path of a study file, or the same mapping.
        out: a new or empty local folder. By default `NAME-simulated`, after the study file.
        client: a `distributed.Client` to run on, in place of `cluster`. Its workers must share this disk.
        coefficients: by term. One that varies also takes a list: its curve at evenly spaced times.
        fitted: a run folder, whose estimates serve for the terms not in `coefficients`, with their states.
        method: whose estimates those are. By default the run's first.
        every: the time between fixes, such as "4h". By default each animal's own fix times.
        error_sd: metres per axis. By default the real fixes' error.
        seed: by default the study's.
    """
    settings = {"every": every, "error_sd": error_sd, "replicates": replicates, "seed": seed}
    options = validate(
        SimulationOptions, settings | {"coefficients": coefficients, "method": method}, "simulate"
    )
    if out is None:
        out = f"{stem_of(os.fspath(study)) if isinstance(study, str | os.PathLike) else 'ctds'}-simulated"
    out = absolute(out)
    if not is_local(out):
        raise InputError(f"{out}: simulations are written to a local folder, not a URL.")
    if method is not None and fitted is None:
        raise InputError("`--method` picks among a run's estimates. Name its folder with `--fitted`.")
    folder = Path(out)
    _require_vacant(folder)
    loaded, run = load_study(study), None if fitted is None else open_results(fitted)
    if run is not None:
        loaded = with_fitted_knots(loaded, run)
    seed = loaded.seed if options.seed is None else options.seed
    require_joined(loaded, options.every)

    # Workers elsewhere can read the warped rasters only on the disk that they share.
    near = next(parent for parent in (folder, *folder.parents) if parent.is_dir())
    with (
        tempfile.TemporaryDirectory(prefix=".ctds-", dir=near) as scratch,
        Runner(cluster, client=client, progress=Progress(progress), folder=scratch) as runner,
    ):
        inputs = read_inputs(loaded, scratch, runner)
        roster = screen_animals(inputs)
        unfit = [f"{a.id} is not simulated: {a.reason}" for a in roster.values() if a.status != "ok"]
        if not (animals := [a.id for a in roster.values() if a.status == "ok"]):
            raise InputError("\n  ".join(["no animal can be simulated.", *unfit[:10]]))
        betas, notes = choose_coefficients(inputs, animals, stated=coefficients or {}, run=run, method=method)
        if getattr(loaded.imputation, "error_sd", None) == "estimate" and options.error_sd is None:
            scales = (
                run.table("movement").set_index("animal")["error_scale"].dropna().to_dict() if run else {}
            )
            inputs = scale_errors(inputs, scales)
            if unknown := [animal for animal in animals if animal not in scales]:
                notes.append(
                    f"{listing(unknown)}: no error was estimated, so the stated one is used. Give `--error-sd`."
                )
        herd, states = {}, choose_states(inputs, animals, stated=coefficients or {}, run=run, method=method)
        if resting := [animal for animal in animals if states[animal]]:
            notes.append(
                f"{listing(resting)}: rest and travel alternate as in the run's table `state_model`."
            )
        for animal, beta in betas.items():
            surroundings = inputs.surroundings(animal)
            schedule = make_schedule(surroundings, options.every, options.error_sd)
            herd[animal] = Double(beta, surroundings, schedule, states[animal])
            check_pace(inputs.study.all_drivers, herd[animal])
        numbers = range(1, options.replicates + 1)
        fixes = sum(len(double.schedule.time) for double in herd.values())
        size = min(max(_FIXES_PER_TASK // fixes, 1), _REPLICATES_PER_TASK)
        tasks = [numbers[i : i + size] for i in range(0, len(numbers), size)]
        write = partial(_write_replicates, inputs=inputs, herd=herd, seed=seed, out=folder)
        parts = runner.map(write, tasks, seconds=[0.5 * len(herd)] * len(tasks), label="simulate")

    walks = pd.DataFrame([row for part in parts for row in part])
    truth = pd.DataFrame(
        betas, index=pd.Index([INTERCEPT, *(term.name for term in inputs.terms)], name="term")
    )
    warnings = [*inputs.notes, *unfit, *notes, *_cautions(inputs, walks)]
    record = {
        "product": "ctds-dask",
        "format_version": FORMAT_VERSION,
        "settings": options.model_dump(mode="json", exclude={"coefficients"})
        | {"seed": seed, "fitted": redact_url(run.out) if run else None},
        "study": public_study(inputs.study),
        "inputs": public_digests(inputs.digests),
        "coefficients": truth.to_dict(),
        "warnings": warnings,
    }
    write_bytes(str(folder / "walks.csv"), spreadsheet_csv(walks))
    write_bytes(str(folder / _RECORD), json.dumps(record, indent=1).encode())
    return Simulation(
        out=folder,
        studies=[_folder(folder, n) / "study.yaml" for n in numbers],
        truth=truth,
        walks=walks,
        warnings=warnings,
    )

"""Simulated copies of a study, each analysed as the real one is."""

import tempfile
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ctds_dask.compute.progress import Progress
from ctds_dask.compute.runner import Runner
from ctds_dask.core.arrays import Floats
from ctds_dask.core.streams import stream
from ctds_dask.core.track import Track
from ctds_dask.design.states import Switching
from ctds_dask.design.terms import INTERCEPT
from ctds_dask.errors import CtdsError
from ctds_dask.prediction.herd import Double, simulate_herd
from ctds_dask.runs.folder import RunFolder
from ctds_dask.workflow.analysis import analyse
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.inputs.screening import screen_animals
from ctds_dask.workflow.outputs.result_tables import finding_tables
from ctds_dask.workflow.work import Work

COLUMNS = ("method", "level", "animal", "term", "estimate", "lower", "upper", "selected", "p_effect")
NOMINAL = 0.05


def finds_an_effect(rows: pd.DataFrame) -> pd.Series:
    """For rows of `estimates`: 1 if a curve's test, or else the interval, or else a lasso says so; NaN if none can."""
    clear = ((rows["lower"] > 0) | (rows["upper"] < 0)).astype(float)
    found = clear.where(rows["lower"].notna(), rows["selected"].astype(float))
    return found.where(rows["p_effect"].isna(), (rows["p_effect"] < NOMINAL).astype(float))


@dataclass(frozen=True, kw_only=True)
class Trial:
    """Each replicate's animals have coefficients drawn from N(`mean`, `between`), and fixes by `schedules`."""

    inputs: Inputs
    schedules: dict[str, Track]
    mean: Floats
    between: Floats
    seed: int
    switching: Switching | None = None

    def coefficients(self, animal: str, replicate: int) -> Floats:
        rng = stream(self.seed, animal, replicate, "coefficients")
        return rng.multivariate_normal(self.mean, self.between, method="eigh", check_valid="ignore")


def resize_herd(inputs: Inputs, animals: list[str], count: int) -> Inputs:
    """With `count` of `animals`. Beyond them come copies, which share an original's track, home and tables."""
    originals = {}
    for i in range(count):
        copy_number, place = divmod(i, len(animals))
        name = animals[place]
        originals[f"{name} (copy {copy_number})" if copy_number else name] = name

    def shared(by_animal: dict[str, Any]) -> dict[str, Any]:
        return by_animal | {copy: by_animal[name] for copy, name in originals.items() if name in by_animal}

    targets = {name: inputs.tracks[name] for name in inputs.study.needs().animals}
    return replace(
        inputs,
        animals=list(originals),
        tracks=targets
        | {copy: replace(inputs.tracks[name], animal=copy) for copy, name in originals.items()},
        ledger={copy: {"read": 0} for copy in originals},
        features={name: replace(f, by_animal=shared(f.by_animal)) for name, f in inputs.features.items()},
        columns={
            k: replace(c, values=shared(c.values), periods=shared(c.periods))
            for k, c in inputs.columns.items()
        },
        traits=None,
    )


def estimate_afresh(inputs: Inputs, lost: list[str]) -> pd.DataFrame:
    """The `estimates`, from a folder of their own. Why any animal was skipped or failed is added to `lost`."""
    with tempfile.TemporaryDirectory(prefix="ctds-") as scratch:
        work = Work(RunFolder(scratch), Runner("sync", progress=Progress(silent=True)))
        analysis = analyse(inputs, screen_animals(inputs), work)
    lost += [animal.reason for animal in analysis.herd.roster.values() if animal.status != "ok"]
    return finding_tables(analysis.findings)["estimates"]


def run_replicates(trial: Trial, folder: RunFolder, item: tuple[str, range]) -> dict[str, Any]:
    """Estimates beside the truth; why replicates `failed` and animals were `lost`; and walks that met an `edge`."""
    (key, numbers), inputs = item, trial.inputs
    betas = {name: np.array([trial.coefficients(name, n) for n in numbers]) for name in trial.schedules}
    herd = {
        name: Double(betas[name], inputs.surroundings(name), trial.schedules[name], trial.switching)
        for name in betas
    }
    walks = simulate_herd(inputs.study.all_drivers, herd, trial.seed, numbers)
    place = {name: j for j, name in enumerate([INTERCEPT, *(term.name for term in inputs.terms)])}
    rows, failed = [], []
    lost: list[str] = []
    for i, number in enumerate(numbers):
        seed = int(stream(trial.seed, "", number, "replicate").integers(2**62))
        tracks = inputs.tracks | {name: walks[name][i].track for name in herd}
        try:
            found = estimate_afresh(
                replace(inputs, tracks=tracks, study=inputs.study.model_copy(update={"seed": seed})), lost
            )
        except CtdsError as error:
            failed.append(str(error))
            continue
        for row in found[list(COLUMNS)].astype(object).where(found.notna(), None).to_dict("records"):
            truth = betas[row["animal"]][i] if row["animal"] else trial.mean
            rows.append([number, *row.values(), float(truth[place[row["term"]]])])
    result = {
        "rows": rows,
        "failed": failed,
        "lost": lost,
        "edge": sum(w.reached_edge for own in walks.values() for w in own),
    }
    folder.put(key, result)
    return result

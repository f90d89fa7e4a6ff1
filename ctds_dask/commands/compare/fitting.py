"""Fit each study to what each fold leaves, by the pipeline of `ctds run`, and keep only the coefficients."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ctds_dask.commands.compare.entrants import Entrant, blaming
from ctds_dask.commands.compare.folds import Fold, narrowed, training_inputs
from ctds_dask.commands.fitted_states import FittedStates
from ctds_dask.compute.batches import Failure, attempt
from ctds_dask.compute.progress import Progress
from ctds_dask.compute.runner import Runner
from ctds_dask.core.arrays import Floats
from ctds_dask.design.terms import INTERCEPT
from ctds_dask.inference.exact.parts import split_track
from ctds_dask.inference.exact.scoring.densities import FittedChain
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.records import content_key
from ctds_dask.workflow.analysis import admit_animals, analyse
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.inputs.screening import screen_animals
from ctds_dask.workflow.outputs.result_tables import finding_tables
from ctds_dask.workflow.work import Work

_NOT_OF_THE_MODEL = {"catalog", "telemetry", "animals", "start", "end", "grid", "maps", "report"}
_SECONDS_A_FIX, _SECONDS_A_FIX_IF_EXACT = 0.001, 0.02


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """One method's coefficients, with the rest of a `FittedChain`. The `missing` terms had no estimate, and are 0."""

    values: Floats
    missing: tuple[str, ...]
    pace: float
    centred: bool

    def chain(self, inputs: Inputs) -> FittedChain:
        study = inputs.study
        drivers = study.state_model.all_drivers if len(self.values) > 1 else study.all_drivers
        return FittedChain(drivers=drivers, values=self.values, pace=self.pace, centred=self.centred)


Fits = dict[str, Fitted | str]
"""By method: its coefficients, or why there are none."""


@dataclass(frozen=True, kw_only=True)
class Block:
    """One animal's held-out fixes in one fold of one study, the `training` inputs, and the `key` of their fit."""

    entrant: Entrant
    fold: Fold
    animal: str
    training: Inputs
    key: str


def _fit_key(inputs: Inputs) -> str:
    study = inputs.study
    return content_key(
        "held-out fit",
        study.model_dump(mode="json", exclude=_NOT_OF_THE_MODEL),
        [driver.fingerprint() for driver in study.drivers.values()],
        inputs.animals,
        inputs.terms,
        inputs.clock,
        inputs.content(),
    )


def _fit(inputs: Inputs, work: Work) -> Fits:
    """The population's estimates, or those of the only animal that has any."""
    roster, _ = admit_animals(inputs)
    tables = finding_tables(analyse(inputs, roster, work).findings)
    estimates, states = tables["estimates"], FittedStates.of_tables(tables, inputs)
    terms = [INTERCEPT, *(term.name for term in inputs.terms)]
    fits: Fits = {}
    for method in inputs.study.methods:
        rows = estimates[estimates["method"] == method]
        if rows.empty:
            fits[method] = next(animal.reason for animal in roster.values() if animal.status == "failed")
            continue
        whose = "" if (rows["level"] == "population").any() else rows["animal"].iloc[0]
        beta = rows[rows["animal"] == whose].set_index("term")["estimate"].reindex(terms).to_numpy(float)
        known = np.isfinite(beta)
        if not known[0]:
            fits[method] = "the intercept has no estimate"
            continue
        beta, switching = np.where(known, beta, 0.0), states.of(whose, method, inputs)
        parts = [split_track(inputs.surroundings(animal))[0] for animal in rows["animal"].unique() if animal]
        fits[method] = Fitted(
            values=switching.behaviour.coefficients(beta) if switching else beta[None],
            missing=tuple(term for term, has in zip(terms, known, strict=True) if not has),
            pace=max(part.pace for part in parts),
            centred=all(part.centred for part in parts),
        )
    return fits


def _for_every_method(inputs: Inputs, reason: str) -> Fits:
    return dict.fromkeys(inputs.study.methods, reason)


def fit_alone(folder: RunFolder, item: tuple[str, Inputs]) -> Fits:
    """A task: one animal's fit. Its paths and designs are in a folder of its own, which is not kept."""
    key, inputs = item
    [animal] = screen_animals(inputs).values()
    if animal.status != "ok":
        fits = _for_every_method(inputs, animal.reason)
    else:
        with tempfile.TemporaryDirectory(prefix="ctds-") as scratch:
            fits = _fit(inputs, Work(RunFolder(scratch), Runner("sync", progress=Progress(silent=True))))
    folder.put(key, fits)
    return fits


def _fit_herd(key: str, inputs: Inputs, work: Work) -> Fits:
    """It fans out from here. A new view of the folder finds the animals' own fits from the folds before."""
    return work.once(key, lambda: _fit(inputs, Work(work.folder, work.runner)))


def _seconds(item: tuple[str, Inputs]) -> float:
    inputs = item[1]
    each = _SECONDS_A_FIX_IF_EXACT if inputs.study.fits_exactly else _SECONDS_A_FIX
    return each * len(inputs.tracks[inputs.animals[0]].time)


def plan_blocks(entrant: Entrant, folds: Sequence[Fold]) -> list[Block]:
    blocks = []
    for fold in folds:
        with blaming(f"{entrant.name}, fold {fold.number}"):
            herd = training_inputs(entrant, fold)
        herd_key = _fit_key(herd) if fold.whole_animals else ""
        for animal in fold.held:
            if fold.fixes_of(entrant.inputs.tracks[animal]):
                training = herd if fold.whole_animals else narrowed(herd, animal)
                key = herd_key or _fit_key(training)
                blocks.append(Block(entrant=entrant, fold=fold, animal=animal, training=training, key=key))
    return blocks


def fit_blocks(blocks: Sequence[Block], work: Work) -> dict[str, Fits]:
    """By the blocks' keys."""
    training = {block.key: block.training for block in blocks}
    if any(block.fold.whole_animals for block in blocks):
        found = {key: attempt(_fit_herd, key, inputs, work) for key, inputs in training.items()}
    else:
        items = {key: (key, inputs) for key, inputs in training.items()}
        found = work.obtain(partial(fit_alone, work.folder), items, seconds=_seconds, label="fit the folds")
    return {
        key: _for_every_method(training[key], " ".join(fits.reason.split()))
        if isinstance(fits, Failure)
        else fits
        for key, fits in found.items()
    }

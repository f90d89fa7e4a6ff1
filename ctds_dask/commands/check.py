"""Validate a study and its data, and estimate its size, without fitting."""

import tempfile
from dataclasses import dataclass

import pandas as pd

from ctds_dask.compute.progress import Progress
from ctds_dask.compute.runner import Runner
from ctds_dask.core.grid import Grid
from ctds_dask.design.terms import INTERCEPT
from ctds_dask.design.visits import count_visits
from ctds_dask.imputation.steps import count_steps
from ctds_dask.runs.columns import ANIMAL_COLUMNS, conform
from ctds_dask.study.load import StudyLike, load_study
from ctds_dask.workflow.analysis import admit_animals
from ctds_dask.workflow.fan_out import fit_seconds, impute_seconds
from ctds_dask.workflow.inputs.read import read_inputs
from ctds_dask.workflow.inputs.roster import animals_table, gather_notes
from ctds_dask.workflow.methods.bayes_tasks import sample_seconds
from ctds_dask.workflow.methods.lasso import path_seconds

# Drawn paths wander, and cross about this many times the cells of straight lines between the fixes.
_WANDERING = 2.0
_KNOWN_AFTER_FITTING = [
    "hours_censored",
    "moves",
    "intervals_redrawn",
    "stretches_rerouted",
    "hours_rerouted",
    "hours_cut",
    "moves_rerouted",
]


@dataclass(frozen=True)
class Check:
    """A valid study, and rough estimates of its design's `rows` and `disk_bytes` and its `core_seconds`."""

    animals: pd.DataFrame
    terms: list[str]
    grid: Grid
    warnings: list[str]
    rows: int
    disk_bytes: int
    core_seconds: float


def check(study: StudyLike, *, progress: bool = True) -> Check:
    """Read everything that a study uses, and raise what `run` would raise before it fits anything."""
    study = load_study(study)
    with tempfile.TemporaryDirectory() as scratch, Runner("threads", progress=Progress(progress)) as runner:
        inputs = read_inputs(study, scratch, runner)
        roster, exact = admit_animals(inputs)

    usable = [animal for animal in roster.values() if animal.status == "ok"]
    terms, draws = len(inputs.terms), inputs.study.imputation.draws
    drawn = draws * (study.imputation.model == "ctds")
    rows, seconds = 0, sum((each.cost.fit + drawn * each.cost.evaluation for each in exact.values()), 0.0)
    for animal in usable:
        track = inputs.tracks[animal.id]
        visits = round((1 if animal.given else _WANDERING) * count_visits(track, inputs.grid))
        steps = len(track.time) if animal.given else int(count_steps(track, animal.facts["step_hours"]).sum())
        rows += round(4 * visits * draws * len(animal.usable_times) / len(track.time))
        seconds += fit_seconds(len(track.time)) + draws * impute_seconds(steps, visits, terms)
    lassos = sum("lasso" in method for method in study.methods) * min(len(usable), 2)
    seconds += lassos * path_seconds(rows, terms, study.lasso)
    samplers = sum(method.startswith("bayes") for method in study.methods) * len(usable)
    seconds += samplers * study.bayes.draws * sample_seconds(rows / draws / len(usable), terms)
    return Check(
        conform(animals_table(roster), ANIMAL_COLUMNS).drop(columns=_KNOWN_AFTER_FITTING),
        [INTERCEPT, *(term.name for term in inputs.terms)],
        inputs.grid,
        inputs.notes
        + [f"{animal}: {advice.text}" for animal, advice in exact.items() if advice.text]
        + gather_notes(roster, study.stepped),
        rows,
        round(rows * (5 + 0.8 * len(study.drivers))),
        seconds,
    )

"""What each task of a user's graph does. The work is a run's own, under a run's keys, so each reuses the other's.

Every step takes its fixed arguments first, then the results of the tasks that it depends on. Other tasks may hold
the same `Animal`, so it is copied before it is changed.
"""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ctds_dask.compute.batches import Failure, attempt
from ctds_dask.compute.user_graph import runner_within_task
from ctds_dask.core.formats import tally_text
from ctds_dask.errors import CtdsError
from ctds_dask.redaction import redact
from ctds_dask.runs import design_files
from ctds_dask.runs.publish import encode_table
from ctds_dask.runs.reader import parse_table
from ctds_dask.workflow import tasks
from ctds_dask.workflow.context import AnimalKeys, TaskContext
from ctds_dask.workflow.exact_fits import ExactRequest, fit_animal
from ctds_dask.workflow.inputs.roster import Animal
from ctds_dask.workflow.methods.base import Method
from ctds_dask.workflow.outputs.diagnose import diagnose, diagnose_all, diagnosis_key
from ctds_dask.workflow.outputs.notes import animal_notes, population_notes
from ctds_dask.workflow.outputs.result_tables import animals_table, finding_tables, fits_table
from ctds_dask.workflow.reduce import ImputedHerd, apply_methods, estimate_animal, outcome_key
from ctds_dask.workflow.stage_results import gather_design, note_exact_fit, note_movements
from ctds_dask.workflow.tasks import DesignPart, FittedMovement, ImputationFits, StoredDesign
from ctds_dask.workflow.work import Work


@dataclass(frozen=True)
class ImputedAnimal:
    """Without a `design`, the animal's status says why."""

    animal: Animal
    design: StoredDesign | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Reduction:
    """What one method found, as a run with only that method would give it.

    Attributes:
        estimates: the rows of `estimates.csv`: the population's, then each animal's.
        animals: `animals.csv`. An animal that was skipped or failed is in no estimate, and this says why.
        warnings: what should change a reader's trust in the estimates.
        tables: the method's other tables and the diagnostics, by name, as `Results.table` gives them.
    """

    estimates: pd.DataFrame
    animals: pd.DataFrame
    warnings: list[str]
    tables: dict[str, pd.DataFrame]

    def __repr__(self) -> str:
        counts = tally_text(self.animals["status"])
        return (
            f"<Reduction: animals {counts}; {len(self.estimates)} estimates; {len(self.warnings)} warnings>"
        )


def _obtain(context: TaskContext, key: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The record under `key`; or else the result of `function`, which stores it there; or its `Failure`."""
    stored = context.folder.find([key])
    return stored[key] if stored else attempt(function, *arguments)


def fit_movement(context: TaskContext, keys: AnimalKeys) -> FittedMovement | Failure:
    return _obtain(context, keys.movement, tasks.fit_movement, context, keys)


def check_movements(animal: Animal, names: Sequence[str], *movements: FittedMovement | Failure) -> Animal:
    """The animal after the movement fits of `names`: its own, and those of the animals that it points at."""
    animal = deepcopy(animal)
    note_movements(animal, dict(zip(names, movements, strict=True)))
    return animal


def fit_exactly(context: TaskContext, request: ExactRequest, animal: Animal) -> Animal:
    """The animal after the exact fit that its paths are to be drawn from."""
    animal = deepcopy(animal)
    if animal.status == "ok":
        fit = _obtain(context, request.key, lambda: fit_animal(context, request))
        note_exact_fit(animal, fit, context.folder.get(request.keys.track), context)
    return animal


def impute(context: TaskContext, part: DesignPart, animal: Animal) -> ImputationFits | Failure | None:
    if animal.status != "ok":
        return None
    stored = context.folder.find([part.key]).get(part.key)
    if stored and design_files.is_whole(context.folder, (part.file, stored.checksums[part.file])):
        return stored
    return attempt(tasks.impute, context, part)


def gather(
    context: TaskContext, parts: Sequence[DesignPart], animal: Animal, *results: ImputationFits | Failure
) -> ImputedAnimal:
    animal = deepcopy(animal)
    if animal.status == "ok" and (gathered := gather_design(context, animal, parts, results)):
        design, _ = gathered
        return ImputedAnimal(animal, design)
    return ImputedAnimal(animal)


def _require_design(imputed: ImputedAnimal) -> StoredDesign:
    if imputed.design is None:
        animal = imputed.animal
        raise CtdsError(f"{animal.id} has no imputations ({animal.status}, {animal.reason}).")
    return imputed.design


def tabulate_fits(context: TaskContext, imputed: ImputedAnimal) -> pd.DataFrame:
    design = _require_design(imputed)
    fits = tasks.join_fits([context.folder.get(part.key) for part in design.parts])
    # By way of Parquet, so that the columns have the types that `Results.table` gives.
    return parse_table(encode_table(fits_table({design.animal: fits}, context.term_names)))


def read_design(context: TaskContext, imputed: ImputedAnimal) -> pd.DataFrame:
    return design_files.read_rows(context.folder, _require_design(imputed).checksums)


def diagnose_animal(context: TaskContext, imputed: ImputedAnimal) -> None:
    """Stores its record for `reduce_herd`, which tries again and reports if this fails."""
    if design := imputed.design:
        key = diagnosis_key(design)
        _obtain(context, key, diagnose, context, (key, design))


def reduce_animal(method: Method, imputed: ImputedAnimal) -> ImputedAnimal:
    """Stores the method's outcome for `reduce_herd`, which tries again and reports if this fails."""
    if design := imputed.design:
        key = outcome_key(method, design)
        _obtain(method.context, key, estimate_animal, method, (key, design))
    return imputed


def reduce_herd(
    screened: ImputedHerd, input_notes: list[str], imputed: list[ImputedAnimal], _diagnosed: list[None]
) -> Reduction:
    """`screened` is the herd before any task: with no designs yet, and a study of one method."""
    herd = replace(
        screened,
        roster=deepcopy(screened.roster | {one.animal.id: one.animal for one in imputed}),
        designs={one.animal.id: one.design for one in imputed if one.design},
    )
    with runner_within_task() as runner:
        work = Work(herd.context.folder, runner)
        findings = apply_methods(herd, work)
        tables = finding_tables(findings) | diagnose_all(herd, work)
    notes = population_notes(findings) + input_notes + animal_notes(herd.roster, stepped=herd.study.stepped)
    return Reduction(
        estimates=tables.pop("estimates"),
        animals=animals_table(herd.roster),
        warnings=[redact(note) for note in notes],
        tables=tables,
    )

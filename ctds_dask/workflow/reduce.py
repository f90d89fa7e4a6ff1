"""Reduce the stored designs with each of the study's methods."""

from dataclasses import dataclass
from functools import partial

from ctds_dask.compute.batches import Failure
from ctds_dask.errors import CtdsError
from ctds_dask.runs.records import content_key
from ctds_dask.study.schema import Study
from ctds_dask.workflow.fan_out import StoredDesign
from ctds_dask.workflow.inputs.roster import Animal
from ctds_dask.workflow.inputs.traits import Traits
from ctds_dask.workflow.methods import METHODS
from ctds_dask.workflow.methods.base import Method, Outcome
from ctds_dask.workflow.tasks import Model
from ctds_dask.workflow.work import Work


@dataclass(frozen=True)
class Finding:
    """A method's outcome for an animal, or with `animal` None for the population."""

    method: str
    animal: str | None
    outcome: Outcome


def _estimate(method: Method, item: tuple[str, StoredDesign]) -> Outcome:
    key, design = item
    outcome = method.animal(design)
    method.model.store.put(key, outcome)
    return outcome


def apply_method(
    name: str,
    model: Model,
    study: Study,
    designs: dict[str, StoredDesign],
    roster: dict[str, Animal],
    work: Work,
    traits: Traits | None = None,
) -> list[Finding]:
    """The population's finding, if two or more animals have one, then the animals'."""
    method = METHODS[name](model, study)
    failures = method.prepare(designs, work)
    for animal, failure in failures.items():
        roster[animal].fail(name, failure)
    designs = {animal: design for animal, design in designs.items() if animal not in failures}
    keys = {animal: content_key(name, method.settings(), design.key) for animal, design in designs.items()}
    items = {key: (key, designs[animal]) for animal, key in keys.items()}
    results = work.obtain(partial(_estimate, method), items, lambda item: method.seconds(item[1]), name)
    outcomes: dict[str, Outcome] = {}
    for animal, key in keys.items():
        roster[animal].computed |= key in work.computed
        if isinstance(result := results[key], Failure):
            roster[animal].fail(name, result)
        else:
            outcomes[animal] = result
            roster[animal].notes += result.notes
    findings = [Finding(name, animal, outcome) for animal, outcome in outcomes.items()]
    if len(outcomes) < 2:
        return findings

    method.traits = traits if method.moderated else None

    def population() -> Outcome:
        with work.runner.progress.stage(f"{name}, population"):
            return method.population([designs[a] for a in outcomes], list(outcomes.values()), work.runner)

    try:
        outcome = work.once(
            content_key("population", method.population_settings(), [keys[animal] for animal in outcomes]),
            population,
        )
    except CtdsError as error:
        raise CtdsError(
            f"{name} for the population: {error} The animals' work is kept for the next run."
        ) from error
    return [Finding(name, None, outcome), *findings]

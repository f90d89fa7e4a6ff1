"""Reduce the stored designs with each of the study's methods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from ctds_dask.compute.batches import Failure
from ctds_dask.design.availability import available, available_to_all
from ctds_dask.design.drivers.shaped import Shaped
from ctds_dask.errors import CtdsError
from ctds_dask.runs.records import content_key
from ctds_dask.study.schema import Study
from ctds_dask.workflow.context import TaskContext
from ctds_dask.workflow.inputs.roster import Animal, require_some
from ctds_dask.workflow.inputs.traits import Traits
from ctds_dask.workflow.methods import METHODS
from ctds_dask.workflow.methods.base import Method, Outcome
from ctds_dask.workflow.methods.responses import response_table
from ctds_dask.workflow.methods.state_covariance import pool_state_covariance, with_state_covariance
from ctds_dask.workflow.methods.state_tables import pool_state_tables, state_tables
from ctds_dask.workflow.tasks import StoredDesign
from ctds_dask.workflow.use.habitats import list_habitats
from ctds_dask.workflow.use.table import UseTable
from ctds_dask.workflow.work import Work


@dataclass(frozen=True, kw_only=True)
class ImputedHerd:
    """A study's animals once their paths are imputed. Only those with usable paths have `designs`."""

    study: Study
    context: TaskContext
    traits: Traits | None
    roster: dict[str, Animal]
    designs: dict[str, StoredDesign]


@dataclass(frozen=True)
class Finding:
    """A method's outcome for an animal, or with `animal` None for the population."""

    method: str
    animal: str | None
    outcome: Outcome


def outcome_key(method: Method, design: StoredDesign) -> str:
    return content_key(method.name, method.settings(), method.reports_states, design.key)


def _with_habitat_tables(
    method: Method, outcome: Outcome, design: StoredDesign, herd: Sequence[Outcome] | None = None
) -> Outcome:
    """With the responses and the relative use of the design's animal, or else of the `herd` to which it belongs."""
    context, found = method.context, outcome.estimated
    curved = [response.term for response in context.shapes()]
    if found is None or not (curved or list_habitats(context.drivers)):
        return outcome
    surroundings, fit_key = context.surroundings(design.parts[0].keys), method.exact_fit_key(design)
    use = UseTable(
        context=context,
        surroundings=surroundings,
        blind=not fit_key and context.imputation.model != "given",
        with_states=bool(fit_key) and context.exact.states != 1,
    )
    if herd is not None:  # A lasso may have nothing for an animal.
        herd = [one for one in herd if one.tables]
    amounts = {}
    for name, driver in context.drivers.items():
        if isinstance(driver, Shaped) and name in (*curved, *use.needing_amounts()):
            each = [one.available[name] for one in herd or ()]
            amounts[name] = available(driver, surroundings) if herd is None else available_to_all(each)
    outcome = replace(outcome, available=amounts)
    if use.with_states and use.habitats and herd is None:
        joint = use.join(found, context.folder.get(fit_key))
        outcome = replace(outcome, arrays=outcome.arrays | joint.to_arrays())
    tables = response_table(context, found, amounts, surroundings) | use.make(outcome, herd)
    return replace(outcome, tables=outcome.tables | tables)


def estimate_animal(method: Method, item: tuple[str, StoredDesign]) -> Outcome:
    """A task: the method's outcome for one design, stored under the item's key."""
    key, design = item
    outcome, context = method.animal(design), method.context
    if method.reports_states:
        fit, surroundings = (
            context.folder.get(method.exact_fit_key(design)),
            context.surroundings(design.parts[0].keys),
        )
        outcome = replace(
            outcome, tables=outcome.tables | state_tables(fit, context.state_model, surroundings)
        )
    outcome = with_state_covariance(method, outcome, design)
    outcome = replace(_with_habitat_tables(method, outcome, design), estimated=None)
    context.folder.put(key, outcome)
    return outcome


def _apply_method(method: Method, herd: ImputedHerd, work: Work) -> list[Finding]:
    """The population's finding, if two or more animals have one, then the animals'."""
    name, roster = method.name, herd.roster
    failures = method.prepare(herd.designs, work)
    for animal, failure in failures.items():
        roster[animal].fail(name, failure)
        roster[animal].notes.append(f"There is no result by {name}: {failure.reason}")
    designs = {animal: design for animal, design in herd.designs.items() if animal not in failures}
    keys = {animal: outcome_key(method, design) for animal, design in designs.items()}
    results = work.obtain(
        partial(estimate_animal, method),
        {key: (key, designs[animal]) for animal, key in keys.items()},
        seconds=lambda item: method.seconds(item[1]),
        label=name,
    )
    outcomes: dict[str, Outcome] = {}
    for animal, key in keys.items():
        roster[animal].computed |= key in work.computed
        if isinstance(result := results[key], Failure):
            roster[animal].fail(name, result)
        else:
            outcomes[animal] = result
            roster[animal].notes += result.notes
            roster[animal].estimated = True
    findings = [Finding(name, animal, outcome) for animal, outcome in outcomes.items()]
    if len(outcomes) < 2:
        return findings

    method.traits = herd.traits if method.moderated else None

    def population() -> Outcome:
        with work.runner.progress.stage(f"{name}, population"):
            fitted, each = [designs[animal] for animal in outcomes], list(outcomes.values())
            pooled = method.population(fitted, each, work.runner)
            pooled = _with_habitat_tables(method, pooled, fitted[0], each)
            tables = pooled.tables | pool_state_tables([one.tables for one in each])
            tables |= pool_state_covariance(method, pooled, fitted[0], each)
            return replace(pooled, tables=tables, estimated=None)

    key = content_key("population", method.population_settings(), [keys[animal] for animal in outcomes])
    try:
        outcome = work.once(key, population)
    except CtdsError as error:
        raise CtdsError(
            f"{name} for the population: {error} The animals' work is kept for the next run."
        ) from error
    return [Finding(name, None, outcome), *findings]


def apply_methods(herd: ImputedHerd, work: Work) -> list[Finding]:
    """The findings of each of the study's methods. Raises if there are none."""
    findings = []
    for name in herd.study.methods:
        findings += _apply_method(METHODS[name](herd.context, herd.study), herd, work)
    require_some(herd.roster, len(findings))
    return findings

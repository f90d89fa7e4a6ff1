"""The notes on a study's inputs, animals and population, as one list of warnings."""

from collections import Counter
from collections.abc import Mapping, Sequence

from ctds_dask.core.times import describe_hours
from ctds_dask.errors import listing
from ctds_dask.imputation.models import BROWNIAN
from ctds_dask.workflow.inputs.roster import Animal
from ctds_dask.workflow.reduce import Finding


def population_notes(findings: Sequence[Finding]) -> list[str]:
    pooled = [finding for finding in findings if finding.animal is None]
    return [f"Population: {note}" for finding in pooled for note in finding.outcome.notes]


def _in_turns(notes: Sequence[str]) -> list[str]:
    """The first of each kind, then the second of each, and so on.

    Notes of one kind begin alike and differ in the terms that they list. They must not push the other kinds out of
    sight.
    """
    counts: Counter[str] = Counter()
    turn = {}
    for note in notes:
        kind = " ".join(note.split()[:3])
        turn[note] = counts[kind]
        counts[kind] += 1
    return sorted(notes, key=lambda note: turn[note])


def _step_notes(roster: Mapping[str, Animal]) -> list[str]:
    fitted = [animal for animal in roster.values() if animal.status == "ok" or animal.estimated]
    steps = sorted({animal.facts["step_hours"] for animal in fitted if "step_hours" in animal.facts})
    if len(steps) < 2:
        return []
    if any(animal.given for animal in roster.values()):
        whose, remedy = "The given paths' steps", "impute at one step to compare animals fairly"
    else:
        whose, remedy = "The animals' default steps", "set `imputation.step` to compare them fairly"
    return [
        f"{whose} run from {describe_hours(steps[0])} to {describe_hours(steps[-1])}. "
        f"Persistence and the intercept depend on the step: {remedy}."
    ]


def animal_notes(roster: Mapping[str, Animal], *, stepped: bool) -> list[str]:
    """The animals' notes, each text once with the animals that it concerns.

    `stepped` says whether any estimate depends on the imputation's step.
    """
    concerned: dict[str, list[str]] = {}
    for animal in roster.values():
        for note in dict.fromkeys(animal.notes):
            if stepped or note != BROWNIAN:
                concerned.setdefault(note, []).append(animal.id)
    notes = [f"{listing(concerned[note], 6)}: {note}" for note in _in_turns(list(concerned))]
    return notes + _step_notes(roster) if stepped else notes

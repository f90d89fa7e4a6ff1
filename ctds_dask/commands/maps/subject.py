"""Whose coefficients a prediction takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ctds_dask.commands.fitted_states import FittedStates
from ctds_dask.core.arrays import Floats
from ctds_dask.design.states import Switching
from ctds_dask.design.terms import INTERCEPT
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.workflow.inputs.read import Inputs


@dataclass(frozen=True)
class Subject:
    """Whose coefficients are mapped: an animal's, or with `animal` empty the population's of `animals`."""

    method: str
    animal: str
    animals: list[str]
    estimates: pd.DataFrame
    switching: Switching | None = None

    @property
    def beta(self) -> Floats:
        return self.estimates["estimate"].to_numpy(float)

    @property
    def whose(self) -> str:
        return self.animal or f"an animal with the mean coefficients of the population of {len(self.animals)}"


def choose_subject(
    inputs: Inputs,
    estimates: pd.DataFrame,
    states: FittedStates,
    *,
    animal: str | None,
    method: str | None,
    headline: str | None,
    command: str = "map",
) -> Subject:
    """By default the population, or the only animal, under the `headline` method or the first with estimates."""
    methods: Sequence[str] = inputs.study.methods
    if method is not None and method not in methods:
        raise InputError(f'the run has no method "{method}". {suggest(method, methods)}')
    fitted = estimates["animal"][estimates["level"] == "animal"].unique().tolist()
    if animal is not None and animal not in fitted:
        raise InputError(f'the run has no estimates for "{animal}". {suggest(animal, fitted)}')
    animal = animal or (fitted[0] if len(fitted) == 1 else "")
    level = "animal" if animal else "population"
    candidates = [method] if method else sorted(methods, key=lambda name: name != headline)
    for name in candidates:
        found = estimates[estimates["method"] == name]
        rows = found[(found["level"] == level) & (found["animal"] == animal)].set_index("term")
        rows = rows.reindex([INTERCEPT, *(term.name for term in inputs.terms)])
        if rows["estimate"].notna().any():
            herd = found["animal"][found["level"] == "animal"].unique().tolist()
            return Subject(name, animal, [animal] if animal else herd, rows, states.of(animal, name, inputs))
    raise InputError(
        f"{method or listing(methods)} gave no estimates for {animal or 'the population'}. "
        f"Choose with `ctds {command} --animal` or `--method`."
    )

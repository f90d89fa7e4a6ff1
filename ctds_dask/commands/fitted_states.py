"""An animal's behavioural states, as a run's tables `state_model` and `state_covariance` give them."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from ctds_dask.commands.results import Results
from ctds_dask.core.arrays import Floats
from ctds_dask.design.drivers import Driver
from ctds_dask.design.rows import driver_values
from ctds_dask.design.states import RHYTHM, STATE_NAMES, SWITCHING, Behaviour, Switching, rate_names
from ctds_dask.design.terms import INTERCEPT, list_terms
from ctds_dask.design.visits import visits_at
from ctds_dask.inference.exact.state_errors import StateErrors, StateParameter
from ctds_dask.runs.publish import table_name
from ctds_dask.study.exact import ExactSettings
from ctds_dask.workflow.inputs.read import Inputs


def _typical_values(drivers: Mapping[str, Driver], inputs: Inputs, animals: Sequence[str]) -> Floats:
    """Each column's mean at the animals' fixes, the intercept's first."""
    values = []
    for seen in map(inputs.surroundings, animals):
        if (track := seen.track) and len(track.time) and not any(d.unusable(seen) for d in drivers.values()):
            values.append(
                driver_values(visits_at(track.time, *seen.grid.cell_of(*track.xy.T)), drivers, seen)
            )
    return np.append(1.0, np.ma.masked_invalid(np.hstack(values)).mean(axis=(1, 2)).filled(0.0))


class FittedStates:
    """`table` is None if no animal has states. `drawn_from` says whether the paths were drawn from the exact fits."""

    def __init__(self, table: pd.DataFrame | None, settings: ExactSettings, *, drawn_from: bool) -> None:
        self._table, self._settings, self._drawn_from = table, settings, drawn_from

    @classmethod
    def of_tables(cls, tables: dict[str, pd.DataFrame], inputs: Inputs) -> "FittedStates":
        study = inputs.study
        return cls(tables.get("state_model"), study.exact, drawn_from=study.imputation.model == "ctds")

    @classmethod
    def of_run(cls, run: Results) -> "FittedStates":
        study = run.manifest["study"]
        table = run.table("state_model") if "tables/state_model.parquet" in run.manifest["files"] else None
        return cls(table, ExactSettings(**study["exact"]), drawn_from=study["imputation"]["model"] == "ctds")

    def of(self, animal: str, method: str, inputs: Inputs, stated: Collection[str] = ()) -> Switching | None:
        """Those that go with the method's estimates for the animal, or with `animal` empty for the population.

        The `stated` terms act on travel alone, and alike in every state. So one that is set to zero does nothing.
        """
        if self._table is None or not (method == "exact" or self._drawn_from):
            return None
        if (rows := self._table[self._table["animal"] == animal]).empty:
            return None
        model = self._settings.model(inputs.study.all_drivers)
        columns = [
            INTERCEPT,
            *(term.name for term in list_terms(model.all_drivers, inputs.surroundings(animal))),
        ]
        rates = next(names for names in map(rate_names, STATE_NAMES) if set(rows["rate"]) <= set(names))
        changes = np.zeros((len(rates), len(columns)))
        for rate, term, coefficient in zip(rows["rate"], rows["term"], rows["coefficient"], strict=True):
            changes[rates.index(rate), columns.index(term)] = coefficient
        if dropped := [j for j, name in enumerate(columns) if j and name.replace(SWITCHING, "") in stated]:
            typical = _typical_values(model.all_drivers, inputs, [animal] if animal else inputs.animals)
            changes[:, 0] += changes[:, dropped] @ typical[dropped]
            changes[:, dropped] = 0.0
        return Switching(Behaviour(changes), model.switching)


def _describe(rate: str, term: str) -> str:
    if term == INTERCEPT:
        return f'the rate "{rate}"'
    if term.startswith(RHYTHM):
        return f'the rhythm of "{rate}"'
    return f'the effect of {term.replace(SWITCHING, "")} on "{rate}"'


def read_state_errors(
    run: Results, method: str, animal: str, count: int
) -> tuple[StateErrors, list[str]] | None:
    """Those of a model with `count` states, and each parameter's name; or None if the run does not have them."""
    if table_name("state_covariance") not in run.manifest["files"]:
        return None
    table, rates = run.table("state_covariance"), rate_names(count)
    rows = table[(table["method"] == method) & (table["animal"] == animal)]
    terms, states = rows[rows["rate"] == ""], rows[rows["rate"] != ""]
    if set(states["rate"]) != set(rates):
        return None
    size = len(run.terms)
    beta, spreading = np.full(size, np.nan), np.zeros(size)
    beta[terms["column"]], spreading[terms["column"]] = terms["estimate"], terms["typical"]
    covariance = np.zeros((size + len(states),) * 2)
    places = np.append(terms["column"], np.arange(size, len(covariance)))
    covariance[np.ix_(places, places)] = rows["covariance"].tolist()
    parameters, names = [], []
    for row in states.to_dict("records"):
        parameters.append(
            StateParameter(
                kind=rates.index(row["rate"]),
                column=row["column"],
                typical=row["typical"],
                reach=row["reach"],
                vague=row["vague"],
            )
        )
        names.append(_describe(row["rate"], row["term"]))
    errors = StateErrors(
        beta=beta,
        spreading=spreading,
        parameters=tuple(parameters),
        values=states["estimate"].to_numpy(float),
        covariance=covariance,
        animals=int(states["n_animals"].iloc[0]),
    )
    return errors, names

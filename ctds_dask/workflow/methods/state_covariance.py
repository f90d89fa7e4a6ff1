"""The table `state_covariance`, from which predictions draw the behavioural states together with β."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctds_dask.design.states import count_states, rate_names
from ctds_dask.design.terms import INTERCEPT, list_terms
from ctds_dask.inference.exact.state_errors import StateErrors, state_errors
from ctds_dask.inference.exact.state_pooling import pool_state_errors
from ctds_dask.workflow.context import TaskContext
from ctds_dask.workflow.methods.base import Columns, Method, Outcome
from ctds_dask.workflow.tasks import StoredDesign


def _tables(errors: StateErrors | None, context: TaskContext, design: StoredDesign) -> dict[str, Columns]:
    """β's rows come first and have no `rate`. Terms with no estimate are left out."""
    if errors is None or not errors.parameters:
        return {}
    terms = list_terms(context.state_model.all_drivers, context.surroundings(design.parts[0].keys))
    names, rates = [INTERCEPT, *(term.name for term in terms)], rate_names(count_states(errors.rates))
    known, parameters = errors.known, errors.parameters
    columns = known + [one.column for one in parameters]
    places = known + list(range(len(errors.beta), len(errors.covariance)))
    table = {
        "rate": [""] * len(known) + [rates[one.kind] for one in parameters],
        "term": [names[column] for column in columns],
        "column": columns,
        "estimate": np.append(errors.beta[known], errors.values),
        "typical": errors.spreading[known].tolist() + [one.typical for one in parameters],
        "reach": [np.nan] * len(known) + [one.reach for one in parameters],
        "vague": [False] * len(known) + [one.vague for one in parameters],
        "n_animals": [errors.animals] * len(columns),
        "covariance": errors.covariance[np.ix_(places, places)],
    }
    return {"state_covariance": table}


def with_state_covariance(method: Method, outcome: Outcome, design: StoredDesign) -> Outcome:
    """An animal's outcome, with the errors of its states if it has errors and rests on an exact fit."""
    context, found, key = method.context, outcome.estimated, method.exact_fit_key(design)
    if not key or context.exact.states == 1 or found is None or (spread := found.spread) is None:
        return outcome
    errors = state_errors(context.folder.get(key), found.estimate, spread)
    return replace(outcome, tables=outcome.tables | _tables(errors, context, design), states=errors)


def pool_state_covariance(
    method: Method, pooled: Outcome, design: StoredDesign, outcomes: Sequence[Outcome]
) -> dict[str, Columns]:
    """For the population, if its β has a covariance. `design` is any animal's."""
    animals, found = [one.states for one in outcomes if one.states], pooled.estimated
    if len(animals) < 2 or found is None or found.covariance is None:
        return {}
    between = np.square(pooled.tables["estimates"]["between_sd"])
    errors = pool_state_errors(animals, found.estimate, found.covariance, between)
    return _tables(errors, method.context, design)

"""The tables of behavioural states: an animal's from its exact fit, and the population's from the animals'."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ctds_dask.core.arrays import Floats
from ctds_dask.core.times import to_micros
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import RHYTHM, STATE_NAMES, SWITCHING, StateModel, count_states, rate_names
from ctds_dask.design.terms import INTERCEPT, Term, list_curves, list_terms
from ctds_dask.inference.contrasts import joint_test
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.inference.exact.joint import natural_covariance
from ctds_dask.inference.exact.state_pooling import commonest
from ctds_dask.inference.exact.state_summary import StateSummary
from ctds_dask.inference.pooling import pool
from ctds_dask.inference.rubin import half_width
from ctds_dask.workflow.methods.base import Columns
from ctds_dask.workflow.methods.population import t_columns

TIME = "time"
"""The term in `state_effects` whose p-value tests a rhythm."""
_MEASURES = ("share", "bout_hours", "speed", "moves_per_hour")


def _columns(rows: Sequence[dict[str, Any]]) -> Columns:
    return {
        name: [row.get(name, np.nan) for row in rows]
        for name in dict.fromkeys(k for row in rows for k in row)
    }


def _describe(summary: StateSummary, name: str, states: slice, bouts: float) -> dict[str, Any]:
    hours, spans = summary.hours[states].sum(), summary.spans[states, states].sum()
    return {
        "state": name,
        "share": hours / summary.hours.sum(),
        "bout_hours": hours / bouts if bouts else np.nan,
        "speed": summary.metres[states, states].sum() / spans if spans else np.nan,
        "moves_per_hour": summary.moves[states].sum() / hours,
        "n_animals": 1,
    }


def _states(summary: StateSummary) -> Columns:
    """With more than one moving state, `moving` stands for them all."""
    names = STATE_NAMES[len(summary.hours)]
    rows = [_describe(summary, name, slice(b, b + 1), summary.switches[b]) for b, name in enumerate(names)]
    if len(names) > 2:
        rows.insert(1, _describe(summary, "moving", slice(1, None), summary.switches[0]))
    return _columns(rows)


def _fix_states(summary: StateSummary) -> Columns:
    names = STATE_NAMES[len(summary.hours)]
    chances = {f"p_{name}": column for name, column in zip(names, summary.behaving.T, strict=True)}
    return {
        "time": to_micros(summary.time),
        "x": summary.xy[:, 0],
        "y": summary.xy[:, 1],
        "state": np.array(names)[summary.behaving.argmax(axis=1)].tolist(),
        **chances,
        "p_moving": 1 - chances["p_rest"],
    }


def _model(changes: Floats, terms: Sequence[Term], count: int) -> Columns:
    columns = [INTERCEPT, *(term.name for term in terms)]
    kinds, used = np.nonzero((changes != 0) | (np.arange(len(columns)) == 0))
    return {
        "rate": [rate_names(count)[kind] for kind in kinds],
        "term": [columns[column] for column in used],
        "coefficient": changes[kinds, used],
    }


class _Parameters:
    """All of a fit's parameters in their own units, and the combinations of them that are reported."""

    def __init__(self, fit: ExactFit, terms: Sequence[Term]) -> None:
        coordinates = fit.coordinates
        natural, self.slopes = coordinates.natural_slope(fit.theta), coordinates.slopes
        self.fit, self.terms, self.first = fit, terms, len(natural) - len(coordinates.slopes)
        self.values = coordinates.natural(fit.theta)
        self.model_covariance = natural @ fit.inverse @ natural.T
        self.covariance = natural_covariance(fit)

    def numbers(self, on: str, columns: Sequence[int]) -> list[int]:
        return [j for j, s in enumerate(self.slopes, self.first) if s.on == on and s.column in columns]

    def row(self, on: str, term: str, weights: Floats) -> dict[str, Any]:
        se, model_se = (np.sqrt([weights @ c @ weights]) for c in (self.covariance, self.model_covariance))
        found = t_columns([term], np.array([weights @ self.values]), se, np.array([np.inf]))
        return {"on": on, "model_se": model_se[0]} | {name: values[0] for name, values in found.items()}

    def effects(self) -> list[dict[str, Any]]:
        unit, names, rows = np.eye(len(self.values)), STATE_NAMES[self.fit.coordinates.count], []
        for column, term in enumerate(self.terms, 1):
            for on in ("settling", "rousing") if not term.varies else ():
                rows += [
                    self.row(on, term.name.replace(SWITCHING, ""), unit[j])
                    for j in self.numbers(on, [column])
                ]
            if (contrasts := self.numbers("speed", [column])) and not self.fit.trouble[column]:
                for b in range(1, len(names)):
                    apart = sum(self.slopes[j - self.first].kinds[b] * unit[j] for j in contrasts)
                    rows.append(self.row(names[b], term.name, unit[column] + apart))
        return rows

    def rhythm(self, on: str, at: Floats, weights: Floats, columns: list[int]) -> tuple[float, Columns]:
        """The p-value against no rhythm, and the curve of the log rate about its mean."""
        numbers = self.numbers(on, columns)
        weights = weights[:, [self.slopes[j - self.first].column for j in numbers]]
        values, covariance = self.values[numbers], self.covariance[np.ix_(numbers, numbers)]
        test = joint_test(values[None], covariance[None], 0 * covariance[None], list(range(len(numbers))))
        curve, se = weights @ values, np.sqrt(((weights @ covariance) * weights).sum(axis=1))
        width = half_width(se, np.inf)
        found = {
            "on": [on] * len(at),
            "at": at,
            "estimate": curve,
            "lower": curve - width,
            "upper": curve + width,
        }
        return test.p_value if test else np.nan, found


def state_tables(fit: ExactFit, model: StateModel, surroundings: Surroundings) -> dict[str, Columns]:
    """With one state there is only `states`."""
    tables, count = {"states": _states(fit.states)}, fit.coordinates.count
    if count == 1:
        return tables
    terms = list_terms(model.all_drivers, surroundings)
    tables["fix_states"] = _fix_states(fit.states)
    tables["state_model"] = _model(fit.coordinates.behaviour(fit.theta).changes, terms, count)
    parameters = _Parameters(fit, terms)
    effects, curves = parameters.effects(), []
    for curve in list_curves(model.all_drivers, terms, surroundings.clock):
        for on in ("settling", "rousing"):
            if curve.term == RHYTHM and parameters.numbers(on, curve.variation):
                p_value, found = parameters.rhythm(on, curve.at, curve.weights, curve.variation)
                effects.append({"on": on, "term": TIME, "p_value": p_value})
                curves.append(found)
    if curves:
        tables["state_curves"] = {
            name: np.concatenate([c[name] for c in curves]).tolist() for name in curves[0]
        }
    if effects:
        tables["state_effects"] = _columns([row | {"n_animals": 1} for row in effects])
    return tables


def _pool_one(estimate: pd.Series, se: pd.Series) -> dict[str, Any]:
    pooled = pool(estimate.to_numpy(float)[:, None], se.to_numpy(float)[:, None, None] ** 2)
    columns = t_columns([""], pooled.effects[0], pooled.se[0], pooled.df[0])
    return {name: values[0] for name, values in columns.items() if name != "term"}


def _pool_states(states: pd.DataFrame) -> Columns:
    """Every animal counts alike, and the SE is from their scatter."""
    order = dict.fromkeys(name for names in (STATE_NAMES[2], STATE_NAMES[4]) for name in names)
    rows = []
    for name in order:
        if len(own := states[states["state"] == name]):
            row = {"state": name, "n_animals": len(own)} | own[list(_MEASURES)].mean().to_dict()
            rows.append(row | {f"{measure}_se": own[measure].sem() for measure in _MEASURES})
    return _columns(rows)


def _pool_effects(effects: pd.DataFrame) -> Columns:
    from scipy.special import chdtrc

    rows = []
    for (on, term), own in effects.groupby(["on", "term"], sort=False):
        row = {"on": on, "term": term, "n_animals": len(own)}
        if "estimate" in own and own["estimate"].notna().any():
            by_model = _pool_one(own["estimate"], own["model_se"])
            rows.append(row | _pool_one(own["estimate"], own["se"]) | {"model_se": by_model["se"]})
        else:  # Fisher's test, that no animal has a rhythm.
            logs = np.log(np.maximum(own["p_value"].dropna(), 1e-300))
            rows.append(row | {"p_value": chdtrc(2 * len(logs), -2 * logs.sum())})
    return _columns(rows)


def _pool_curves(curves: pd.DataFrame) -> Columns:
    rows = []
    for (on, at), own in curves.groupby(["on", "at"], sort=False):
        pooled = _pool_one(own["estimate"], (own["upper"] - own["estimate"]) / half_width(1.0, np.inf))
        rows.append({"on": on, "at": at} | {name: pooled[name] for name in ("estimate", "lower", "upper")})
    return _columns(rows)


def _count(tables: dict[str, Columns]) -> int:
    return count_states(len(set(tables["state_model"]["rate"]))) if "state_model" in tables else 1


def pool_state_tables(animals: Sequence[dict[str, Columns]]) -> dict[str, Columns]:
    """Over the animals that have states. The population's model is the mean of those with the commonest number."""

    def stacked(name: str, among: Sequence[dict[str, Columns]]) -> pd.DataFrame:
        return pd.concat([pd.DataFrame(tables[name]) for tables in among if name in tables])

    resting = [tables for tables in animals if "state_model" in tables]
    if not resting:
        return {}
    pooled = {"states": _pool_states(stacked("states", resting))}
    for name, combine in (("state_effects", _pool_effects), ("state_curves", _pool_curves)):
        if any(name in tables for tables in resting):
            pooled[name] = combine(stacked(name, resting))
    if (count := commonest(map(_count, animals))) > 1:
        alike = [tables for tables in resting if _count(tables) == count]
        sums = stacked("state_model", alike).groupby(["rate", "term"], sort=False)["coefficient"].sum()
        pooled["state_model"] = {
            str(k): v for k, v in (sums / len(alike)).reset_index().to_dict("list").items()
        }
    return pooled

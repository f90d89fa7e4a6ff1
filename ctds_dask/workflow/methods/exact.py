"""`exact`: the likelihood of the fixes with the path integrated out, then pooled over animals."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ctds_dask.compute.batches import Failure
from ctds_dask.compute.runner import Runner
from ctds_dask.core.arrays import Floats
from ctds_dask.inference.contrasts import estimable, joint_test
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.inference.exact.profile import Z
from ctds_dask.inference.glm import Trouble
from ctds_dask.inference.rubin import p_value
from ctds_dask.inference.smoothing import choose_smoothness
from ctds_dask.workflow.exact_advice import describe_exact
from ctds_dask.workflow.exact_fits import ExactRequest, obtain_fits
from ctds_dask.workflow.methods.base import Columns, Estimated, Method, Outcome
from ctds_dask.workflow.methods.evidence import exact_evidence
from ctds_dask.workflow.methods.population import pool_animals
from ctds_dask.workflow.methods.responses import shape_columns
from ctds_dask.workflow.tasks import StoredDesign
from ctds_dask.workflow.work import Work

_SUMMED = ("log_likelihood", "parameters", "aic", "intervals", "edge_bound", "evaluations")


def _note(trouble: int, lower: float, upper: float) -> str:
    if not trouble and np.isinf(lower):
        return "the fixes set no lower limit"
    if not trouble and np.isinf(upper):
        return "the fixes set no upper limit"
    return Trouble(trouble).meaning


def _along(weights: Floats, solution: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
    """A curve's values and their SEs."""
    return weights @ solution, np.sqrt(((weights @ dispersion) * weights).sum(axis=1))


class Exact(Method):
    name = "exact"
    moderated = True

    def settings(self) -> Any:
        return self.context.exact, self.context.robust

    def prepare(self, designs: Mapping[str, StoredDesign], work: Work) -> dict[str, Failure]:
        requests = {animal: self._request(design) for animal, design in designs.items()}
        fits = obtain_fits(self.context, requests, work)
        return {animal: fit for animal, fit in fits.items() if isinstance(fit, Failure)}

    def _request(self, design: StoredDesign) -> ExactRequest:
        first = design.parts[0]
        return ExactRequest.of(self.context, first.keys, first.others)

    def exact_fit_key(self, design: StoredDesign) -> str:
        return self._request(design).key

    def animal(self, design: StoredDesign) -> Outcome:
        fit: ExactFit = self.context.folder.get(self.exact_fit_key(design))
        terms, estimate = self.context.term_names, fit.estimate
        covariance: Floats = fit.covariance + fit.excess
        dispersion = fit.dispersion + fit.excess
        se, lower, upper = fit.robust_interval()
        model_se = np.sqrt(np.diag(fit.covariance))
        plain = Estimated(estimate, covariance)
        arrays = {"estimate": estimate, "covariance": covariance}
        smoothing = choose_smoothness(
            fit.solution, dispersion, self.context.smooths(), fit.blind, model=fit.dispersion
        )
        if self.context.smooths():
            arrays["dispersion"] = fit.covariance
            # An interval keeps its shape about the estimate.
            covariance = smoothing.of_covariance(covariance)
            narrower = np.nan_to_num(np.sqrt(np.diag(covariance) / np.diag(arrays["covariance"])), nan=1.0)
            moved = smoothing.of_estimate(fit.solution)
            lower, upper = (moved + (limit - fit.solution) * narrower for limit in (lower, upper))
            estimate = np.where(np.isnan(estimate), np.nan, moved)
            se = se * narrower
            model_se = np.sqrt(np.diag(smoothing.of_covariance(fit.covariance)))
        # The SE that the interval implies on the side of zero, so that p and the interval agree.
        implied = np.where(estimate > 0, estimate - lower, upper - estimate) / Z
        columns = {
            "term": terms,
            "estimate": estimate,
            "se": se,
            "model_se": model_se,
            "lower": lower,
            "upper": upper,
            "p_value": np.where(np.isfinite(implied), p_value(estimate, implied, np.inf * implied), np.nan),
            "note": list(map(_note, fit.trouble, lower, upper)),
        } | shape_columns(self.context, plain, smoothing, fit.covariance)
        aic = 2 * (fit.parameters - fit.log_likelihood)
        summary = fit.log_likelihood, fit.parameters, aic, fit.intervals, fit.edge, fit.evaluations
        tables: dict[str, Columns] = {
            "estimates": columns,
            "exact_fits": {k: [v] for k, v in zip(_SUMMED, summary, strict=True)},
        }
        tables["exact_fits"] |= {"at_centres": [fit.parts[0].centred], "states": [fit.coordinates.count]}
        tables["exact_fits"] |= {"approximated": [fit.rough], "approximation_error": [fit.error]}
        tables["exact_covariance"] = {
            "term": [term for term in terms for _ in terms],
            "other_term": terms * len(terms),
            "covariance": covariance.ravel(),
        }
        if curves := self.context.curves():
            weights = np.vstack([curve.weights for curve in curves])
            weights = np.where(estimable(weights, fit.blind)[:, None], weights, np.nan)
            arrays["curve"], arrays["curve_se"] = _along(weights, fit.solution, dispersion)
            value, se = _along(
                weights, smoothing.of_estimate(fit.solution), smoothing.of_covariance(dispersion)
            )
            tables["curves"] = self.curve_columns(value, value - Z * se, value + Z * se)
            alone = fit.solution[None], dispersion[None], fit.blind[None]
            tests = {curve.term: test for curve in curves if (test := joint_test(*alone, curve.variation))}
            columns["p_varies"] = [tests[term].p_value if term in tests else np.nan for term in terms]
            if rows := [{"term": term} | asdict(test) for term, test in tests.items()]:
                tables["varying_tests"] = {name: [row[name] for row in rows] for name in rows[0]}
        notes = describe_exact(fit, self.context.folder.get(design.parts[0].keys.track), self.context)
        evidence = exact_evidence(fit) if self.context.robust else None
        return Outcome(tables, notes, arrays, evidence, estimated=Estimated(estimate, covariance))

    def population(
        self, designs: Sequence[StoredDesign], outcomes: Sequence[Outcome], runner: Runner
    ) -> Outcome:
        pooled = pool_animals(self, [design.animal for design in designs], outcomes)
        totals = {
            name: [sum(outcome.tables["exact_fits"][name][0] for outcome in outcomes)] for name in _SUMMED
        }
        return replace(pooled, tables=pooled.tables | {"exact_fits": totals})

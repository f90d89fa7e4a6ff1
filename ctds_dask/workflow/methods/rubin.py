"""`rubin`: each imputation's GLM combined by Rubin's rules, then pooled over animals."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace

import numpy as np

from ctds_dask.compute.batches import Failure
from ctds_dask.compute.runner import Runner
from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.design.terms import INTERCEPT, Curve, Smooth
from ctds_dask.inference.contrasts import estimable, joint_test
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.inference.glm import Trouble
from ctds_dask.inference.rubin import combine, complete_df, half_width
from ctds_dask.inference.smoothing import Smoothing, choose_smoothness
from ctds_dask.workflow.methods.base import Estimated, Method, Outcome
from ctds_dask.workflow.methods.evidence import keep_evidence, path_evidence
from ctds_dask.workflow.methods.population import pool_animals, t_columns
from ctds_dask.workflow.methods.responses import shape_columns
from ctds_dask.workflow.tasks import ImputationFits, StoredDesign, join_fits
from ctds_dask.workflow.work import Work

_UNMET = " If the animal never meets the reference class, give the driver another `reference`."


def _explain(trouble: Ints) -> str:
    counts = Counter(trouble[trouble != 0].tolist())
    return "; ".join(f"{Trouble(t).meaning} in {n} of {len(trouble)} imputations" for t, n in counts.items())


def _along_curves(curves: list[Curve], fits: ImputationFits, excess: Floats, known_df: float) -> Floats:
    """(3, points) the estimate, its SE and its degrees of freedom, at the points of one curve after another."""
    parts = []
    for curve in curves:
        weights = np.where(estimable(curve.weights, fits.blind)[:, None], curve.weights, np.nan)
        part = combine(fits.solution @ weights.T, weights @ fits.dispersion @ weights.T, known_df)
        wider = np.sqrt(part.se**2 + ((weights @ excess) * weights).sum(axis=1))
        parts.append([part.estimate, wider, part.df])
    return np.hstack(parts)


def _smoothed(
    fits: ImputationFits, excess: Floats, smooths: list[Smooth], source: ExactFit | None
) -> tuple[ImputationFits, Smoothing]:
    """Each imputation's fit under the penalties that suit them all together."""
    whole = combine(fits.solution, fits.dispersion, 1.0)
    smoothing = choose_smoothness(
        whole.estimate,
        whole.covariance + excess,
        smooths,
        fits.blind,
        model=source.dispersion if source else whole.within,
    )
    solution, dispersion = smoothing.of_estimate(fits.solution), smoothing.of_covariance(fits.dispersion)
    return replace(fits, solution=solution, dispersion=dispersion), smoothing


class Rubin(Method):
    name = "rubin"
    moderated = True

    def prepare(self, designs: Mapping[str, StoredDesign], work: Work) -> dict[str, Failure]:
        keep_evidence(designs.values(), work)
        return {}

    def animal(self, design: StoredDesign) -> Outcome:
        context = self.context
        fits = join_fits([context.folder.get(part.key) for part in design.parts])
        terms, known_df = context.term_names, complete_df(fits.moves, fits.estimate)
        evidence = path_evidence(context, design) if context.robust else None
        excess = evidence.own_excess if evidence else np.zeros((len(terms),) * 2)
        combined = combine(fits.estimate, fits.covariance, known_df)
        arrays = {"estimate": combined.estimate, "covariance": combined.covariance + excess}
        smooth_fits, smooth_excess, shapes = fits, excess, {}
        if context.shapes() or context.smooths():
            # Paths from an exact fit have its information, and repeat its prior.
            source = context.folder.get(key) if (key := self.exact_fit_key(design)) else None
            arrays["dispersion"] = source.covariance if source else combined.within
            smooth_fits, smoothing = _smoothed(fits, excess, context.smooths(), source)
            plain = Estimated(combined.estimate, arrays["covariance"], combined.df)
            shapes = shape_columns(context, plain, smoothing, arrays["dispersion"])
            smooth_excess = smoothing.of_noise(excess)
            combined = combine(smooth_fits.estimate, smooth_fits.covariance, known_df)
        covariance = combined.covariance + smooth_excess
        found = Estimated(combined.estimate, covariance, combined.df)
        columns = t_columns(terms, combined.estimate, np.sqrt(np.diag(covariance)), combined.df) | shapes
        columns |= {
            "model_se": combined.se,
            "fmi": combined.fmi,
            "mc_error": combined.mc_error,
            "note": list(map(_explain, fits.trouble.T)),
        }
        tables = {"estimates": columns}
        if curves := context.curves():
            arrays["curve"], arrays["curve_se"], _ = _along_curves(curves, fits, excess, known_df)
            estimate, se, df = _along_curves(curves, smooth_fits, smooth_excess, known_df)
            tables["curves"] = self.curve_columns(
                estimate, estimate - half_width(se, df), estimate + half_width(se, df)
            )
            tests = {
                c.term: joint_test(fits.solution, fits.dispersion + excess, fits.blind, c.variation)
                for c in curves
            }
            columns["p_varies"] = [test.p_value if (test := tests.get(term)) else np.nan for term in terms]
            if rows := [{"term": term} | asdict(test) for term, test in tests.items() if test]:
                tables["varying_tests"] = {name: [row[name] for row in rows] for name in rows[0]}
        return Outcome(tables, self._notes(fits), arrays, evidence, estimated=found)

    def _notes(self, fits: ImputationFits) -> tuple[str, ...]:
        lost: dict[Trouble, list[str]] = {}
        for term, trouble in zip(self.context.term_names, fits.trouble.T, strict=True):
            if trouble.any():
                lost.setdefault(Trouble(int(np.bincount(trouble[trouble != 0]).argmax())), []).append(term)
        notes = []
        for why, names in lost.items():
            note = f"No estimate of {', '.join(names)} ({why.meaning}). estimates.csv counts the imputations."
            classes_repeat_intercept = why == Trouble.COLLINEAR and names[0] == INTERCEPT and "[" in names[-1]
            notes.append(note + _UNMET if classes_repeat_intercept else note)
        return tuple(notes)

    def population(
        self, designs: Sequence[StoredDesign], outcomes: Sequence[Outcome], runner: Runner
    ) -> Outcome:
        return pool_animals(self, [design.animal for design in designs], outcomes)

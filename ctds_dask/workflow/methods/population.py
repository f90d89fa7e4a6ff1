"""The population level of any method that gives each animal an estimate and its covariance."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.errors import listing
from ctds_dask.inference.contrasts import map_covariance, map_estimate
from ctds_dask.inference.glm import Trouble
from ctds_dask.inference.pooling import Pooled, pool, precision_weights
from ctds_dask.inference.pooling_reml import COLLINEAR, square_root
from ctds_dask.inference.restraint import loosening
from ctds_dask.inference.rubin import half_width, p_value
from ctds_dask.inference.smoothing import Smoothing, choose_smoothness
from ctds_dask.workflow.methods.base import Columns, Estimated, Method, Outcome
from ctds_dask.workflow.methods.evidence import Evidence, shared_by
from ctds_dask.workflow.methods.population_curves import any_differs, pool_curves
from ctds_dask.workflow.methods.responses import shape_columns


def t_columns(terms: list[str], estimate: Floats, se: Floats, df: Floats) -> Columns:
    """Estimates with their 95 % t intervals and p-values."""
    width = half_width(se, df)
    interval = {"lower": estimate - width, "upper": estimate + width, "p_value": p_value(estimate, se, df)}
    return {"term": terms, "estimate": estimate, "se": se, "df": df} | interval


def _stretch(pooled: Pooled, factor: Floats, least: Floats) -> Pooled:
    """With each term's SEs times its `factor`, and the mean's at `least` as given.

    The intercept follows the slopes, so that nothing depends on where their zeros lie. Nearly collinear slopes
    share their largest factor: unequal ones would spill their vast errors into their sum, and so the intercept.
    """
    covariance = np.nan_to_num(pooled.covariance)
    factor = np.nan_to_num(np.append(factor[0], np.fmax(factor, least / pooled.se[0])[1:]), nan=1.0)
    slopes = 1 + np.flatnonzero(np.diag(covariance)[1:] > 0)
    white = np.linalg.inv(square_root(covariance[np.ix_(slopes, slopes)]))
    collinear = slopes[(white**2).sum(axis=0) * np.diag(covariance)[slopes] > COLLINEAR]
    factor[collinear] = factor[collinear].max(initial=1.0)
    stretch = np.diag(factor)
    stretch[0, slopes] = (white @ covariance[0, slopes]) @ white * (factor[slopes] - factor[0])
    covariance = stretch @ covariance @ stretch.T
    covariance[0, 0] = np.fmax(covariance[0, 0], least[0] ** 2)
    se = pooled.se * (np.sqrt(np.diag(covariance)) / pooled.se[0])
    return replace(
        pooled,
        se=se,
        covariance=np.where(np.isnan(pooled.covariance), np.nan, covariance),
        prediction=np.fmax(pooled.prediction, half_width(se[0], pooled.df[0])),
    )


def pool_robustly(herd: list[Evidence], moderators: Floats | None) -> tuple[Pooled, Pooled, Floats]:
    """Also the same under the model, and the factor by which shared places and days widen each term."""
    estimate = np.array([one.estimate for one in herd])
    covariance = np.array([one.model_covariance + one.robustness.plain_excess for one in herd])
    pooled = pool(estimate, covariance, moderators, intercept=True)
    model = pool(estimate, np.array([one.model_covariance for one in herd]), moderators, intercept=True)
    weights = precision_weights(np.einsum("nii->ni", covariance) + np.diag(pooled.between))
    sharing = np.sqrt(1 + shared_by(herd, weights) / pooled.se[0] ** 2)
    least = np.fmax(model.se[0], half_width(model.se[0], model.df[0]) / half_width(1.0, pooled.df[0]))
    return (
        _stretch(pooled, sharing, least),
        model,
        np.nan_to_num(sharing, nan=1.0),
    )


def _sharing_one_prior(outcomes: Sequence[Outcome], precision: Floats) -> list[Outcome]:
    """With each animal's fit under its share of the weak prior on bends."""
    shared = []
    for outcome in outcomes:
        mapping = loosening(outcome.arrays["dispersion"], precision, len(outcomes))
        arrays = outcome.arrays | {
            "estimate": map_estimate(mapping, outcome.arrays["estimate"]),
            "covariance": map_covariance(mapping, outcome.arrays["covariance"]),
        }
        evidence = outcome.evidence.mapped(mapping) if outcome.evidence else None
        shared.append(replace(outcome, arrays=arrays, evidence=evidence))
    return shared


def _smoothed(pooled: Pooled, smoothing: Smoothing) -> Pooled:
    """Only the mean is smoothed."""
    effects, se, covariance = (
        pooled.effects.copy(),
        pooled.se.copy(),
        smoothing.of_covariance(pooled.covariance),
    )
    effects[0], se[0] = smoothing.of_estimate(effects[0]), np.sqrt(np.diag(covariance))
    return replace(pooled, effects=effects, se=se, covariance=covariance)


def pool_animals(method: Method, animals: Sequence[str], outcomes: Sequence[Outcome]) -> Outcome:
    """Pool the outcomes' evidence; or without any, their arrays `estimate` (p,), NaN where unknown, and `covariance`.

    None of these has been smoothed: a curve that is too slight for one animal to show may be plain in many. Smooth
    responses also need the array `dispersion`, which is the covariance of one fit under their weak prior.
    """
    context, terms = method.context, method.context.term_names
    if context.bend_precision.any():
        outcomes = _sharing_one_prior(outcomes, context.bend_precision)
    estimate, covariance = (np.array([one.arrays[n] for one in outcomes]) for n in ("estimate", "covariance"))
    names, moderators = method.traits.coded(animals) if method.traits else ([], None)
    if herd := [outcome.evidence for outcome in outcomes if outcome.evidence]:
        pooled, model, sharing = pool_robustly(herd, moderators)
        counts = np.isfinite([one.estimate for one in herd]).sum(axis=0)
        restrained = np.sum([one.restrained for one in herd], axis=0)
    else:
        pooled = pool(estimate, covariance, moderators, intercept=True)
        model, sharing = pooled, np.ones(len(terms))
        counts, restrained = np.isfinite(estimate).sum(axis=0), np.zeros(len(terms), int)
    plain = Estimated(pooled.effects[0], pooled.covariance, pooled.df[0])
    p_values = p_value(pooled.effects[0], pooled.se[0], pooled.df[0])
    smoothing = choose_smoothness(
        pooled.effects[0], pooled.covariance, context.smooths(), model=model.covariance
    )
    model_se = model.se[0]
    if context.smooths():
        before, pooled = pooled.se[0], _smoothed(pooled, smoothing)
        model_se = model_se * pooled.se[0] / before
    found = Estimated(pooled.effects[0], pooled.covariance, pooled.df[0])
    columns = _estimates(terms, pooled, counts.tolist(), restrained.tolist()) | {"model_se": model_se}
    columns |= shape_columns(context, plain, smoothing, model.covariance)
    for j in np.flatnonzero(counts < 2):
        if collinear := sum(one.collinear[j] for one in herd):
            columns["note"][j] += f"; {Trouble.COLLINEAR.meaning} in {collinear} of {len(herd)} animals"
    tables = {
        "estimates": columns,
        "shrunken": _shrunken(terms, animals, pooled),
        "population_covariance": {
            "term": [term for term in terms for _ in terms],
            "other_term": terms * len(terms),
            "covariance": pooled.covariance.ravel(),
            "between": pooled.between.ravel(),
        },
    }
    if names:
        effects = (values[1:].T.ravel() for values in (pooled.effects, pooled.se, pooled.df))
        tables["moderators"] = t_columns([term for term in terms for _ in names], *effects)
        tables["moderators"]["moderator"] = names * len(terms)
    notes: list[str] = []
    if curves := context.curves():
        tables["curves"], notes = pool_curves(method, outcomes, found, moderators, sharing)
        varies = {curve.term: any_differs(p_values[curve.variation]) for curve in curves}
        columns["p_varies"] = [varies.get(term, np.nan) for term in terms]
    if not pooled.converged:
        notes.append(
            "The covariance between animals did not converge. Use fewer terms, or merge rare classes."
        )
    if unmoderated := [term for term, lost in zip(terms, _unmoderated(pooled), strict=True) if lost]:
        notes.append(
            f"No moderators for {listing(unmoderated)}: the animals with an estimate are too few, or too alike in "
            "their traits."
        )
    traits = method.traits.values if method.traits else {}
    for trait, by_animal in traits.items():
        if len({by_animal[animal] for animal in animals}) == 1:
            notes.append(f'"{trait}" is the same for all the animals that were fitted, so it has no effect.')
    return Outcome(tables, tuple(notes), estimated=found)


def _unmoderated(pooled: Pooled) -> list[bool]:
    return (np.isfinite(pooled.effects[0]) & np.isnan(pooled.effects[1:]).any(axis=0)).tolist()


def count_notes(informed: int, total: int) -> list[str]:
    """For the population's row of a term of which only some of its animals have an estimate."""
    notes = []
    if informed < total:
        notes.append(f"{informed} of {total} animals have an estimate")
    if informed < 2:
        notes.append("2 are needed")
    return notes


def _estimates(terms: list[str], pooled: Pooled, counts: list[int], restrained: list[int]) -> Columns:
    mean, total = pooled.effects[0], len(pooled.shrunken)
    notes = [count_notes(n, total) for n in counts]
    for own, unmoderated, one_sided in zip(notes, _unmoderated(pooled), restrained, strict=True):
        if one_sided:
            own.append(f"unbounded in {one_sided} of {total} animals, which count through a weak prior")
        if unmoderated:
            own.append("pooled without moderators")
    return t_columns(terms, mean, pooled.se[0], pooled.df[0]) | {
        "between_sd": np.sqrt(np.diag(pooled.between)),
        "prediction_lower": mean - pooled.prediction,
        "prediction_upper": mean + pooled.prediction,
        "i2": pooled.i2,
        "p_heterogeneity": pooled.p_heterogeneity,
        "n_animals": counts,
        "note": ["; ".join(note) for note in notes],
    }


def _shrunken(terms: list[str], animals: Sequence[str], pooled: Pooled) -> Columns:
    estimate, se = pooled.shrunken.ravel(), pooled.shrunken_se.ravel()
    width = half_width(se, np.inf)
    whose = {"animal": [animal for animal in animals for _ in terms], "term": terms * len(animals)}
    return whose | {"estimate": estimate, "se": se, "lower": estimate - width, "upper": estimate + width}

"""The population's coefficients that vary in time."""

from collections.abc import Sequence

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.design.terms import Curve
from ctds_dask.errors import listing
from ctds_dask.inference.pooling import pool
from ctds_dask.inference.rubin import half_width
from ctds_dask.workflow.methods.base import Columns, Estimated, Method, Outcome
from ctds_dask.workflow.methods.responses import typical_df


def _points(weights: Floats, estimate: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Each animal's value and variance (animals, m) of `weights` β, where it knows every term in it."""
    unknown = np.isnan(estimate) @ (weights != 0).T
    variance = np.array([((weights @ np.nan_to_num(own)) * weights).sum(axis=1) for own in covariance])
    return np.where(unknown, np.nan, np.nan_to_num(estimate) @ weights.T), variance


def _point_by_point(values: Floats, variances: Floats, moderators: Floats | None) -> Floats:
    """(2, m) the mean of the animals' `values` (animals, m), and half of its interval."""
    points = [
        pool(value[:, None], variance[:, None, None], moderators)
        for value, variance in zip(values.T, variances.T, strict=True)
    ]
    return np.array([(at.effects[0, 0], half_width(at.se, at.df)[0, 0]) for at in points]).T


def _from_coefficients(curve: Curve, pooled: Estimated) -> Floats:
    assert pooled.covariance is not None
    [value], [variance] = _points(curve.weights, pooled.estimate[None], pooled.covariance[None])
    return np.array([value, half_width(np.sqrt(variance), typical_df(pooled.df, curve.variation))])


def pool_curves(
    method: Method, outcomes: Sequence[Outcome], pooled: Estimated, moderators: Floats | None, sharing: Floats
) -> tuple[Columns, list[str]]:
    """The table `curves`, and notes.

    A curve is pooled point by point, so that an animal that saw only part of a period informs that part. A smooth one
    comes from the `pooled` coefficients instead, if every animal saw all of it.
    """

    def gather(name: str) -> Floats:
        return np.array([outcome.arrays[name] for outcome in outcomes])

    curves, estimate = method.context.curves(), gather("estimate")
    if all("curve" in outcome.arrays for outcome in outcomes):
        values, variances = gather("curve"), gather("curve_se") ** 2
    else:
        values, variances = _points(np.vstack([c.weights for c in curves]), estimate, gather("covariance"))
    smooth = {one.term for one in method.context.smooths() if one.varies}
    parts, left_rough, first = [], [], 0
    for curve in curves:
        own, terms = slice(first, first + len(curve.at)), curve.weights.any(axis=0)
        first = own.stop
        informing = np.isfinite(values[:, own]).any(axis=1)
        if curve.term in smooth and np.isfinite(estimate[informing][:, terms]).all():
            parts.append(_from_coefficients(curve, pooled))
            continue
        if curve.term in smooth:
            left_rough.append(curve.term)
        mean, width = _point_by_point(values[:, own], variances[:, own], moderators)
        parts.append(np.array([mean, width * sharing[terms].mean()]))
    mean, width = np.hstack(parts)
    note = (
        f"Some animals were tracked for only part of the period of {listing(left_rough)}, so the population's curve "
        "is pooled point by point, and is not smoothed."
    )
    return method.curve_columns(mean, mean - width, mean + width), [note] if left_rough else []


def any_differs(p_values: Floats) -> float:
    """Bonferroni's test. Unlike an F test, it holds when the herd is too small to show how splines covary."""
    known = p_values[np.isfinite(p_values)]
    return min(float(known.min()) * len(known), 1.0) if len(known) else np.nan

"""Curved responses as tables: each one's tests, its values with their bands, and its best value."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.streams import stream
from ctds_dask.design.availability import QUANTILES
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.shaped import Shaped
from ctds_dask.design.terms import Smooth
from ctds_dask.inference.pooling_reml import square_root
from ctds_dask.inference.rubin import half_width
from ctds_dask.inference.smoothing import Smoothing, p_values_of_curve
from ctds_dask.workflow.context import TaskContext
from ctds_dask.workflow.methods.base import Columns, Estimated

_POINTS, _FINE_POINTS, _DRAWS = 101, 501, 1000
_BAND = (0.025, 0.975)


def typical_df(df: Floats | None, columns: Sequence[int]) -> float:
    """For a sum of these terms."""
    known = [] if df is None else [df[j] for j in columns if not np.isnan(df[j])]
    return float(np.quantile(known, 0.5, method="lower")) if known else np.inf


def freedom_columns(context: TaskContext, smoothing: Smoothing) -> Columns:
    """For `estimates`: each smooth curve's effective number of terms, in the row of its straight term."""
    terms = context.term_names
    columns = {name: np.full(len(terms), np.nan) for name in ("edf", "edf_varies")}
    for smooth, freedom in zip(context.smooths(), smoothing.freedom, strict=True):
        row = terms.index(smooth.term)
        if smooth.varies:
            columns["edf_varies"][row] = freedom
        else:
            columns["edf"][row] = 1 + freedom
    return columns


def shape_columns(
    context: TaskContext, unsmoothed: Estimated, smoothing: Smoothing, model: Floats
) -> Columns:
    """The `freedom_columns`, and each response's tests. Those are of the `unsmoothed` fit.

    `model` is the covariance that a robust one widens.
    """
    assert unsmoothed.covariance is not None
    tests = {name: np.full(len(context.term_names), np.nan) for name in ("p_effect", "p_curved")}
    for response in context.shapes():
        own, block = response.columns, np.ix_(response.columns, response.columns)
        estimate, covariance = unsmoothed.estimate[own], unsmoothed.covariance[block]
        if np.isfinite(estimate).all() and np.isfinite(covariance).all():
            tests["p_effect"][own[0]], tests["p_curved"][own[0]] = p_values_of_curve(
                estimate, covariance, model[block], response.roughness, typical_df(unsmoothed.df, own)
            )
    return freedom_columns(context, smoothing) | tests


def _draws(found: Estimated, columns: list[int], rng: np.random.Generator) -> Floats | None:
    """(n, columns). Normal ones are spread as widely as Student's t is at 95 %."""
    if found.draws is not None:
        return found.draws[:, columns]
    if found.covariance is None:
        return None
    root = square_root(found.covariance[np.ix_(columns, columns)])
    wider = half_width(1.0, typical_df(found.df, columns)) / half_width(1.0, np.inf)
    return found.estimate[columns] + wider * rng.standard_normal((_DRAWS, len(columns))) @ root.T


def _band(found: Estimated, columns: list[int], weights: Floats) -> tuple[Floats, Floats]:
    if found.draws is not None:
        lower, upper = np.quantile(found.draws[:, columns] @ weights, _BAND, axis=0)
        return lower, upper
    if found.covariance is None:
        return np.full(weights.shape[1], np.nan), np.full(weights.shape[1], np.nan)
    variance = (found.covariance[np.ix_(columns, columns)] @ weights * weights).sum(axis=0)
    width = half_width(np.sqrt(np.maximum(variance, 0.0)), typical_df(found.df, columns))
    value = found.estimate[columns] @ weights
    return value - width, value + width


def _best(estimate: Floats, draws: Floats | None, at: Floats, weights: Floats) -> tuple[float, float, float]:
    """Where the curve is highest, and the limits of that. One at an end of the range is infinite."""
    values = estimate @ weights
    if not values.any():
        return np.nan, np.nan, np.nan
    peak, open_ended = int(values.argmax()), np.concatenate([[-np.inf], at[1:-1], [np.inf]])
    if draws is None:
        return float(at[peak]), -np.inf if peak == 0 else np.nan, np.inf if peak == len(at) - 1 else np.nan
    lower, upper = np.quantile((draws @ weights).argmax(axis=1), _BAND, method="nearest")
    return float(at[peak]), float(open_ended[min(lower, peak)]), float(open_ended[max(upper, peak)])


def _response_rows(
    context: TaskContext, response: Smooth, found: Estimated, amounts: Floats, surroundings: Surroundings
) -> Columns:
    driver, columns = cast(Shaped, context.drivers[response.term]), response.columns
    reference = amounts[len(amounts) // 2]

    def weights_at(points: Floats) -> Floats:
        return driver.shaped_values(points, surroundings) - driver.shaped_values(
            reference[None], surroundings
        )

    at, fine = (np.linspace(amounts[0], amounts[-1], count) for count in (_POINTS, _FINE_POINTS))
    weights, estimate = weights_at(at), found.estimate[columns]
    lower, upper = _band(found, columns, weights)
    draws = _draws(found, columns, stream(context.seed, response.term, purpose="best value"))
    best = _best(estimate, draws, fine, weights_at(fine) * (-1 if driver.best_is_lowest else 1))
    constants = {"term": response.term, "reference": reference}
    constants |= dict(zip(("best", "best_lower", "best_upper"), best, strict=True))
    return {name: np.full(len(at), value) for name, value in constants.items()} | {
        "at": at,
        "estimate": estimate @ weights + 0.0,
        "lower": lower,
        "upper": upper,
        "available": QUANTILES[np.searchsorted(amounts, at, side="right") - 1],
    }


def response_table(
    context: TaskContext, found: Estimated, available: Mapping[str, Floats], surroundings: Surroundings
) -> dict[str, Columns]:
    """`responses`, over the amounts that were `available`. A curve with an unknown term has no rows."""
    parts = []
    for response in context.shapes():
        amounts = available[response.term]
        if len(amounts) and amounts[0] < amounts[-1] and np.isfinite(found.estimate[response.columns]).all():
            parts.append(_response_rows(context, response, found, amounts, surroundings))
    if not parts:
        return {}
    return {"responses": {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}}

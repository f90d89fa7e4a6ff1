"""Smooth curves under a lasso: a roughness penalty is added to the loss, so that a group's size counts it too.

This is the sparsity-smoothness penalty of Meier, van de Geer & Bühlmann (2009).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.design.terms import Smooth
from ctds_dask.inference.lasso.path import Scorer
from ctds_dask.inference.lasso.score import Query, Score
from ctds_dask.inference.robust.matrices import independent_directions, invert
from ctds_dask.inference.smoothing import ratios_tried


def roughness_precision(information: Floats, smooths: Sequence[Smooth], freedom: Sequence[float]) -> Floats:
    """(p,) the penalty that leaves each curve its `freedom`, in rows with this `information` (p, p).

    The intercept is not among the p terms. A curve whose freedom is NaN gets no penalty.
    """
    precision, dispersion = np.zeros(len(information)), invert(information)
    for smooth, wanted in zip(smooths, freedom, strict=True):
        rough = smooth.roughness > 0
        own, roughness = np.array(smooth.columns)[rough] - 1, smooth.roughness[rough]
        _, signal = independent_directions(dispersion[np.ix_(own, own)], np.diag(1 / roughness))
        if np.isnan(wanted) or not signal.any():
            continue
        ratios = ratios_tried(signal)
        reached = (~rough).sum() + (ratios / (1 + ratios)).sum(axis=1)
        variance = np.exp(np.interp(wanted, reached, np.log(ratios[:, 0]))) / signal[0]
        precision[own] = roughness / variance
    return precision


def with_ridge(scorer: Scorer, precision: Floats) -> Scorer:
    """With Σ `precision` β² / 2 added to the training loss, and shared between any copies of β."""

    def score(query: Query) -> Score:
        found, beta = scorer(query), query.beta[query.which]
        own = precision / beta.shape[1]
        return replace(
            found,
            loss=found.loss + (beta**2 @ own).sum(axis=1) / 2,
            gradient=found.gradient + beta * own,
            hessian=found.hessian + np.diag(own),
        )

    return score

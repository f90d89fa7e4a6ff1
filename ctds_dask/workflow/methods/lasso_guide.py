"""What the unpenalised fits tell a lasso: which drivers it may keep, and how smooth its curves are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.inference.lasso.path import Scorer, score_at_zero
from ctds_dask.inference.lasso.ridge import roughness_precision, with_ridge
from ctds_dask.inference.lasso.screen import admit
from ctds_dask.inference.pooling import precision_weights
from ctds_dask.inference.smoothing import Smoothing, choose_smoothness
from ctds_dask.workflow.context import TaskContext
from ctds_dask.workflow.methods.evidence import Evidence, shared_by


@dataclass(frozen=True)
class Guide:
    """The terms that are `admitted`, if they were tested, and the `smoothing` of any curves."""

    admitted: Bools | None = None
    smoothing: Smoothing | None = None


def _weighted_mean(estimates: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """A population's lasso fits one effect for all its animals, so this is what is judged. Also the weights."""
    weights = precision_weights(np.einsum("nii->ni", covariances))
    return np.where(weights.any(axis=0), (weights * np.nan_to_num(estimates)).sum(axis=0), np.nan), weights


def _of_mean(weights: Floats, covariances: Floats) -> Floats:
    return np.einsum("ni,nij,nj->ij", weights, np.nan_to_num(covariances), weights)


def guide_by_model(context: TaskContext, estimates: Floats, covariances: Floats) -> Guide:
    """From the animals' `estimates` (animals, p), taken at their word."""
    mean, weights = _weighted_mean(estimates, covariances)
    return Guide(smoothing=choose_smoothness(mean, _of_mean(weights, covariances), context.smooths()))


def guide_robustly(context: TaskContext, herd: Sequence[Evidence], groups: Ints) -> Guide:
    covariances = np.array([one.covariance for one in herd])
    mean, weights = _weighted_mean(np.array([one.estimate for one in herd]), covariances)
    robust, model = (
        _of_mean(weights, covariances),
        _of_mean(weights, np.array([e.model_covariance for e in herd])),
    )
    wider = np.sqrt(1 + shared_by(list(herd), weights) / np.maximum(np.diag(robust), 1e-300))
    robust *= np.outer(wider, wider)
    collinear, roughness = np.any([one.collinear for one in herd], axis=0), np.zeros(len(mean))
    for smooth in context.smooths():
        roughness[smooth.columns] = smooth.roughness
    admitted = admit(mean[1:], robust[1:, 1:], model[1:, 1:], groups, collinear[1:], roughness[1:])
    return Guide(admitted, choose_smoothness(mean, robust, context.smooths(), model=model))


def penalise_roughness(
    context: TaskContext, scorer: Scorer, guide: Guide, *, folds: int, copies: int
) -> tuple[Scorer, Floats | None]:
    """The scorer under the curves' penalties, and how much each column counts in its group's size."""
    if not (smooths := context.smooths()):
        return scorer, None
    precision, counts = context.bend_precision[1:], np.ones(len(context.terms))
    if guide.smoothing:
        information = score_at_zero(scorer, len(counts), folds=folds, copies=copies).hessian[0].sum(axis=0)
        freedom = guide.smoothing.freedom
        precision = precision + roughness_precision(information + np.diag(precision), smooths, freedom)
        for smooth, own in zip(smooths, freedom, strict=True):
            counts[np.array(smooth.columns) - 1] = np.nan_to_num(own / len(smooth.columns), nan=1.0)
    return with_ridge(scorer, precision), counts

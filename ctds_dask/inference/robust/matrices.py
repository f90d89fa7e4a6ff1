"""Covariance matrices that may be singular, and whose terms may have any units."""

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.glm import split_space


def whiten(covariance: Floats) -> tuple[Floats, Floats]:
    """W and R, both (p, rank), with W′ `covariance` W = I and R R′ = `covariance`."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    if not sd.any():
        return np.empty((len(sd), 0)), np.empty((len(sd), 0))
    scale = np.where(sd > 0, 1 / np.where(sd > 0, sd, 1.0), 0.0)
    white = scale[:, None] * split_space(covariance * np.outer(scale, scale))[0]
    return white, covariance @ white


def invert(covariance: Floats) -> Floats:
    white, _ = whiten(covariance)
    return white @ white.T


def excess_over(model: Floats, other: Floats) -> Floats:
    """What to add to `model` so that no combination of the terms has less variance than under either."""
    white, root = whiten(model)
    ratios, axes = np.linalg.eigh(white.T @ other @ white)
    return (root @ axes * np.maximum(ratios - 1, 0.0)) @ (root @ axes).T


def matching(source: Floats, target: Floats) -> Floats:
    """The gentlest linear map A with A `source` A′ = `target`."""
    white, root = whiten(source)
    variance, axes = np.linalg.eigh(white.T @ target @ white)
    return root @ (axes * np.sqrt(np.maximum(variance, 0.0))) @ axes.T @ white.T

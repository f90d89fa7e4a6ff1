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


def independent_directions(covariance: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """Weights (k, r) of sums that are independent, with a variance of one; and the `prior` variance (r,) of each.

    The sum that the prior expects to be largest comes first.
    """
    white, _ = whiten(covariance)
    signal, axes = np.linalg.eigh(white.T @ prior @ white)
    return white @ axes[:, ::-1], np.maximum(signal[::-1], 0.0)


def parts_of_curve(covariance: Floats, roughness: Floats) -> tuple[Floats, Floats]:
    """Weights (k, ·) of independent sums of a curve's coefficients, each with a variance of one.

    First are those of its straight part, which has no `roughness`, as it would be fitted with no bends. Then come
    those of its bends, from the gentlest that the data show well.
    """
    rough, terms = roughness > 0, np.eye(len(roughness))
    weights, _ = independent_directions(covariance[np.ix_(rough, rough)], np.diag(1 / roughness[rough]))
    bends = terms[:, rough] @ weights
    straight = terms[:, ~rough] - bends @ bends.T @ covariance[:, ~rough]
    return straight @ whiten(straight.T @ covariance @ straight)[0], bends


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

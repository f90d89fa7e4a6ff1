"""A finite stand-in for an effect that the data limit on one side only, so that it can inform a population.

It is the fit under a weak normal prior on those terms alone (after Gelman, Jakulin, Pittau & Su 2008).
"""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.inference.glm import standardise
from ctds_dask.inference.kernels.rates import moves_and_information
from ctds_dask.inference.robust.sandwich import Robustness

# The prior's SD for the change in log rate over a term's span.
_PRIOR_SD = 2.5
_MOST_ITERATIONS = 200


@dataclass(frozen=True)
class Restrained:
    """The intercept and the terms (p,) when those that are `loose` have the prior, and their covariance."""

    loose: Bools
    solution: Floats
    dispersion: Floats
    robustness: Robustness | None = None


def spans(values: Floats) -> Floats:
    """For each term's `values` (p, n): the difference between them if there are only two, and otherwise two SDs."""
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    two_values = ((values == low) | (values == high)).all(axis=1)
    return np.where(two_values, (high - low)[:, 0], 2 * values.std(axis=1, dtype=float))


def prior_precision(values: Floats, loose: Bools) -> Floats:
    """Of each term. It is zero unless the term is `loose`."""
    return np.where(loose, (spans(values) / _PRIOR_SD) ** 2, 0.0)


def loosening(dispersion: Floats, precision: Floats, animals: int) -> Floats:
    """The linear map (p, p) from a fit under a prior of this `precision` (p,) to one under an animal's share of it.

    A population's mean would otherwise have the prior once for each of its `animals`.
    """
    held, most = np.flatnonzero(precision > 0), 1 - 1 / animals
    root, dispersion = np.sqrt(precision[held]), np.nan_to_num(dispersion)
    from_prior, axes = np.linalg.eigh(dispersion[np.ix_(held, held)] * np.outer(root, root))
    # Rounding, or a likelihood that is not concave, can leave the fit vaguer than its prior.
    growth = most / (1 - most * from_prior.clip(0.0, 1.0)) / np.maximum(from_prior, 1.0)
    mapping = np.eye(len(dispersion))
    mapping[:, held] += (dispersion[:, held] * root) @ (axes * growth) @ axes.T * root
    return mapping


def fit_restrained(
    x: Floats, z: Ints | Floats, tau: Floats, loose: Bools, precision: Floats | None = None
) -> Restrained | None:
    """As `fit_glm`. None if the path never moves, or leaves a `loose` term undetermined."""
    columns, to_beta, _, lost, _ = standardise(x, precision)
    if not z.any() or (lost & loose).any():
        return None
    held = np.append(0.0, prior_precision(x, loose[1:]))
    if precision is not None:
        held += precision
    prior, observed = (to_beta.T * held) @ to_beta, columns @ z.astype(float)
    theta = np.zeros(len(columns))
    theta[0] = np.log(observed[0] / tau.sum())
    for _ in range(_MOST_ITERATIONS):
        _, information = moves_and_information(columns, theta, tau)
        gradient = observed - information[0] - prior @ theta
        inverse = np.linalg.pinv(information + prior, hermitian=True)
        step = inverse @ gradient
        if gradient @ step < 1e-9:
            return Restrained(loose, to_beta @ theta, to_beta @ inverse @ to_beta.T)
        theta += step / max(1.0, np.abs(step @ columns).max())
    return None

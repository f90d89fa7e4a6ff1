"""The errors of an exact fit's β and behavioural states together, also where a method gives another β."""

from collections.abc import Sequence

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.exact.fit import ExactFit


def natural_covariance(fit: ExactFit) -> Floats:
    """Of all the fit's parameters in their own units. It is robust if the fit is."""
    natural = fit.coordinates.natural_slope(fit.theta)
    return natural @ fit.inverse @ natural.T + (fit.robustness.excess if fit.robustness else 0.0)


def with_levels(fit: ExactFit, covariance: Floats, slopes: Sequence[int]) -> tuple[Floats, Floats]:
    """The values and covariance of β, the log of each kind of rate at typical values, and the chosen `slopes`.

    `covariance` is of the parameters in their own units.
    """
    coordinates, size = fit.coordinates, len(fit.solution)
    levels, unit = coordinates.levels(fit.theta), np.eye(len(covariance))
    first_slope = len(covariance) - len(coordinates.slopes)
    of_intercepts = coordinates.jacobian(fit.theta)[:: coordinates.columns]
    to_levels = np.zeros((len(levels), len(covariance)))
    to_levels[:, size:first_slope] = of_intercepts[:, coordinates.own : coordinates.first_slope]
    mapping = np.vstack([unit[:size], to_levels, unit[first_slope:][list(slopes)]])
    values = mapping @ coordinates.natural(fit.theta)
    values[size : size + len(levels)] = levels
    return values, mapping @ covariance @ mapping.T


def usable_terms(fit: ExactFit, beta: Floats, covariance: Floats) -> list[int]:
    """Those that have an estimate in `beta`, and one in the fit with a variance in its `covariance`."""
    usable = np.isfinite(beta) & (fit.trouble == 0) & (np.diag(covariance)[: len(beta)] > 0)
    return np.flatnonzero(usable).tolist()


def regression(covariance: Floats, size: int, known: list[int]) -> Floats:
    """(others, known) how the parameters after the first `size` follow the `known` ones."""
    sd = np.sqrt(np.diag(covariance)[known])
    correlation = covariance[np.ix_(known, known)] / np.outer(sd, sd)
    return (covariance[size:, known] / sd) @ np.linalg.pinv(correlation, 1e-10, hermitian=True) / sd


def with_beta_errors(covariance: Floats, of_beta: Floats, known: list[int]) -> Floats:
    """The `covariance` if β's were `of_beta`. The other parameters keep their regression on its `known` terms."""
    size, block, joined = len(of_beta), np.ix_(known, known), covariance.copy()
    follow = regression(covariance, size, known)
    joined[size:, size:] += follow @ (of_beta[block] - covariance[block]) @ follow.T
    joined[size:, :size] = follow @ of_beta[known]
    joined[:size, size:] = joined[size:, :size].T
    joined[:size, :size] = of_beta
    return joined

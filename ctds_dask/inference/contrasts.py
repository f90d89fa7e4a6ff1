"""Linear functions of β, such as a curve β(t), which may be known where single coefficients are not.

An animal tracked from spring to autumn cannot show a yearly mean, yet its summer curve is well determined.
"""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats

_BLIND = 1e-4


def projector(directions: Floats) -> Floats:
    """The orthogonal projector (p, p) onto the span of independent `directions` (p, k)."""
    basis = np.linalg.qr(directions)[0] if directions.shape[1] else directions
    return basis @ basis.T


def estimable(weights: Floats, blind: Floats) -> Bools:
    """Which rows of `weights` (m, p) have no part along `blind` (…, p, p), the directions that no fit saw."""
    unseen = blind.reshape(-1, *blind.shape[-2:]).sum(axis=0)
    return np.einsum("mi,ij,mj->m", weights, unseen, weights) <= _BLIND**2 * (weights**2).sum(axis=1)


def map_estimate(mapping: Floats, estimate: Floats) -> Floats:
    """`mapping` (p, p) times each `estimate` (…, p). What is unknown stays so, and moves nothing else."""
    return np.where(np.isnan(estimate), np.nan, np.nan_to_num(estimate) @ mapping.T)


def map_covariance(mapping: Floats, covariance: Floats) -> Floats:
    """The `covariance` (…, p, p) that goes with `map_estimate`."""
    return np.where(np.isnan(covariance), np.nan, mapping @ np.nan_to_num(covariance) @ mapping.T)


def seen_directions(blind: Floats, terms: list[int]) -> Floats:
    """An orthonormal basis (terms, k) of the sums of some `terms` that have no part along `blind` (p, p)."""
    hidden, axes = np.linalg.eigh(blind[np.ix_(terms, terms)])
    return axes[:, hidden <= _BLIND**2]


@dataclass(frozen=True)
class JointTest:
    """An F test that several coefficients are all zero."""

    statistic: float
    df1: int
    df2: float
    p_value: float


def joint_test(solution: Floats, dispersion: Floats, blind: Floats, terms: list[int]) -> JointTest | None:
    """The D1 test of Li, Raghunathan & Rubin (1991) from K fits, on all that they can tell of `terms`."""
    from scipy.special import chdtrc, fdtrc

    seen = seen_directions(blind.sum(axis=0), terms)
    count, size = len(solution), seen.shape[1]
    if not size or not np.isfinite(solution).all():
        return None
    estimates = solution[:, terms] @ seen
    mean = estimates.mean(axis=0)
    precision = np.linalg.inv(seen.T @ dispersion.mean(axis=0)[np.ix_(terms, terms)] @ seen)
    between = (estimates - mean).T @ (estimates - mean) / max(count - 1, 1)
    increase = (1 + 1 / count) * np.trace(between @ precision) / size
    statistic = float(mean @ precision @ mean / (size * (1 + increase)))
    if increase < 1e-12:
        return JointTest(statistic, size, np.inf, float(chdtrc(size, size * statistic)))
    t = size * (count - 1)
    few = t * (1 + 1 / size) * (1 + 1 / increase) ** 2 / 2
    df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2 if t > 4 else few
    return JointTest(statistic, size, float(df), float(fdtrc(size, df, statistic)))

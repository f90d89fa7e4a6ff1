"""The penalty Σ w_g ‖θ_g‖, the scale on which it applies, and the quadratic problems that it makes."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, vector_kernel
from ctds_dask.inference.glm import split_space


@dataclass(frozen=True)
class Penalty:
    """β = `to_beta` θ, and group g is `θ[:, bounds[g]:bounds[g + 1]]` over all copies.

    Attributes:
        to_beta: (p, q).
        weights: (groups,) w_g.
        labels: (groups,) the number that the caller gave each group.
    """

    to_beta: Floats
    bounds: Ints
    weights: Floats
    labels: Ints

    def norms(self, theta: Floats) -> Floats:
        """‖θ_g‖ (R, groups) for `theta` (R, copies, q)."""
        return np.sqrt(np.add.reduceat((theta**2).sum(axis=1), self.bounds[:-1], axis=1))

    def value(self, theta: Floats) -> Floats:
        return self.norms(theta) @ self.weights

    def minimise(self, theta: Floats, gradient: Floats, hessian: Floats, strength: Floats) -> Floats:
        """For each problem, the minimum of its quadratic model about `theta` plus `strength` × the penalty."""
        return _descend(theta, gradient, hessian, strength, self.bounds, self.weights)


def inverse_sd(covariance: Floats) -> Floats:
    """1/SD of each column, and zero for a constant one."""
    variance = np.diag(covariance)
    return np.where(variance > 0, 1 / np.sqrt(np.where(variance > 0, variance, 1.0)), 0.0)


def make_penalty(covariance: Floats, groups: Ints, copies: int, standardize: bool) -> Penalty:
    """A penalty with weight √size on each group of the columns whose `covariance` (p, p) is given.

    With `standardize` each group is whitened, so that selection depends neither on units nor on which
    class is the reference. Constant columns are left out.
    """
    scale = inverse_sd(covariance)
    blocks, labels = [], []
    for label in np.unique(groups[scale > 0]):
        members = np.flatnonzero((groups == label) & (scale > 0))
        basis = np.eye(len(members))
        if standardize:
            correlation = (covariance * np.outer(scale, scale))[np.ix_(members, members)]
            basis = scale[members, None] * split_space(correlation)[0]
        block = np.zeros((len(groups), basis.shape[1]))
        block[members] = basis
        blocks.append(block)
        labels.append(label)
    sizes = np.array([block.shape[1] for block in blocks], dtype=np.int64)
    to_beta = np.hstack([np.zeros((len(groups), 0)), *blocks])
    return Penalty(
        to_beta, np.append(0, np.cumsum(sizes)), np.sqrt(sizes / copies), np.array(labels, dtype=int)
    )


@vector_kernel
def _descend(
    start: Floats, gradient: Floats, hessian: Floats, strength: Floats, bounds: Ints, weights: Floats
) -> Floats:
    """Block coordinate descent, each block under a bound on its curvature."""
    problems, copies, size = start.shape
    result = start.copy()
    target = np.empty((copies, size))
    curvature = np.empty(len(weights))
    for r in range(problems):
        theta, slope = result[r], gradient[r].copy()
        for g in range(len(weights)):
            curvature[g] = 1e-12
            for c in range(copies):
                for i in range(bounds[g], bounds[g + 1]):
                    total = 0.0
                    for j in range(bounds[g], bounds[g + 1]):
                        total += abs(hessian[r, c, i, j])
                    curvature[g] = max(curvature[g], total)
        travelled = 0.0
        for _ in range(20_000):
            moved = 0.0
            for g in range(len(weights)):
                norm = 0.0
                for c in range(copies):
                    for i in range(bounds[g], bounds[g + 1]):
                        target[c, i] = theta[c, i] - slope[c, i] / curvature[g]
                        norm += target[c, i] ** 2
                threshold = strength[r] * weights[g] / curvature[g]
                shrink = 1.0 - threshold / np.sqrt(norm) if norm > threshold**2 else 0.0
                for c in range(copies):
                    for i in range(bounds[g], bounds[g + 1]):
                        change = shrink * target[c, i] - theta[c, i]
                        if change != 0.0:
                            theta[c, i] = shrink * target[c, i]
                            moved += curvature[g] * change**2
                            for j in range(size):
                                slope[c, j] += hessian[r, c, i, j] * change
            travelled += moved
            if moved <= 1e-17 + 1e-11 * travelled:
                break
    return result

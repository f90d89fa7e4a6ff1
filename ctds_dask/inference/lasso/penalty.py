"""The penalty Σ w_g ‖θ_g‖, and the scale on which it applies."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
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


def inverse_sd(covariance: Floats) -> Floats:
    """1/SD of each column, and zero for a constant one."""
    variance = np.diag(covariance)
    return np.where(variance > 0, 1 / np.sqrt(np.where(variance > 0, variance, 1.0)), 0.0)


def make_penalty(
    covariance: Floats, groups: Ints, copies: int, standardize: bool, counts: Floats | None = None
) -> Penalty:
    """A penalty with weight √size on each group of the columns whose `covariance` (p, p) is given.

    With `standardize` each group is whitened, so that selection depends neither on units nor on which
    class is the reference. Constant columns are left out. A column of a smooth curve `counts` (p,) for less than one in
    its group's size.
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
    weights = sizes.astype(float)
    if counts is not None:
        weights = np.clip([counts[groups == label].sum() for label in labels], 1, sizes)
    return Penalty(
        to_beta, np.append(0, np.cumsum(sizes)), np.sqrt(weights / copies), np.array(labels, dtype=int)
    )

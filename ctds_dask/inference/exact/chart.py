"""Coordinates in which the exact likelihood is nearly quadratic.

Sparse fixes show how fast the animal spreads, far better than whether it does so by few straight moves or many
crooked ones. In β that makes a narrow, curved ridge. So the first coordinate is the log of the diffusivity
rather than the intercept, and the others are the whitened coefficients.
"""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats

# The cosine between each last move and each next one.
_COSINE = np.cos(np.pi / 2 * np.subtract.outer(np.arange(4), np.arange(4))).ravel().round()


@dataclass(frozen=True)
class Chart:
    """`to_beta` (p, r) takes whitened coefficients to β. `cells` (r, n, 4 or 16) has their values at some cells."""

    to_beta: Floats
    cells: Floats

    def _spreading(self, theta: Floats, signs: tuple[int, int, int] = (1, 1, -1)) -> tuple[float, Floats]:
        """The mean log of rate × (1 + mean cosine) / (1 − mean cosine), less the intercept's part, and its slope.

        `signs` are the powers of rate, rate × (1 + cosine) and rate × (1 − cosine).
        """
        values = self.cells[1:]
        if not values.size:
            return 0.0, np.zeros(len(theta))
        eta = np.tensordot(theta[1:], values, 1)
        top, cosine = eta.max(axis=1, keepdims=True), _COSINE if eta.shape[1] == 16 else 0.0
        rates = np.exp(np.maximum(eta - top, -600.0))
        parts = np.array([rates, rates * (1 + cosine), rates * (1 - cosine)])
        means = parts.mean(axis=2)
        shares = np.tensordot(signs, parts / means[..., None], 1) / eta.size
        return float((sum(signs) * top.T + np.dot(signs, np.log(means))).mean()), np.append(
            0.0, np.tensordot(values, shares, 2)
        )

    def log_rate(self, theta: Floats) -> tuple[float, Floats]:
        """The log of a typical cell's rate toward one neighbour, and its slope."""
        shift, slope = self._spreading(theta, (0, -1, 1))
        return theta[0] + shift, np.append(1.0, slope[1:])

    def beta(self, theta: Floats) -> Floats:
        return self.to_beta @ np.append(theta[0] - self._spreading(theta)[0], theta[1:])

    def slope(self, theta: Floats) -> Floats:
        """The derivative (p, r) of `beta`."""
        return self.to_beta - np.outer(self.to_beta[:, 0], self._spreading(theta)[1])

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
# Powers of a cell's means of rate, rate × (1 + cosine) and rate × (1 − cosine).
_DIFFUSIVITY, _RATE_OVER_DIFFUSIVITY = (1, 1, -1), (0, -1, 1)


@dataclass(frozen=True)
class Coordinates:
    """`to_beta` (p, r) takes whitened coefficients to β. `cells` (r, n, 4 or 16) has their values at some cells."""

    to_beta: Floats
    cells: Floats

    def _log_spread(self, theta: Floats, powers: tuple[int, int, int] = _DIFFUSIVITY) -> tuple[float, Floats]:
        """The mean log of a product of `powers` over the cells, less the intercept's part, and its slope."""
        values = self.cells[1:]
        if not values.size:
            return 0.0, np.zeros(len(theta))
        eta = np.tensordot(theta[1:], values, 1)
        top = eta.max(axis=1, keepdims=True)
        cosine = _COSINE if eta.shape[1] == 16 else 0.0
        rates = np.exp(np.maximum(eta - top, -600.0))
        factors = np.array([rates, rates * (1 + cosine), rates * (1 - cosine)])
        means = factors.mean(axis=2)
        logs = sum(powers) * top.T + np.dot(powers, np.log(means))
        shares = np.tensordot(powers, factors / means[..., None], 1) / eta.size
        return float(logs.mean()), np.append(0.0, np.tensordot(values, shares, 2))

    def log_rate(self, theta: Floats) -> tuple[float, Floats]:
        """The log of a typical cell's rate toward one neighbour, and its slope."""
        shift, slope = self._log_spread(theta, _RATE_OVER_DIFFUSIVITY)
        return theta[0] + shift, np.append(1.0, slope[1:])

    def beta(self, theta: Floats) -> Floats:
        return self.to_beta @ np.append(theta[0] - self._log_spread(theta)[0], theta[1:])

    def slope(self, theta: Floats) -> Floats:
        """The derivative (p, r) of `beta`."""
        return self.to_beta - np.outer(self.to_beta[:, 0], self._log_spread(theta)[1])

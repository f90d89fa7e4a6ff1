"""The posterior of β given one path.

Priors are on θ = β × `scale`, so units do not matter. The intercept's is flat, and it is integrated out:
with Z moves and exposure S(θ) = Σ τ exp(x′θ), the likelihood is exp(θ′ Σ z x) / S^Z, and e^β₀ ~ Gamma(Z, S).
"""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.errors import CtdsError

# Numbers in one matrix of rates: it should stay in the processor's cache.
_CHUNK = 1 << 16


@dataclass(frozen=True)
class Prior:
    """Each θ is N(0, `spread`²), or with `laplace` has density ∝ exp(−|θ| / `spread`).

    A column whose `scale` (p,) is zero is left out of the model.
    """

    scale: Floats
    spread: float
    laplace: bool = False

    def log_density(self, theta: Floats) -> Floats:
        unit = theta / self.spread
        return -np.abs(unit).sum(axis=-1) if self.laplace else -(unit * unit).sum(axis=-1) / 2


class Target:
    """The log posterior of θ, up to a constant, for `x` (terms, rows) and `z`, `tau` (rows,)."""

    def __init__(self, x: Floats, z: Ints | Floats, tau: Floats, prior: Prior) -> None:
        if not tau.sum() > 0:
            raise CtdsError("on one of its paths a driver is unknown all the way, so that path has no rows")
        self.prior, self.tau, self.used = prior, tau, prior.scale > 0
        self.x = x[self.used] / prior.scale[self.used, None].astype(float)
        self.centre = self.x @ tau / tau.sum()
        self.x -= self.centre[:, None]
        self.observed = self.x @ z
        # With no moves a flat prior leaves the posterior improper, so such a path gets Jeffreys' for the rate.
        self.moves = max(float(z.sum()), 0.5)

    def log_exposure(self, eta: Floats) -> Floats:
        """log S for linear predictors (…, rows), which are overwritten."""
        top = eta.max(axis=-1, keepdims=True)
        eta -= top
        return np.log(np.maximum(np.exp(eta, out=eta) @ self.tau, 1e-300)) + top[..., 0]

    def log_likelihood(self, theta: Floats, eta: Floats) -> Floats:
        return theta @ self.observed - self.moves * self.log_exposure(eta)

    def log_density(self, theta: Floats) -> Floats:
        """At each row of `theta` (n, q)."""
        size = max(_CHUNK // len(self.tau), 4)
        parts = (theta[start : start + size] for start in range(0, len(theta), size))
        return np.concatenate([self.log_likelihood(t, t @ self.x) for t in parts]) + self.prior.log_density(
            theta
        )

    def slopes(self, theta: Floats) -> tuple[Floats, Floats]:
        """The gradient of the log likelihood, and the information."""
        eta = theta @ self.x
        share = np.exp(eta - eta.max()) * self.tau
        share /= share.sum()
        mean = self.x @ share
        information = self.moves * ((self.x * share) @ self.x.T - np.outer(mean, mean))
        return self.observed - self.moves * mean, information

    def coefficients(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """β in the columns' own units, after an exact draw of the intercept. A column left out has NaN."""
        beta = np.full(len(self.used), np.nan)
        beta[self.used] = theta / self.prior.scale[self.used]
        intercept = np.log(rng.gamma(self.moves)) - self.log_exposure(theta @ self.x) - theta @ self.centre
        return np.append(intercept, beta)

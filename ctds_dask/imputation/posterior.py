"""The posterior of the CTCRW's parameters, by importance sampling.

The prior is flat on the drift, and on `WalkLikelihood`'s θ within its limits.
"""

from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.streams import stream
from ctds_dask.core.track import Track
from ctds_dask.imputation.ctcrw import ConditionedWalk, Walk
from ctds_dask.imputation.fit import WalkFit, WalkLikelihood

PROPOSALS = 1000
FEWEST_EFFECTIVE = 100
_SPREAD_SHARE = 0.25
_TAIL_DF = 4
_RIDGE_POINTS = 20


@dataclass(frozen=True)
class Posterior:
    """Weighted values of the parameters.

    Attributes:
        values: (n, 3) γ, σ and the error scale, as in `Walk`.
        weights: (n,) positive, summing to one. Empty if the likelihood has no peak to propose from.
        drift: whether a draw has a drift, which is exactly normal given the rest.
    """

    values: Floats
    weights: Floats
    drift: bool

    @property
    def effective(self) -> float:
        """The effective sample size, 1 / Σ w²."""
        return float(1 / (self.weights @ self.weights)) if len(self.weights) else 0.0

    def draw(self, track: Track, rng: np.random.Generator) -> Walk:
        gamma, sigma, error_scale = rng.choice(self.values, p=self.weights).tolist()
        walk = Walk(gamma, sigma, error_scale=error_scale)
        if self.drift:
            mean, covariance = ConditionedWalk(track, walk).best_drift()
            east, north = (mean + np.linalg.cholesky(covariance) @ rng.standard_normal(2)).tolist()
            walk = replace(walk, drift=(east, north))
        return walk


def _ridge(likelihood: WalkLikelihood, track: Track, peak: Floats) -> tuple[Floats, Floats]:
    """Values of θ₀ across its limits, and for each about the best scale θ₁: where residuals have unit spread."""
    points = np.tile(peak, (_RIDGE_POINTS, 1))
    low, high = likelihood.limits[0]
    points[:, 0] = np.linspace(low, high, _RIDGE_POINTS)
    for theta in points:
        for _ in range(3):
            spread = np.mean(ConditionedWalk(track, likelihood.walk(theta)).residuals() ** 2)
            theta[1] = np.clip(theta[1] + np.nan_to_num(0.5 * np.log(spread)), *likelihood.limits[1])
    return points[:, 0], points[:, 1]


def _propose(
    peak: Floats, covariance: Floats, limits: Floats, ridge: tuple[Floats, Floats], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Proposals (n, d) and their density (n,): a t at the peak, mixed with a flat spread over the limits.

    The likelihood levels off toward the limits of γ and toward zero error, where a t alone would miss
    its mass. Only the scale, which the fixes pin down given γ, stays near its `ridge`.
    """
    from scipy import stats

    near = stats.multivariate_t(peak, covariance, df=_TAIL_DF)
    scale = stats.t(_TAIL_DF, 0, 2 * np.sqrt(covariance[1, 1]))
    low, high = limits.T
    count = round(_SPREAD_SHARE * PROPOSALS)
    spread = rng.uniform(low, high, (count, len(peak)))
    spread[:, 1] = np.interp(spread[:, 0], *ridge) + scale.rvs(count, random_state=rng)
    theta = np.vstack([near.rvs(PROPOSALS - count, random_state=rng), spread])
    theta = theta[((theta >= low) & (theta <= high)).all(axis=1)]
    flat = scale.pdf(theta[:, 1] - np.interp(theta[:, 0], *ridge)) / np.delete(high - low, 1).prod()
    return theta, (1 - _SPREAD_SHARE) * near.pdf(theta) + _SPREAD_SHARE * flat


def _log_evidence(track: Track, walk: Walk, drift: bool) -> float:
    """The log likelihood, up to a constant, with any drift integrated out. `walk` has the best drift."""
    conditioned = ConditionedWalk(track, walk)
    with np.errstate(invalid="ignore", divide="ignore"):
        value = conditioned.log_likelihood()
        if drift and np.isfinite(value):
            value += 0.5 * np.linalg.slogdet(conditioned.best_drift()[1])[1]
    return value if np.isfinite(value) else -np.inf


def sample_posterior(track: Track, fit: WalkFit, *, drift: bool, estimate_error: bool) -> Posterior:
    """Weigh proposals around `fit`. They depend on the track alone, and serve every seed."""
    likelihood = WalkLikelihood(track, drift, estimate_error)
    peak = likelihood.theta(fit.walk)
    covariance = likelihood.covariance(peak)
    if fit.brownian or np.isnan(covariance).any():
        return Posterior(np.empty((0, 3)), np.empty(0), drift)
    rng = stream(0, track.animal, purpose="proposals")
    theta, density = _propose(
        peak, covariance, np.array(likelihood.limits), _ridge(likelihood, track, peak), rng
    )
    walks = [likelihood.walk(row) for row in theta]
    log_weights = np.array([_log_evidence(track, walk, drift) for walk in walks]) - np.log(density)
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    values = np.array([(walk.gamma, walk.sigma, walk.error_scale) for walk in walks]).reshape(-1, 3)
    kept = weights > 0
    return Posterior(values[kept], weights[kept] / weights[kept].sum(), drift)

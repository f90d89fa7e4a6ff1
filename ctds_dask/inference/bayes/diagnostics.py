"""Bulk effective sample size and R-hat on split, rank-normalised chains (Vehtari et al. 2021)."""

import numpy as np

from ctds_dask.core.arrays import Floats


def _split(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    from scipy.special import ndtri

    _, place, ties = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = (ties.cumsum() - (ties - 1) / 2)[place].reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(chains: Floats) -> tuple[float, float]:
    """Within chains, and overall."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def r_hat(draws: Floats) -> float:
    """For `draws` (chains, n): above 1 when the chains differ in location or in spread."""
    chains = _split(draws)
    both = (_variances(_normal_scores(c)) for c in (chains, np.abs(chains - np.median(chains))))
    return float(max(np.sqrt(overall / within) for within, overall in both))


def effective_size(draws: Floats) -> float:
    """How many independent draws `draws` (chains, n) are worth."""
    chains = _normal_scores(_split(draws))
    length = chains.shape[1]
    within, overall = _variances(chains)
    power = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlation = 1 - (within - np.fft.irfft(power.mean(axis=0))[:length] / length) / overall
    correlation[0] = 1.0
    # Geyer's rule: sums of neighbouring lags are positive and falling, and the rest is noise.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))

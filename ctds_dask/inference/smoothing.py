"""The smoothness of curves, chosen from the data, and the coefficients under it.

A roughness penalty is a normal prior on a curve's weights, with the variances σ² / roughness. Near its maximum a
likelihood is normal too. So σ² is chosen, by restricted maximum likelihood, from an estimate and its covariance alone,
and the penalised fit is a linear function of the other. The covariance may be any that fits the estimate: Rubin's, a
robust one, or a population's. What is noise by that measure is not taken for a bend. But the other terms follow a bend
as the model's covariance says: the correlations in a robust one are noisy, and would give only false precision.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.design.terms import Smooth
from ctds_dask.inference.contrasts import map_covariance, map_estimate, seen_directions
from ctds_dask.inference.robust.matrices import independent_directions, parts_of_curve
from ctds_dask.inference.rubin import p_value

# The logs of the ratios of signal to noise that are tried, in a curve's best-known direction.
_LOG_RATIOS = np.arange(-14.0, 36.0, 0.1)
_ROUNDS = 4
_LEAST_NOISE = 1e-12  # Of the model's.


@dataclass(frozen=True, kw_only=True)
class Smoothing:
    """The penalised fit is `gain` β, and its covariance `gain` V `gain`′ + `bias` + `doubt`.

    Attributes:
        bias: the mean square of what the penalties take away from the truth.
        doubt: what not knowing the smoothness adds.
        freedom: each curve's effective number of weights.
    """

    gain: Floats
    bias: Floats
    doubt: Floats
    freedom: tuple[float, ...]

    @property
    def added(self) -> Floats:
        return self.bias + self.doubt

    def of_estimate(self, estimate: Floats) -> Floats:
        return map_estimate(self.gain, estimate)

    def of_noise(self, covariance: Floats) -> Floats:
        """(…, p, p) a part of the covariance, such as what robustness adds."""
        return map_covariance(self.gain, covariance)

    def of_covariance(self, covariance: Floats) -> Floats:
        return self.of_noise(covariance) + self.added


def ratios_tried(signal: Floats) -> Floats:
    """(trials, r) the ratios of signal to noise in each direction, from a straight line to no penalty."""
    return np.exp(_LOG_RATIOS)[:, None] * signal / signal.max()


def _log_likelihood(ratios: Floats, z: Floats) -> Floats:
    return -(np.log1p(ratios) + z**2 / (1 + ratios)).sum(axis=-1) / 2


def _best_variance(signal: Floats, z: Floats) -> float:
    from scipy.optimize import minimize_scalar

    best = int(_log_likelihood(ratios_tried(signal), z).argmax())
    between = _LOG_RATIOS[max(best - 1, 0)], _LOG_RATIOS[min(best + 1, len(_LOG_RATIOS) - 1)]
    shape = signal / signal.max()
    found = minimize_scalar(
        lambda log: -_log_likelihood(np.exp(log) * shape, z), bounds=between, options={"xatol": 1e-7}
    )
    return float(np.exp(found.x if best else _LOG_RATIOS[0]) / signal.max())


class _Parts(NamedTuple):
    """Of a curve: r sums that are independent under the model, each with a noise of variance one.

    Attributes:
        weights: (p, r) of the coefficients in them.
        follow: (p, r) how the coefficients change with each.
        signal: (r,) their prior variances when σ is one.
    """

    weights: Floats
    follow: Floats
    signal: Floats


@dataclass(frozen=True, kw_only=True)
class _Fit:
    """Under some of the penalties: its `gain`, its `bias`, its whole `covariance`, and that of the `model`."""

    gain: Floats
    bias: Floats
    covariance: Floats
    model: Floats

    def penalised(self, parts: _Parts, variance: float) -> "_Fit":
        ratios = variance * parts.signal
        step = np.eye(len(self.gain)) - (parts.follow / (1 + ratios)) @ parts.weights.T
        lost = (parts.follow * ratios / (1 + ratios) ** 2) @ parts.follow.T
        return _Fit(
            gain=step @ self.gain,
            bias=step @ self.bias @ step.T + lost,
            covariance=step @ self.covariance @ step.T + lost,
            model=step @ self.model,
        )


class _Penalty:
    """One curve's: the `contrasts` (p, k) of its weights that the data see, and their `prior` when σ is one."""

    def __init__(self, smooth: Smooth, blind: Floats) -> None:
        rough = smooth.roughness > 0
        columns = np.array(smooth.columns)[rough].tolist()
        seen = seen_directions(blind, columns)
        self.contrasts = np.zeros((len(blind), seen.shape[1]))
        self.contrasts[columns] = seen
        self.prior = (seen.T / smooth.roughness[rough]) @ seen
        self.unpenalised = int((~rough).sum())
        self.variance: float | None = None

    def parts(self, fit: _Fit) -> _Parts:
        own, signal = independent_directions(self.contrasts.T @ fit.model @ self.contrasts, self.prior)
        weights = self.contrasts @ own
        noise = np.maximum((fit.covariance @ weights * weights).sum(axis=0), _LEAST_NOISE)
        return _Parts(weights / np.sqrt(noise), fit.model @ weights * np.sqrt(noise), signal / noise)


def _apply(penalties: Sequence[_Penalty], fit: _Fit) -> _Fit:
    """Those whose variance has been chosen, one after another."""
    for penalty in penalties:
        if penalty.variance is not None:
            fit = fit.penalised(penalty.parts(fit), penalty.variance)
    return fit


def _doubt(signal: Floats, z: Floats, chosen: Floats) -> Floats:
    """(r, r) what the mean square error gains when it is averaged over σ, by its likelihood under a flat prior."""
    ratios = ratios_tried(signal)
    log_weight = _log_likelihood(ratios, z) + _LOG_RATIOS / 2
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    kept = ratios / (1 + ratios) - chosen / (1 + chosen)
    return ((kept * z).T * weight) @ (kept * z) + np.diag(np.maximum(weight @ kept, 0.0))


def choose_smoothness(
    estimate: Floats,
    covariance: Floats,
    smooths: Sequence[Smooth],
    blind: Floats | None = None,
    *,
    model: Floats | None = None,
) -> Smoothing:
    """For an `estimate` (p,) that is NaN where unknown, or else arbitrary along the projectors `blind` (…, p, p).

    `model` is the inverse of the information, if the `covariance` is not.
    """
    size, model = len(estimate), covariance if model is None else model
    unseen = np.diag(~np.isfinite(estimate + np.diag(covariance) + np.diag(model))).astype(float)
    if blind is not None:
        unseen += blind.reshape(-1, size, size).sum(axis=0)
    penalties = [_Penalty(smooth, unseen) for smooth in smooths]
    doubt, freedom = np.zeros((size, size)), [np.nan] * len(smooths)
    free = _Fit(
        gain=np.eye(size), bias=doubt.copy(), covariance=np.nan_to_num(covariance), model=np.nan_to_num(model)
    )
    # Each curve's is chosen with the others as smooth as they have been found so far.
    for _ in range(_ROUNDS if len(smooths) > 1 else 1):
        doubt[:] = 0.0
        for number, penalty in enumerate(penalties):
            fit = _apply([other for other in penalties if other is not penalty], free)
            weights, follow, signal = penalty.parts(fit)
            if not signal.any():
                continue
            z = fit.gain @ np.nan_to_num(estimate) @ weights
            penalty.variance = _best_variance(signal, z)
            ratios = penalty.variance * signal
            freedom[number] = penalty.unpenalised + float((ratios / (1 + ratios)).sum())
            doubt += follow @ _doubt(signal, z, ratios) @ follow.T
    fit = _apply(penalties, free)
    return Smoothing(gain=fit.gain, bias=fit.bias, doubt=doubt, freedom=tuple(freedom))


def smooth_draws(
    draws: Floats, smooths: Sequence[Smooth], rng: np.random.Generator
) -> tuple[Floats, Smoothing]:
    """Draws (n, p) from a posterior with no penalties, turned into draws from the one with them."""
    smoothing = choose_smoothness(draws.mean(axis=0), np.cov(draws.T), smooths)
    sd = np.sqrt(np.diag(smoothing.added).clip(1e-300))
    variance, axes = np.linalg.eigh(smoothing.added / np.outer(sd, sd))
    root = (axes * np.sqrt(variance.clip(0.0))) @ axes.T * sd  # The same whatever signs the axes were given.
    return smoothing.of_estimate(draws) + rng.standard_normal(draws.shape) @ root, smoothing


def p_values_of_curve(
    estimate: Floats, covariance: Floats, model: Floats, roughness: Floats, df: float = np.inf
) -> tuple[float, float]:
    """Against a flat curve, and against one with no bends, given its coefficients before any smoothing.

    Each of the bends' `parts_of_curve` is tested with a share of the level that falls as the square of its rank, so
    that the gentle ones, which are the likely ones, get most. The first test gives half of its level to the straight
    part. The parts are those of the `model`'s covariance: a robust one would pick those that it underrates.
    """

    def p_values(weights: Floats) -> Floats:
        se = np.sqrt((covariance @ weights * weights).sum(axis=0))
        return p_value(estimate @ weights, se, np.full(len(se), df))

    straight, bends = map(p_values, parts_of_curve(model, roughness))
    shares = 1 / np.arange(1.0, len(bends) + 1) ** 2
    curved = float((bends * shares.sum() / shares).min(initial=1.0))
    if not len(straight):
        return curved, curved
    return min(2 * len(straight) * float(straight.min()), 2 * curved, 1.0), curved

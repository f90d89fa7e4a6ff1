"""Approximations to the posterior given one path. They affect the samplers' speed, not what they sample."""

from dataclasses import dataclass
from math import lgamma

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.bayes.target import Target

_DF = 8
# Under the Laplace prior, the share of proposals that still come from the t, for the sake of its tails.
_T_SHARE = 0.25
_SIDES = np.array([[1.0], [-1.0]])


@dataclass(frozen=True)
class Normal:
    """A normal at `centre` (q,) whose `axes` (q, q) are rows one SD long.

    In it, exp(`pull`′θ − `precision`′θ²/2) stands for the prior.
    """

    centre: Floats
    axes: Floats
    precision: Floats
    pull: Floats


def _climb(target: Target, theta: Floats, precision: Floats, pull: Floats) -> tuple[Floats, Floats, Floats]:
    """The mode under the prior exp(pull′θ − precision′θ²/2), and the likelihood's slopes there."""

    def height(at: Floats) -> float:
        return float(target.log_likelihood(at, at @ target.x) + (pull - precision * at / 2) @ at)

    best = height(theta)
    for _ in range(100):
        gradient, information = target.slopes(theta)
        slope = gradient + pull - precision * theta
        step = np.linalg.solve(information + np.diag(precision), slope)
        if slope @ step < 1e-3:
            break
        for _ in range(60):
            if (reached := height(theta + step)) >= best:
                theta, best = theta + step, reached
                break
            step /= 2
    return theta, gradient, information


def _halves(mean: Floats, sd: Floats, rate: float) -> tuple[Floats, Floats]:
    """N(`mean`, `sd`²) × exp(−`rate` |θ|) is a truncated normal on each side of zero.

    Gives for each (2, n) how many SDs its own mean lies inside its side, and its log mass up to a constant.
    """
    from scipy.special import log_ndtr

    edge = _SIDES * mean / sd - rate * sd
    return edge, log_ndtr(edge) + edge**2 / 2


def _tilted(mean: Floats, sd: Floats, rate: float) -> tuple[Floats, Floats]:
    """The mean and variance of N(`mean`, `sd`²) × exp(−`rate` |θ|)."""
    edge, log_mass = _halves(mean, sd, rate)
    share = np.exp(log_mass - np.logaddexp(*log_mass))
    hazard = np.exp(-log_mass) / np.sqrt(2 * np.pi)
    means, variances = _SIDES * sd * (edge + hazard), sd**2 * (1 - hazard * (edge + hazard))
    overall = (share * means).sum(axis=0)
    return overall, (share * (variances + (means - overall) ** 2)).sum(axis=0)


def approximate(target: Target) -> Normal:
    """The normal at the posterior's mode.

    The Laplace prior has no curvature to use, so expectation propagation finds a normal that acts like it.
    """
    prior, size = target.prior, len(target.x)
    vague = prior.spread**-2 / (2 if prior.laplace else 1)
    precision: Floats = np.full(size, vague)
    pull: Floats = np.zeros(size)
    theta, gradient, information = _climb(target, np.zeros(size), precision, pull)
    for _ in range(2 if prior.laplace else 0):
        for _ in range(4):
            covariance = np.linalg.inv(information + np.diag(precision))
            mean, variance = covariance @ (gradient + information @ theta + pull), np.diag(covariance)
            rest, rest_pull = np.maximum(1 / variance - precision, 1e-3 * vague), mean / variance - pull
            tilted_mean, tilted_variance = _tilted(rest_pull / rest, rest**-0.5, 1 / prior.spread)
            matched = np.maximum(1 / tilted_variance - rest, 1e-3 * vague)
            precision = precision + 0.7 * (matched - precision)
            pull += 0.7 * (tilted_mean * (matched + rest) - rest_pull - pull)
        theta, gradient, information = _climb(target, theta, precision, pull)
    curvature, axes = np.linalg.eigh(information + np.diag(precision))
    return Normal(theta, (axes / np.sqrt(np.maximum(curvature, precision.min()))).T, precision, pull)


class StudentT:
    """The normal, given heavy tails."""

    def __init__(self, normal: Normal) -> None:
        self.normal, self.size = normal, len(normal.centre)
        self.to_units = np.linalg.inv(normal.axes)
        self.constant = lgamma((_DF + self.size) / 2) - lgamma(_DF / 2) - self.size / 2 * np.log(_DF * np.pi)
        self.constant += np.linalg.slogdet(self.to_units)[1]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        u = rng.standard_normal((count, self.size)) / np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
        return self.normal.centre + u @ self.normal.axes

    def log_density(self, theta: Floats) -> Floats:
        u = (theta - self.normal.centre) @ self.to_units
        return self.constant - (_DF + self.size) / 2 * np.log1p((u * u).sum(axis=1) / _DF)


class Peaked(StudentT):
    """For the Laplace prior, whose peaks a t misses by more with every term.

    Each θ is drawn in turn from the normal given the earlier ones, with the true prior in its stand-in's place.
    """

    def __init__(self, normal: Normal, rate: float) -> None:
        super().__init__(normal)
        root = np.linalg.qr(normal.axes).R.T
        given = np.diag(root) ** -2
        rest = np.maximum(given - normal.precision, 1e-4 * rate**2)
        self.rate, self.sd = rate, rest**-0.5
        # Without the prior, θ[j] given θ[:j] has mean `base[j]` + `slopes[j]` θ.
        regression = np.tril(-np.diag(root)[:, None] * np.linalg.inv(root), -1)
        self.slopes = (given / rest)[:, None] * regression
        self.base = (given * normal.centre - normal.pull) / rest - self.slopes @ normal.centre

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        from scipy.special import expit, ndtri_exp

        theta = np.zeros((count, self.size))
        for j, sd in enumerate(self.sd):
            edges, masses = _halves(self.base[j] + theta @ self.slopes[j], sd, self.rate)
            positive = rng.random(count) < expit(masses[0] - masses[1])
            edge, mass = (np.where(positive, pair[0], pair[1]) for pair in (edges, masses))
            depth = edge - ndtri_exp(np.minimum(mass - edge**2 / 2, 0.0) - rng.exponential(size=count))
            theta[:, j] = np.where(positive, sd, -sd) * depth
        return np.where(rng.random((count, 1)) < _T_SHARE, super().draw(count, rng), theta)

    def log_density(self, theta: Floats) -> Floats:
        mean = self.base + theta @ self.slopes.T
        masses = _halves(mean.ravel(), np.tile(self.sd, len(theta)), self.rate)[1]
        each = theta * (mean - theta / 2) / self.sd**2 - self.rate * np.abs(theta)
        each -= np.logaddexp(*masses).reshape(theta.shape) + np.log(self.sd * np.sqrt(2 * np.pi))
        return np.logaddexp(
            np.log(1 - _T_SHARE) + each.sum(axis=1), np.log(_T_SHARE) + super().log_density(theta)
        )

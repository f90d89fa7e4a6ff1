"""Stage two of Hooten et al. (2016): the population, from draws that each animal made under its own prior.

An animal's draws are offered again, weighted by the population's density over the prior that they were made
under. If too few of them carry the weight, each animal's likelihood is taken to be normal instead.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.inference.bayes.diagnostics import effective_size, r_hat
from ctds_dask.inference.bayes.population import Population, draw_normal

_WARM_UP, _FEWEST_SWEEPS = 200, 500
_FEWEST_DISTINCT, _FEWEST_EFFECTIVE, _LARGEST_R_HAT = 50, 100, 1.05
# Numbers in the pool of draws, and in one sweep's offers to a chain. They bound memory and time.
_POOL, _OFFERS = 20_000_000, 20_000
# Where the prior supplies more of the draws' precision than this, the rest is taken for noise.
_MOSTLY_PRIOR = 0.9


@dataclass(frozen=True)
class StageOne:
    """One animal's `draws` (n, p), the intercept first, made under priors β × `scale` ~ N(0, prior_sd²).

    The intercept's prior is flat and its scale 1. Terms that are not `informed` (p,) are ignored.
    """

    draws: Floats
    scale: Floats
    informed: Bools


@dataclass(frozen=True)
class Hierarchy:
    """Draws (chains, n, p) of the population's `mean` and `between_sd`; NaN where under two animals inform.

    Attributes:
        distinct: the effective number of distinct draws that resampling used, for the worst animal.
        degenerate: why resampling gave way to normal likelihoods; empty if it did not.
    """

    mean: Floats
    between_sd: Floats
    distinct: float
    degenerate: str


class _Herd:
    """The terms that two or more animals inform, free of units: θ = β × `scale`, and φ = `centre` θ.

    φ's intercept is the log rate at typical covariates, so the priors do not depend on where their zeros lie.
    """

    def __init__(self, animals: Sequence[StageOne], prior_sd: float) -> None:
        informed = np.array([animal.informed for animal in animals])
        self.animals, self.terms = animals, np.flatnonzero(informed.sum(axis=0) >= 2)
        self.known = informed[:, self.terms]
        own = np.where(self.known, np.array([animal.scale[self.terms] for animal in animals]), 0.0)
        self.scale = np.sqrt((own**2).sum(axis=0) / self.known.sum(axis=0))
        self.vague = (self.terms > 0) / prior_sd**2
        self.first_prior = self.vague * (own / self.scale) ** 2
        self.means = np.array([self.theta(i).mean(axis=0) for i in range(len(animals))])
        self.covariances = np.array([np.atleast_2d(np.cov(self.theta(i).T)) for i in range(len(animals))])
        self.centre = np.eye(len(self.terms))
        if self.terms[0] == 0 and len(self.terms) > 1:
            # An animal's draws of the intercept fall by its mean covariate for each unit of a slope.
            within = self.covariances[self.known[:, 0]].sum(axis=0)
            self.centre[0, 1:] = -np.linalg.lstsq(within[1:, 1:], within[1:, 0], rcond=None)[0]
        self.uncentre = np.linalg.inv(self.centre)

    def theta(self, i: int) -> Floats:
        return np.where(self.known[i], self.animals[i].draws[:, self.terms] * self.scale, 0.0)

    def start(self, chains: int) -> Floats:
        """θ (chains, animals, p)."""
        typical = self.means.sum(axis=0) / self.known.sum(axis=0)
        return np.tile(np.where(self.known, self.means, typical), (chains, 1, 1))

    def likelihoods(self) -> tuple[Floats, Floats]:
        """The information (animals, p, p) and pull (animals, p) on φ of normal draws, less their prior's."""
        information, pull = np.zeros_like(self.covariances), np.zeros_like(self.means)
        for i, known in enumerate(self.known):
            if not known.any():
                continue
            deviations = (self.theta(i) - self.means[i])[:, known]
            # This divisor makes the inverse of the sample covariance unbiased. Its root comes from the draws
            # themselves, since rounding can leave the covariance of nearly collinear terms indefinite.
            root = np.linalg.qr(deviations).R.T / math.sqrt(len(deviations) - known.sum() - 2)
            prior, axes = np.linalg.eigh((root.T * self.first_prior[i, known]) @ root)
            told = prior < _MOSTLY_PRIOR
            axes = np.linalg.solve(root.T, axes[:, told])
            centred = self.uncentre[known].T @ axes
            information[i] = (centred * (1 - prior[told])) @ centred.T
            pull[i] = centred @ (axes.T @ self.means[i, known])
        return information, pull


def _resample(herd: _Herd, chains: int, uses: Ints, rng: np.random.Generator) -> Iterator[Population]:
    """Sweeps in which each animal picks among its present draw and some others. `uses` counts the picks."""
    (count, size), kept = herd.known.shape, uses.shape[1]
    pool, first = np.empty((count, kept, size)), np.empty((count, kept))
    for i in range(count):
        pool[i] = herd.theta(i)[:kept]
        first[i] = pool[i] ** 2 @ herd.first_prior[i] / 2
    tries = int(np.clip(_OFFERS // (count * size), 4, 32))
    chain, animal, unknown = np.arange(chains)[:, None], np.arange(count), ~herd.known
    held = rng.integers(kept, size=(chains, count))
    theta = np.where(unknown, herd.start(chains), pool[animal, held])
    population = Population(theta @ herd.centre.T, herd.vague, rng)
    while True:
        mean, root = (population.mean @ herd.uncentre.T)[:, None], herd.centre.T @ population.root
        offers = rng.integers(kept, size=(chains, count, tries))
        offers[..., 0] = held
        residual = pool[animal[:, None], offers] + (theta * unknown - mean)[:, :, None]
        unit = (residual.reshape(chains, -1, size) @ root).reshape(residual.shape)
        weight = first[animal[:, None], offers] - np.einsum("catj,catj->cat", unit, unit) / 2
        held = offers[chain, animal, (weight + rng.gumbel(size=weight.shape)).argmax(axis=2)]
        np.add.at(uses, (animal, held), 1)
        theta = np.where(unknown, theta, pool[animal, held])
        precision = root @ root.swapaxes(1, 2)
        # A term that an animal cannot inform comes from the population, given its other terms.
        for j in np.flatnonzero(unknown.any(axis=0)):
            rows, own = unknown[:, j], precision[:, j, j, None]
            slope = np.einsum("cak,ck->ca", theta[:, rows] - mean, precision[:, j])
            theta[:, rows, j] += rng.standard_normal(slope.shape) / np.sqrt(own) - slope / own
        population.update(theta @ herd.centre.T)
        yield population


def _approximate(herd: _Herd, chains: int, rng: np.random.Generator) -> Iterator[Population]:
    """Sweeps of the same model with normal likelihoods."""
    information, pull = herd.likelihoods()
    population = Population(herd.start(chains) @ herd.centre.T, herd.vague, rng)
    while True:
        precision = population.precision
        toward = np.einsum("cjk,ck->cj", precision, population.mean)
        phi = draw_normal(information + precision[:, None], pull + toward[:, None], rng)
        population.update(population.stretch(phi, information, pull))
        yield population


def _record(herd: _Herd, sweeps: Iterator[Population], count: int) -> Floats:
    """The mean and the SD of β, (2, chains, count, p)."""
    rows = [
        (p.mean @ herd.uncentre.T, np.linalg.norm(np.linalg.inv(p.root) @ herd.uncentre.T, axis=1))
        for p in islice(sweeps, count)
    ]
    return np.moveaxis(np.array(rows), 0, 2) / herd.scale


def _unsettled(draws: Floats) -> bool:
    """Whether the chains of any parameter in `draws` (kinds, chains, n, p) are too sticky to trust."""
    each = (kind[..., j] for kind in draws for j in range(kind.shape[-1]))
    return any(effective_size(d) < _FEWEST_EFFECTIVE or r_hat(d) > _LARGEST_R_HAT for d in each)


def fit_hierarchy(
    animals: Sequence[StageOne], prior_sd: float, shape: tuple[int, int], rng: np.random.Generator
) -> Hierarchy:
    """Draw the population `shape` = (chains, n) times. Each animal needs more draws than terms + 2."""
    chains, length = shape
    found = np.full((2, chains, length, len(animals[0].scale)), np.nan)
    if not (np.sum([animal.informed for animal in animals], axis=0) >= 2).any():
        return Hierarchy(found[0], found[1], np.nan, "")
    herd = _Herd(animals, prior_sd)
    thin = max(4 if len(animals) <= 100 else 1, math.ceil(_FEWEST_SWEEPS / length))
    kept = min(len(animals[0].draws), max(_POOL // herd.known.size, 1))
    uses = np.zeros((len(animals), kept), dtype=np.int64)
    sweeps = _resample(herd, chains, uses, rng)
    _record(herd, sweeps, _WARM_UP)
    uses[:] = 0
    draws = _record(herd, sweeps, thin * length)
    distinct = float((uses.sum(axis=1) ** 2 / (uses**2).sum(axis=1)).min())
    degenerate = ""
    if distinct < _FEWEST_DISTINCT:
        degenerate = f"one animal's weight fell on about {distinct:.0f} of its {kept:,} draws"
    elif _unsettled(draws):
        degenerate = "its chains did not mix"
    if degenerate:
        sweeps = _approximate(herd, chains, rng)
        _record(herd, sweeps, _WARM_UP)
        draws = _record(herd, sweeps, thin * length)
    found[..., herd.terms] = draws[:, :, ::thin]
    return Hierarchy(found[0], found[1], distinct, degenerate)

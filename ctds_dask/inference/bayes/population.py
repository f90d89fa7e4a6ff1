"""The population's own parameters, and their Gibbs updates. Arrays have the chains along a first axis.

Animals' coefficients are φᵢ ~ N(μ, Σ). Σ has the prior of Huang & Wand (2013), under which each SD is half-t on
2 degrees of freedom with scale 1, and each correlation is uniform: Σ ~ IW(p + 1, 4 diag s²), s ~ N(0, ½).
"""

import numpy as np

from ctds_dask.core.arrays import Floats

_DF = 2


def draw_normal(precision: Floats, pull: Floats, rng: np.random.Generator) -> Floats:
    """Draws (…, p) from the densities ∝ exp(`pull`′x − x′ `precision` x / 2)."""
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*pull.shape, 1))
    return np.linalg.solve(precision, pull[..., None] + noise)[..., 0]


class Population:
    """`mean` μ and `spread` s (chains, p), and `root` (chains, p, p), whose square R R′ is Σ⁻¹.

    `vague` (p,) is the precision of μ's prior about zero.
    """

    def __init__(self, phi: Floats, vague: Floats, rng: np.random.Generator) -> None:
        self.vague, self.rng = vague, rng
        self.mean: Floats = phi.mean(axis=1)
        # Chains start from narrow to wide, so that R-hat shows a spread that sticks.
        self.spread: Floats = np.geomspace(0.1, 3, len(phi))[:, None] * np.ones(len(vague))
        self.update(phi)

    @property
    def precision(self) -> Floats:
        return self.root @ self.root.swapaxes(1, 2)

    def update(self, phi: Floats) -> None:
        """Draw Σ, s and μ in turn, given the animals' `phi` (chains, animals, p)."""
        (chains, count, size), rng = phi.shape, self.rng
        eye, residual = np.eye(size), phi - self.mean[:, None]
        scatter = residual.swapaxes(1, 2) @ residual + 2 * _DF * eye * self.spread[:, None] ** 2
        # Bartlett's factor of a Wishart matrix.
        factor = np.tril(rng.standard_normal((chains, size, size)), -1)
        factor += eye * np.sqrt(rng.chisquare(_DF + size - 1 + count - np.arange(size), (chains, 1, size)))
        self.root: Floats = np.linalg.solve(np.linalg.cholesky(scatter).swapaxes(1, 2), factor)
        precision = self.precision
        self.spread = np.sqrt(rng.gamma((_DF + size) / 2, 1 / (_DF * np.einsum("cjj->cj", precision) + 1)))
        pull = np.einsum("cjk,ck->cj", precision, phi.sum(axis=1))
        self.mean = draw_normal(count * precision + np.diag(self.vague), pull, rng)

    def stretch(self, phi: Floats, information: Floats, pull: Floats) -> Floats:
        """Draw μ and s with (φ − μ) / s held, and give the new φ. `update` alone crawls when animals are alike.

        Animal i's likelihood is exp(`pull[i]`′φ − φ′ `information[i]` φ / 2).
        """
        size = len(self.vague)
        unit = (phi - self.mean[:, None]) / self.spread[:, None]
        joint = np.empty((len(phi), 2 * size, 2 * size))
        joint[:, :size, :size] = information.sum(axis=0) + np.diag(self.vague)
        joint[:, :size, size:] = np.einsum("ajk,cak->cjk", information, unit)
        joint[:, size:, :size] = joint[:, :size, size:].swapaxes(1, 2)
        joint[:, size:, size:] = np.einsum("caj,ajk,cak->cjk", unit, information, unit) + 2 * np.eye(size)
        pulls = np.hstack([np.tile(pull.sum(axis=0), (len(phi), 1)), (unit * pull).sum(axis=1)])
        self.mean, self.spread = np.hsplit(draw_normal(joint, pulls, self.rng), 2)
        return self.mean[:, None] + unit * self.spread[:, None]

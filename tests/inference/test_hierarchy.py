import numpy as np
import pytest

from ctds_dask.inference.bayes import hierarchy
from ctds_dask.inference.bayes.hierarchy import StageOne, fit_hierarchy


def stage_one(estimates, se, prior_sd=10.0, count=2000, informed=None):
    """Exact draws under independent normal likelihoods (animals, p), the first term's prior flat."""
    rng, size = np.random.default_rng(0), estimates.shape[1]
    variance = 1 / (se**-2.0 + (np.arange(size) > 0) / prior_sd**2)
    informed = np.ones(estimates.shape, bool) if informed is None else informed
    return [
        StageOne(rng.normal(y * v / s**2, np.sqrt(v), (count, size)), np.ones(size), known)
        for y, s, v, known in zip(estimates, se, variance, informed, strict=True)
    ]


def fit(animals, prior_sd=10.0, length=250):
    return fit_hierarchy(animals, prior_sd, (4, length), np.random.default_rng(1))


def quadrature(y, se, prior_sd):
    """The mean and SD of μ, and the median of τ."""
    mu, tau = np.linspace(-4, 5, 601)[:, None], np.arange(0.0025, 8, 0.005)
    log = -(mu**2) / (2 * prior_sd**2) - 1.5 * np.log1p(tau**2 / 2)
    for value, error in zip(y, se, strict=True):
        log = log - ((value - mu) ** 2 / (error**2 + tau**2) + np.log(error**2 + tau**2)) / 2
    mass = np.exp(log) / np.exp(log).sum()
    mean = (mass * mu).sum()
    return mean, np.sqrt((mass * (mu - mean) ** 2).sum()), np.interp(0.5, mass.sum(axis=0).cumsum(), tau)


@pytest.mark.slow
@pytest.mark.parametrize("resampled", [True, False])
@pytest.mark.parametrize("company", [False, True])
def test_both_samplers_match_quadrature(resampled, company, monkeypatch):
    # The prior is tight enough to move each animal by a third, unless it is divided out.
    y, se = np.array([0.1, 1.9, 0.7, -0.6, 1.2, 2.3, 0.9, 1.5]), np.linspace(0.3, 0.7, 8)
    informed = np.tile([False, True], (8, 1))
    animals = stage_one(np.column_stack([y, y]), np.column_stack([se, se]), 0.8, 4000, informed)
    animals += [StageOne(np.full((4000, 2), np.nan), np.full(2, np.nan), np.zeros(2, bool))] * 3 * company
    if not resampled:
        monkeypatch.setattr(hierarchy, "_FEWEST_DISTINCT", np.inf)
    found = fit(animals, 0.8)
    assert bool(found.degenerate) != resampled
    assert np.isnan(found.mean[..., 0]).all()
    ours = found.mean[..., 1].mean(), found.mean[..., 1].std(), np.median(found.between_sd[..., 1])
    assert ours == pytest.approx(quadrature(y, se, 0.8), abs=0.04)


def herd(count, spread, seed=2):
    rng = np.random.default_rng(seed)
    mean, se = np.linspace(-1, 1, len(spread)), np.full((count, len(spread)), 0.15)
    return mean, rng.normal(mean, np.hypot(spread, se)), se


@pytest.mark.slow
def test_a_known_herd_is_found_though_half_cannot_inform_a_term():
    spread = np.array([0.5, 0.3, 0.4])
    mean, estimates, se = herd(60, spread)
    informed = np.ones((60, 3), bool)
    informed[::2, 2], estimates[::2, 2] = False, 50.0
    found = fit(stage_one(estimates, se, informed=informed), length=125)
    assert not found.degenerate
    error = np.hypot(spread, 0.15) / np.sqrt([60, 60, 30])
    assert (np.abs(found.mean.mean(axis=(0, 1)) - mean) < 3 * error).all()
    assert found.mean.std(axis=(0, 1)) == pytest.approx(error, rel=0.3)
    assert np.median(found.between_sd, axis=(0, 1)) == pytest.approx(spread, rel=0.3)


@pytest.mark.slow
def test_many_terms_in_identical_animals_fall_back_and_still_find_the_mean():
    _, estimates, se = herd(20, np.zeros(12))
    found = fit(stage_one(estimates, se), length=125)
    assert found.degenerate
    assert found.mean.mean(axis=(0, 1)) == pytest.approx(estimates.mean(axis=0), abs=0.01)
    assert found.mean.std(axis=(0, 1)) == pytest.approx(0.15 / np.sqrt(20), rel=0.5)


@pytest.mark.slow
def test_neither_units_nor_origins_matter():
    animals = stage_one(*herd(8, np.array([0.5, 0.4]))[1:])
    change = np.array([[1, 0], [-20, 1e-3]])  # The covariate becomes 1000 (x + 20).
    moved = [StageOne(a.draws @ change, np.array([1, 1e3]), a.informed) for a in animals]
    first, second = fit(animals, length=125), fit(moved, length=125)
    assert second.mean @ np.linalg.inv(change) == pytest.approx(first.mean, abs=1e-6)

import warnings

import numpy as np
import pytest
from scipy import stats

from ctds_dask.errors import CtdsError
from ctds_dask.inference.bayes import sampler
from ctds_dask.inference.bayes.diagnostics import effective_size, r_hat
from ctds_dask.inference.bayes.proposal import Peaked, approximate
from ctds_dask.inference.bayes.sampler import draw_beta, independence_chain, slice_chain
from ctds_dask.inference.bayes.target import Prior, Target

SCALE = np.array([2.0, 0.5])
PRIORS = [Prior(SCALE, 2.0), Prior(SCALE, 0.25, laplace=True)]


def small_problem(separated=False):
    """Two correlated columns and nine moves, so that the posterior is far from normal."""
    rng = np.random.default_rng(3)
    first = rng.normal(size=40)
    x = np.array([first, first + rng.normal(size=40) > 0.7])
    z = np.zeros(40)
    z[np.flatnonzero(x[1] == 0)[:8]] = 1
    z[np.flatnonzero(x[1] == 1)[0]] = not separated
    return x, z, rng.exponential(size=40)


def quadrature(x, z, tau, prior):
    """Each coefficient's marginal CDF, from the Poisson likelihood on a grid that includes the intercept."""
    axes = [np.linspace(-5, 2, 141), np.linspace(-2.5, 2.5, 201), np.linspace(-18, 4, 441)]
    slopes = np.stack(np.meshgrid(*axes[1:], indexing="ij"), axis=-1)
    eta, intercept = slopes @ x, axes[0][:, None, None]
    law = stats.laplace if prior.laplace else stats.norm
    log = z.sum() * intercept + eta @ z - np.exp(intercept) * (np.exp(eta) @ tau)
    log += law.logpdf(slopes * prior.scale, scale=prior.spread).sum(axis=-1)
    mass = np.exp(log - log.max())
    margins = [mass.sum(axis=tuple({0, 1, 2} - {j})) / mass.sum() for j in range(3)]
    return [
        lambda v, a=a, m=m: np.interp(v, a, m.cumsum() - m / 2) for a, m in zip(axes, margins, strict=True)
    ]


def assert_follow(draws, cdfs):
    for values, cdf in zip(np.transpose(draws), cdfs, strict=True):
        assert stats.kstest(values, cdf).pvalue > 0.002


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS, ids=["normal", "laplace"])
def test_draws_match_quadrature(prior):
    rows, rng = small_problem(), np.random.default_rng(0)
    draws = [draw_beta(*rows, prior, rng, start=2.0) for _ in range(600)]
    assert all(draw.settled for draw in draws)
    assert_follow([draw.beta for draw in draws], quadrature(*rows, prior))


@pytest.mark.slow
@pytest.mark.parametrize("prior", PRIORS, ids=["normal", "laplace"])
def test_the_fallback_matches_quadrature_under_separation(prior):
    rows, rng = small_problem(separated=True), np.random.default_rng(1)
    target = Target(*rows, prior)
    normal = approximate(target)
    ends = [slice_chain(target, normal, normal.centre + 1, rng)[0] for _ in range(150)]
    assert_follow([target.coefficients(end, rng) for end in ends], quadrature(*rows, prior))


def test_metropolis_hands_over_when_the_posterior_is_lopsided():
    rows = small_problem(separated=True)
    target = Target(*rows, Prior(SCALE, 100.0))
    normal = approximate(target)
    assert independence_chain(target, normal, normal.centre, np.random.default_rng(0)) is None
    assert draw_beta(*rows, target.prior, np.random.default_rng(0)).sliced


def test_the_peaked_proposal_has_the_density_that_it_claims():
    proposal = Peaked(approximate(Target(*small_problem(), PRIORS[1])), 4.0)
    draws = proposal.draw(50_000, np.random.default_rng(0))
    axis = np.linspace(-4, 4, 601)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    mass = np.exp(proposal.log_density(grid)) * (axis[1] - axis[0]) ** 2
    assert mass.sum() == pytest.approx(1, abs=0.002)
    assert draws.mean(axis=0) == pytest.approx(mass @ grid, abs=0.005)
    assert np.cov(draws.T) == pytest.approx(np.cov(grid.T, aweights=mass), abs=0.003)


def test_a_chain_that_cannot_move_far_is_reported(monkeypatch):
    monkeypatch.setattr(sampler, "_WIDTH", 1e-3)
    monkeypatch.setattr(sampler, "_SWEEPS", (20, 20))
    target = Target(*small_problem(), PRIORS[0])
    normal = approximate(target)
    assert not slice_chain(target, normal, normal.centre, np.random.default_rng(0))[2]


@pytest.mark.parametrize("laplace", [False, True])
def test_units_do_not_matter(laplace):
    (x, z, tau), units = small_problem(), np.array([1e6, 1e-5])
    plain = draw_beta(x, z, tau, Prior(SCALE, 1.0, laplace), np.random.default_rng(0)).beta
    other = draw_beta(
        x * units[:, None], z, tau, Prior(SCALE * units, 1.0, laplace), np.random.default_rng(0)
    )
    assert other.beta * [1, *units] == pytest.approx(plain)


@pytest.mark.parametrize("laplace", [False, True])
def test_a_column_that_the_path_never_meets_follows_the_prior(laplace):
    (x, z, tau), rng = small_problem(), np.random.default_rng(0)
    x[1] = 0
    draws = [draw_beta(x, z, tau, Prior(SCALE, 1.0, laplace), rng).beta[2] for _ in range(200)]
    assert stats.kstest(draws, (stats.laplace if laplace else stats.norm)(scale=2).cdf).pvalue > 0.002


def test_a_path_with_no_rows_is_an_error():
    with pytest.raises(CtdsError, match="no rows"):
        draw_beta(np.empty((2, 0)), np.empty(0), np.empty(0), PRIORS[0], np.random.default_rng(0))


@pytest.mark.parametrize(("memory", "apart"), [(0, 0), (0.8, 0), (0, 0.2)])
def test_diagnostics_match_arviz(memory, apart):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    draws = np.random.default_rng(0).normal(size=(4, 500)) + apart * np.arange(4)[:, None]
    for i in range(1, 500):
        draws[:, i] += memory * draws[:, i - 1]
    assert r_hat(draws) == pytest.approx(arviz.rhat(draws), rel=1e-9)
    assert effective_size(draws) == pytest.approx(arviz.ess(draws), rel=0.03)

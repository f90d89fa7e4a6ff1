from dataclasses import replace

import numpy as np
import pytest

from ctds_dask.design.rows import Design
from ctds_dask.inference import diagnostics as checks
from ctds_dask.inference.glm import fit_glm


def chain(seed, count=1500, bend=0.0, frailty=0.0, limit=np.inf):
    """Visits with a location and a directional driver. Stays longer than `limit` are censored."""
    rng = np.random.default_rng(seed)
    place, pull = rng.normal(size=(count, 1)).repeat(4, 1), rng.uniform(-1, 1, (count, 4))
    rates = np.exp(0.5 * place + pull + bend * pull**2 + frailty * rng.normal(size=(count, 1)))
    waits = rng.exponential(1 / rates)
    tau = np.minimum(waits.min(axis=1), limit)
    z, visit = (waits == tau[:, None]).ravel().astype(int), np.arange(count).repeat(4)
    return Design(visit, visit * 10, z, tau.repeat(4), *[visit] * 4, np.array([place.ravel(), pull.ravel()]))


def fitted(design):
    return [checks.rate(design, fit_glm(design.x, design.z, design.tau).solution)]


@pytest.mark.parametrize("seed", range(5))
def test_a_right_model_is_quiet_even_when_heavily_censored(seed):
    for paths in (fitted(chain(seed)), fitted(chain(seed, limit=0.15))):
        for verdict in (checks.residence(paths), checks.direction(paths)):
            assert verdict.p_value > 0.01
            assert not verdict.flagged
            assert verdict.y == pytest.approx(verdict.x, abs=0.1, rel=0.2)
    noise = np.random.default_rng(seed).normal(size=(300, 2))
    assert not checks.residual_normality(noise).flagged
    assert not checks.residual_autocorrelation(noise, np.zeros(300)).flagged


def test_each_wrong_model_fires_its_own_check():
    frail, bent = fitted(chain(1, frailty=1.0)), fitted(chain(1, bend=2.0))
    assert [check(frail).flagged for check in (checks.residence, checks.direction)] == [True, False]
    assert checks.direction(bent).flagged
    assert checks.residual_normality(np.random.default_rng(1).standard_t(3, (300, 2))).flagged
    noise = np.random.default_rng(1).normal(size=(301, 2))
    assert checks.residual_autocorrelation(noise[1:] + 0.5 * noise[:-1], np.zeros(300)).flagged


def test_a_slight_departure_on_a_long_track_is_significant_but_not_flagged():
    noise = np.random.default_rng(0).standard_t(20, (50_001, 2))
    for verdict in (
        checks.residual_normality(noise),
        checks.residual_autocorrelation(noise[1:] + 0.05 * noise[:-1], np.zeros(50_000)),
        checks.residence(fitted(chain(0, 20_000, frailty=0.3))),
    ):
        assert verdict.p_value < 1e-4
        assert not verdict.flagged


def test_splitting_visits_changes_nothing():
    whole = chain(2, 200)
    rows = np.arange(800).reshape(-1, 4).repeat(2, axis=0).ravel()
    last = np.tile(np.arange(8) // 4, 200)
    pieces = whole.visit[rows], whole.time[rows] + last, whole.z[rows] * last, whole.tau[rows] / 2
    split = Design(*pieces, *[rows] * 4, whole.x[:, rows])
    for check in (checks.residence, checks.direction):
        assert check(fitted(split)).statistic == pytest.approx(check(fitted(whole)).statistic)


def test_statistics_match_statsmodels_and_scipy():
    from scipy.stats import kstest
    from statsmodels.api import WLS, add_constant
    from statsmodels.stats.diagnostic import acorr_ljungbox

    noise = np.random.default_rng(3).normal(size=(200, 1))
    ours = checks.residual_autocorrelation(noise, np.zeros(200))
    assert ours.p_value == pytest.approx(acorr_ljungbox(noise[:, 0], [10])["lb_pvalue"].item())
    design, rates = fitted(chain(3, 200))[0]
    theirs = kstest((design.tau * rates).reshape(-1, 4).sum(axis=1), "expon", method="asymp")
    ours = checks.residence([(design, rates)])
    assert (ours.statistic, ours.p_value) == pytest.approx((theirs.statistic, theirs.pvalue))
    x = np.vstack([design.x, design.x[0] + 0.1 * np.sin(np.arange(800)), np.full(800, 3.0)])
    factors = checks.inflation([(replace(design, x=x), rates)], "abcd")
    explained = WLS(x[2], add_constant(x[:2].T), design.tau * rates).fit().rsquared
    assert factors[2] == pytest.approx(1 / (1 - explained))
    assert np.isnan(factors[3])
    assert checks.collinearity(factors, "abcd").flagged
    assert not checks.collinearity(checks.inflation([(replace(design, x=x), rates)], "abad"), "abcd").flagged


def test_the_advised_number_of_draws_gives_a_tenth_of_the_se():
    draws = np.random.default_rng(0).normal(size=(60, 1))
    few = checks.enough_draws((draws[:5] - draws[:5].mean()) / draws[:5].std(ddof=1), np.ones((5, 1)), "a")
    assert few.flagged
    assert "About 50 " in few.message
    enough = checks.enough_draws(draws[:50] / draws[:50].std(ddof=1), np.ones((50, 1)), "a")
    assert not enough.flagged
    assert enough.statistic == pytest.approx(0.1, abs=0.001)


def test_rests_do_not_hide_sparse_fixes():
    crossed = np.random.default_rng(0).poisson(3, 5000)
    resting = np.append(crossed, np.zeros(45_000, int))
    assert checks.travelling_cells(resting) == pytest.approx(3, rel=0.05)
    assert checks.cells_per_fix(resting.sum(), len(resting), travelling=3.0).flagged
    assert not checks.cells_per_fix(resting.sum(), len(resting), travelling=0.3).flagged

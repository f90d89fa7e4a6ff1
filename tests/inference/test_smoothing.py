import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import multivariate_normal

from ctds_dask.core.clock import Clock
from ctds_dask.design.splines import bends_on
from ctds_dask.design.terms import Smooth, Term, bend_precision
from ctds_dask.design.varying import Varying
from ctds_dask.inference.contrasts import projector
from ctds_dask.inference.glm import fit_glm
from ctds_dask.inference.lasso.ridge import roughness_precision
from ctds_dask.inference.restraint import loosening
from ctds_dask.inference.smoothing import choose_smoothness, p_values_of_curve, smooth_draws
from tests.inference.smooth_design import HUMP_KNOTS, STEP_KNOTS, smooth_design

# By mgcv 1.8-41, from the call in benchmarks/rivals/mgcv.R: at each value against zero, the log rate ratio and its SE.
MGCV = {
    "hump": {-2.5: (-1.5763, 0.2443), -1: (-0.7883, 0.0679), 0.5: (-0.3265, 0.0541), 2: (-1.1788, 0.1138)},
    "step": {150: (0.1972, 0.0654), 300: (0.5436, 0.0667), 600: (0.8243, 0.0640), 950: (0.7987, 0.0765)},
    "hour": {3: (0.2637, 0.0521), 9: (0.2167, 0.0593), 14: (-0.1955, 0.0648), 20: (-0.3840, 0.0641)},
    "plain": {1: (0.4313, 0.0636)},
}
MGCV_EDF = [7.372, 4.363, 4.779]
DAILY = Varying(period="24h", knots="2h", smooth=True)
ROUGHNESS = bends_on(STEP_KNOTS).roughness
SMOOTH = Smooth("x", list(range(2, 9)), ROUGHNESS)


def columns_of(rows):
    hump, step, hour = (rows[name].to_numpy() for name in ("hump", "step", "hour"))
    curves = [
        hump,
        bends_on(HUMP_KNOTS)(hump),
        step,
        bends_on(STEP_KNOTS)(step),
        DAILY.basis(hour, Clock()).T,
    ]
    return np.vstack([*curves, rows["plain"]])


def test_three_smooths_on_a_fixed_design_agree_with_mgcv():
    terms = [Term("hump", "", ""), *(Term(f"hump:b{k}", "", "", bends="hump") for k in range(1, 10))]
    terms += [Term("step", "", ""), *(Term(f"step:b{k}", "", "", bends="step") for k in range(1, 8))]
    smooths = [
        Smooth("hump", list(range(2, 11)), bends_on(HUMP_KNOTS).roughness),
        Smooth("step", list(range(12, 19)), ROUGHNESS),
        Smooth("hour", list(range(19, 30)), DAILY.roughness(Clock())),
    ]
    rows = smooth_design()
    precision = np.pad(bend_precision(terms), (0, 12))
    fit = fit_glm(columns_of(rows), rows["z"].to_numpy(), rows["tau"].to_numpy(), precision)
    smoothing = choose_smoothness(fit.estimate, fit.covariance, smooths)
    assert np.add(smoothing.freedom, [1, 1, 0]) == pytest.approx(MGCV_EDF, abs=0.02)
    estimate = smoothing.of_estimate(fit.estimate)[1:]
    covariance = (smoothing.of_noise(fit.covariance) + smoothing.bias)[1:, 1:]
    for name, points in MGCV.items():
        zero = pd.DataFrame(0.0, range(len(points)), list(MGCV))
        weights = columns_of(zero.assign(**{name: list(points)})) - columns_of(zero)
        theirs, se = np.array(list(points.values())).T
        assert (np.abs(estimate @ weights - theirs) < 0.03 * se).all()
        assert_allclose(np.sqrt((covariance @ weights * weights).sum(axis=0)), se, rtol=0.015)


def some_fit(seed, bent=0.0):
    """An estimate of an intercept, a straight term and seven bends, and its covariance."""
    rng = np.random.default_rng(seed)
    root = 0.1 * (np.eye(9) + 0.3 * rng.normal(size=(9, 9)))
    truth = np.append([1.0, 0.0], bent * rng.normal(size=7) * np.sqrt(ROUGHNESS[0] / ROUGHNESS))
    return truth + root @ rng.normal(size=9), root @ root.T


@given(st.integers(0, 10_000))
def test_it_is_the_penalised_fit_whose_marginal_likelihood_is_highest(seed):
    estimate, covariance = some_fit(seed, bent=3.0)

    def cost(log_variance):
        total = covariance[2:, 2:] + np.diag(np.exp(log_variance) / ROUGHNESS)
        return -multivariate_normal.logpdf(estimate[2:], cov=total, allow_singular=True)

    start = min(np.arange(-10, 16, 0.5), key=cost)
    best = minimize_scalar(cost, bounds=(start - 0.5, start + 0.5)).x
    information = np.linalg.inv(covariance)
    posterior = np.linalg.inv(information + np.diag(np.append([0, 0], ROUGHNESS / np.exp(best))))
    smoothing = choose_smoothness(estimate, covariance, [SMOOTH])
    assert_allclose(smoothing.of_estimate(estimate), posterior @ information @ estimate, atol=1e-3)
    assert_allclose(smoothing.of_noise(covariance) + smoothing.bias, posterior, atol=1e-4)
    assert np.linalg.eigvalsh(smoothing.doubt).min() > -1e-12


def test_noise_is_seldom_taken_for_a_bend_and_a_real_one_is_found():
    def share_found(bent):
        fits = [some_fit(seed, bent) for seed in range(1500)]
        tests = [p_values_of_curve(b[1:], v[1:, 1:], v[1:, 1:], np.append(0.0, ROUGHNESS)) for b, v in fits]
        return (np.array(tests) < 0.05).mean(axis=0)

    assert share_found(0.0) == pytest.approx([0.05, 0.05], abs=0.017)
    assert (share_found(2.0) > 0.9).all()
    freedom = [choose_smoothness(*some_fit(seed), [SMOOTH]).freedom[0] for seed in range(100)]
    assert np.median(freedom) < 0.01


def test_what_the_data_do_not_see_moves_nothing_that_they_do():
    estimate, covariance = some_fit(3, bent=1.0)
    unseen = np.array([0, 0.5, 1, -2, 0.3, 0, 0, 1, 0])
    seen = np.eye(9) - (blind := projector(unseen[:, None]))
    found = [
        choose_smoothness(one, seen @ covariance @ seen, [SMOOTH], blind).of_estimate(one)
        for one in (estimate, estimate + 40 * unseen)
    ]
    assert_allclose(seen @ found[0], seen @ found[1], atol=1e-6)
    assert not np.allclose(seen @ found[0], seen @ estimate, atol=0.01)


def test_smoothed_draws_have_the_smoothed_mean_and_covariance():
    estimate, covariance = some_fit(5, bent=1.0)
    rng = np.random.default_rng(0)
    draws, _ = smooth_draws(rng.multivariate_normal(estimate, covariance, 40_000), [SMOOTH], rng)
    smoothing = choose_smoothness(estimate, covariance, [SMOOTH])
    assert_allclose(draws.mean(axis=0), smoothing.of_estimate(estimate), atol=0.004)
    assert_allclose(draws.var(axis=0), np.diag(smoothing.of_covariance(covariance)), rtol=0.05)


def test_a_glm_with_a_prior_is_the_posteriors_mode_even_where_a_column_is_never_seen():
    rng = np.random.default_rng(0)
    x = np.vstack([rng.normal(size=(2, 300)), np.zeros(300)])
    x[1] = x[0] > 1  # No move is made there.
    z, tau, precision = rng.poisson(0.4, 300) * (1 - x[1]), np.ones(300), np.array([0, 0, 0.25, 4.0])

    def cost(beta):
        eta = beta[0] + beta[1:] @ x
        return np.exp(eta).sum() - z @ eta + precision @ beta**2 / 2

    fit = fit_glm(x, z, tau, precision)
    assert_allclose(fit.estimate, minimize(cost, np.zeros(4), tol=1e-10).x, atol=1e-4)
    assert fit.covariance[3, 3] == pytest.approx(1 / 4.0)


def test_an_animal_keeps_only_its_share_of_the_weak_prior():
    estimate, covariance = some_fit(1, bent=1.0)
    information, precision = np.linalg.inv(100 * covariance), np.append([0, 0], np.arange(1, 8) ** 2 / 16)

    def fitted(prior):
        return np.linalg.solve(information + np.diag(prior), information @ estimate)

    mapping = loosening(np.linalg.inv(information + np.diag(precision)), precision, animals=20)
    assert_allclose(mapping @ fitted(precision), fitted(precision / 20), atol=1e-9)


@pytest.mark.parametrize("freedom", [0.3, 2.0, 6.5])
def test_a_lassos_roughness_penalty_leaves_a_curve_its_freedom(freedom):
    information = np.linalg.inv(some_fit(2)[1][1:, 1:])
    precision = roughness_precision(information, [SMOOTH], [freedom])
    assert np.trace(np.linalg.solve(information + np.diag(precision), information)) == pytest.approx(
        1 + freedom, 0.01
    )


def test_with_a_robust_covariance_a_straight_smooth_is_the_straight_fit_with_its_own_robust_error():
    estimate, model = some_fit(7)
    wider = np.random.default_rng(1).normal(0, 0.3, (9, 3))
    robust = model + wider @ wider.T + 0.05 * np.eye(9)
    smoothing = choose_smoothness(estimate, robust, [SMOOTH], model=model)
    assert smoothing.freedom[0] < 1e-4
    information = np.linalg.inv(model)
    straight = np.linalg.solve(information[:2, :2], information[:2])
    assert_allclose(smoothing.of_estimate(estimate)[:2], straight @ estimate, atol=1e-5)
    assert_allclose(smoothing.of_noise(robust)[:2, :2], straight @ robust @ straight.T, atol=1e-5)

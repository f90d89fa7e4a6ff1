import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks.coverage import coverage, simulate_fits
from ctds_dask.inference.pooling import _gather, pool
from ctds_dask.inference.pooling_reml import Regression, square_root
from ctds_dask.inference.rubin import half_width

# m <- metafor::rma(y, v, method = "REML", test = "knha", control = list(threshold = 1e-12))
# c(m$b, m$se, sqrt(m$tau2), m$ci.ub)
METAFOR = [
    ([0.1, 0.9, -0.3, 0.5, 1.4], [0.04, 0.09, 0.02, 0.2, 0.11],
     [0.477195564823, 0.303277879475, 0.630409750995, 1.319229948805]),
    ([0.2, 1.1], [0.01, 0.05], [0.627777777778, 0.449450968226, 0.612372435696, 6.338593798932]),
]  # fmt: skip


# i <- 1:12; age <- (i*5) %% 7; y <- cbind(sin(i) + 0.1*age, 0.6*sin(i) + 0.5*cos(3*i)); y[3,2] <- NA
# S <- lapply(i, function(k) (1 + k %% 4) * matrix(c(.04, -.015, -.015, .03), 2))
NUMBER = np.arange(1, 13)
AGE = (NUMBER[:, None] * 5.0) % 7
Y = np.column_stack([np.sin(NUMBER) + 0.1 * AGE[:, 0], 0.6 * np.sin(NUMBER) + 0.5 * np.cos(3 * NUMBER)])
Y[2, 1] = np.nan
S = (1 + NUMBER % 4)[:, None, None] * np.array([[0.04, -0.015], [-0.015, 0.03]])


def pool_one(y, v, moderators=None):
    return pool(np.array(y)[:, None], np.array(v)[:, None, None], moderators)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("y", "v", "expected"), METAFOR)
def test_matches_metafor_in_any_unit(y, v, expected, unit):
    p = pool_one(np.array(y) * unit, np.array(v) * unit**2)
    found = np.ravel([p.effects, p.se, np.sqrt(p.between), p.effects + half_width(p.se, p.df)])
    assert_allclose(found / unit, expected, rtol=1e-6)


def test_a_moderator_heterogeneity_prediction_and_shrinkage_match_rma():
    # m <- rma(y[,1], sapply(S, `[`, 1), mods = ~I(age - mean(age)), test = "knha", control = list(threshold = 1e-12))
    # c(m$b, m$se, m$tau2, m$I2/100); c(log(m$QEp), predict(m, 0)$pi.ub, blup(m)$pred[1:2])
    p = pool_one(Y[:, 0], S[:, 0, 0], AGE)
    expected = [0.3290656761, 0.0176980931, 0.2247984235, 0.1182843916, 0.5211598066, 0.8683396701]
    assert_allclose([*p.effects[:, 0], *p.se[:, 0], *p.between[0], *p.i2], expected, rtol=1e-6)
    found = [*np.log(p.p_heterogeneity), *(p.effects[0] + p.prediction), *p.shrunken[:2, 0]]
    assert_allclose(found, [-30.8350168639, 2.0137716698, 1.2106693609, 1.0434483940], rtol=1e-6)


# d <- data.frame(y = c(t(y[1:n,])), term = factor(1:2), id = rep(1:n, each = 2),
#                 a = rep(age[1:n] - mean(age[1:n]), each = 2))
# m <- rma.mv(y, bldiag(S[1:n]), mods = ~0 + term + term:a, random = ~term | id, struct = STRUCT, data = d)
# m$b; m$G; m$se; ranef(m)[[1]][1:2, 1]
RMA_MV = {
    "UN": (12, [0.321327819, 0.007078672, -0.000868477, -0.022273354],
           [0.540455381, 0.380556307, 0.380556307, 0.267964957],
           [0.229528142, 0.171736330, 0.120374715, 0.091398274], [0.578844985, 0.407587967]),
    "DIAG": (6, [0.327073183, 0.109287235, 0.008564602, -0.135075347], [0.722983885, 0, 0, 0.574261684],
             [0.370328431, 0.383161307, 0.216637814, 0.252182547], [0.907767592, 0.127552713]),
}  # fmt: skip


@pytest.mark.parametrize("unit", [np.ones(2), np.array([1e5, 1e-4])])
@pytest.mark.parametrize("struct", RMA_MV)
def test_matches_rma_mv_with_a_missing_term(struct, unit):
    n, effects, between, se, first = RMA_MV[struct]
    units = np.outer(unit, unit)
    p = pool(Y[:n] * unit, S[:n] * units, AGE[:n])
    assert_allclose((p.effects / unit).ravel(), effects, atol=1e-4)
    assert_allclose((p.between / units).ravel(), between, atol=2e-4)
    x = np.column_stack([np.ones(n), AGE[:n] - AGE[:n].mean()])
    assert_allclose((p.shrunken[0] - x[0] @ p.effects) / unit, first, atol=2e-4)
    assert_allclose(np.diag(p.covariance), p.se[0] ** 2)
    most = np.array([n - 2, n - 3])
    assert (p.df == most if struct == "UN" else (p.df >= 1) & (p.df < most)).all()
    assert np.isnan(p.shrunken[2]).tolist() == [False, True]
    # metafor's SEs are those before the small-sample scale.
    unscaled = Regression(
        _gather(Y[:n], S[:n], np.isfinite(Y[:n]), x), square_root(p.between / units)
    ).covariance
    assert_allclose(np.sqrt(np.einsum("ajj->aj", unscaled)).ravel(), se, atol=1e-4)


def test_animals_that_agree_get_the_common_effect_interval():
    # metafor::rma(y, v, method = "EE"); "knha" gives an SE of 0.0042.
    p = pool_one([0.3, 0.31, 0.29, 0.305], [0.04, 0.09, 0.02, 0.2])
    assert (p.effects.item(), p.se.item()) == pytest.approx((0.296006097561, 0.104764544365), 1e-9)
    assert (p.df.item(), p.between.item()) == (np.inf, 0)


def test_two_animals_that_agree_keep_their_t_interval_but_not_its_tiny_se():
    p = pool_one([0.1, 0.2], [0.05, 0.05])
    assert (p.se.item(), half_width(p.se, p.df).item()) == pytest.approx((0.025**0.5, 12.7062047 * 0.05))


@given(st.integers(0, 10**6), st.integers(2, 12))
def test_equal_variances_give_the_closed_form(seed, animals):
    y = np.random.default_rng(seed).normal(size=animals)
    p = pool_one(y, np.full(animals, 0.5))
    expected = y.mean(), max(y.var(ddof=1) - 0.5, 0)
    assert (p.effects.item(), p.between.item()) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("animals", [2, 5, 30])
def test_equally_precise_animals_get_the_t_interval(animals):
    y = np.random.default_rng(animals).normal(size=(animals, 3)) @ np.triu(np.ones((3, 3)))
    p = pool(y, np.tile(1e-3 * (np.eye(3) + 2), (animals, 1, 1)))
    assert_allclose([p.effects[0], p.se[0]], [y.mean(axis=0), y.std(axis=0, ddof=1) / np.sqrt(animals)])


def test_a_small_herd_of_equally_precise_animals_gets_the_hc2_errors():
    y, x = np.nan_to_num(Y[:7]), AGE[:7] - AGE[:7].mean()
    p = pool(y, np.tile(S[0] / 100, (7, 1, 1)), x)
    assert_allclose(p.se.T, [sm.OLS(term, sm.add_constant(x)).fit().HC2_se for term in y.T])


@pytest.mark.parametrize("animals", [6, 12])
def test_a_driver_far_from_zero_changes_only_the_intercept(animals):
    y, s, shift = np.nan_to_num(Y[:animals]), S[:animals], np.array([[1, -300], [0, 1]])
    near, far = pool(y, s, intercept=True), pool(y @ shift.T, shift @ s @ shift.T, intercept=True)
    assert_allclose(far.effects, near.effects @ shift.T, rtol=1e-2)
    assert_allclose(far.between, shift @ near.between @ shift.T, rtol=1e-2)
    assert_allclose(far.se[0, 1], near.se[0, 1], rtol=1e-3)
    assert_allclose(far.shrunken[:, 1], near.shrunken[:, 1], atol=2e-3)


def test_a_small_herd_is_pooled_as_if_its_driver_were_centred():
    # With this covariance the driver's mean is 0.5. Unlinked terms match rma.mv's DIAG above.
    y, centre = np.nan_to_num(Y[:6]), np.array([[1, 0.5], [0, 1]])
    ours, centred = pool(y, S[:6], intercept=True), pool(y @ centre.T, centre @ S[:6] @ centre.T)
    assert_allclose(centre @ ours.between @ centre.T, centred.between, atol=1e-4)
    assert_allclose(ours.effects @ centre.T, centred.effects, atol=1e-4)


def twins(gap, animals, seed):
    """Estimates and covariances for drivers u, v and w, and the map to those for u, u + `gap` v and w."""
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(animals, 4, 12)) * rng.uniform(0.03, 0.2, (animals, 1, 1))
    y = rng.normal(size=(animals, 4)) + np.einsum("nij,nj->ni", roots, rng.normal(size=(animals, 12)))
    y[0, 1:3] = np.nan
    mix = np.eye(4)
    mix[1:3, 2] = -1 / gap, 1 / gap
    return y, roots @ roots.mT, mix


@pytest.mark.parametrize(("gap", "moderators"), [(1e-4, 0), (1e-5, 1), (1e-6, 0)])
def test_nearly_collinear_terms_give_the_fit_of_their_sum_and_difference(gap, moderators):
    y, s, mix = twins(gap, 18, seed=1)
    traits = np.cos(np.arange(18))[:, None][:, :moderators]
    mixed = np.where(np.isnan(y), np.nan, np.nan_to_num(y) @ mix.T)
    apart, alike = pool(y, s, traits, intercept=True), pool(mixed, mix @ s @ mix.T, traits, intercept=True)
    assert alike.converged
    unmix = np.linalg.inv(mix)
    assert_allclose(alike.effects @ unmix.T, apart.effects, atol=1e-3)
    assert_allclose(unmix @ alike.between @ unmix.T, apart.between, atol=2e-3)
    assert_allclose(alike.shrunken[1:] @ unmix.T, apart.shrunken[1:], atol=1e-3)
    assert_allclose(alike.shrunken_se[:, [0, 3]], apart.shrunken_se[:, [0, 3]], rtol=1e-3)
    assert_allclose(alike.se * [1, gap, gap, 1], apart.se[:, [0, 2, 2, 3]], rtol=1e-3)


@pytest.mark.parametrize("animals", [3, 15])
def test_covariances_that_round_to_singular_leave_the_other_terms_their_t_interval(animals):
    y, s, mix = twins(1e-9, animals + 1, seed=2)
    y, s = y[1:], np.tile(s[0] / 100, (animals, 1, 1))
    p = pool(y @ mix.T, mix @ s @ mix.T)
    assert_allclose(p.effects[0, [0, 3]], y.mean(axis=0)[[0, 3]], rtol=1e-4)
    assert_allclose(p.se[0, [0, 3]], y.std(axis=0, ddof=1)[[0, 3]] / np.sqrt(animals), rtol=1e-4)


def test_a_term_that_one_sex_or_one_animal_knows():
    male = NUMBER[:, None] % 2.0
    y = np.column_stack([Y[:, 0], np.where(male[:, 0], Y[:, 1], np.nan), np.where(NUMBER == 1, 1, np.nan)])
    p = pool(y, np.tile(0.01 * np.eye(3), (12, 1, 1)), male)
    assert np.isfinite(p.effects).tolist() == [[True, True, False], [True, False, False]]
    assert_allclose(p.effects[0, :2], np.nanmean(y[:, :2], axis=0))
    assert_allclose(p.effects[1, 0], y[::2, 0].mean() - y[1::2, 0].mean())


@pytest.mark.slow
def test_intervals_cover_in_herds_of_full_paths():
    """`benchmarks/coverage.py` measures each term, more closely."""
    fits = simulate_fits(60, 50, seed=2)
    for animals in (8, 40):
        assert 0.93 <= coverage(fits, animals, 200, moderated=False)["mean"].mean() <= 0.97

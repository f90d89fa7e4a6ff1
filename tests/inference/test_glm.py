import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from ctds_dask.inference.glm import Trouble, fit_glm

OK, CONSTANT, COLLINEAR, SEPARATED = Trouble.NONE, Trouble.CONSTANT, Trouble.COLLINEAR, Trouble.SEPARATED
seeds = st.integers(0, 10**6)


def simulate(seed, terms=2, rows=600):
    rng = np.random.default_rng(seed)
    x, tau = rng.normal(size=(terms, rows)), rng.exponential(size=rows)
    return x, (rng.random(rows) < 1 - np.exp(-0.4 * tau * np.exp(0.3 * x.sum(axis=0)))).astype(int), tau


def oracle(x, z, tau):
    design = np.column_stack([np.ones(len(z)), x.T])
    return sm.GLM(z, design, sm.families.Poisson(), offset=np.log(tau)).fit(tol=1e-12)


def assert_matches(fit, trouble, expected, terms):
    """The terms free of `trouble` equal `terms` of the statsmodels fit, and the others are NaN."""
    assert fit.trouble.tolist() == trouble
    good = fit.trouble == OK
    np.testing.assert_allclose(fit.estimate[good], expected.params[terms], atol=1e-7)
    covariance = expected.cov_params()[np.ix_(terms, terms)]
    np.testing.assert_allclose(fit.covariance[np.ix_(good, good)], covariance, rtol=1e-5, atol=1e-8)
    assert np.isnan(fit.estimate[~good]).all()
    assert np.isnan(fit.covariance[~good]).all()


@pytest.mark.slow
def test_reference_values(data):
    expected = json.loads((data / "reference/values.json").read_text())["glm"]
    rows = pd.read_csv(data / "reference/design.csv.gz")
    fit = fit_glm(rows[expected["terms"][1:]].to_numpy().T, rows.z.to_numpy(), rows.tau.to_numpy())
    np.testing.assert_allclose(fit.estimate, expected["estimate"], atol=1e-7, rtol=0)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), expected["se"], atol=1e-7, rtol=0)


@given(seeds, st.integers(0, 5), st.booleans())
def test_matches_statsmodels(seed, terms, brief_visits):
    x, z, tau = simulate(seed, terms)
    if brief_visits:
        tau[::7] *= 1e-10
    fit, expected = fit_glm(x, z, tau), oracle(x, z, tau)
    assert_matches(fit, [OK] * (terms + 1), expected, np.arange(terms + 1))
    assert fit.log_likelihood == pytest.approx(expected.llf - z @ np.log(tau))


@given(seeds)
def test_units_do_not_matter(seed):
    x, z, tau = simulate(seed, 3)
    scale, shift = np.array([1e-9, 1e8, 30]), np.array([0, 0, 4e6])
    fit, expected = fit_glm(x * scale[:, None] + shift[:, None], z, tau * 1e-12), oracle(x, z, tau)
    np.testing.assert_allclose(fit.estimate[1:] * scale, expected.params[1:], atol=1e-7)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance))[1:] * scale, expected.bse[1:], rtol=1e-6)
    assert fit.estimate[0] + fit.estimate[1:] @ shift == pytest.approx(expected.params[0] + np.log(1e12))


@pytest.mark.parametrize("rows", [0, 8])
def test_no_moves(rows):
    fit = fit_glm(np.ones((2, rows)), np.zeros(rows, dtype=int), np.ones(rows))
    assert (fit.trouble == Trouble.NO_MOVES).all()
    assert np.isnan(fit.estimate).all()


@given(seeds, st.sampled_from([1, 4, 200]), st.sampled_from([1e-9, 1, 1e3]), st.booleans())
def test_class_never_left_beside_one_never_visited(seed, size, stay, graded):
    x, z, tau = simulate(seed)
    inside = np.arange(600) < size
    z[inside] = 0
    tau[inside] *= stay
    column = inside * (x[0] ** 2 if graded else 1)
    fit = fit_glm(np.vstack([x, column, np.zeros(600)]), z, tau)
    expected = oracle(x[:, size:], z[size:], tau[size:])
    assert_matches(fit, [OK, OK, OK, SEPARATED, CONSTANT], expected, [0, 1, 2])


@given(seeds, st.sampled_from([0, 4, 100]))
def test_reference_class_never_visited_or_never_left(seed, size):
    x, z, tau = simulate(seed)
    z[:size] = 0
    label = np.where(np.arange(600) < size, 0, 1 + np.arange(600) % 2)
    x = np.vstack([x, label == 1, label == 2])
    cause = SEPARATED if size else COLLINEAR
    expected = oracle(x[:3, size:], z[size:], tau[size:])
    assert_matches(fit_glm(x, z, tau), [cause, OK, OK, cause, cause], expected, [1, 2])


@given(seeds, st.booleans())
def test_separation_on_a_direction(seed, only_forward):
    x, z, tau = simulate(seed)
    direction = np.tile([1.0, 0, -1, 0], 150)
    if not only_forward:
        direction = np.minimum(direction, 0)
    kept = direction == direction.max()
    z[~kept] = 0
    fit, expected = fit_glm(np.vstack([x, direction]), z, tau), oracle(x[:, kept], z[kept], tau[kept])
    first = SEPARATED if only_forward else OK
    assert_matches(fit, [first, OK, OK, SEPARATED], expected, np.arange(int(only_forward), 3))


@given(seeds, st.sampled_from([1e-9, 1e-4]))
def test_a_class_left_at_once_is_large_but_not_separated(seed, stay):
    _, z, tau = simulate(seed)
    z[:4], tau[:4] = [1, 0, 0, 0], stay
    fit = fit_glm((np.arange(600) < 4)[None] * 1.0, z, tau)
    base = np.log(z[4:].sum() / tau[4:].sum())
    assert fit.estimate == pytest.approx([base, -np.log(4 * stay) - base])


@given(seeds, st.sampled_from([-1e7, -1e6, -9999, -300, 300, 9999, 1e6, 1e7]), st.booleans())
def test_an_outlying_value_is_not_separation(seed, value, beside_separation):
    x, z, tau = simulate(seed)
    x[0, 0], z[0] = value, 0
    inside = beside_separation & (np.arange(600) >= 590)
    z[inside] = 0
    fit = fit_glm(np.vstack([x, inside]), z, tau)
    assert fit.trouble.tolist() == [OK, OK, OK, SEPARATED if beside_separation else CONSTANT]
    design = np.vstack([np.ones(600), x])
    expected = ~inside * tau * np.exp(np.minimum(fit.estimate[:3] @ design, 50))
    gradient = design @ (z - expected)
    assert gradient @ np.linalg.solve((design * expected) @ design.T, gradient) < 1e-8


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constant_and_collinear_columns(dtype):
    x, z, tau = simulate(1, 3)
    x = x.astype(dtype)
    expected = oracle(x.astype(float), z, tau)
    noisy = np.where(x[0] > 0, dtype(0.1), np.nextafter(dtype(0.1), dtype(1)))
    assert_matches(
        fit_glm(np.vstack([x, noisy]), z, tau), [COLLINEAR, OK, OK, OK, CONSTANT], expected, [1, 2, 3]
    )
    fit = fit_glm(np.vstack([x, x[1] - 3 * x[2]]), z, tau)
    assert_matches(fit, [OK, OK, COLLINEAR, COLLINEAR, COLLINEAR], expected, [0, 1])
    fit = fit_glm(np.vstack([x, 5 - x[2]]), z, tau)
    assert_matches(fit, [COLLINEAR, OK, OK, COLLINEAR, COLLINEAR], expected, [1, 2])

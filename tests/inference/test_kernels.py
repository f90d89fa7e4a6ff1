"""Each compiled loop beside plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctds_dask.inference.kernels.columns import centre, mix_after_ones, sum_products
from ctds_dask.inference.kernels.moments import add_moments
from ctds_dask.inference.kernels.newton import newton_step, rate_changes
from ctds_dask.inference.kernels.rates import moves_and_information


@pytest.mark.parametrize("terms", [1, 2, 5, 21])
def test_products_of_columns(terms):
    rng = np.random.default_rng(terms)
    x, weights, tau = (
        rng.normal(size=(terms, 1100)),
        rng.normal(0, 0.2, (3, terms)),
        rng.exponential(size=1100),
    )
    assert_allclose(centre(x)[0], x - x.mean(axis=1, keepdims=True), atol=1e-14)
    assert_allclose(sum_products(x), x @ x.T, atol=1e-11)
    assert_allclose(mix_after_ones(weights, x), np.vstack([np.ones(1100), weights @ x]), atol=1e-14)
    assert rate_changes(weights[0], x)[1] == pytest.approx(np.abs(weights[0] @ x).max())
    expected, information = moves_and_information(x, weights[0], tau)
    assert_allclose(expected, tau * np.exp(weights[0] @ x), rtol=1e-13)
    assert_allclose(information, (x * expected) @ x.T, atol=1e-10)


def test_a_newton_step_pivots_and_tells_of_a_singular_matrix():
    rng = np.random.default_rng(0)
    matrix, observed, step = rng.normal(size=(7, 7)), rng.normal(size=7), np.empty(7)
    matrix[0, 0] = 0.0
    solved, gain = newton_step(matrix, observed, step)
    assert solved
    assert_allclose(step, np.linalg.solve(matrix, observed - matrix[0]))
    assert gain == pytest.approx((observed - matrix[0]) @ step)
    assert not newton_step(np.ones((7, 7)), observed, step)[0]


@pytest.mark.parametrize("rows", [1, 256, 700])
def test_moments_of_dense_columns_and_of_classes(rows):
    rng = np.random.default_rng(rows)
    classes = np.sort(rng.integers(8, size=rows)) == np.arange(8)[:, None]
    x = np.vstack([rng.normal(size=(2, rows)), classes, rng.normal(size=(1, rows))])
    middle, varies = np.append([0.3, -2], np.zeros(9)), np.arange(11) != 1
    z, tau, beta = rng.poisson(1, rows).astype(float), rng.exponential(size=rows), rng.normal(0, 0.3, (5, 11))
    observed, expected, squares = np.zeros(12), np.zeros((5, 12)), np.zeros((11, 11, 4))
    curved, source = np.array([0, 3, 4]), np.array([2, -1, 0, 2])
    add_moments(x, middle, varies, z, tau, beta, curved, source, observed, expected, squares)

    used = (x - middle[:, None]) * varies[:, None]
    rates, with_ones = tau * np.exp(beta @ used), np.vstack([np.ones(rows), used])
    assert_allclose(observed, with_ones @ z, atol=1e-11)
    assert_allclose(expected, rates @ with_ones.T, atol=1e-10)
    for found, weights in zip(np.moveaxis(squares, -1, 0), (rates[4], 0.0, rates[0], rates[4]), strict=True):
        assert_allclose(found, np.tril((used * weights) @ used.T), atol=1e-10)

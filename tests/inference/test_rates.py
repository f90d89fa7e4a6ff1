import numpy as np

from ctds_dask.inference.kernels.rates import expect_moves


def test_expected_moves_match_numpy():
    rng = np.random.default_rng(0)
    eta, tau = rng.uniform(-1, 1, (3, 1001)) * [[1], [20], [600]], rng.exponential(size=1001)
    found = eta.copy()
    expect_moves(found, tau)
    assert (np.abs(found / (tau * np.exp(eta)) - 1) < 1e-15 * (2 + np.abs(eta))).all()


def test_extremes_are_held_in_range_and_nan_is_kept():
    eta = np.tile([-np.inf, -1e4, 0, 1e4, np.inf, np.nan], (1, 11))
    found = eta.copy()
    expect_moves(found, np.ones(66))
    np.testing.assert_allclose(found, np.exp(np.clip(eta, -600, 600)), rtol=1e-12)

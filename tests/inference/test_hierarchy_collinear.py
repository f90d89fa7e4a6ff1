import numpy as np
from numpy.testing import assert_allclose

from ctds_dask.inference.bayes.hierarchy import StageOne, _Herd


def test_two_equal_drivers_far_from_zero_keep_what_the_draws_say_of_their_sum():
    rng, prior_sd, mean_driver = np.random.default_rng(0), 1e3, 1e4
    level, total = rng.normal([[[-1.0]], [[0.5]]], 0.03, (2, 3, 2000))
    apart = rng.normal(0, prior_sd / 2**0.5, total.shape)
    draws = np.stack([level - mean_driver * total, total / 2 + apart, total / 2 - apart], axis=2)
    herd = _Herd([StageOne(own, np.ones(3), np.ones(3, bool)) for own in draws], prior_sd)
    information, pull = herd.likelihoods()
    expected = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]]) / 0.03**2
    assert_allclose(information, np.tile(expected, (3, 1, 1)), atol=0.1 / 0.03**2)
    assert_allclose(pull * 0.03**2, np.tile([-1, 0.5, 0.5], (3, 1)), atol=0.12)
    assert np.linalg.eigvalsh(information).min() > -1e-9

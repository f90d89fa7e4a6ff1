import numpy as np
import pytest
from scipy import stats

from ctds_dask.inference.rubin import combine, complete_df, p_value

Q = np.array([0.31, 0.42, 0.18, 0.36, 0.27])
U = np.array([0.04, 0.045, 0.038, 0.05, 0.041])


def test_matches_mice_beside_a_term_that_one_imputation_lacks():
    # mice::pool.scalar(Q, U, n = 60, k = 3)
    estimates, covariances = np.column_stack([Q, Q]), U[:, None, None] * np.eye(2)
    estimates[2, 1] = covariances[2, 1] = covariances[2, :, 1] = np.nan
    c = combine(estimates, covariances, 57)
    found = [c.estimate[0], c.within[0, 0], c.between[0, 0], c.se[0] ** 2, c.df[0], c.fmi[0]]
    assert found == pytest.approx([0.308, 0.0428, 0.00827, 0.052724, 32.036722295048, 0.234563972976], 1e-10)
    assert c.mc_error[0] == pytest.approx(stats.sem(Q))
    assert np.isnan([c.estimate[1], c.se[1], c.df[1], c.fmi[1], c.mc_error[1]]).all()


def test_one_imputation_keeps_its_own_variance():
    c = combine(Q[:1, None], U[:1, None, None], 57)
    assert (c.se[0], c.df[0]) == pytest.approx((0.2, 57 * 58 / 60))


def test_complete_df_counts_only_estimated_terms():
    estimates = np.array([[1, 2, np.nan], [1, 2, 3]])
    assert complete_df(np.array([10, 20]), estimates) == 12.5
    assert complete_df(np.array([1, 1]), estimates) == 1


def test_p_value_is_two_sided():
    assert p_value(-Q, U, np.full(5, 7.0)) == pytest.approx(2 * stats.t.sf(Q / U, 7))

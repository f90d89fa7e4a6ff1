import numpy as np
import pytest
from scipy import stats

from ctds_dask.inference.contrasts import estimable, joint_test
from ctds_dask.inference.glm import fit_glm

SOLUTIONS = np.array([[0.3, 0.1], [0.42, -0.05], [0.25, 0.2], [0.38, 0.02], [0.2, 0.12]])
WITHIN = np.array([[0.02, 0.004], [0.004, 0.01]])


def d1(count):
    return joint_test(SOLUTIONS[:count], np.tile(WITHIN, (count, 1, 1)), np.zeros((count, 2, 2)), [0, 1])


# R: mitml:::.D1(t(SOLUTIONS)[, 1:k], array(WITHIN, c(2, 2, k)), df.com = NULL)
@pytest.mark.parametrize(
    ("count", "f", "df"), [(5, 1.16943713835, 15.60579449915), (3, 0.960665491406, 7.438104658795)]
)
def test_the_joint_test_matches_mitml(count, f, df):
    found = d1(count)
    assert (found.statistic, found.df1, found.df2) == pytest.approx((f, 2, df), rel=1e-9)
    assert found.p_value == pytest.approx(stats.f.sf(f, 2, df))


def test_with_a_known_path_it_is_the_wald_test():
    assert d1(1).p_value == pytest.approx(
        stats.chi2.sf(SOLUTIONS[0] @ np.linalg.solve(WITHIN, SOLUTIONS[0]), 2)
    )


def test_a_sum_of_collinear_terms_is_estimable_though_neither_is():
    rng = np.random.default_rng(0)
    x = rng.normal(3, 1, 2000)
    z, tau = rng.poisson(np.exp(0.3 * x - 2)), np.ones(2000)
    fit, reduced = fit_glm(np.array([x, 2 * x + 5]), z, tau), fit_glm(x[None], z, tau)
    weights = np.array([[1, 0, 5], [0, 1, 2], [0, 1, 0], [1, 0, 0]], dtype=float)
    assert estimable(weights, fit.blind).tolist() == [True, True, False, False]
    assert weights[:2] @ fit.solution == pytest.approx(reduced.estimate)
    assert weights[:2] @ fit.dispersion @ weights[:2].T == pytest.approx(reduced.covariance)

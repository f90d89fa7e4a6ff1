"""Robust variances, against shifts made one by one and series whose variance is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize
from scipy.signal import lfilter

from ctds_dask.inference.lasso.screen import admit
from ctds_dask.inference.restraint import fit_restrained
from ctds_dask.inference.robust import shifts
from ctds_dask.inference.robust.matrices import excess_over, matching
from ctds_dask.inference.robust.sandwich import series_covariance
from ctds_dask.inference.robust.sharing import by_day, by_place, shared_variance
from ctds_dask.inference.robust.shifts import Sheet, shift_covariance

SIDE = 48


def make_sheet(rng, fields, row, col):
    residuals, weight = rng.normal(size=(1, len(row), 4)), rng.random((len(row), 4))
    return Sheet(
        row=row,
        col=col,
        weight=weight,
        residuals=residuals - residuals.mean(),
        slopes=np.zeros((len(fields), *residuals.shape)),
        map_of=np.zeros(len(fields), int),
        feature_of=np.arange(len(fields)),
        own=fields[None, :, row % SIDE, col % SIDE],
        field=lambda row, col: fields[:, row % SIDE, col % SIDE],
    )


def test_the_fourier_transform_gives_the_mean_over_every_shift():
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(2, SIDE, SIDE, 4)), (0, 2, 2, 0), mode="wrap")
    row, col = np.divmod(rng.choice(400, 150, replace=False), 20)
    sheet, dispersion = make_sheet(rng, fields, row, col), np.array([[2.0, 0.5], [0.5, 1.0]])

    def gram(values):
        centred = (
            values - np.average(values, (1, 2), np.broadcast_to(sheet.weight, values.shape))[:, None, None]
        )
        return np.einsum("fnc,gnc,nc->fg", centred, centred, sheet.weight)

    moved = [sheet.field(row + down, col + across) for down, across in np.ndindex(SIDE, SIDE)]
    scale = matching(np.mean([gram(values) for values in moved], axis=0), gram(sheet.own[0]))
    errors = np.array([dispersion @ scale @ (values * sheet.residuals).sum(axis=(1, 2)) for values in moved])
    covariance, widening = shift_covariance(sheet, np.ones(2), dispersion)
    assert_allclose(covariance, errors.T @ errors / len(errors), rtol=1e-9)
    assert_allclose(widening, 1, atol=1e-5)


def test_tiles_give_about_what_one_torus_does(monkeypatch):
    rng = np.random.default_rng(1)
    row, col = np.divmod(np.arange(90 * 90), 90)
    sheet = make_sheet(rng, rng.normal(size=(1, SIDE, SIDE, 4)), row, col)
    expected = (sheet.residuals**2).sum()
    for cells in (256**2, 30**2):
        monkeypatch.setattr(shifts, "_MOST_TILE_CELLS", cells)
        assert shift_covariance(sheet, np.ones(1), np.eye(1))[0][0, 0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_the_excess_is_the_least_that_covers_both_in_any_units(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-4, 5, 4)
    model, other = (np.cov(rng.normal(size=(4, 9))) for _ in range(2))
    excess = excess_over(model, other)
    assert np.linalg.eigvalsh([excess, model + excess - other]).min() > -1e-10
    assert_allclose(
        excess_over(model * np.outer(units, units), other * np.outer(units, units)) / np.outer(units, units),
        excess,
        atol=1e-9,
    )
    assert_allclose(excess_over(model, model / 2), 0, atol=1e-12)
    assert_allclose(excess_over(model, 3 * model), 2 * model)


def test_the_variance_of_an_autocorrelated_sum():
    """For x[t] = 0.8 x[t − 1] + e[t], it is n / (1 − 0.8)²: nine times what independence would give."""
    series = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4000, 200)), axis=0)
    covariance, widening = series_covariance(series)
    assert np.diag(covariance).mean() == pytest.approx(4000 / 0.2**2, rel=0.05)
    assert widening == pytest.approx(2.0211 / 1.96, rel=1e-3)  # Student's t with 40 degrees of freedom.


def test_copies_of_one_animal_are_worth_one_and_strangers_are_independent():
    rng = np.random.default_rng(0)
    cells, pulls, errors = rng.integers(40, size=(2, 300)), rng.normal(size=(300, 1)), np.full((5, 1), 0.2)
    days = [by_day(np.arange(300.0) + 1000 * k, pulls) for k in range(5)]
    together, apart = ([by_place(*cells + step * k, pulls) for k in range(5)] for step in (0, 100))
    assert (errors**2).sum() + shared_variance(together, days, errors) == pytest.approx(1.0)
    assert shared_variance(apart, days, errors) == pytest.approx(0.0)
    assert shared_variance(apart, [days[0]] * 5, errors) == pytest.approx(0.8)


def test_the_screen_keeps_what_is_clear_and_one_of_two_twins():
    covariance = np.eye(7)
    covariance[2, 3] = covariance[3, 2] = -0.99
    estimate, groups = np.array([2.1, 1.9, 1.0, 0.9, np.nan, np.nan, 0.0]), np.array([0, 1, 2, 3, 4, 5, 0])
    collinear = np.arange(7) == 5
    assert admit(estimate, covariance, covariance, np.arange(7), collinear).tolist() == [1, 0, 1, 0, 0, 1, 0]
    assert not admit(estimate, covariance, covariance, groups, collinear)[
        [0, 6]
    ].any()  # 2.1² is little on 2 df.


def test_a_separated_term_gets_the_maximum_under_its_prior():
    rng = np.random.default_rng(0)
    x = np.array([rng.random(400) < 0.2, rng.normal(size=400)], np.float32)
    z, tau = (rng.random(400) < 0.3) & (x[0] == 0), rng.random(400)

    def loss(beta):
        eta = beta[0] + beta[1:] @ x
        return tau @ np.exp(eta) - z @ eta + (beta[1] / 2.5) ** 2 / 2

    found = fit_restrained(x, z.astype(np.int8), tau, np.array([False, True, False]))
    assert_allclose(found.solution, minimize(loss, np.zeros(3)).x, atol=1e-4)

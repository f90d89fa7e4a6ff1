"""Draws of the behavioural states with β, against the fit's own coordinates and the t interval of a mean."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t

from benchmarks import patches
from ctds_dask.design.states import Behaviour
from ctds_dask.inference.exact.search import FARTHEST
from ctds_dask.inference.exact.state_draws import BetaDraws, draw_states
from ctds_dask.inference.exact.state_errors import state_errors
from ctds_dask.inference.exact.state_pooling import pool_state_errors

pytestmark = pytest.mark.slow

COUNT = 4000


@pytest.fixture(scope="module")
def fit():
    [walk] = patches.resting_walks(1, np.random.default_rng(0), 1.0)
    return patches.exact(replace(patches.landscape(), track=walk.track, animal="a"), states=2)


def draw(errors, behaviour, df=np.inf):
    """All the coefficients (draws, kinds of rate, columns), and which draws were cut."""
    rng, size = np.random.default_rng(1), len(errors.beta)
    normal = rng.multivariate_normal(np.zeros(size), errors.covariance[:size, :size], COUNT)
    beta = BetaDraws(errors.beta, normal, df, rng.chisquare(df, COUNT) if np.isfinite(df) else None)
    beta = replace(beta, values=errors.beta + normal * beta.factors)
    states, cut = draw_states(behaviour, errors, beta, rng)
    return np.array([own.coefficients(b) for own, b in zip(states, beta.values, strict=True)]), cut


def draw_animal(fit, beta=None, widening=1.0):
    errors = state_errors(fit, fit.estimate if beta is None else beta, widening * fit.covariance)
    return draw(errors, fit.coordinates.behaviour(fit.theta))


def derived(coefficients):
    """(draws, 3) the log odds of rest and the log rate of travel in a mixed cell, and the log use of habitat."""
    _, moving, rousing, settling = coefficients.transpose(1, 2, 0)
    odds = settling - rousing
    use = np.logaddexp(0, odds[0] + odds[3]) - np.logaddexp(0, odds[0]) - moving[1]
    return np.column_stack([odds[0] + odds[3] / 2, moving[0] + moving[1] / 2, use])


def test_an_animals_draws_spread_as_those_of_the_fits_own_coordinates(fit):
    thetas = np.random.default_rng(2).multivariate_normal(fit.theta, fit.inverse, 1500)
    theirs = np.array([fit.coordinates.coefficients(theta).values.reshape(4, -1) for theta in thetas])
    ours, cut = draw_animal(fit)
    assert_allclose(derived(ours).std(axis=0), derived(theirs).std(axis=0), rtol=0.1)
    assert cut.mean() < 0.001


def test_the_states_follow_another_methods_errors_and_its_distance_from_the_fit_counts(fit):
    own = derived(draw_animal(fit)[0])
    assert (derived(draw_animal(fit, widening=4.0)[0]).std(axis=0) > own.std(axis=0)).all()
    aside = derived(draw_animal(fit, fit.estimate + 3 * fit.covariance[0] / fit.covariance[0, 0] ** 0.5)[0])
    assert (np.abs(aside.mean(axis=0) - own.mean(axis=0)) < 2 * aside.std(axis=0)).all()


def test_a_flat_direction_keeps_to_the_prior_and_leaves_the_rest_alone(fit):
    inverse, rest = fit.inverse.copy(), fit.coordinates.own
    inverse[rest, rest] = 700.0**2
    flat = replace(fit, inverse=inverse)
    assert [one.vague for one in state_errors(flat, fit.estimate, fit.covariance).parameters[:2]] == [
        True,
        False,
    ]
    drawn, _ = draw_animal(flat)
    assert drawn[:, 0, 0].std() == pytest.approx(2, rel=0.05)
    assert np.ptp(drawn[:, 0, 0]) <= 2 * FARTHEST + 1e-9
    assert_allclose(derived(drawn).std(axis=0), derived(draw_animal(fit)[0]).std(axis=0), rtol=0.1)


def test_a_term_with_no_estimate_leaves_the_states_finite(fit):
    beta, covariance = fit.estimate.copy(), fit.covariance.copy()
    beta[2] = covariance[2] = covariance[:, 2] = np.nan
    drawn, _ = draw(state_errors(fit, beta, covariance), fit.coordinates.behaviour(fit.theta))
    assert np.isfinite(derived(drawn)).all()


def pool_and_draw(fit, rousing, others=(), df=np.inf):
    """The drawn log rates of rousing, for animals that differ from the fit only by these amounts of it."""
    one = state_errors(fit, fit.estimate, fit.covariance)
    herd = [replace(one, values=one.values + more * np.eye(len(one.values))[2]) for more in rousing]
    pooled = pool_state_errors([*herd, *others], fit.estimate, fit.covariance / len(herd), np.zeros(3))
    drawn, cut = draw(pooled, Behaviour(np.zeros((4, 4))), df)
    return drawn[:, 2, 0] + drawn[:, 2, 3] * pooled.parameters[-1].typical, cut, pooled


@pytest.mark.parametrize("df", [4.0, np.inf])
def test_a_population_has_the_t_interval_of_its_animals(fit, df):
    rousing = np.array([-3.0, -1.0, 0.5, 1.0, 2.5])
    drawn, _, _ = pool_and_draw(fit, rousing, df=df)
    half_width = t.ppf(0.975, 4) * rousing.std(ddof=1) / np.sqrt(5)
    assert np.quantile(np.abs(drawn), 0.95) == pytest.approx(half_width, rel=0.1)


def test_animals_that_agree_keep_their_own_errors_and_those_without_states_do_not_count(fit):
    one = state_errors(fit, fit.estimate, fit.covariance)
    plain = replace(one, parameters=(), values=np.empty(0), covariance=fit.covariance)
    _, _, pooled = pool_and_draw(fit, np.zeros(4), [plain])
    assert pooled.animals == 4
    assert_allclose(np.diag(pooled.covariance)[5:], np.diag(one.covariance)[5:] / 4)
    assert pool_state_errors([one, plain, plain], fit.estimate, fit.covariance, np.zeros(3)) is None


def test_two_animals_give_no_absurd_rates(fit):
    drawn, cut, _ = pool_and_draw(fit, [-1.0, 1.0], df=1.0)
    assert np.abs(drawn).max() <= FARTHEST + 1e-9
    assert cut.mean() > 0.025

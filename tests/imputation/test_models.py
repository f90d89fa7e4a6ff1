"""The Brownian bridge against closed forms, and the parameters' posterior against quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal, norm

from ctds_dask.core.streams import stream
from ctds_dask.core.track import Track
from ctds_dask.imputation import models
from ctds_dask.imputation.ctcrw import ConditionedWalk, Walk
from ctds_dask.imputation.fit import WalkLikelihood
from ctds_dask.imputation.models import BrownianBridge, Ctcrw


def as_track(time, xy, sd):
    error = np.broadcast_to(sd, time.shape)[:, None, None] ** 2 * np.eye(2)
    return Track(time, xy, np.array([0, len(time)]), error, "a")


def brownian(count, sd, seed=0, variance=900.0):
    rng = np.random.default_rng(seed)
    interval = rng.uniform(0.5, 3, count)
    xy = (np.sqrt(variance * interval) * rng.normal(size=(2, count))).cumsum(axis=1)
    return as_track(interval.cumsum(), (xy + sd * rng.normal(size=(2, count))).T.copy(), sd)


def correlated(count, gamma, seed):
    rng = np.random.default_rng(seed)
    velocity = np.zeros((count * 20, 2))
    for i in range(1, len(velocity)):
        velocity[i] = velocity[i - 1] * np.exp(-gamma / 20) + 20 * rng.normal(size=2)
    xy = velocity.cumsum(axis=0)[::20] / 20 + 5 * rng.normal(size=(count, 2))
    return as_track(np.arange(float(count)), xy, 5.0)


def variance_of(track, **settings):
    walk = BrownianBridge(**settings).fit(track, 100).fit.walk
    return (walk.sigma / walk.gamma) ** 2


@given(st.integers(0, 1000), st.integers(5, 60), st.floats(1, 1e6))
def test_without_error_the_variance_is_the_mean_squared_increment(seed, count, variance):
    track = brownian(count, 0.0, seed, variance)
    expected = (np.diff(track.xy, axis=0) ** 2 / np.diff(track.time)[:, None]).mean()
    assert variance_of(track) == pytest.approx(expected, rel=1e-4)


def test_with_error_the_variance_maximises_the_dense_likelihood():
    track = brownian(40, np.linspace(5, 40, 40))
    difference = np.diff(np.eye(40), axis=0)
    noise = difference * track.error[:, 0, 0] @ difference.T

    def cost(variance):
        covariance = variance * np.diag(np.diff(track.time)) + noise
        return -multivariate_normal(cov=covariance).logpdf((difference @ track.xy).T).sum()

    best = minimize_scalar(cost, bounds=(10, 1e4))
    assert variance_of(track) == pytest.approx(best.x, rel=1e-4)
    assert BrownianBridge().fit(track, 100).fit.log_likelihood == pytest.approx(-best.fun)


def test_the_variance_and_the_error_are_recovered_together():
    track = brownian(5000, 25.0)
    walk = BrownianBridge(error_sd="estimate").fit(as_track(track.time, track.xy, 10.0), 100).fit.walk
    assert ((walk.sigma / walk.gamma) ** 2, 10 * walk.error_scale) == pytest.approx((900, 25), rel=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [3.0, 40.0])
def test_bridges_have_the_moments_of_conditioned_brownian_motion(sd):
    track, model, count = brownian(8, sd, seed=1), BrownianBridge(step="30min"), 6000
    variance, draw = variance_of(track), model.sampler(track, model.fit(track, 100))
    paths = [draw(k, stream(1, "a", k)) for k in range(count)]
    time, x = paths[0].time, np.array([path.xy[:, 0] for path in paths])
    prior = variance * np.minimum.outer(time, time) + 1e9
    at = np.searchsorted(time, track.time)
    gain = np.linalg.solve(prior[np.ix_(at, at)] + sd**2 * np.eye(8), prior[at]).T
    covariance = prior - gain @ prior[at]
    spread = np.sqrt(np.diag(covariance))
    assert np.abs((x.mean(axis=0) - gain @ track.xy[:, 0]) / spread).max() < 4 / np.sqrt(count)
    assert np.abs((np.cov(x.T) - covariance) / np.outer(spread, spread)).max() < 4 * np.sqrt(2 / count)
    if sd < 10:  # Horne et al. (2007) treat each pair of fixes alone, which holds for small errors.
        i = np.minimum(np.searchsorted(track.time, time, side="right") - 1, 6)
        span = np.diff(track.time)[i]
        a = (time - track.time[i]) / span
        horne = span * a * (1 - a) * variance + ((1 - a) ** 2 + a**2) * sd**2
        assert x.var(axis=0) == pytest.approx(horne, rel=0.09)


@pytest.mark.slow
@pytest.mark.parametrize(("gamma", "drift"), [(0.5, False), (4.0, False), (0.5, True)])
def test_parameter_draws_match_quadrature(gamma, drift):
    track = correlated(30, gamma, seed=2)
    movement = Ctcrw(parameters="posterior", drift=drift).fit(track, 100)
    plain = WalkLikelihood(track, False, False)
    centre = plain.theta(movement.fit.walk)[1]
    grid = np.array(
        [(g, s) for g in np.linspace(*plain.limits[0], 70) for s in centre + np.linspace(-1.5, 5.5, 100)]
    )
    log_density, moments = [], []
    for theta in grid:
        walk = plain.walk(theta)

        def at(east, north, walk=walk):
            return ConditionedWalk(track, Walk(walk.gamma, walk.sigma, (east, north))).log_likelihood()

        value, mean, spread = at(0, 0), 0.0, 0.0
        if drift:  # The log likelihood is a round paraboloid in the drift, so four values give its integral.
            curvature = (2 * value - at(50, 0) - at(-50, 0)) / 2500
            slope = (np.array([at(50, 0), at(0, 50)]) - value) / 50 + 25 * curvature
            value += slope @ slope / curvature / 2 - np.log(curvature)
            mean, spread = slope[0] / curvature, 1 / curvature
        log_density.append(value)
        moments.append([*theta, mean, *theta**2, mean**2 + spread])
    weights = np.exp(np.array(log_density) - max(log_density))
    mean, square = np.average(moments, axis=0, weights=weights).reshape(2, 3)
    sd = np.sqrt(square - mean**2)

    walks = [movement.posterior.draw(track, stream(1, "a", k)) for k in range(3000)]
    drawn = np.array([[*plain.theta(walk), walk.drift[0]] for walk in walks])
    assert (np.abs(drawn.mean(axis=0) - mean) <= 0.2 * sd).all()
    assert drawn.std(axis=0)[:2] == pytest.approx(sd[:2], rel=0.15)
    if (
        drift
    ):  # Its variance grows as 1/γ, so a few draws in a thousand decide the SD. Quantiles are well known.
        centres, squares = np.array(moments)[:, [2, 5]].T
        levels = [0.025, 0.25, 0.5, 0.75, 0.975]
        below = norm.cdf(np.quantile(drawn[:, 2], levels)[:, None], centres, np.sqrt(squares - centres**2))
        assert below @ weights / weights.sum() == pytest.approx(levels, abs=0.02)


@pytest.mark.slow
def test_a_path_depends_on_its_stream_alone_and_on_the_drawn_parameters():
    track = correlated(30, 0.5, seed=2)

    def path(**settings):
        model = Ctcrw(step="15min", **settings)
        return model.sampler(track, model.fit(track, 100))(1, stream(1, "a", 1)).xy

    assert np.array_equal(path(parameters="posterior", draws=2), path(parameters="posterior", draws=9))
    assert not np.allclose(path(parameters="posterior"), path())


def test_the_fallback_is_stated(monkeypatch):
    zigzag = as_track(np.arange(20.0), np.tile([[0.0, 0.0], [300.0, 200.0]], (10, 1)), 5.0)
    movement = Ctcrw(parameters="posterior").fit(zigzag, 100)
    assert movement.posterior is None
    assert "no peak" in movement.notes[-1]
    monkeypatch.setattr(models, "FEWEST_EFFECTIVE", 999)
    movement = Ctcrw(parameters="posterior").fit(correlated(30, 0.5, seed=2), 100)
    assert movement.posterior is None
    assert "degenerate" in movement.notes[-1]

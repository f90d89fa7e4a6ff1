"""The filter, smoother and draws against dense Gaussian conditioning and against crawl."""

import json
from dataclasses import replace
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from ctds_dask.core.track import Track
from ctds_dask.errors import InputError
from ctds_dask.imputation.ctcrw import ConditionedWalk, Walk
from ctds_dask.imputation.fit import fit_walk
from ctds_dask.imputation.kernels import transition
from ctds_dask.imputation.models import Ctcrw
from ctds_dask.imputation.steps import default_step, make_steps

EPOCH = 470_000.0
ORIGIN = np.array([4e5, 4e6])


def track_of(time, xy, sd):
    error = np.tile(sd**2 * np.eye(2), (len(time), 1, 1))
    return Track(np.array(time, float), np.array(xy, float), np.array([0, len(time)]), error, "a")


def awkward_track():
    """Two segments, correlated errors, and repeated times at a start, in the middle and at an end."""
    rng = np.random.default_rng(1)
    time = EPOCH + np.array([0, 0, 0.75, 2, 2, 3, 20, 21.5, 22, 22])
    root = rng.normal(0, 15, (10, 2, 2))
    xy = ORIGIN + rng.normal(0, 40, (10, 2)).cumsum(axis=0)
    return Track(time, xy, np.array([0, 6, 10]), root @ root.transpose(0, 2, 1) + 4 * np.eye(2), "a")


def displacement_covariance(s, t, walk):
    """Of the integral from 0 of a stationary Ornstein-Uhlenbeck velocity."""
    g, s, t = walk.gamma, s[:, None], t[None]
    memory = np.expm1(-g * s) + np.expm1(-g * t) - np.expm1(-g * abs(s - t))
    return walk.sigma**2 / (2 * g**3) * (2 * g * np.minimum(s, t) + memory)


def dense(track, walk, time):
    """Log likelihood, mean and covariance. Differences from a segment's first fix remove its flat prior."""
    total, means, covariances = 0.0, [], []
    for a, b in zip(track.bounds[:-1], track.bounds[1:], strict=True):
        fixes = track.time[a:b] - track.time[a]
        wanted = time[(time >= track.time[a]) & (time <= track.time[b - 1])] - track.time[a]
        every, n = np.append(fixes, wanted), 2 * (b - a)
        error = track.error[a:b] * walk.error_scale**2
        joint = np.kron(displacement_covariance(every, every, walk), np.eye(2))
        joint[:n, :n] += block_diag(*error)
        joint = (joint + np.kron(np.ones((len(every), len(every))), error[0]))[2:, 2:]
        seen = (track.xy[a:b] - track.xy[a] - np.outer(fixes, walk.drift))[1:].ravel()
        old, new = slice(n - 2), slice(n - 2, None)
        total += multivariate_normal(cov=joint[old, old]).logpdf(seen)
        gain = np.linalg.solve(joint[old, old], joint[old, new]).T
        means.append(track.xy[a] + np.outer(wanted, walk.drift) + (gain @ seen).reshape(-1, 2))
        covariances.append(joint[new, new] - gain @ joint[old, new])
    return total, np.vstack(means), block_diag(*covariances)


WALKS = [Walk(0.9, 120), Walk(0.01, 20, (5, 9)), Walk(3, 300, (25, -10), 1.7), Walk(1e4, 8e5, (3, 4))]


@pytest.mark.parametrize("walk", WALKS)
def test_likelihood_means_and_draws_match_dense_conditioning(walk):
    track, count = awkward_track(), 4000
    steps, conditioned = make_steps(track, 0.4), ConditionedWalk(track, walk)
    log_likelihood, mean, covariance = dense(track, walk, steps.time)
    assert conditioned.log_likelihood() == pytest.approx(log_likelihood, abs=1e-6)
    np.testing.assert_allclose(conditioned.mean_at(steps.time), mean, rtol=0, atol=1e-5)
    rng = np.random.default_rng(2)
    draws = np.array([conditioned.draw(steps, rng).xy.ravel() for _ in range(count)])
    variance = np.diag(covariance)
    assert abs((draws.mean(axis=0) - mean.ravel()) / np.sqrt(variance / count)).max() < 4.5
    se = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert abs((np.cov(draws.T) - covariance) / se).max() < 4.5


def test_best_drift_maximises_the_dense_likelihood():
    track, walk = awkward_track(), WALKS[2]
    drift, covariance = ConditionedWalk(track, walk).best_drift()
    peak = dense(track, replace(walk, drift=drift), track.time)[0]
    for shift in np.array([[5.0, 0], [0, -5], [3, 4]]):
        drop = peak - dense(track, replace(walk, drift=drift + shift), track.time)[0]
        assert drop == pytest.approx(shift @ np.linalg.solve(covariance, shift) / 2, rel=1e-6)


@pytest.mark.parametrize("dt", [1e-12, 1e-7, 1e-3, 0.0099, 0.0101, 1.0, 1e6])
def test_transition_matches_eighty_digit_arithmetic(dt):
    with localcontext(prec=80):
        t, g, power = Decimal(dt), Decimal(2), Decimal(9)
        e = (-g * t).exp()
        qxx = power / g**2 * (t - 2 * (1 - e) / g + (1 - e * e) / (2 * g))
        exact = (1 - e) / g, e, qxx, power * (1 - e) ** 2 / (2 * g * g), power * (1 - e * e) / (2 * g)
    np.testing.assert_allclose(transition(dt, 2.0, 3.0), [float(v) for v in exact], rtol=1e-10)


@pytest.mark.parametrize("gamma", [1e-5, 1.0, 1e4])
@pytest.mark.parametrize("interval", [1e-6, 1 / 3600, 3.0])
def test_draws_pass_through_exact_fixes(gamma, interval):
    xy = ORIGIN + np.random.default_rng(0).normal(0, 100 * interval, (30, 2)).cumsum(axis=0)
    track = track_of(EPOCH + interval * np.arange(30), xy, 0.0)
    walk, steps = ConditionedWalk(track, Walk(gamma, 100 * max(gamma, 1))), make_steps(track, interval / 50)
    path = walk.draw(steps, np.random.default_rng(0))
    assert np.isfinite(walk.log_likelihood())
    np.testing.assert_allclose(path.xy[steps.at], xy, rtol=0, atol=1e-6)
    assert abs(path.xy - np.column_stack(track.position_at(path.time))).max() < 2000 * interval**0.5


def simulated(walk, sd, count, seed):
    rng = np.random.default_rng(seed)
    time = rng.uniform(0.05, 1, count).cumsum()
    xy = np.linalg.cholesky(displacement_covariance(time, time, walk)) @ rng.normal(size=(count, 2))
    xy += np.outer(time, walk.drift) + rng.normal(0, sd * walk.error_scale, (count, 2))
    return track_of(EPOCH + time, xy, sd)


@pytest.mark.slow
def test_parameters_are_recovered():
    truth = Walk(0.8, 200, (30, -20), 2.5)
    fits = [fit_walk(simulated(truth, 10, 400, s), drift=True, estimate_error=True) for s in range(12)]
    found = np.array(
        [[*np.log([f.walk.gamma, f.walk.sigma, f.walk.error_scale]), *f.walk.drift] for f in fits]
    )
    spread = found.std(axis=0, ddof=1)
    assert (abs(found.mean(axis=0) - [*np.log([0.8, 200, 2.5]), 30, -20]) < 3 * spread / 12**0.5).all()
    assert (spread < [0.2, 0.1, 0.1, 30, 30]).all()
    stated = np.mean([[f.se_log_gamma, f.se_log_sigma] for f in fits], axis=0)
    np.testing.assert_allclose(stated, spread[:2], rtol=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("stated", [0.1, 10, 1000])
def test_the_estimated_error_does_not_depend_on_the_stated_one(stated):
    track = simulated(Walk(0.8, 200), 25, 400, 0)
    fit = fit_walk(track_of(track.time, track.xy, stated), estimate_error=True)
    assert fit.log_likelihood >= fit_walk(track).log_likelihood
    assert fit.walk.error_scale * stated == pytest.approx(25, rel=0.15)


@pytest.mark.slow
def test_a_long_memory_is_found_under_large_estimated_errors():
    track = simulated(Walk(0.02, 200), 1000, 200, 1)
    fit = fit_walk(track_of(track.time, track.xy, 10), estimate_error=True)
    assert fit.log_likelihood >= ConditionedWalk(track, Walk(0.02, 200)).log_likelihood()


def test_the_variance_of_brownian_motion_is_recovered():
    track = simulated(Walk(1e6, 1e8), 0.0, 600, 3)
    movement = Ctcrw(error_sd=0).fit(track, 100)
    assert movement.fit.walk.gamma > 50
    assert movement.fit.walk.sigma / movement.fit.walk.gamma == pytest.approx(100, rel=0.07)


def test_two_exact_fixes_at_one_time_are_refused():
    track = track_of(EPOCH + np.array([0, 1, 1, 2, 3]), [[0, 0], [9, 5], [12, 5], [20, 9], [40, 1]], 0.0)
    with pytest.raises(InputError, match=r"2023-08-14T09:00:00Z.*error_sd"):
        fit_walk(track)


def test_steps():
    track = track_of(EPOCH + np.arange(4.0), [[0, 0], [100, 0], [200, 0], [300, 0]], 1.0)
    assert default_step(track, 100) == pytest.approx(0.1)  # An eighth of a cell takes 7.5 min.
    np.testing.assert_allclose(np.diff(make_steps(track, 0.1).time), np.full(30, 0.1))
    with pytest.raises(InputError, match=r"imputation\.step"):
        make_steps(track, 1e-8)


def crawl(data, key):
    return json.loads((data / "reference" / "values.json").read_text())[key]


def distance_from_crawl(track, reference):
    smoothed = pd.DataFrame(reference["smoothed"])
    walk = ConditionedWalk(track, Walk(reference["gamma"], reference["sigma"]))
    return np.hypot(*(walk.mean_at(smoothed.hours.to_numpy()) - smoothed[["x", "y"]].to_numpy()).T).max()


@pytest.mark.slow
def test_lion_matches_crawl(data):
    fixes = pd.read_csv(data / "lions" / "fixes.csv", parse_dates=["timestamp"])
    fixes = fixes[(fixes.animal == "AM80") & fixes.timestamp.between("2011-03-27 02:00", "2011-04-17 02:00")]
    hours = (fixes.timestamp - fixes.timestamp.iloc[0]) / pd.Timedelta("1h")
    track, reference = track_of(hours, fixes[["x", "y"]], 2.5), crawl(data, "ctcrw_lion")
    fit = fit_walk(track)
    assert fit.walk.gamma == pytest.approx(reference["gamma"], rel=0.01)
    assert fit.walk.sigma == pytest.approx(reference["sigma"], rel=0.01)
    assert fit.se_log_gamma == pytest.approx(reference["se_log_gamma"], rel=0.01)
    assert distance_from_crawl(track, reference) < 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_argos_matches_crawl_and_runs_to_the_brownian_limit(data):
    fixes = pd.read_csv(data / "reference" / "argos_track.csv")
    angle = np.radians(fixes.orientation.to_numpy())
    major = fixes.semi_major.to_numpy() * np.array([np.sin(angle), np.cos(angle)])
    minor = fixes.semi_minor.to_numpy() * np.array([np.cos(angle), -np.sin(angle)])
    error = (np.einsum("an,bn->nab", major, major) + np.einsum("an,bn->nab", minor, minor)) / 2
    track = replace(track_of(fixes.hours, fixes[["x", "y"]], 0.0), error=error)
    assert distance_from_crawl(track, crawl(data, "ctcrw_argos")) < 1
    movement = Ctcrw().fit(track, 1000)
    assert movement.fit.brownian
    assert "Brownian" in movement.notes[0]
    assert np.isfinite(Ctcrw().sampler(track, movement)(0, np.random.default_rng(0)).xy).all()

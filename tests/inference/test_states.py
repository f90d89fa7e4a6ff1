"""Behavioural states in the exact likelihood, against a dense matrix exponential and a known truth."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from benchmarks import patches
from benchmarks.real import states as trials
from ctds_dask.design.drivers.rasters import Destination, Location
from ctds_dask.design.drivers.targets import Persistence, TowardAnimal
from ctds_dask.design.rows import build_design, driver_values
from ctds_dask.design.terms import list_terms
from ctds_dask.design.visits import Visits, discretise
from ctds_dask.inference.exact.budget import Budget, OutOfTimeError
from ctds_dask.inference.exact.evaluators import LocalEvaluator
from ctds_dask.inference.exact.fit import fit_exact
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.paths import draw_path
from ctds_dask.inference.glm import Trouble
from ctds_dask.study.exact import ExactSettings
from tests.inference.dense_chain import DAILY, GRID, Dense, laid_out, world

pytestmark = pytest.mark.slow

MODELS = {
    "plain": (ExactSettings(states=2), {"h": Location(raster="h")}),
    "persistence": (ExactSettings(states=2), {"d": Destination(raster="h"), "p": Persistence()}),
    "tied": (ExactSettings(states=3), {"h": Location(raster="h")}),
    "in time": (
        ExactSettings(states=3, rhythm=DAILY, per_state=["h"]),
        {"h": Location(raster="h"), "b": TowardAnimal(animal="b")},
    ),
}


class DenseStates(Dense):
    """The chain on all (behaviour, cell, last move) states, for coefficients (kinds of rate, columns)."""

    def generator(self, coefficients, time):
        count, size = (len(coefficients) + 2) // 3, len(self.row)
        at = Visits(np.full(size, time), np.zeros(size), self.row, self.col, np.full(size, -1), self.last)
        here = np.vstack([np.ones(size), np.nan_to_num(driver_values(at, self.drivers, self.seen)[:, :, 0])])
        q = np.zeros((count, size, count, size), coefficients.dtype)
        for b in range(count):
            q[b, :, b] = super().generator(coefficients[b], time)
        for b in range(count - 1):
            for source, target, kind in ((b, b + 1, count + b), (b + 1, b, 2 * count - 1 + b)):
                rate = np.diag(np.exp(coefficients[kind] @ here))
                q[source, :, target] += rate
                q[source, :, source] -= rate
        return q.reshape(count * size, -1)

    def value(self, coefficients, tilt=None, at_fix=None):
        """With `tilt` of the generator added to it, and the states at one fix weighted by `at_fix`."""
        count, total = (len(coefficients) + 2) // 3, 0.0
        weights = {at_fix[0]: np.repeat(at_fix[1], len(self.row))} if at_fix else {}
        for first, stop in pairwise(self.seen.track.bounds):
            alpha = np.tile(self.emission(first), count)
            alpha = alpha / alpha.sum() * weights.get(first, 1.0)
            for k in range(first, stop - 1):
                for _, start, tau in (p for p in zip(*self.pieces, strict=True) if p[0] == k):
                    q = self.generator(coefficients, start + tau / 2)
                    alpha = alpha @ expm((q + (tilt(q) if tilt else 0)) * tau)
                alpha = alpha * np.tile(self.emission(k + 1), count) * weights.get(k + 1, 1.0)
            total += np.log(alpha.sum())
        return total


def setup(name, walled=True):
    settings, drivers = MODELS[name]
    seen, model = world(60.0, walled), settings.model(drivers)
    laid = laid_out(seen, model.all_drivers, states=model.most)
    objective = Objective(model, seen, LocalEvaluator(model.all_drivers, [seen]), Budget())
    objective.use_states(model.most)
    coordinates = objective.coordinates
    theta = coordinates.prior()[0] + np.random.default_rng(1).normal(0, 0.3, coordinates.size)
    theta[coordinates.own] = -1.0  # So that rest moves enough to matter.
    shape = (-1, 1 + len(list_terms(model.all_drivers, seen)))
    return laid, DenseStates(seen, model.all_drivers, laid[0].part), coordinates, theta, shape


@pytest.mark.parametrize("name", MODELS)
def test_value_gradient_and_states_match_the_matrix_exponential(name):
    (likelihood, windows), dense, coordinates, theta, shape = setup(name)
    coefficients, jacobian = coordinates.coefficients(theta).values, coordinates.jacobian(theta)
    found, tolerance = (
        likelihood.evaluate(windows, coordinates.coefficients(theta)),
        1e-6 if name == "in time" else 1e-8,
    )
    value = dense.value(coefficients.reshape(shape))
    assert found.value == pytest.approx(value, abs=tolerance)
    directions = np.random.default_rng(2).normal(size=(3, coordinates.size))
    for direction in directions:
        slope = dense.value((coefficients + 1e-20j * jacobian @ direction).reshape(shape)).imag / 1e-20
        assert found.gradient @ jacobian @ direction == pytest.approx(slope, abs=10 * tolerance)
        ahead, behind = (coordinates.coefficients(theta + h * direction).values for h in (1e-5, -1e-5))
        assert_allclose(jacobian @ direction, (ahead - behind) / 2e-5, atol=1e-6)
    for fix in (0, 2, 4, 6):
        resting = dense.value(coefficients.reshape(shape), at_fix=(fix, np.arange(coordinates.count) == 0))
        assert found.behaving[fix, 0] == pytest.approx(np.exp(resting - value), abs=1e-6)


def test_drivers_leave_rest_alone_and_the_intercept_is_the_mean_rate():
    _, _, coordinates, theta, shape = setup("in time")
    assert not coordinates.coefficients(theta).values.reshape(shape)[0, 1:].any()
    rousing, settling = np.exp(coordinates.levels(theta)[3:]).reshape(2, 2)
    generator = np.diag(rousing, 1) + np.diag(settling, -1)
    shares = expm(1e3 * (generator - np.diag(generator.sum(axis=1))))[0]
    assert shares @ coordinates.speeds(theta) == pytest.approx(1.0)


@pytest.mark.parametrize("name", ["plain", "persistence"])
def test_paths_and_tallies_have_the_expected_hours_and_switches(name):
    (likelihood, windows), dense, coordinates, theta, shape = setup(name)
    coefficients, speeds, rng = (
        coordinates.coefficients(theta),
        coordinates.speeds(theta),
        np.random.default_rng(3),
    )
    paths = [draw_path([(likelihood, windows)], coefficients, speeds, rng) for _ in range(600)]
    designs = [build_design(discretise(path, GRID), {}, dense.seen, path) for path in paths]
    (hours, moves, switches), resting = (
        likelihood.evaluate(windows, coefficients).totals,
        np.arange(2).repeat(len(dense.row)) == 0,
    )

    def check(counts, tallied, tilt):
        expected = dense.value(coefficients.values.reshape(shape), lambda q: 1e-20j * tilt(q)).imag / 1e-20
        assert tallied == pytest.approx(expected, rel=1e-6)
        assert abs(np.mean(counts) - expected) < 4 * np.std(counts) / len(counts) ** 0.5

    rested = [np.diff(path.time) @ (path.joined & (path.state[:-1] == 0)) for path in paths]
    check(rested, hours[0], lambda _: np.diag(resting))
    switching = resting[:, None] != resting
    check([len(path.switches) for path in paths], switches.sum(), lambda q: q * switching)
    moving = np.outer(~resting, ~resting)
    check([design.moving().z.sum() for design in designs], moves[1], lambda q: q.clip(0) * moving)
    assert_allclose([design.hours for design in designs], dense.seen.track.tracked_hours)


def test_one_state_is_chosen_for_one_and_robust_intervals_are_little_wider():
    found = trials.one_state(4.0, seed=100, count=40).mean()
    assert found["right number"] == 1
    assert 1 < found[[f"{term}, wider" for term in trials.TERMS]].mean() < 1.25


def test_two_states_and_their_effects_are_recovered():
    found = trials.two_states(1.0, seed=100, count=12).astype(float)
    assert found["right number"].all()
    assert found["fixes in the right state"].mean() > 0.85
    truth = dict(zip(trials.TERMS, patches.TRUTH, strict=True))
    truth |= {"share of rest, error": 0.0, "hours of a rest (6)": 6.0, "habitat on settling (0.5)": 0.5}
    errors = found[list(truth)] - pd.Series(truth)
    assert (errors.mean().abs() < 3.5 * errors.sem()).all(), errors.mean()
    assert abs(errors["habitat"].median()) < 0.2


def test_a_fit_that_runs_out_of_time_for_states_does_without(monkeypatch):
    [walk] = patches.resting_walks(1, np.random.default_rng(0), 4.0)
    seen, evaluate = replace(patches.landscape(), track=walk.track), Objective.point_at

    def hurried(self, *arguments, **options):
        if self.coordinates.count > 1:
            raise OutOfTimeError("stopped")
        return evaluate(self, *arguments, **options)

    def fit(states):
        model = ExactSettings(states=states).model({})
        return fit_exact(model, seen, LocalEvaluator({}, [seen]), profiled=[False])

    monkeypatch.setattr(Objective, "point_at", hurried)
    assert (fit("auto").coordinates.count, fit("auto").most_states) == (1, 1)
    with pytest.raises(OutOfTimeError):
        fit(2)


def test_a_strong_effect_on_a_plateau_keeps_its_one_limit_and_counts_in_a_population():
    rng = np.random.default_rng([0, 4, 1])
    tracks = [patches.thin(walk, 4, 10, rng) for walk in patches.walks(10, rng)]
    fits = [patches.exact(seen, states="auto", robust=True) for seen in tracks]
    fit = max(fits, key=lambda fit: fit.dispersion[1, 1])
    _, lower, upper = fit.robust_interval()
    assert (fit.trouble[1], upper[1]) == (Trouble.UNBOUNDED, np.inf)
    assert -1 < lower[1] <= fit.lower[1] < 1
    assert 0 < fit.restrained.solution[1] < fit.solution[1]

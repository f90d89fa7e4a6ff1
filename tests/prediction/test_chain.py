from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.sparse import eye_array
from scipy.special import logsumexp

from ctds_dask.core.grid import Grid
from ctds_dask.design.barriers import Barrier, Barriers
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.rasters import Destination, Gradient, Location
from ctds_dask.design.drivers.targets import Persistence
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.prediction.box import Box
from ctds_dask.prediction.chain import build_chain
from ctds_dask.prediction.simulate import simulate_visits
from ctds_dask.prediction.solver.system import System
from ctds_dask.prediction.stationary import predict_use


@dataclass
class Surface:
    values: np.ndarray
    classes: dict
    minimum, maximum, commonest = 0, 1, 0

    def at(self, row, col, time=None):
        padded = np.pad(self.values.astype(float), 1, constant_values=np.nan)
        return padded[np.clip(row + 1, 0, len(padded) - 1), np.clip(col + 1, 0, padded.shape[1] - 1)]


def world(values, wall=None, classes=None):
    grid = Grid("", 0.0, 0.0, 10.0, *values.shape)
    barriers = None if wall is None else Barriers(grid, [(Barrier(raster="wall"), Surface(wall, {}))])
    return Surroundings(grid, {"h": Surface(values, classes or {})}, barriers=barriers)


def predict(drivers, beta, seen, fixes=(0,)):
    chain = build_chain(drivers, np.array(beta), seen, Box(0, 0, seen.grid.rows, seen.grid.cols), 0.0)
    return chain, predict_use(chain, np.array(fixes), 10.0)


CLIMB = {"stay": Location(raster="h"), "climb": Destination(raster="h", difference=True)}


def two_hills(height):
    """Whole numbers, which the design's float32 holds exactly."""
    row, col = np.mgrid[:45, :70]
    return np.round(np.maximum(*(height * (1 - np.hypot(row - 20, col - c) / 16) for c in (15, 52))))


@pytest.mark.parametrize("height", [2, 100])
def test_utilisation_matches_detailed_balance_even_between_deep_attractors(height):
    h = two_hills(height)
    _, use = predict(CLIMB, [0.3, 0.25, 0.75], world(h))
    exact = (2 * 0.75 - 0.25) * h
    np.testing.assert_allclose(use.layers[0], np.exp(exact - logsumexp(exact)), rtol=1e-10)


def test_a_slope_beyond_the_range_of_floats():
    h = np.tile(np.arange(400.0), (3, 1))
    for sign in (1, -1):
        _, use = predict({"climb": CLIMB["climb"]}, [0, 2.0 * sign], world(h))
        exact = np.exp(4 * sign * h - logsumexp(4 * sign * h))
        np.testing.assert_allclose(use.layers[0], exact, rtol=1e-9, atol=1e-240)
        assert use.layers[0].min() == 0


@pytest.mark.parametrize("height", [400, 900])
def test_attractors_too_deep_to_compare_are_refused(height):
    with pytest.raises(InputError, match="separate places"):
        predict(CLIMB, [0, 0, 1], world(two_hills(height)))


@pytest.mark.slow
def test_any_hills_are_mapped_rightly_or_refused():
    rng, (row, col), mapped = np.random.default_rng(0), np.mgrid[:45, :70], 0
    for height in rng.uniform(50, 900, 100):
        peaks = rng.integers((45, 70), size=(rng.integers(1, 5), 2))
        h = np.round(np.max([height * (1 - np.hypot(row - r, col - c) / 16) for r, c in peaks], axis=0))
        with suppress(InputError):
            use = predict(CLIMB, [0, 0, 1], world(h))[1].layers[0]
            np.testing.assert_allclose(use, np.exp(2 * h - logsumexp(2 * h)), atol=1e-9)
            mapped += 1
    assert mapped > 30


def test_a_wrong_solution_is_caught(monkeypatch):
    monkeypatch.setattr(System, "log_visits", lambda self, _: np.zeros(len(self.total)))
    with pytest.raises(CtdsError, match="does not balance"):
        predict(CLIMB, [0, 0, 1], world(two_hills(2)))


def test_residence_and_drift_by_hand():
    _, use = predict({"up": Gradient(raster="h")}, [-1, 0.5], world(-np.mgrid[:5, :5][0]))
    expected = [np.e / (2 + 2 * np.cosh(0.5)), 0, 10 * 2 * np.sinh(0.5) / np.e]
    np.testing.assert_allclose(use.layers[1:, 2, 2], expected, atol=1e-12)


@pytest.mark.slow
def test_persistence_solves_the_rate_matrix_among_scattered_walls():
    rng = np.random.default_rng(1)
    wall = rng.random((23, 37)) < 0.15
    seen = world(rng.normal(size=wall.shape), wall)
    chain, use = predict(
        {"up": Gradient(raster="h"), "on": Persistence()}, [0, 0.6, 0.8], seen, [400, 401, 402]
    )
    start = np.isin(chain.cell, [400, 401, 402]) * 1.0
    step = eye_array(len(start)) + chain.generator().T / (1.1 * chain.rates.sum(axis=1).max())
    for _ in range(60_000):
        start = step @ start
    exact = np.bincount(chain.cell, start / start.sum(), wall.size)
    np.testing.assert_allclose(np.nan_to_num(use.layers[0].ravel()), exact, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("persistent", [False, True])
def test_maps_match_long_walks_round_a_barrier(persistent):
    wall = np.zeros((6, 7), bool)
    wall[1:5, 3] = True
    seen = world(np.random.default_rng(0).normal(size=wall.shape), wall)
    drivers = {
        "stay": Location(raster="h"),
        "up": Gradient(raster="h"),
        **({"on": Persistence()} if persistent else {}),
    }
    beta = np.array([0, 0.4, 0.5, 1.0][: len(drivers) + 1])
    _, use = predict(drivers, beta, seen)
    walks = simulate_visits(drivers, beta, seen, np.zeros((2, 500), int), (0, 250), np.random.default_rng(2))
    time, tau, row, col = (
        np.concatenate([getattr(w, n) for w in walks]) for n in ("time", "tau", "row", "col")
    )
    cell, tau = (row * 7 + col)[time > 40], tau[time > 40]
    hours, visits = (np.bincount(cell, w, wall.size).reshape(wall.shape)[~wall] for w in (tau, None))
    assert np.isnan(use.layers[:, wall]).all()
    assert np.abs(hours / hours.sum() - use.layers[0][~wall]).sum() < 0.03
    np.testing.assert_allclose(hours / visits, use.layers[1][~wall], rtol=0.1)


def test_disconnected_patches_get_their_share_of_the_fixes():
    wall = np.zeros((2, 8), bool)
    wall[:, [2, 5]] = True
    _, use = predict({}, [0.0], world(np.zeros(wall.shape), wall), [0, 0, 1, 3, 2, -1])
    np.testing.assert_allclose(use.layers[0, 0], np.array([3, 3, np.nan, 1, 1, np.nan, 0, 0]) / 16)
    assert (use.patches, use.fixes) == ((3, 2), 4)


@pytest.mark.parametrize("kind", [Location, Destination])
def test_a_class_with_no_estimate_is_left_out_and_any_other_term_refused(kind):
    h = np.zeros((4, 4))
    h[2, 2] = 1
    chain, use = predict({"c": kind(raster="h")}, [0, np.nan], world(h, classes={0: "wood", 1: "lake"}))
    assert list(chain.unestimated) == ["c[lake]"]
    np.testing.assert_allclose(use.layers[0], np.where(h, np.nan, 1 / 15))
    with pytest.raises(InputError, match="no estimate of c,"):
        predict({"c": kind(raster="h")}, [0, np.nan], world(h))

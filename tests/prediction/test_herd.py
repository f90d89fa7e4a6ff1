from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from ctds_dask.core.clock import Clock
from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Path, Track
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.places import Memory, TowardClusters
from ctds_dask.design.drivers.rasters import Location
from ctds_dask.design.drivers.targets import Persistence, TowardNearestAnimal
from ctds_dask.design.rows import build_design
from ctds_dask.design.terms import list_curves, list_terms
from ctds_dask.design.visits import discretise
from ctds_dask.inference.glm import fit_glm
from ctds_dask.prediction.coefficients import expand_stated
from ctds_dask.prediction.herd import Double, make_schedule, simulate_herd
from tests.design.arrays import ArrayRaster

GRID = Grid("", 0, 0, 10, 600, 600)
COVER = {"c": ArrayRaster(np.random.default_rng(0).normal(size=(600, 600)))}
DAILY = {"period": "24h", "knots": "6h"}


def double(beta, hours, animal="a", place=3005.0, **schedule):
    time = 480_000 + np.linspace(0, hours, 11)
    error = np.tile([[9.0, 3.0], [3.0, 4.0]], (11, 1, 1))
    track = Track(time, np.tile([place, -place], (11, 1)), np.array([0, 11]), error, animal)
    seen = Surroundings(GRID, COVER, {}, {animal: track}, animal, Clock("America/Denver"), track)
    return Double(np.array(beta), seen, make_schedule(seen, **schedule))


def full_path(visits):
    """From centre to centre, crossing in an instant."""
    time = np.column_stack([visits.time + 1e-9, visits.time + visits.tau - 1e-9]).ravel()
    time[0] = visits.time[0]
    xy = np.column_stack(GRID.centre_of(visits.row, visits.col)).repeat(2, axis=0)
    return Path(np.maximum.accumulate(time), xy, np.array([0, len(time)]))


def refit(drivers, herd, replicates):
    """The GLM of the full paths, through the discretising and the design that a run uses."""
    found, designs = simulate_herd(drivers, herd, 1, range(replicates)), []
    for i in range(replicates):
        paths = {name: full_path(found[name][i].visits) for name in herd}
        for name, one in herd.items():
            seen = replace(one.surroundings, paths=paths)
            designs.append(build_design(discretise(paths[name], GRID), drivers, seen))
    return fit_glm(*(np.concatenate([getattr(d, n) for d in designs], axis=-1) for n in ("x", "z", "tau")))


def agrees(fit, beta):
    miss = fit.estimate - beta
    return chi2.sf(miss @ np.linalg.solve(fit.covariance, miss), len(beta)) > 0.001


@pytest.mark.slow
def test_a_stated_curve_is_recovered_from_full_paths_of_slow_walkers():
    # Stays of hours, so that a rate held from a visit's start would be far out.
    drivers = {"c": Location(raster="c", varying=DAILY), "p": Persistence()}
    seen = double([0], 240).surroundings
    terms, wave = list_terms(drivers, seen), [0.9, 0.3, -0.5, 0.1]
    known = expand_stated({"intercept": -3, "c": wave, "p": 0.5}, drivers, terms, seen.clock)
    beta = np.array([known["intercept"], *(known[term.name] for term in terms)])
    fit = refit(drivers, {"a": double(beta, 240)}, 200)
    [curve] = list_curves(drivers, terms, seen.clock)
    weights = curve.weights[np.isin(curve.at, [0, 6, 12, 18])]
    np.testing.assert_allclose(weights @ beta, wave)
    se = np.sqrt(np.diag(weights @ fit.covariance @ weights.T))
    assert (se < 0.04).all()
    assert (abs(weights @ fit.estimate - wave) < 3 * se).all()
    assert agrees(fit, beta)


@pytest.mark.slow
def test_memory_clusters_and_animals_that_follow_each_other_are_recovered():
    drivers = {
        "memory": Memory(lag="3h"),
        "near": TowardNearestAnimal(animals=("a", "b")),
        "site": TowardClusters(night=None),
    }
    beta = [-0.5, -0.4, 0.5, 0.3]
    fit = refit(drivers, {"a": double(beta, 600), "b": double(beta, 600, "b", 3105.0)}, 1)
    assert np.sqrt(np.diag(fit.covariance)).max() < 0.05
    assert agrees(fit, beta)


@pytest.mark.slow
@pytest.mark.parametrize(
    "drivers", [{"p": Persistence(varying=DAILY)}, {"m": Memory(lag="2h", varying=DAILY)}]
)
def test_a_walk_depends_only_on_seed_animal_and_replicate(drivers):
    a, b = (double([0, 0.3, 0.1, 0, 0.2], 60, name) for name in "ab")
    many = simulate_herd(drivers, {"b": b, "a": a}, 1, [1, 2])
    [alone], [reseeded] = (simulate_herd(drivers, {"a": a}, seed, [2])["a"] for seed in (1, 2))
    np.testing.assert_array_equal(alone.track.xy, many["a"][1].track.xy)
    for other in (many["a"][0], many["b"][1], reseeded):
        assert other.visits.tau[0] != alone.visits.tau[0]


def test_fixes_have_their_own_error_and_edges_are_reported():
    still = simulate_herd({}, {"a": double([-30], 10)}, 1, range(400))["a"]
    np.testing.assert_allclose(np.cov(np.vstack([s.track.xy for s in still]).T), [[9, 3], [3, 4]], rtol=0.1)
    assert not any(s.reached_edge for s in still)
    [cornered] = simulate_herd({}, {"a": double([0], 10, place=5.0, every=4.0, error_sd=2.0)}, 1, [1])["a"]
    assert cornered.reached_edge
    assert (cornered.track.time - 480_000).tolist() == [0, 4, 8]
    assert (cornered.track.error == 4 * np.eye(2)).all()

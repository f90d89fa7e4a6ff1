import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import chisquare

from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.rasters import Gradient, Location
from ctds_dask.design.drivers.targets import Persistence
from ctds_dask.design.rows import build_design
from ctds_dask.errors import InputError
from ctds_dask.inference.glm import fit_glm
from ctds_dask.prediction.simulate import observe, simulate_visits
from tests.design.arrays import ArrayRaster


def walks(drivers, beta, world, cell, count, hours):
    first = np.full(count, cell), np.full(count, cell)
    return simulate_visits(drivers, np.array(beta), world, first, (5, 5 + hours), np.random.default_rng(1))


def test_end_cells_follow_the_matrix_exponential():
    cover = np.array([[0, 1, np.nan], [0.5, -1, 0], [1, 0, 2]])
    rasters = {"c": ArrayRaster(cover), "east": ArrayRaster(np.tile(np.arange(3), (3, 1)))}
    drivers = {"c": Location(raster="c"), "g": Gradient(raster="east"), "p": Persistence()}
    moves = np.array([[0, 1], [-1, 0], [0, -1], [1, 0], [0, 0]])
    generator = np.zeros((3, 3, 5, 3, 3, 5))  # A state is a cell and the move that entered it.
    for row, col, last, move in np.ndindex(3, 3, 5, 4):
        r, c = moves[move] + (row, col)
        if 0 <= r < 3 and 0 <= c < 3 and np.isfinite(cover[r, c] + cover[row, col]):
            eta = -0.2 + 0.5 * cover[row, col] + 0.4 * moves[move, 1] + 0.7 * moves[move] @ moves[last]
            generator[row, col, last, r, c, move] = np.exp(eta)
    q = generator.reshape(45, 45)
    chance = expm(1.5 * (q - np.diag(q.sum(axis=1)))).reshape(9, 5, 9, 5)[4, 4].sum(axis=1)
    world = Surroundings(Grid("", 0, 0, 10, 3, 3), rasters)
    found = walks(drivers, [-0.2, 0.5, 0.4, 0.7], world, 1, 20_000, 1.5)
    counts = np.bincount([3 * w.row[-1] + w.col[-1] for w in found])
    assert counts[2] == 0
    assert chisquare(np.delete(counts, 2), 20_000 * np.delete(chance, 2)).pvalue > 0.001
    np.testing.assert_allclose([w.tau.sum() for w in found], 1.5)


@pytest.mark.slow
def test_estimates_are_unbiased_and_intervals_cover():
    cover, height = np.random.default_rng(0).normal(size=(2, 600, 600))
    world = Surroundings(Grid("", 0, 0, 10, 600, 600), {"c": ArrayRaster(cover), "h": ArrayRaster(height)})
    drivers = {"c": Location(raster="c"), "g": Gradient(raster="h"), "p": Persistence()}
    truth = [-0.5, 0.4, -0.3, 0.5]
    designs = (build_design(w, drivers, world) for w in walks(drivers, truth, world, 300, 600, 400))
    fits = [fit_glm(d.x, d.z, d.tau) for d in designs]
    z = np.array([(f.estimate - truth) / np.sqrt(np.diag(f.covariance)) for f in fits])
    assert abs(z.mean(axis=0)).max() < 3.5 / np.sqrt(600)
    np.testing.assert_allclose((abs(z) < 1.96).mean(axis=0), 0.95, atol=0.027)


def test_fixes_are_cell_centres_and_runaway_rates_are_refused():
    world = Surroundings(Grid("", 0, 0, 10, 9, 9))
    (walk,) = walks({}, [0.0], world, 4, 1, 3)
    xy = observe(walk, world.grid, walk.time + walk.tau / 2, 0, np.random.default_rng(0))
    np.testing.assert_allclose(xy.T, [10 * walk.col + 5, -10 * walk.row - 5])
    with pytest.raises(InputError, match="intercept"):
        walks({}, [40.0], world, 4, 1, 3)

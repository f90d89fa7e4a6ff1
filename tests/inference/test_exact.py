"""The exact likelihood and its paths, against dense matrix exponentials."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from benchmarks import patches
from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.design.barriers import Barrier, Barriers
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.rasters import Destination, Gradient, Location
from ctds_dask.design.drivers.targets import Persistence, TowardAnimal
from ctds_dask.design.states import StateModel
from ctds_dask.design.terms import Intercept, list_terms
from ctds_dask.design.visits import discretise
from ctds_dask.errors import InputError
from ctds_dask.inference.exact.budget import Budget
from ctds_dask.inference.exact.emission import cell_chances
from ctds_dask.inference.exact.evaluators import LocalEvaluator
from ctds_dask.inference.exact.fit import fit_exact
from ctds_dask.inference.exact.likelihood import GRADIENT, SCORES, VALUE, Coefficients
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.paths import draw_path
from ctds_dask.inference.glm import Trouble
from tests.design.arrays import ArrayRaster
from tests.inference.dense_chain import COLS, DAILY, GRID, ROWS, WALL, Dense, laid_out, world

MODELS = {
    "plain": {"h": Location(raster="h"), "g": Gradient(raster="h")},
    "persistence": {"d": Destination(raster="h"), "p": Persistence()},
    "in time": {
        "intercept": Intercept(kind="intercept", varying=DAILY),
        "h": Location(raster="h"),
        "p": Persistence(varying=DAILY),
        "b": TowardAnimal(animal="b"),
    },
}


def setup(model, error_sd, walled):
    seen, drivers = world(error_sd, walled), MODELS[model]
    beta = np.random.default_rng(1).normal(0, 0.3, 1 + len(list_terms(drivers, seen)))
    return seen, drivers, *laid_out(seen, drivers), beta


@pytest.mark.slow
@pytest.mark.parametrize("walled", [False, True])
@pytest.mark.parametrize("error_sd", [1e-3, 70.0])
@pytest.mark.parametrize("model", MODELS)
def test_value_and_gradient_match_the_matrix_exponential(model, error_sd, walled):
    seen, drivers, likelihood, windows, beta = setup(model, error_sd, walled)
    found, dense = likelihood.evaluate(windows, Coefficients(beta)), Dense(seen, drivers, likelihood.part)
    # The design rounds a spline times a driver to float32, which the exact likelihood does not.
    tolerance = 1e-6 if model == "in time" else 1e-8
    assert found.value == pytest.approx(dense.value(beta), abs=tolerance)
    slopes = [dense.value(beta + 1e-20j * step).imag / 1e-20 for step in np.eye(len(beta))]
    assert_allclose(found.gradient, slopes, atol=tolerance, rtol=0)


@pytest.mark.slow
def test_long_pieces_and_the_ceiling_keep_value_and_gradient_together():
    seen, drivers, likelihood, windows, beta = setup("persistence", 30.0, True)

    def at(beta):
        return likelihood.evaluate(windows, Coefficients(beta))

    beta[0] = 4.5  # Hundreds of jumps in an interval.
    likelihood.lattice = likelihood.lattice._replace(ceiling=1e6)
    assert at(beta).value == pytest.approx(Dense(seen, drivers, likelihood.part).value(beta), abs=1e-8)
    beta[0], likelihood.lattice = 0.0, likelihood.lattice._replace(ceiling=2.0)
    slopes = [(at(beta + h).value - at(beta - h).value) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(at(beta).gradient, slopes, atol=1e-5)
    assert abs(at(beta).value - Dense(seen, drivers, likelihood.part).value(beta)) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("drift", "falls_back"), [(0.0, False), (0.3, False), (1.5, True)])
def test_chebyshevs_series_is_poissons_in_fewer_terms_or_gives_way_to_it(drift, falls_back):
    grid, xy = Grid("", 0.0, 9000.0, 100.0, 90, 90), np.array([[1050, 4550], [3050, 4250], [6050, 4850.0]])
    track = Track(np.arange(3.0), xy, np.array([0, 3]), np.tile(np.eye(2), (3, 1, 1)), "a")
    seen = Surroundings(grid, {"x": ArrayRaster(np.tile(np.arange(90.0), (90, 1)))}, track=track)
    likelihood, windows = laid_out(seen, {"east": Gradient(raster="x")}, margin=25.0, tolerance=1e-7)
    beta = Coefficients(np.array([3.5, drift]))
    _, quick, of_quick = likelihood.run(windows, beta, GRADIENT)
    _, plain, of_plain = likelihood.run(windows, beta, GRADIENT, chebyshev=False)
    assert_allclose(quick.chance, plain.chance, rtol=1e-5)
    assert_allclose(of_quick.by_weight, of_plain.by_weight, rtol=1e-4, atol=1e-4)
    assert (~quick.chebyshev).all() == falls_back
    assert falls_back or quick.work.sum() < 0.6 * plain.work.sum()


@pytest.mark.slow
@pytest.mark.parametrize("room", [0, 6000, 30_000])
def test_what_there_is_no_room_to_keep_is_computed_again(monkeypatch, room):
    _, _, likelihood, windows, beta = setup("in time", 30.0, True)
    kept = likelihood.evaluate(windows, Coefficients(beta), SCORES)
    monkeypatch.setattr("ctds_dask.inference.exact.likelihood.ROOM", room)
    assert_allclose(likelihood.evaluate(windows, Coefficients(beta), SCORES).scores, kept.scores, atol=1e-12)


def test_a_tilted_error_ellipse():
    error, xy = np.array([[90.0**2, -0.7 * 90 * 60], [-0.7 * 90 * 60, 60.0**2]]), np.array([230.0, 180.0])
    ours = cell_chances(xy[None], error[None], np.array([[0, 0, ROWS, COLS]]), GRID)
    centres = np.column_stack(GRID.centre_of(*np.divmod(np.arange(ROWS * COLS), COLS)))
    theirs = [multivariate_normal(xy, error).cdf(c + 50, lower_limit=c - 50) for c in centres]
    assert_allclose(ours, theirs, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "error_sd"), [("plain", 1e-3), ("persistence", 70.0), ("in time", 30.0)])
def test_paths_have_the_expected_moves_and_hours(model, error_sd):
    seen, drivers, likelihood, windows, beta = setup(model, error_sd, True)
    dense, rng = Dense(seen, drivers, likelihood.part), np.random.default_rng(2)
    drawn = [
        discretise(draw_path([(likelihood, windows)], Coefficients(beta), np.ones(1), rng), GRID)
        for _ in range(1200)
    ]
    assert not any(WALL[visits.row, visits.col].any() for visits in drawn)
    assert_allclose([visits.tau.sum() for visits in drawn], seen.track.tracked_hours)

    def check(counts, tilt):
        expected = dense.value(beta, lambda q: 1e-20j * tilt(q)).imag / 1e-20
        assert abs(np.mean(counts) - expected) < 4 * np.std(counts) / len(counts) ** 0.5

    for row, col in [(0, 0), (1, 1), (3, 2), (2, 3), (0, 4)]:
        here = (dense.row == row) & (dense.col == col)
        check([v.tau[(v.row == row) & (v.col == col)].sum() for v in drawn], lambda _, h=here: np.diag(h))
    for move in range(4):
        check([(v.move == move).sum() for v in drawn], lambda q, m=move: q.clip(0) * (dense.last == m))


@pytest.fixture(scope="module")
def seen():
    rng = np.random.default_rng(3)
    return patches.thin(patches.walks(1, rng)[0], 4, 0, rng)


@pytest.mark.slow
def test_narrow_windows_are_widened_until_they_lose_no_more_than_is_allowed(seen):
    model, truth = StateModel(drivers=patches.DRIVERS), Coefficients(patches.TRUTH)
    fixes = Objective(model, seen, LocalEvaluator(patches.DRIVERS, [seen]), Budget()).fixes
    [windows] = fixes.windows
    [[wide]] = fixes.evaluate([truth], VALUE, [windows._replace(margin=windows.margin + 20)])

    def lost():
        return np.log(wide.density / fixes.evaluate([truth], VALUE)[0][0].density)

    fixes.use([windows._replace(margin=np.full_like(windows.margin, 1.5))])
    assert lost().min() > 0.01
    losses = fixes.widen(truth, 0.002)
    assert (lost().max() < 0.0025, losses.cramped) == (True, 0)
    assert losses.total == pytest.approx(lost().sum(), rel=0.25)


@pytest.mark.slow
def test_the_fit_and_its_profile_match_a_general_optimiser(seen):
    found = patches.exact(seen)
    wide, windows = laid_out(
        seen, patches.DRIVERS, margin=14.0, tolerance=1e-7, centred=found.parts[0].centred
    )

    def best(bounds):
        def loss(beta):
            at = wide.evaluate(windows, Coefficients(beta))
            return -at.value, -at.gradient

        return minimize(loss, patches.TRUTH, jac=True, bounds=bounds, method="L-BFGS-B")

    top = best([(-3, 3)] * 3)
    assert_allclose(found.estimate, top.x, atol=0.01)
    assert 0 < -top.fun - found.log_likelihood < found.edge + 1e-3
    for j, limit in [*enumerate(found.lower), *enumerate(found.upper)]:
        held = best([(limit, limit) if i == j else (-3, 3) for i in range(3)])
        assert held.fun - top.fun == pytest.approx(1.92, abs=0.04)


def test_a_fit_that_overruns_its_time_is_stopped(seen):
    held = LocalEvaluator(patches.DRIVERS, [seen])
    with pytest.raises(InputError, match="was stopped"):
        fit_exact(StateModel(drivers=patches.DRIVERS), seen, held, profiled=[True] * 3, max_hours=0.0)


@pytest.mark.slow
def test_terms_that_the_fixes_cannot_tell_are_named(seen):
    row, col = seen.grid.cell_of(*seen.track.xy.T)
    shunned, remote = (
        np.random.default_rng(0).random((patches.SIDE,) * 2) < 0.15,
        np.zeros((patches.SIDE,) * 2),
    )
    shunned[row, col], remote[0, 0] = False, 1
    far = remote.copy()
    far[row.max() + 4, col[row.argmax()]] = 1
    rasters = {"shunned": shunned, "remote": remote, "far": far}
    seen = replace(seen, rasters=seen.rasters | {name: ArrayRaster(v) for name, v in rasters.items()})
    found = patches.exact(seen, patches.DRIVERS | {name: Location(raster=name) for name in rasters})
    assert found.trouble.tolist() == [0, 0, 0, Trouble.UNBOUNDED, Trouble.CONSTANT, Trouble.FLAT]
    assert np.isinf(found.upper[3])
    assert np.isfinite([found.estimate[:3], found.lower[:3], found.upper[:3]]).all()


@pytest.mark.parametrize("gap", [True, False])
def test_a_window_grows_round_a_wall_or_the_interval_is_left_out(gap):
    grid, wall = Grid("", 0.0, 4000.0, 100.0, 40, 40), np.zeros((40, 40))
    wall[: 32 if gap else 40, 20] = 1
    rng = np.random.default_rng(0)
    xy = np.column_stack([np.repeat([1650.0, 2450.0], 20), np.full(40, 2050.0)]) + 100 * rng.integers(
        -2, 3, (40, 2)
    )
    track = Track(np.arange(40.0), xy, np.array([0, 40]), np.tile(np.eye(2), (40, 1, 1)), "a")
    barriers = Barriers(grid, [(Barrier(raster="w"), ArrayRaster(wall))])
    found = patches.exact(Surroundings(grid, track=track, barriers=barriers), {})
    assert (found.impossible, found.intervals, found.cramped) == (not gap, 38 + gap, 0)
    assert np.isfinite(found.estimate).all()

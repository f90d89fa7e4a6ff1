"""Blocks of cells, against the cells that they stand for."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.real import studies, tracks
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW, Grid
from ctds_dask.core.track import Path, Track
from ctds_dask.design.barriers import Barrier, Barriers
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.rasters import Destination, Gradient, Location
from ctds_dask.design.drivers.targets import Persistence, TowardAnimal
from ctds_dask.design.terms import list_terms
from ctds_dask.design.visits import discretise
from ctds_dask.inference.exact.cost import estimate_cost
from ctds_dask.inference.exact.evaluators import LocalEvaluator
from ctds_dask.inference.exact.fit import fit_exact
from ctds_dask.inference.exact.likelihood import VALUE, Coefficients, Likelihood, ResidualMap, Wanted
from ctds_dask.inference.exact.parts import split_track
from ctds_dask.inference.exact.paths import PathSampler
from ctds_dask.inference.exact.tiles import Tiles
from ctds_dask.inference.exact.windows import Reach, halved
from ctds_dask.study.exact import ExactSettings
from tests.design.arrays import ArrayRaster
from tests.inference.dense_chain import DAILY, laid_out

pytestmark = pytest.mark.slow

GRID = Grid("", 0.0, 9600.0, 100.0, 96, 96)
FENCE = np.zeros((96, 96))
FENCE[:, 45] = 1


def world(wall=None, xy=None):
    rng = np.random.default_rng(0)
    xy = rng.uniform(3500, 6000, (6, 2)) if xy is None else xy
    track = Track(
        np.arange(len(xy) * 1.0), xy, np.array([0, len(xy)]), np.tile(400 * np.eye(2), (len(xy), 1, 1)), "a"
    )
    noise = studies.smooth_noise(GRID, 1.5, rng)
    return Surroundings(
        GRID,
        {"h": ArrayRaster(noise / noise.std())},
        paths={"b": Path(np.array([0.0, 9.0]), np.array([[0.0, 0.0], [9000.0, 5000.0]]), np.array([0, 2]))},
        animal="a",
        track=track,
        barriers=None if wall is None else Barriers(GRID, [(Barrier(raster="w"), ArrayRaster(wall))]),
    )


def on_blocks(seen, drivers, finest, coarsest=8, grading=1.5):
    likelihood, windows = laid_out(seen, drivers, margin=40.0, states=len(finest), tolerance=1e-9)
    windows = windows._replace(
        coarsest=np.full_like(windows.coarsest, coarsest), finest=windows.finest * finest, grading=grading
    )
    return Likelihood(likelihood.part, Reach(windows.margin, 16), drivers, [seen]), windows


def test_blocks_know_their_cells_and_their_neighbours():
    tiles, _ = Tiles.within(np.array([[0, 0, 2, 3], [1, 2, 3, 1], [7, 7, 1, 1]]), 8)
    blocks = tiles.blocks()
    cells = np.arange(blocks.first_cell, len(blocks.size))
    assert_array_equal(tiles.cell_at(blocks.row[cells], blocks.col[cells]), cells)
    assert len(cells) == 9 * 64
    places = {place: i for i, place in enumerate(zip(blocks.row, blocks.col, blocks.size, strict=True))}
    for (row, col, size), i in places.items():
        beside = [
            places.get((row + size * down, col + size * across, size), -1)
            for down, across in zip(MOVE_ROW, MOVE_COL, strict=True)
        ]
        assert blocks.neighbour[i].tolist() == beside


def test_a_blocks_rates_keep_the_residence_time_of_ecological_diffusion():
    """Garlick et al. (2011): if rates depend on the cell alone, a block's is their harmonic mean over its area."""
    seen = world()
    likelihood, windows = on_blocks(seen, {"h": Location(raster="h")}, [8])
    chain, _, _ = likelihood.run(windows, Coefficients(np.array([5.0, 0.8])), VALUE)
    blocks, rates = (
        likelihood.lattice.blocks,
        np.exp(5.0 + 0.8 * seen.rasters["h"].at(*np.mgrid[40:48, 48:56])),
    )
    [block] = np.flatnonzero((blocks.row == 40) & (blocks.col == 48) & (blocks.size == 8))
    assert_allclose(
        chain.tables.factors[0, block, :4] * chain.rates.scale[0, 0, 0], 1 / (1 / rates).sum(), rtol=1e-5
    )


def test_ever_smaller_blocks_come_to_the_cells():
    drivers = {"l": Location(raster="h"), "d": Destination(raster="h"), "g": Gradient(raster="h")}
    likelihood, windows = on_blocks(world(), drivers, [8])
    beta, densities = Coefficients(np.array([4.5, 0.5, 0.2, 0.1])), []
    for _ in range(4):
        densities.append(likelihood.evaluate(windows, beta, VALUE).density)
        windows = halved(windows)._replace(margin=windows.margin)
    errors = np.abs(np.log(densities[:-1] / densities[-1])).max(axis=1)
    assert errors[2] < errors[1] < errors[0] < 0.4
    assert errors[2] < 0.04


@pytest.mark.parametrize(
    "drivers",
    [
        {"l": Location(raster="h"), "d": Destination(raster="h"), "g": Gradient(raster="h")},
        {"l": Location(raster="h", varying=DAILY), "b": TowardAnimal(animal="b")},
    ],
)
def test_the_gradient_scores_and_residuals_on_blocks_are_those_of_the_value(drivers):
    wall = FENCE * (np.arange(96)[:, None] % 9 > 1)
    seen, rng = world(wall), np.random.default_rng(1)
    likelihood, windows = on_blocks(seen, drivers, [1, 2, 4], grading=0.75)
    values = rng.normal(0, 0.15, (7, 1 + len(list_terms(drivers, seen))))
    values[:, 0] = [-1.0, 1.5, 3.5, 0.0, 0.0, 0.0, 0.0]
    values, direction = values.ravel(), rng.normal(size=values.size)
    found = likelihood.evaluate(windows, Coefficients(values))
    ahead, behind = (
        likelihood.evaluate(windows, Coefficients(values + h * direction), VALUE) for h in (1e-5, -1e-5)
    )
    assert found.gradient @ direction == pytest.approx((ahead.value - behind.value) / 2e-5, rel=1e-5)

    wanted = Wanted(scores=True, maps=(ResidualMap(0, (0, 0, 1, 0, 0, 0, 0)),))
    detailed = likelihood.evaluate(windows, Coefficients(values), wanted)
    assert_allclose(detailed.scores.sum(axis=0), found.gradient, atol=1e-3)
    row, col, [residuals], hours = detailed.residuals
    by_location = np.nansum(residuals.sum(axis=1) * seen.rasters["h"].at(row, col))
    assert by_location == pytest.approx(found.gradient.reshape(7, -1)[2, 1], abs=1e-3)
    assert (hours.sum(), found.totals[0].sum()) == pytest.approx((found.totals[0, 1:].sum(), 5.0))


@pytest.mark.parametrize("wall", [FENCE, np.eye(96)[::-1]])
def test_no_block_leaks_through_a_fence(wall):
    xy = np.array([[3550, 4950], [3350, 5250], [5650, 4450.0]])
    likelihood, windows = on_blocks(world(wall, xy), {}, [8])
    found = likelihood.evaluate(
        windows._replace(margin=windows.margin / 2), Coefficients(np.array([4.0])), VALUE
    )
    assert found.impossible.tolist() == [False, True]


@pytest.mark.parametrize("anywhere", [False, True])
def test_parts_hold_every_interval_once(anywhere):
    rng = np.random.default_rng(0)
    seen = world(xy=rng.uniform(3500, 6000, (1700, 2)))
    seen = replace(seen, track=replace(seen.track, bounds=np.array([0, 430, 1000, 1700])))
    parts = split_track(seen, anywhere)
    starts = np.concatenate([part.time[:-1][part.joined] for part in parts])
    assert_array_equal(starts, seen.track.time[:-1][seen.track.joined])
    assert len(parts) == (4 if anywhere else 3)


def on_a_real_track(name, fixes, cell):
    rng = np.random.default_rng(4)
    own = tracks.whole_fishers()["F1"] if name == "fisher" else tracks.deer(rng)["deer 1"]
    own = tracks.Fixes(own.time[:fixes], own.xy[:fixes])
    grid = tracks.grid_round({name: own}, cell, rng)
    return Surroundings(grid, {"h": studies.patches(grid, 2.0, rng)}, track=own.as_track(name), animal=name)


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize(
    ("name", "fixes", "cell", "drivers"),
    [
        ("deer", 150, 150.0, {"l": Location(raster="h"), "d": Destination(raster="h")}),
        ("fisher", 250, 150.0, {"l": Location(raster="h"), "p": Persistence()}),
    ],
)
def test_an_approximated_fit_to_a_real_track_is_the_full_one(name, fixes, cell, drivers):
    seen, model, told = on_a_real_track(name, fixes, cell), ExactSettings(states=2).model(drivers), []
    held = LocalEvaluator(model.all_drivers, [seen])
    rough = fit_exact(model, seen, held, profiled=[False] * 3, rough=True, robust=True, watcher=told.append)
    full = fit_exact(model, seen, held, profiled=[False] * 3, robust=True)
    slope, effects = full.coordinates.natural_slope(full.theta), full.coordinates.effects
    se = np.sqrt(np.diag(slope @ full.inverse @ slope.T))
    errors = (rough.coordinates.natural(rough.theta) - full.coordinates.natural(full.theta)) / se
    assert np.abs(errors[effects]).max() < 0.25, errors
    assert_allclose(np.sqrt(np.diag(rough.covariance)), se[:3], rtol=0.15)
    assert_allclose(rough.robust_interval()[0], full.robust_interval()[0], rtol=0.35)
    assert rough.log_likelihood == pytest.approx(full.log_likelihood, abs=1.0)
    assert_allclose(rough.states.behaving, full.states.behaving, atol=0.1)
    assert (rough.error < 0.25, full.error) == (True, 0.0)

    assert [*dict.fromkeys(progress.doing for progress in told)][:2] == [
        "trying 2 states",
        "finding the maximum",
    ]
    assert (told[-1].doing, min(progress.left for progress in told) > 0) == (
        "making the intervals robust",
        True,
    )
    visits = discretise(PathSampler(rough, model).draw(seen, np.random.default_rng(0)), seen.grid)
    assert visits.tau.sum() == pytest.approx(seen.track.tracked_hours)


@pytest.mark.usefixtures("data")
def test_the_cost_foreseen_for_half_the_cell_size_is_bounded_only_with_blocks():
    model = ExactSettings().model({"l": Location(raster="h")})
    seen = on_a_real_track("deer", 150, 10.0)
    coarser = replace(seen, grid=replace(seen.grid, resolution=20.0))
    for quick_seconds, least, most in ((0.0, 1, 4), (np.inf, 6, 17)):
        fine, coarse = (
            estimate_cost(model, own, quick_seconds=quick_seconds).fit_seconds for own in (seen, coarser)
        )
        assert least < fine / coarse < most


def wandering(fixes, step, rng):
    grid = Grid("", 0.0, 1e5, 100.0, 1000, 1000)
    xy = 5e4 + rng.normal(0, 100 * step, (fixes, 2)).cumsum(axis=0)
    track = Track(np.arange(fixes * 1.0), xy, np.array([0, fixes]), np.tile(np.eye(2), (fixes, 1, 1)), "a")
    return Surroundings(grid, track=track, animal="a")


def fit_alone(seen, **options):
    return fit_exact(
        ExactSettings(states=1).model({}), seen, LocalEvaluator({}, [seen]), profiled=[True], **options
    )


def test_windows_that_cannot_grow_enough_are_counted(monkeypatch):
    seen = wandering(60, 4.0, np.random.default_rng(0))
    free = fit_alone(seen)
    monkeypatch.setattr("ctds_dask.inference.exact.windows._MOST_BLOCKS", 100)
    capped = fit_alone(seen)
    assert (free.cramped, capped.cramped > 30) == (0, True)
    assert capped.edge > (free.log_likelihood - capped.log_likelihood) / 2 > 1


def test_a_step_that_only_large_blocks_make_possible_is_left_out():
    seen = wandering(1500, 1.2, np.random.default_rng(0))
    clean = fit_alone(seen)
    seen.track.xy[700:] += [25_000, 0]
    found = fit_alone(seen, rough=True, max_hours=0.01)
    assert found.impossible == 1
    assert_allclose([found.solution, found.lower], [clean.solution, clean.lower], atol=0.01)

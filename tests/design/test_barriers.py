from types import SimpleNamespace

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.sparse.csgraph import shortest_path
from scipy.stats import ks_2samp

from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.design.barriers import Barrier, Barriers
from ctds_dask.design.detours import Detours
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.rows import build_design
from ctds_dask.design.visits import discretise
from ctds_dask.imputation.ctcrw import ConditionedWalk, Walk
from ctds_dask.imputation.steps import make_steps
from ctds_dask.inference.glm import fit_glm
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.prediction.simulate import reaches_edge, simulate_visits

SIZE = 30
GRID = Grid("", 0.0, float(SIZE), 1.0, SIZE, SIZE)


def walls(mask):
    padded = np.pad(mask.astype(float), 1)
    raster = SimpleNamespace(at=lambda r, c: padded[np.clip(r + 1, 0, SIZE + 1), np.clip(c + 1, 0, SIZE + 1)])
    return Barriers(GRID, [(Barrier(raster="land"), raster)])


def islands(seed, share=0.3):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(SIZE, SIZE)), 1.2)
    return field > np.quantile(field, 1 - share)


def track(xy, sd=0.01):
    count = len(xy)
    error = np.tile(sd**2 * np.eye(2), (count, 1, 1))
    return Track(np.arange(float(count)), np.array(xy, dtype=float), np.array([0, count]), error, "a")


@pytest.mark.slow
@given(st.integers(0, 10_000), st.sampled_from([0.1, 0.3, 0.6, 0.9]))
def test_no_path_enters_a_barrier_and_every_hour_is_accounted_for(seed, share):
    rng, barriers = np.random.default_rng(seed), walls(islands(seed, share))
    fixes = track(15 + rng.normal(0, 2, (12, 2)).cumsum(axis=0), sd=0.5)
    path = ConditionedWalk(fixes, Walk(1.0, 4.0)).draw_round(make_steps(fixes, 0.1), rng, Detours(barriers))
    visits = discretise(path, GRID)
    assert not barriers.blocked(visits.row, visits.col).any()
    assert (np.diff(path.time) >= 0).all()
    assert visits.tau.sum() + path.hours_cut == pytest.approx(11, abs=1e-6)
    assert path.hours_rerouted <= visits.tau.sum() + 1e-9
    design = build_design(visits, {}, Surroundings(GRID, barriers=barriers))
    assert not barriers.blocked(design.next_row, design.next_col).any()
    assert design.z.sum() == ((visits.move >= 0) & GRID.holds(visits.row, visits.col)).sum()


@pytest.mark.parametrize("seed", range(5))
def test_a_detour_is_as_short_as_scipy_finds(seed):
    mask = np.pad(islands(seed, 0.4)[1:-1, 1:-1], 1, constant_values=True)
    row, col = np.nonzero(~mask)
    lengths = shortest_path(np.abs(row[:, None] - row) + np.abs(col[:, None] - col) == 1, indices=0)
    centres, detours = np.column_stack(GRID.centre_of(row, col)), Detours(walls(mask))
    for goal in range(1, len(row), 9):
        way = detours.way_round(centres[0], centres[goal])
        assert (np.inf if way is None else len(way) + 1) == lengths[goal]


def test_fixes_keep_their_times_unless_they_are_on_the_barrier():
    mask = np.zeros((SIZE, SIZE), dtype=bool)
    mask[12:18, 10:13] = True
    given_path = track([(5.5, 15.5), (8.5, 15.5), (11.5, 15.5), (14.5, 15.5), (17.5, 15.5)])
    path = Detours(walls(mask)).reroute(given_path, np.arange(5))
    assert np.column_stack(path.position_at(np.array([0.0, 1, 3, 4]))) == pytest.approx(
        given_path.xy[[0, 1, 3, 4]]
    )
    assert (path.rerouted, path.hours_rerouted, path.hours_cut, path.moves_rerouted) == (1, 2, 0, 12)
    assert len(discretise(path, GRID).time) == 13 + 2 * 3


def test_a_path_into_a_walled_place_is_cut():
    mask = np.zeros((SIZE, SIZE), dtype=bool)
    mask[10:20, 10:20] = True
    mask[12:18, 12:18] = False
    path = Detours(walls(mask)).reroute(track([(3, 15), (5, 15), (14, 15), (16, 15)]), np.arange(4))
    assert (path.bounds.tolist(), path.hours_cut) == ([0, 2, 4], 1)


@pytest.mark.slow
def test_redrawn_intervals_follow_the_walk_given_no_contact():
    mask = np.zeros((SIZE, SIZE), dtype=bool)
    mask[:15, 14:16] = True
    detours, rng = Detours(walls(mask)), np.random.default_rng(1)
    fixes = track([(12, 14.5), (18, 14.5)])
    # Brownian, so that the velocities at the fixes, which a redraw keeps, say nothing of the interval.
    walk, steps = ConditionedWalk(fixes, Walk(1e4, 3e4)), make_steps(fixes, 0.1)
    free = [walk.draw(steps, rng) for _ in range(3000)]
    rejected = [path.xy[5, 1] for path in free if not detours.touches(path.xy, path.bounds).any()]
    ours = [walk.draw_round(steps, rng, detours) for _ in range(1000)]
    assert np.mean([path.redrawn for path in ours]) == pytest.approx(1 - len(rejected) / 3000, abs=0.06)
    assert ks_2samp(rejected, [path.xy[5, 1] for path in ours if not path.rerouted]).pvalue > 0.01


@pytest.mark.slow
def test_the_rate_is_recovered_only_if_barriers_are_not_offered():
    mask = np.pad(islands(3)[1:-1, 1:-1], 1, constant_values=True)
    world = Surroundings(GRID, barriers=walls(mask))
    labels = ndimage.label(~mask)[0]
    start = tuple(axis[:1] for axis in np.nonzero(labels == np.bincount(labels[labels > 0]).argmax()))
    (visits,) = simulate_visits({}, np.array([0.0]), world, start, (0, 1500), np.random.default_rng(0))
    assert not reaches_edge(visits, world)
    right, wrong = (
        fit_glm(design.x, design.z, design.tau)
        for design in (build_design(visits, {}, seen) for seen in (world, Surroundings(GRID)))
    )
    se = np.sqrt(right.covariance[0, 0])
    assert abs(right.estimate[0]) < 3 * se
    assert wrong.estimate[0] < -6 * se


@pytest.mark.parametrize("outside", [False, True])
def test_polygons_agree_with_shapely(outside):
    lake = shapely.Point(15, 15).buffer(9.3).difference(shapely.Point(13, 14).buffer(3.1))
    barriers = Barriers(
        GRID, polygons=[(Barrier(features="f", outside=outside), Features.from_geometries(lake))]
    )
    row, col = np.indices((SIZE, SIZE))
    expected = shapely.contains_xy(lake, *GRID.centre_of(row, col)) != outside
    assert (barriers.window(range(-2, SIZE), range(3, SIZE))[2:] == expected[:, 3:]).all()


def test_a_stray_fix_beyond_a_long_fence_is_cut_out_and_not_run_round_to():
    mask = np.zeros((SIZE, SIZE), dtype=bool)
    mask[1:-1, 14:16] = True
    xy = np.column_stack([np.full(300, 13.5), 15 + np.sin(np.arange(300))])
    xy[150, 0] = 16.5
    path = Detours(walls(mask)).reroute(track(xy), np.arange(300))
    assert (path.rerouted, path.moves_rerouted, path.hours_cut) == (0, 0, 2)

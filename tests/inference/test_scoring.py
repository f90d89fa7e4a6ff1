from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.signal import lfilter

from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.places import Memory
from ctds_dask.design.drivers.rasters import Location
from ctds_dask.design.drivers.selection import Selection
from ctds_dask.design.drivers.targets import Persistence
from ctds_dask.inference.exact.parts import split_track
from ctds_dask.inference.exact.scoring.densities import FittedChain
from ctds_dask.inference.exact.scoring.differences import mean_of_fixes
from ctds_dask.inference.exact.scoring.fix_scores import Standing, score_fixes
from ctds_dask.inference.exact.scoring.floor import SHARE, log_floor
from ctds_dask.prediction.next_cells import walk_to_next_fix
from tests.design.arrays import ArrayRaster
from tests.inference.dense_chain import COLS, ROWS, Dense, world

pytestmark = pytest.mark.slow
DRIVERS = {"h": Selection(raster="h"), "slow": Location(raster="h")}
RESTING = np.array([[-3.0, 0, 0], [0.3, 0.8, -0.3], [-0.5, 0, 0.4], [-1.0, 0, -0.4]])


def score(chain, track, seen, **options):
    return score_fixes(chain, track, range(len(track.time)), seen, np.random.default_rng(0), **options)


def steps_from(start, ends, error_sd, hours=1.0):
    """A segment of two fixes for each end."""
    xy = np.stack([np.broadcast_to(start, ends.shape), ends], axis=1).reshape(-1, 2)
    time = (10 * np.arange(len(ends))[:, None] + [0.0, hours]).ravel()
    return Track(
        time, xy, np.arange(0, len(xy) + 1, 2), np.tile(error_sd**2 * np.eye(2), (len(xy), 1, 1)), "a"
    )


@pytest.mark.parametrize("walled", [False, True])
def test_the_scores_add_up_to_the_dense_chains_likelihood(walled):
    seen, drivers, beta = (
        world(30.0, walled),
        DRIVERS | {"on": Persistence()},
        np.array([0.2, 0.5, -0.3, 0.4]),
    )
    found = score(FittedChain(drivers=drivers, values=beta[None], pace=4.0, centred=False), seen.track, seen)
    assert (found.standing == Standing.SCORED).tolist() == [False, True, True, False, True, False, True]
    expected = Dense(seen, drivers, split_track(seen)[0]).value(beta)
    assert found.log_density[1:][seen.track.joined].sum() == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(("centred", "error_sd"), [(False, 20.0), (False, 40.0), (True, 30.0)])
def test_the_density_integrates_to_one(centred, error_sd):
    grid = Grid("", 0.0, 1300.0, 100.0, 13, 13)
    seen = Surroundings(grid, {"h": ArrayRaster(np.random.default_rng(1).normal(size=(13, 13)))})
    ends = np.stack(np.meshgrid(*[np.arange(25.0, 1300, 50)] * 2), axis=-1).reshape(-1, 2)
    track = steps_from([640.0, 670.0], ends, error_sd, hours=0.5)
    chain = FittedChain(drivers=DRIVERS, values=RESTING, pace=4.0, centred=centred)
    found = score(chain, track, replace(seen, track=track))
    assert np.exp(found.log_density[1::2]).sum() * 50**2 == pytest.approx(1, abs=0.005)


def test_blocks_give_the_scores_of_cells_or_say_how_far_off_they_are(monkeypatch):
    rng, grid = np.random.default_rng(2), Grid("", 0.0, 2000.0, 10.0, 200, 200)
    patches = np.kron(rng.normal(size=(40, 40)), np.ones((5, 5)))
    track = steps_from([1003.0, 998.0], 1000 + rng.normal(0, 90, (15, 2)), 5.0)
    seen = Surroundings(grid, {"h": ArrayRaster(patches)}, track=track)
    values = RESTING + np.outer([0, 4.0, 0, 0], [1, 0, 0])
    chain = FittedChain(drivers=DRIVERS, values=values, pace=200.0, centred=False)
    blocks, cells = (score(chain, track, seen, blocks=allowed) for allowed in (True, False))
    np.testing.assert_allclose(blocks.log_density[1::2], cells.log_density[1::2], atol=0.003)
    monkeypatch.setattr("ctds_dask.inference.exact.scoring.densities._MOST_WORK", 0)
    hasty = score(chain, track, seen)
    off = abs((hasty.log_density[1::2] - cells.log_density[1::2]).mean())
    assert off < 0.01 < abs(hasty.error[1::2].mean())


def test_a_memory_that_would_see_the_fix_is_not_scored():
    seen = world(30.0, walled=False)
    chain = FittedChain(
        drivers={"back": Memory(lag="66min")}, values=np.array([[0.0, 0.5]]), pace=4.0, centred=False
    )
    found = score(chain, seen.track, replace(seen, paths={"a": seen.track}))
    assert np.flatnonzero(found.standing == Standing.UNKNOWN_DRIVER).tolist() == [2]
    chain = replace(chain, drivers={"back": Memory(lag="6min")})
    assert (
        score(chain, seen.track, replace(seen, paths={"a": seen.track})).standing != Standing.SCORED
    ).all()


def test_walkers_end_where_the_dense_chain_does():
    seen, count = world(30.0, walled=True), 20_000
    dense = Dense(seen, DRIVERS, split_track(seen)[0])
    here = seen.rasters["h"].at(dense.row, dense.col)
    rousing, settling = (np.diag(np.exp(own[0] + own[2] * here)) for own in RESTING[2:])
    resting, moving = (dense.generator(own, 0.0) for own in RESTING[:2])
    chances = expm(1.5 * np.block([[resting - rousing, rousing], [settling, moving - settling]]))[
        4 * (2 * COLS + 1)
    ]
    starts, periods = np.tile([0, 0, 2, 1], (count, 1)), np.arange(count)[:, None] + [0.0, 1.5]
    row, col = walk_to_next_fix(DRIVERS, RESTING, seen, starts, periods, np.random.default_rng(0))
    shares = np.bincount(row * COLS + col, minlength=ROWS * COLS) / count
    np.testing.assert_allclose(shares, chances.reshape(2, -1, 4).sum(axis=(0, 2)), atol=0.01)


def test_the_floor_holds_its_share():
    def ring(metres):
        return 2 * np.pi * metres * np.exp(log_floor(np.array([metres, 80, 80]), np.array([4.0, 1, 1]))[0])

    assert quad(ring, 0, np.inf)[0] == pytest.approx(SHARE)


@pytest.mark.parametrize(("animals", "between"), [(1, 0.0), (6, 0.0), (6, 1.0)])
def test_intervals_cover_despite_autocorrelation_and_unlike_animals(animals, between):
    rng, covered, widths = np.random.default_rng(0), [], []
    for _ in range(400):
        values = lfilter([1], [1, -0.7], rng.normal(size=(animals, 600))) + rng.normal(
            0, between, (animals, 1)
        )
        mean = mean_of_fixes(values.ravel(), np.arange(animals).repeat(600))
        covered.append(mean.lower < 0 < mean.upper)
        widths.append(mean.se)
    assert 0.91 < np.mean(covered) < 0.99
    assert np.mean(widths) == pytest.approx(np.sqrt((1 / 0.3**2 / 600 + between**2) / animals), rel=0.15)

import numpy as np
import pytest
from scipy.sparse.linalg import expm_multiply

from ctds_dask.design.drivers.rasters import Location
from ctds_dask.design.drivers.targets import Persistence
from ctds_dask.design.states import Behaviour, Switching
from ctds_dask.prediction import spread
from ctds_dask.prediction.box import Box
from ctds_dask.prediction.chain import build_state_chain
from ctds_dask.prediction.solver import propagation
from tests.prediction.test_chain import world
from tests.prediction.test_passage import DRIVERS, whole


@pytest.mark.slow
@pytest.mark.parametrize("leaps", [False, True])
def test_a_growing_box_gives_the_whole_grids_answer_with_states_and_persistence(monkeypatch, leaps):
    if leaps:
        for module in (spread, propagation):
            monkeypatch.setattr(module, "is_short", lambda _, hours: hours < 0.1)
    rng = np.random.default_rng(0)
    wall = rng.random((45, 50)) < 0.1
    wall[19:22, 24:27] = False
    seen, changes = world(rng.normal(size=wall.shape), wall), np.zeros((7, 6))
    changes[:, 0], changes[3:, -1] = [-4, -1, 0.3, -1, -0.5, 0, 0.5], [0.5, 0, -0.5, 0.2]
    switching = Switching(Behaviour(changes), {"h:switching": Location(raster="h")})

    def chain_at(box, time):
        beta = np.array([0, 0.2, 0.5 if time < 2 else -0.5, -0.2, 0.4])
        return build_state_chain(DRIVERS | {"on": Persistence()}, beta, switching, seen, box, time)

    shares, start = np.array([0.2, 0.5, 0.3]), np.zeros((3, 5, 5))
    start[:, 2, 2] = shares
    walk = spread.Walk(seen.grid, chain_at, lambda box: [box.cells()[1] >= 28])
    found = walk.spread(start, chain_at(Box(18, 23, 5, 5), 1.0), np.array([0.0, 2, 5]), [2.0, 5.0])
    assert 25 < found.chain.box.size < wall.size

    first = chain_at(whole(seen), 1.0)
    free = held = (first.cell == 20 * 50 + 25) * shares[first.behaviour] / 4
    outside = first.cell % 50 < 28
    for k, (time, hours) in enumerate([(1.0, 2), (3.0, 3)]):
        rates = chain_at(whole(seen), time).generator()
        free, held = expm_multiply(hours * rates.T, free), expm_multiply(hours * rates.T * outside, held)
        ours = whole(seen).take(np.nan_to_num(found.chances[k]), found.chain.box).ravel()
        assert np.abs(ours - np.bincount(first.cell, free, wall.size)).sum() < 2e-4
        assert found.entered[0, k] == pytest.approx(held[~outside].sum(), abs=1e-4)

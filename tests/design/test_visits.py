from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctds_dask.core.grid import MOVE_COL, MOVE_ROW, NO_MOVE, Grid
from ctds_dask.core.track import Path
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.rows import build_design
from ctds_dask.design.visits import discretise
from ctds_dask.errors import InputError

GRID = Grid("", -500.0, 500.0, 100.0, 11, 11)


def twin(path):
    """(start, tau, row, col): cut the path at every grid line, and look up the middle of each piece."""
    found = []
    for a, b in pairwise(path.bounds):
        time, xy, cuts = path.time[a:b], path.xy[a:b], [path.time[a:b]]
        for i in range(b - a - 1):
            share = (np.arange(-500, 501, 100)[:, None] - xy[i]) / (xy[i + 1] - xy[i])
            cuts.append(time[i] + share[(share > 0) & (share < 1)] * (time[i + 1] - time[i]))
        cuts = np.unique(np.concatenate(cuts))
        row, col = GRID.cell_of(*(np.interp((cuts[1:] + cuts[:-1]) / 2, time, axis) for axis in xy.T))
        new = np.append(True, (np.diff(row) != 0) | (np.diff(col) != 0))
        start = cuts[:-1][new]
        found.append([start, np.diff(start, append=time[-1]), row[new], col[new]])
    return np.hstack(found)


@given(st.integers(0, 2**32))
def test_matches_numpy_twin(seed):
    rng = np.random.default_rng(seed)
    path = Path(rng.uniform(0.1, 2, 12).cumsum(), rng.uniform(-500, 500, (12, 2)), np.array([0, 5, 7, 12]))
    visits = discretise(path, GRID)
    np.testing.assert_allclose([visits.time, visits.tau, visits.row, visits.col], twin(path), atol=1e-10)


# Multiples of half a cell lie on edges and run through corners.
coordinate = st.one_of(st.integers(-10, 10).map(lambda k: 50.0 * k), st.floats(-500, 500))
segment = st.lists(st.tuples(st.sampled_from([0, 1e-6, 0.1, 3]), coordinate, coordinate), min_size=2)


@given(st.lists(segment, min_size=1, max_size=3))
def test_invariants(segments):
    points, sizes = np.vstack(segments), [len(s) for s in segments]
    time = 470_000 + points[:, 0].cumsum() + 100 * np.repeat(np.arange(len(sizes)), sizes)
    path = Path(time, points[:, 1:].copy(), np.cumsum([0, *sizes]))
    visits = discretise(path, GRID)
    done = visits.move != NO_MOVE
    assert (visits.tau > 0).all()
    assert visits.tau.sum() == pytest.approx(path.tracked_hours, abs=2e-10 * len(done))
    np.testing.assert_allclose((visits.time + visits.tau)[~done], time[path.bounds[1:] - 1], 0, 1e-9)
    np.testing.assert_array_equal(visits.time[visits.previous == NO_MOVE], time[path.bounds[:-1]])
    np.testing.assert_array_equal(np.diff(visits.row)[done[:-1]], MOVE_ROW[visits.move[done]])
    np.testing.assert_array_equal(np.diff(visits.col)[done[:-1]], MOVE_COL[visits.move[done]])
    design = build_design(visits, {}, Surroundings(GRID))
    np.testing.assert_array_equal(np.bincount(design.visit, design.z), done)
    np.testing.assert_array_equal(design.next_row[design.z == 1], visits.row[1:][done[:-1]])
    np.testing.assert_array_equal(design.next_col[design.z == 1], visits.col[1:][done[:-1]])


def test_a_corner_takes_two_rook_moves():
    visits = discretise(Path(np.array([0.0, 2]), np.array([[50.0, 50], [150, 150]]), np.array([0, 2])), GRID)
    assert visits.move.tolist() == [0, 1, NO_MOVE]
    np.testing.assert_allclose(visits.tau, [1, 0, 1], atol=1e-9)


def test_a_far_outlier_is_refused():
    with pytest.raises(InputError, match="outliers"):
        discretise(Path(np.array([0.0, 2]), np.array([[0, 0], [1e12, 0]]), np.array([0, 2])), GRID)

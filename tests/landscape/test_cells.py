import numpy as np
import pytest
import shapely
from scipy.ndimage import label

from ctds_dask.core.grid import Grid
from ctds_dask.landscape.features.cells import touched_cells

GRID = Grid("", 0.0, 120.0, 10.0, 12, 15)
ROW, COL = np.divmod(np.arange(12 * 15), 15)
SQUARES = shapely.box(10 * COL, 110 - 10 * ROW, 10 * COL + 10, 120 - 10 * ROW)


@pytest.mark.parametrize("make", [shapely.LineString, lambda xy: shapely.MultiPoint(xy).convex_hull])
def test_the_cells_are_those_whose_squares_the_shape_meets(make):
    for xy in np.random.default_rng(1).uniform(-60, 200, (100, 4, 2)):
        expected = np.flatnonzero(shapely.intersects(SQUARES, make(xy)))
        assert touched_cells(make(xy), GRID).tolist() == expected.tolist()


@pytest.mark.parametrize("ends", [[(0, 0), (120, 120)], [(0, 120), (120, 0)], [(50, 0), (50, 120)]])
def test_a_line_through_corners_or_along_sides_does_not_leak(ends):
    closed = np.isin(np.arange(12 * 15), touched_cells(shapely.LineString(ends), GRID)).reshape(12, 15)
    assert label(~closed, np.ones((3, 3)))[1] == 2


def test_a_polygon_of_whole_cells_touches_no_others():
    assert touched_cells(shapely.box(10, 100, 30, 110), GRID).tolist() == [16, 17]
    assert touched_cells(shapely.box(200, 100, 300, 110), GRID).tolist() == []

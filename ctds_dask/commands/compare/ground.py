"""Places and areas on the ground, so that studies on different projections compare."""

import numpy as np
import pyproj

from ctds_dask.core.arrays import Floats
from ctds_dask.core.earth import LONLAT
from ctds_dask.core.grid import Grid
from ctds_dask.landscape.projection import project

_EARTH = pyproj.Geod(ellps="WGS84")


def _transform(xy: Floats, source: str, target: str) -> Floats:
    return np.column_stack(project(xy[:, 0], xy[:, 1], source, target))


def onto_grid(xy: Floats, source: Grid, target: Grid) -> Floats:
    return _transform(xy, source.crs, target.crs)


def metres_apart(xy: Floats, grid: Grid, other_xy: Floats, other_grid: Grid) -> Floats:
    return np.hypot(*(xy - onto_grid(other_xy, other_grid, grid)).T)


def log_area_scale(xy: Floats, grid: Grid) -> Floats:
    """The log of the grid's square metres in one on the ground, at each point. Zero if it is not on the Earth."""
    degrees = pyproj.CRS(grid.crs).geodetic_crs
    if degrees is None or not len(xy):
        return np.zeros(len(xy))
    side = 10.0
    corners = np.vstack([xy, xy + np.array([side, 0.0]), xy + np.array([0.0, side])])
    here, east, north = np.split(_transform(corners, grid.crs, LONLAT), 3)
    (one, _, across), (other, _, up) = (
        _EARTH.inv(*here.T.tolist(), *there.T.tolist()) for there in (east, north)
    )
    area = np.multiply(across, up) * np.abs(np.sin(np.radians(np.subtract(one, other))))
    return np.log(side**2 / area)

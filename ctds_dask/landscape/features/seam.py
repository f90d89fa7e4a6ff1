"""Lines and polygons in longitude and latitude that cross the meridian at which longitudes start again."""

from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ctds_dask.core.arrays import Floats


def unwrap(geometries: NDArray[Any], turn: float) -> tuple[NDArray[Any], int]:
    """The geometries with each edge going the short way round, and how many changed. `turn` is 360°."""
    west, _, east, _ = shapely.bounds(geometries).T
    unwrapped, changed = geometries.copy(), 0
    for k in np.flatnonzero(east - west > turn / 2):
        unwrapped[k] = _unwrap(geometries[k], turn)
        changed += unwrapped[k] is not geometries[k]
    return unwrapped, changed


def _unwrap(shape: Any, turn: float) -> Any:
    if hasattr(shape, "geoms"):
        before = list(shape.geoms)
        after = [_unwrap(part, turn) for part in before]
        if all(new is old for new, old in zip(after, before, strict=True)):
            return shape
        return (
            shapely.GeometryCollection(after)
            if shape.geom_type == "GeometryCollection"
            else type(shape)(after)
        )
    is_area = shape.geom_type == "Polygon"
    lines = [shapely.get_coordinates(line) for line in (shapely.get_rings(shape) if is_area else [shape])]
    steps = np.concatenate([np.empty(0), *(np.abs(np.diff(line[:, 0])) for line in lines)])
    jumps = steps[steps > turn / 2]
    if not len(jumps):
        return shape
    if not is_area:
        return shapely.LineString(_continuous(lines[0], turn))
    shell, *holes = (_continuous(line, turn) for line in lines)
    whole_turns = (np.abs(jumps - turn) < 1e-6).all()
    if abs(shell[-1, 0] - shell[0, 0]) > turn / 2:
        if whole_turns and shape.is_valid:
            return shape
        pole = np.copysign(turn / 4, shell[:, 1].mean())
        shell = np.vstack([shell, [shell[-1, 0], pole], [shell[0, 0], pole]])
    elif whole_turns and np.ptp(shell[:, 0]) < 1e-6:  # A band round the world, drawn from edge to edge.
        return shape
    for hole in holes:
        hole[:, 0] -= turn * np.floor((hole[:, 0].mean() - shell[:, 0].min()) / turn)
    return shapely.Polygon(shell, holes)


def _continuous(xy: Floats, turn: float) -> Floats:
    east = np.unwrap(xy[:, 0], period=turn)
    return np.column_stack([east - turn * np.round(east.mean() / turn), xy[:, 1]])

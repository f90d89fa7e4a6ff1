"""Lines cut into stretches, for ranking the places at which they are crossed."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import shapely

from ctds_dask.commands.maps.places import Places
from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError
from ctds_dask.landscape.features.cells import outline_of
from ctds_dask.prediction.crossings import Gates, find_gates

_USUAL_CELLS = 5


@dataclass(frozen=True)
class Stretches:
    """Shapely `lines`, each with the name of the line at its middle."""

    lines: list[Any]
    names: list[str]
    gates: Gates


def _cut(line: Any, longest: float) -> list[Any]:
    """Into equal parts."""
    xy = shapely.get_coordinates(line)
    along = np.append(0, np.hypot(*np.diff(xy, axis=0).T).cumsum())
    cuts = np.linspace(0, along[-1], math.ceil(along[-1] / longest * (1 - 1e-9)) + 1)
    ends = np.column_stack([np.interp(cuts, along, axis) for axis in xy.T])
    return [
        shapely.linestrings([ends[k], *xy[first:last], ends[k + 1]])
        for k, (first, last) in enumerate(pairwise(np.searchsorted(along, cuts)))
    ]


def cut_stretches(places: Places, grid: Grid, metres: float | None) -> Stretches:
    """Of the lines on the `grid`, and of polygons' outlines. None is longer than `metres`."""
    if metres is not None and metres < grid.resolution:
        raise InputError(f"--stretch: {metres:g} m is less than a cell, which is {grid.resolution:g} m.")
    given = [part.boundary if part.geom_type == "Polygon" else part for part in places.shapes]
    if not shapely.length(given).any():
        raise InputError("--along holds only points. Give lines or polygons; in a table, as a column `wkt`.")
    within = shapely.get_parts(shapely.clip_by_rect(given, *outline_of(grid)))
    # A road is often stored in short pieces, each with an id of its own.
    merged = shapely.line_merge(shapely.multilinestrings(within[shapely.length(within) > 0]))
    lines = [
        one
        for line in shapely.get_parts(merged)
        for one in _cut(line, metres or _USUAL_CELLS * grid.resolution)
    ]
    if not lines:
        raise InputError("--along: no line is on the map. Check its `--crs`, or raise `--margin`.")
    owners = [name for name, parts in places.parts.items() for _ in parts]
    middles = shapely.line_interpolate_point(lines, 0.5, normalized=True)
    names = [owners[part] for part in shapely.STRtree(given).nearest(middles)]
    xy, number = shapely.get_coordinates(lines, return_index=True)
    return Stretches(lines, names, find_gates(xy, number, len(lines), grid))

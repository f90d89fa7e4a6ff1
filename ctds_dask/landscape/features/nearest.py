"""Points, lines and polygons, and the way to the nearest of them."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.errors import InputError
from ctds_dask.landscape.features.segments import build_tree, scan_offsets, search_offsets, zero_inside

# Up to this many segments, trying them all is faster than the tree.
_FEW = 48
_POINT, _POLYGON, _FIRST_COLLECTION = 0, 3, 4


@dataclass(frozen=True, eq=False)
class Features:
    """Features in metres on the grid's axes, held as segments under a search tree.

    Attributes:
        segments: (n, 4) x0, y0, x1, y1. A point has both ends the same.
        is_edge: (n,) whether each segment bounds a polygon, which then lies on its left.
        boxes: (nodes, 4) the tree.
        polygons: How many polygons there are.
        notes: For the user, on what was left out or changed.
        by_animal: Each animal's own features, by id, if the file says whose they are.
    """

    segments: Floats
    is_edge: Bools
    boxes: Floats
    polygons: int = 0
    notes: tuple[str, ...] = ()
    by_animal: dict[str, "Features"] = field(default_factory=dict)

    @classmethod
    def from_points(cls, xy: ArrayLike) -> Self:
        """From (n, 2) coordinates."""
        points = np.atleast_2d(np.asarray(xy, dtype=float))
        if points.size and points.shape[1:] != (2,):
            raise InputError(f"Points must have the shape (n, 2), not {points.shape}.")
        return cls._from_segments(np.tile(points.reshape(-1, 2), 2), edges=0)

    @classmethod
    def from_geometries(cls, geometries: ArrayLike) -> Self:
        """From shapely geometries of any kind. Null and empty ones are left out, and counted in `notes`."""
        import shapely

        parts, notes = sound_parts(geometries)
        kind = shapely.get_type_id(parts)
        polygons = shapely.orient_polygons(parts[kind == _POLYGON])
        edges = _segments_of(shapely.get_rings(polygons))
        lines = _segments_of(parts[(kind != _POINT) & (kind != _POLYGON)])
        points = np.tile(shapely.get_coordinates(parts[kind == _POINT]), 2)
        segments = np.vstack([edges, lines, points])
        return cls._from_segments(segments, len(edges), polygons=len(polygons), notes=tuple(notes))

    @classmethod
    def _from_segments(cls, segments: Floats, edges: int, **rest: Any) -> Self:
        """From segments of which the first `edges` bound polygons."""
        if not len(segments):
            raise InputError("There is no point, line or polygon to move toward.")
        if not np.isfinite(segments).all():
            raise InputError("A feature has a coordinate that is not a finite number.")
        order, boxes = build_tree(segments)
        return cls(segments[order], order < edges, boxes, **rest)

    def offset(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Metres east and north from each point to the nearest point of any feature, in the shape of `x`.

        The offset is (0, 0) on a feature or inside a polygon, and NaN for a point that is NaN.
        """
        x, y = np.asarray(x, dtype=np.float64), np.asarray(y, dtype=np.float64)
        if x.shape != y.shape:
            x, y = np.broadcast_arrays(x, y)
        dx, dy = np.empty(x.shape), np.empty(x.shape)
        flat = x.ravel(), y.ravel(), dx.ravel(), dy.ravel()
        if len(self.segments) <= _FEW:
            scan_offsets(self.segments, *flat)
        else:
            search_offsets(self.segments, self.boxes, *flat)
        if self.polygons:
            zero_inside(self.segments, self.boxes, self.is_edge, *flat)
        return dx, dy

    def contains(self, x: Floats, y: Floats) -> Bools:
        """Whether each point is inside a polygon. `x` and `y` have one shape."""
        outside = np.ones(np.size(x))
        zero_inside(self.segments, self.boxes, self.is_edge, np.ravel(x), np.ravel(y), outside, outside)
        return (outside == 0).reshape(np.shape(x))


def sound_parts(geometries: ArrayLike) -> tuple[NDArray[Any], list[str]]:
    """The single points, lines and valid polygons of shapely geometries, and notes on what was left out or repaired."""
    import shapely

    given = np.atleast_1d(np.asarray(geometries, dtype=object))
    blank = shapely.is_missing(given) | shapely.is_empty(given)
    parts = _single_parts(given[~blank])
    broken = (shapely.get_type_id(parts) == _POLYGON) & ~shapely.is_valid(parts)
    parts[broken] = shapely.make_valid(parts[broken], method="structure")
    notes = []
    if blank.any():
        notes.append(f"{blank.sum():,} of {len(given):,} features had no geometry and were left out.")
    if broken.any():
        notes.append(f"{broken.sum():,} of the polygons had an invalid outline, which was repaired.")
    return _single_parts(parts), notes


def _single_parts(geometries: NDArray[Any]) -> NDArray[Any]:
    """The points, lines and polygons within collections of any depth."""
    import shapely

    while (shapely.get_type_id(geometries) >= _FIRST_COLLECTION).any():
        geometries = shapely.get_parts(geometries)
    return geometries[~shapely.is_empty(geometries)]


def _segments_of(lines: NDArray[Any]) -> Floats:
    import shapely

    xy, line = shapely.get_coordinates(lines, return_index=True)
    return np.hstack([xy[:-1], xy[1:]])[line[:-1] == line[1:]]

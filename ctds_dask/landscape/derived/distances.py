"""The distance from each pixel to a class or to its edge, however far that is.

No fixed overlap would do. The raster's tiles are searched from the nearest outward, until none can be nearer
than what has been found.
"""

import math
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.errors import InputError
from ctds_dask.landscape.derived.ground import Ground, centres, widened
from ctds_dask.landscape.rasters.source import Raster
from ctds_dask.study.derived import DerivedRaster

MOST_PIXELS_SEARCHED = 2_000_000_000
POINTS_KEPT = 2_000_000
# The nearest pixel of a class lies on its rim. Among slanted pixels, as MODIS's are, it may lie this deep.
_SLANTED_RIM = 4
# A tile may bulge between the points at which it is measured.
_BULGE = 1.1


class Distances:
    """Of a `mask` that is 1 in the class, 0 outside and NaN where that is unknown, in tiles of `side` pixels."""

    def __init__(self, name: str, entry: DerivedRaster, mask: Raster, ground: Ground, side: int) -> None:
        self._name, self._entry, self._mask, self._ground, self._side = name, entry, mask, ground, side
        self._to_edge = entry.derive == "distance_to_edge"
        self._across = math.ceil(mask.cols / side)
        self._middles, self._radii = self._tile_spheres()
        self._trees: dict[int, Any] = {}
        self._empty: set[int] = set()

    def __call__(self, rows: range, cols: range) -> Floats:
        """(rows, cols) metres; NaN where the mask is."""
        mask = self._ground.read(self._mask, rows, cols)
        points = self._ground.points(*centres(rows, cols))
        wanted = (~np.isnan(mask) if self._to_edge else mask == 0) & np.isfinite(points).all(axis=0)
        distances = np.where(mask == 1, 0.0, np.nan)
        if wanted.any():
            distances[wanted] = self._ground.along_surface(self._nearest(points[:, wanted]))
        return np.where(mask == 1, -distances, distances) if self._entry.signed else distances

    def _nearest(self, points: Floats) -> Floats:
        """(n,) the straight distance from each of (axes, n) points to the nearest target."""
        low, high = points.min(axis=1)[:, None], points.max(axis=1)[:, None]
        gaps = _gap_to_box(self._middles, low, high) - self._radii
        best, worst = np.full(points.shape[1], np.inf), np.inf
        for searched, tile in enumerate(np.argsort(gaps).tolist()):
            if not gaps[tile] < worst:
                break
            if searched * self._side**2 > MOST_PIXELS_SEARCHED:
                raise self._not_found(f"among the nearest {MOST_PIXELS_SEARCHED:,} pixels")
            if (tree := self._tree(tile)) is None:
                continue
            near = np.flatnonzero(_gap_to_box(points, tree.mins[:, None], tree.maxes[:, None]) < best)
            if len(near):
                found, _ = tree.query(points[:, near].T, distance_upper_bound=best[near].max())
                best[near] = np.minimum(best[near], found)
                worst = best.max()
        if math.isinf(worst):
            raise self._not_found("anywhere")
        return best

    def _not_found(self, where: str) -> InputError:
        target = "edge of the class" if self._to_edge else "pixel of the class"
        advice = "Check `above` and `below`." if self._entry.has_threshold else "Check `class`."
        if self._to_edge and not self._entry.nodata:
            advice += " If the raster marks only the class, and the rest is no-data, set `nodata: absent`."
        return InputError(
            f'rasters.{self._name}: "{self._entry.origin}" ({self._mask.source.path}) has no {target} {where}, '
            f"so there is no distance to it. {advice}"
        )

    def _tile_spheres(self) -> tuple[Floats, Floats]:
        """(axes, tiles) and (tiles,): the middle and radius of a sphere round each; NaN if it is off the Earth."""
        side, (across, down) = self._side, np.meshgrid(*[np.linspace(0, 1, 5)] * 2)
        lefts = np.arange(0, self._mask.cols, side)[:, None]
        u = lefts + np.minimum(side, self._mask.cols - lefts) * across.ravel()
        middles, radii = [], []
        for top in range(0, self._mask.rows, side):
            v = top + min(side, self._mask.rows - top) * down.ravel()
            points = self._ground.points(u, np.broadcast_to(v, u.shape))
            middle = (np.fmin.reduce(points, axis=2) + np.fmax.reduce(points, axis=2)) / 2
            radius = np.linalg.norm(points - middle[:, :, None], axis=0).max(axis=1)
            middles.append(middle)
            radii.append(np.nan_to_num(radius * _BULGE, nan=np.inf))
        return np.hstack(middles), np.hstack(radii)

    def _tree(self, tile: int) -> Any:
        """A k-d tree of a tile's targets, or None if it has none. Those used last are kept."""
        from scipy.spatial import KDTree

        if tile in self._empty:
            return None
        if (tree := self._trees.pop(tile, None)) is None:
            points = self._targets(tile)
            if not points.size:
                self._empty.add(tile)
                return None
            tree = KDTree(points.T, leafsize=16, balanced_tree=False)
            while sum(kept.n for kept in self._trees.values()) > POINTS_KEPT:
                del self._trees[next(iter(self._trees))]
        self._trees[tile] = tree
        return tree

    def _targets(self, tile: int) -> Floats:
        """(axes, n) the points of a tile to which distances are measured."""
        top, left = (index * self._side for index in divmod(tile, self._across))
        rows = range(top, min(top + self._side, self._mask.rows))
        cols = range(left, min(left + self._side, self._mask.cols))
        u, v = self._edges(rows, cols) if self._to_edge else self._rim(rows, cols)
        points = self._ground.points(left + u, top + v)
        return points[:, np.isfinite(points).all(axis=0)]

    def _edges(self, rows: range, cols: range) -> tuple[Floats, Floats]:
        """The middle of each side that a pixel in the class shares with one that is known not to be."""
        mask = self._ground.read(
            self._mask, range(rows.start, rows.stop + 1), range(cols.start, cols.stop + 1)
        )
        right_v, right_u = np.nonzero(mask[:-1, :-1] + mask[:-1, 1:] == 1)
        lower_v, lower_u = np.nonzero(mask[:-1, :-1] + mask[1:, :-1] == 1)
        return np.concatenate([right_u + 1.0, lower_u + 0.5]), np.concatenate([right_v + 0.5, lower_v + 1.0])

    def _rim(self, rows: range, cols: range) -> tuple[Floats, Floats]:
        """The centres of the class's pixels, without those deep inside it."""
        from scipy.ndimage import minimum_filter

        _, b, _, d = self._mask.transform[:4]
        depth = 1 if self._ground.planar and not (b or d) else _SLANTED_RIM
        inside = self._ground.read(self._mask, widened(rows, depth), widened(cols, depth)) == 1
        if inside.any():
            inside &= ~minimum_filter(inside, size=2 * depth + 1)
        v, u = np.nonzero(inside[depth:-depth, depth:-depth])
        return u + 0.5, v + 0.5


def _gap_to_box(points: Floats, low: Floats, high: Floats) -> Floats:
    """(n,) how far each of (axes, n) points lies outside a box with the (axes, 1) corners `low` and `high`."""
    return np.linalg.norm(points - np.clip(points, low, high), axis=0)

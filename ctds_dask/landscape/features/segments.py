"""Compiled searches among line segments.

Segments are (n, 4): x0, y0, x1, y1; a point is a segment of no length. The tree over them is a complete
binary tree in an array. Node 1 is the root, node k has the children 2k and 2k + 1, the last half of the
nodes are leaves, and the leaves share the segments evenly, in order. Boxes are west, south, east, north.
"""

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints, kernel

_LEAF_SIZE = 8
_MAX_DEPTH = 64
# Nearer than a micrometre is on the feature. What remains is rounding, and has no direction.
_TOUCHING = 1e-12


def build_tree(segments: Floats) -> tuple[Ints, Floats]:
    """The order in which to keep the segments, and the (nodes, 4) boxes of the tree over that order."""
    count, leaves = len(segments), 1
    order, middle = np.arange(count), (segments[:, :2] + segments[:, 2:]) / 2
    while count > _LEAF_SIZE * leaves:
        # Sort each node's segments along its longer side, so that its two halves lie apart.
        edges = np.arange(leaves + 1) * count // leaves
        node, points = np.repeat(np.arange(leaves), np.diff(edges)), middle[order]
        low = np.minimum.reduceat(points, edges[:-1])
        span = np.maximum.reduceat(points, edges[:-1]) - low
        along = (points - low[node])[np.arange(count), span.argmax(axis=1)[node]]
        order = order[np.argsort(node + along / (2 * span.max(axis=1)[node] + 1), kind="stable")]
        leaves *= 2
    starts, ends = segments[order, :2], segments[order, 2:]
    first = np.arange(leaves) * count // leaves
    boxes = np.zeros((2 * leaves, 4))
    boxes[leaves:, :2] = np.minimum.reduceat(np.minimum(starts, ends), first)
    boxes[leaves:, 2:] = np.maximum.reduceat(np.maximum(starts, ends), first)
    while leaves := leaves // 2:
        pairs = boxes[2 * leaves : 4 * leaves].reshape(leaves, 2, 4)
        boxes[leaves : 2 * leaves] = np.hstack([pairs[:, :, :2].min(axis=1), pairs[:, :, 2:].max(axis=1)])
    return order, boxes


@kernel
def scan_offsets(segments: Floats, x: Floats, y: Floats, dx: Floats, dy: Floats) -> None:
    """Write each point's offset to the nearest of a few segments. The inner loops vectorise."""
    best = np.empty(len(x))
    for k in range(len(x)):
        best[k], dx[k], dy[k] = np.inf, np.nan, np.nan
    for s in range(len(segments)):
        x0, y0 = segments[s, 0], segments[s, 1]
        run, rise = segments[s, 2] - x0, segments[s, 3] - y0
        squared = run * run + rise * rise
        inverse = 1 / squared if squared > 0 else 0.0
        for k in range(len(x)):
            east, north = x0 - x[k], y0 - y[k]
            if squared > 0:
                along = min(max(-(east * run + north * rise) * inverse, 0.0), 1.0)
                east, north = east + along * run, north + along * rise
            distance = east * east + north * north
            nearest, old_east, old_north = best[k], dx[k], dy[k]
            nearer = distance < nearest
            best[k] = distance if nearer else nearest
            dx[k] = east if nearer else old_east
            dy[k] = north if nearer else old_north
    for k in range(len(x)):
        if best[k] < _TOUCHING:
            dx[k] = dy[k] = 0.0


@kernel
def search_offsets(segments: Floats, boxes: Floats, x: Floats, y: Floats, dx: Floats, dy: Floats) -> None:
    """Write each point's offset to the nearest segment, visiting the nearer child of each node first."""
    leaves, count = len(boxes) // 2, len(segments)
    waiting, gaps = np.empty(_MAX_DEPTH, dtype=np.int64), np.empty(_MAX_DEPTH)
    for k in range(len(x)):
        px, py, best = x[k], y[k], np.inf
        dx[k] = dy[k] = np.nan
        waiting[0], gaps[0], depth = 1, 0.0, 1 if np.isfinite(px + py) else 0
        while depth:
            depth -= 1
            node = waiting[depth]
            if gaps[depth] >= best:
                continue
            if node < leaves:
                for side in range(2):
                    child = 2 * node + side
                    east = max(boxes[child, 0] - px, px - boxes[child, 2], 0.0)
                    north = max(boxes[child, 1] - py, py - boxes[child, 3], 0.0)
                    gaps[depth + side] = east * east + north * north
                one, other = gaps[depth], gaps[depth + 1]
                nearer = 2 * node + (other < one)
                waiting[depth], waiting[depth + 1] = nearer ^ 1, nearer
                gaps[depth], gaps[depth + 1] = max(one, other), min(one, other)
                depth += 2
                continue
            for s in range((node - leaves) * count // leaves, (node - leaves + 1) * count // leaves):
                east, north = segments[s, 0] - px, segments[s, 1] - py
                run, rise = segments[s, 2] - segments[s, 0], segments[s, 3] - segments[s, 1]
                squared = run * run + rise * rise
                if squared > 0:
                    along = min(max(-(east * run + north * rise) / squared, 0.0), 1.0)
                    east, north = east + along * run, north + along * rise
                if east * east + north * north < best:
                    best, dx[k], dy[k] = east * east + north * north, east, north
        if best < _TOUCHING:
            dx[k] = dy[k] = 0.0


@kernel
def zero_inside(
    segments: Floats, boxes: Floats, is_edge: Bools, x: Floats, y: Floats, dx: Floats, dy: Floats
) -> None:
    """Zero the offsets of points that the polygons' edges wind round, counted along a ray to the east.

    Holes must run against their shells. Unlike parity, winding is right where polygons overlap.
    """
    leaves, count = len(boxes) // 2, len(segments)
    waiting = np.empty(_MAX_DEPTH, dtype=np.int64)
    for k in range(len(x)):
        px, py = x[k], y[k]
        waiting[0], depth, winding = 1, 1, 0
        while depth:
            depth -= 1
            node = waiting[depth]
            if not (boxes[node, 1] <= py < boxes[node, 3] and px <= boxes[node, 2]):
                continue
            if node < leaves:
                waiting[depth], waiting[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            for s in range((node - leaves) * count // leaves, (node - leaves + 1) * count // leaves):
                x0, y0, x1, y1 = segments[s, 0], segments[s, 1], segments[s, 2], segments[s, 3]
                if is_edge[s] and (y0 <= py) != (y1 <= py) and px < x0 + (py - y0) / (y1 - y0) * (x1 - x0):
                    winding += 1 if y1 > y0 else -1
        if winding:
            dx[k] = dy[k] = 0.0

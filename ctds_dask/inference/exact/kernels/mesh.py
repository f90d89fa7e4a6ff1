"""The states that the filter follows over one interval, and the ways between them.

Each behaviour covers the window with blocks, its leaves: small near the two fixes, and larger away from them. A slower
behaviour's leaves divide those of the next faster. A node is a leaf with a last move: number S × leaf + move. Two more
nodes follow the N real ones, and never hold anything: the outside of the window, and nowhere.
"""

import math
from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, inner_kernel, vector_kernel
from ctds_dask.inference.exact.kernels.lattice import (
    CLOSED,
    DIVIDED,
    ROUSING,
    SETTLING,
    Blocks,
    Lattice,
    Tables,
    Windows,
    as_index,
)

# The columns of a link.
SOURCE, TARGET, GIVER, COLUMN = range(4)
_UNMARKED, _QUARTERED = -1, -2
# A fix counts as a disc of this many SDs.
_BLUR_SDS = 2.0
_DEEPEST_STACK = 64


class Mesh(NamedTuple):
    """Moves between leaves of one size are in `ahead`. Switches, and moves between sizes, are `links`.

    Attributes:
        tops: the largest blocks, which make up the window.
        block, behaviour: of each leaf.
        ahead: (N, 4) where each move leads.
        links: (links, 4) two nodes, and the row and column of the rate in a table. That row, the giver, is the
            source's block or lies within it.
        first, last: (B, cells of the patch) the leaf in which each cell lies, at the two fixes; or −1.
    """

    tops: Ints
    block: Ints
    behaviour: Ints
    ahead: Ints
    links: Ints
    first: Ints
    last: Ints


@inner_kernel
def parent_of(block: int, tiles: int) -> int:
    return (as_index(block) - tiles) >> 2


@inner_kernel
def _distance(row: float, col: float, size: float, to_row: float, to_col: float) -> float:
    """From a block to a point."""
    down, across = max(row - to_row, to_row - row - size, 0.0), max(col - to_col, to_col - col - size, 0.0)
    return math.sqrt(down * down + across * across)


@inner_kernel
def _long_axis(point: Floats, k: int, margin: float) -> float:
    from_row, from_col, to_row, to_col = _foci(point, k)
    return math.sqrt((to_row - from_row) ** 2 + (to_col - from_col) ** 2 + 4 * margin**2)


@vector_kernel
def tiles_in_use(lattice: Lattice, windows: Windows) -> Ints:
    blocks, used = lattice.blocks, np.zeros(lattice.blocks.tiles, np.bool_)
    for k in range(len(windows.margin)):
        from_row, from_col, to_row, to_col = _foci(lattice.point, k)
        longest = _long_axis(lattice.point, k, windows.margin[k]) if windows.margin[k] else -1.0
        for tile in lattice.tiles[lattice.tile_start[k] : lattice.tile_start[k + 1]]:
            if not used[tile]:
                row, col, size = blocks.row[tile], blocks.col[tile], blocks.size[tile]
                way = _distance(row, col, size, from_row, from_col) + _distance(
                    row, col, size, to_row, to_col
                )
                used[tile] = way <= longest + 1e-9
    return np.nonzero(used)[0].astype(np.uint32)


@inner_kernel
def _find_tops(lattice: Lattice, windows: Windows, k: int, spare: Ints) -> Ints:
    blocks, stack, count = lattice.blocks, np.empty(_DEEPEST_STACK, np.int64), 0
    from_row, from_col, to_row, to_col = _foci(lattice.point, k)
    longest = _long_axis(lattice.point, k, windows.margin[k])
    for i in range(lattice.tile_start[k], lattice.tile_start[k + 1]):
        stack[0], depth = lattice.tiles[i], 1
        while depth:
            depth -= 1
            block = stack[depth]
            row, col, size = blocks.row[block], blocks.col[block], blocks.size[block]
            way = _distance(row, col, size, from_row, from_col) + _distance(row, col, size, to_row, to_col)
            if way > longest or blocks.status[block] == CLOSED:
                continue
            if size <= windows.coarsest[k]:
                spare[count] = block
                count += 1
                continue
            for place in range(4):
                stack[depth + place] = blocks.tiles + 4 * block + 3 - place
            depth += 4
    return spare[:count].astype(np.uint32)


@inner_kernel
def _foci(point: Floats, k: int) -> tuple[float, float, float, float]:
    return point[k, 0], point[k, 1], point[k + 1, 0], point[k + 1, 1]


@inner_kernel
def _find_leaves(lattice: Lattice, windows: Windows, k: int, tops: Ints, spare: Ints) -> Ints:
    """Put in `spare` each leaf's block, and the faster leaf that it lies in. Gives where each behaviour's begin.

    The fastest comes first, in both.
    """
    blocks, stack, behaviours = lattice.blocks, np.empty(_DEEPEST_STACK, np.int64), windows.finest.shape[1]
    from_row, from_col, to_row, to_col = _foci(lattice.point, k)
    from_blur, to_blur = _BLUR_SDS * lattice.blur[k], _BLUR_SDS * lattice.blur[k + 1]
    starts, count = np.zeros(behaviours + 1, np.int64), 0
    for rank in range(behaviours):
        finest = windows.finest[k, behaviours - 1 - rank]
        first, stop = (starts[rank - 1], starts[rank]) if rank else (0, len(tops))
        for faster in range(first, stop):
            stack[0], depth = spare[0, faster] if rank else tops[faster], 1
            while depth:
                depth -= 1
                block = stack[depth]
                status, size = blocks.status[block], blocks.size[block]
                if status == CLOSED:
                    continue
                quartered = status == DIVIDED
                if size > finest and not quartered:
                    row, col, near = blocks.row[block], blocks.col[block], windows.grading * size
                    quartered = (
                        _distance(row, col, size, from_row, from_col) < near + from_blur
                        or _distance(row, col, size, to_row, to_col) < near + to_blur
                    )
                if quartered:
                    for place in range(4):
                        stack[depth + place] = blocks.tiles + 4 * block + 3 - place
                    depth += 4
                else:
                    spare[0, count], spare[1, count] = block, faster
                    count += 1
        starts[rank + 1] = count
    return starts


@inner_kernel
def _leaf_over(block: int, marks: Ints, size: Ints, tiles: int, coarsest: int) -> int:
    """The marked leaf in which a block lies, or a negative number."""
    block = as_index(block)
    while marks[block] == _UNMARKED and size[block] < coarsest:
        block = parent_of(block, tiles)
    return marks[block]


@inner_kernel
def _mark(blocks: Blocks, leaves: Ints, first: int, coarsest: int, marks: Ints) -> None:
    """Number some leaves from `first` on, and mark what lies over them; or, with a negative `first`, undo all that."""
    above = _QUARTERED if first >= 0 else _UNMARKED
    for i in range(len(leaves)):
        block = as_index(leaves[i])
        marks[block] = first + i if first >= 0 else _UNMARKED
        while blocks.size[block] < coarsest:
            block = parent_of(block, blocks.tiles)
            if marks[block] == above:
                break
            marks[block] = above


@inner_kernel
def _set_link(links: Ints, number: int, source: int, target: int, giver: int, column: int) -> None:
    links[number, SOURCE], links[number, TARGET] = source, target
    links[number, GIVER], links[number, COLUMN] = giver, column


@inner_kernel
def _join_leaves(
    blocks: Blocks, mesh: Mesh, first: int, stop: int, coarsest: int, marks: Ints, count: int
) -> int:
    """Set the moves from the marked leaves. Gives the new `count` of links."""
    turns, outside = len(mesh.ahead) // len(mesh.block), len(mesh.ahead)
    ahead, links = mesh.ahead, mesh.links
    for leaf in range(first, stop):
        block = mesh.block[leaf]
        for d in range(4):
            beyond = blocks.neighbour[block, d]
            other, target = marks[beyond] if beyond >= 0 else _UNMARKED, outside
            if other >= 0:
                target = other if turns == 1 else 4 * other + d
            elif other == _QUARTERED:  # Its smaller leaves make the links.
                target = outside + 1
            elif beyond >= 0 and blocks.size[block] < coarsest:
                larger = _leaf_over(beyond, marks, blocks.size, blocks.tiles, coarsest)
                if larger >= 0:
                    _set_link(links, count, leaf, larger, block, d)
                    _set_link(links, count + 1, larger, leaf, beyond, d ^ 2)
                    target, count = outside + 1, count + 2
            for last in range(turns):
                ahead[turns * leaf + last, d] = target
    return count


@inner_kernel
def _find_patch(lattice: Lattice, fix: int, coarsest: int, marks: Ints, leaves: Ints) -> None:
    blocks = lattice.blocks
    for j in range(len(leaves)):
        cell = lattice.patch[lattice.patch_start[fix] + j]
        leaves[j] = _leaf_over(cell, marks, blocks.size, blocks.tiles, coarsest) if cell >= 0 else -1


@inner_kernel
def build_mesh(lattice: Lattice, windows: Windows, tables: Tables, k: int) -> Mesh:
    blocks, turns, marks, coarsest = lattice.blocks, lattice.turns, tables.marks, windows.coarsest[k]
    tops = _find_tops(lattice, windows, k, tables.spare[0])
    starts = _find_leaves(lattice, windows, k, tops, tables.spare)
    behaviours, leaves = len(starts) - 1, starts[-1]
    block, ahead = tables.spare[0, :leaves].astype(np.uint32), np.empty((turns * leaves, 4), np.uint32)
    most_links = 2 * turns * (leaves - starts[1]) + (8 * leaves if coarsest > 1 else 0)
    mesh = Mesh(
        tops,
        block,
        np.empty(leaves, np.uint8),
        ahead,
        np.empty((most_links, 4), np.uint32),
        np.empty((behaviours, lattice.patch_start[k + 1] - lattice.patch_start[k]), np.int32),
        np.empty((behaviours, lattice.patch_start[k + 2] - lattice.patch_start[k + 1]), np.int32),
    )
    links, count = mesh.links, 0
    for rank in range(behaviours):
        first, stop, b = starts[rank], starts[rank + 1], behaviours - 1 - rank
        mesh.behaviour[first:stop] = b
        _mark(blocks, block[first:stop], first, coarsest, marks)
        if leaves:
            count = _join_leaves(blocks, mesh, first, stop, coarsest, marks, count)
        _find_patch(lattice, k, coarsest, marks, mesh.first[b])
        _find_patch(lattice, k + 1, coarsest, marks, mesh.last[b])
    _mark(blocks, block[starts[-2] :], -1, coarsest, marks)
    for leaf in range(starts[1], leaves):
        for last in range(turns):
            slower, faster = turns * leaf + last, turns * as_index(tables.spare[1, leaf]) + last
            _set_link(links, count, slower, faster, block[leaf], 4 * turns + ROUSING)
            _set_link(links, count + 1, faster, slower, block[leaf], 4 * turns + SETTLING)
            count += 2
    return Mesh(tops, block, mesh.behaviour, ahead, links[:count], mesh.first, mesh.last)

"""A mesh's ways in rows of equal length, each summed into one node. That is far quicker than adding them one by one."""

from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, inner_kernel
from ctds_dask.inference.exact.kernels.mesh import SOURCE, TARGET, Mesh


class Rows(NamedTuple):
    """Every node has a row, and more if it needs them. They are 4 long, or 6 if the mesh has links.

    Attributes:
        owner: (rows,) the node at one end of the row's ways.
        other: (rows × length,) the node at the other end of each; or the outside, where a row is not full.
        way: likewise its number: the moves `ahead` in their order, then the links, and one more for no way.
    """

    owner: Ints
    other: Ints
    way: Ints


@inner_kernel
def arrange_ways(mesh: Mesh, incoming: bool) -> Rows:
    """By the nodes that they lead to, or else by those that they leave."""
    ahead, links, nodes = mesh.ahead, mesh.links, len(mesh.ahead)
    length, moves = 6 if len(links) else 4, 4 * nodes
    most = nodes + len(links) // 2 + 1
    owner = np.empty(most, np.uint32)
    other, way = np.empty((most, length), np.uint32), np.empty((most, length), np.uint32)
    last_row, taken, count = np.empty(nodes, np.uint32), np.zeros(most, np.uint32), nodes
    for i in range(nodes):
        owner[i] = last_row[i] = i
    for i in range(nodes):
        for d in range(4):
            if ahead[i, d] < nodes:
                row, far = (ahead[i, d], np.uint32(i)) if incoming else (np.uint32(i), ahead[i, d])
                other[row, taken[row]], way[row, taken[row]] = far, 4 * i + d
                taken[row] += 1
    near_end, far_end = (TARGET, SOURCE) if incoming else (SOURCE, TARGET)
    for e in range(len(links)):
        node = links[e, near_end]
        if taken[last_row[node]] == length:
            owner[count], last_row[node], count = node, count, count + 1
        row = last_row[node]
        other[row, taken[row]], way[row, taken[row]] = links[e, far_end], moves + e
        taken[row] += 1
    for r in range(count):
        for place in range(taken[r], length):
            other[r, place], way[r, place] = nodes, moves + len(links)
    return Rows(owner[:count], other[:count].ravel(), way[:count].ravel())


@inner_kernel
def in_rows(rows: Rows, of_ways: Floats) -> Floats:
    values, way = np.empty(len(rows.way)), rows.way
    for i in range(len(values)):
        values[i] = of_ways[way[i]]
    return values


@inner_kernel
def by_way(rows: Rows, values: Floats, count: int) -> Floats:
    """The inverse of `in_rows`, with zero for the ways out of the window."""
    of_ways, way = np.zeros(count), rows.way
    for i in range(len(values)):
        of_ways[way[i]] = values[i]
    return of_ways

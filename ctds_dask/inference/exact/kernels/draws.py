"""A path of the chain given the fixes, drawn from the last back. It takes single cells and Poisson's series."""

from typing import Any

import numpy as np

from ctds_dask.core.arrays import Floats, inner_kernel, vector_kernel
from ctds_dask.inference.exact.kernels.lattice import as_index
from ctds_dask.inference.exact.kernels.mesh import Mesh, build_mesh
from ctds_dask.inference.exact.kernels.passes import Chain, Filtered, cross_interval, is_followed, terms_of
from ctds_dask.inference.exact.kernels.series import Matrix

# The interval, the time, and the cell and behaviour that held until then.
Stay = tuple[int, float, int, int]


@inner_kernel
def _draw_index(weights: Floats, rng: Any) -> int:
    """With chances in proportion to `weights`."""
    left, chosen = rng.random() * weights.sum(), 0
    for j in range(len(weights)):
        if weights[j] > 0 and left >= 0:
            chosen, left = j, left - weights[j]
    return chosen


@inner_kernel
def _draw_source(matrix: Matrix, before: Floats, node: int, left: float) -> int:
    """The node before a jump to this one, given a uniform share `left` of all that jumps there.

    On single cells, a node has no more ways in than its own row holds.
    """
    chosen, left = node, left - before[node] * matrix.stay[node]
    length = len(matrix.values) // len(matrix.rows.owner)
    for place in range(length * node, length * (node + 1)):
        source = as_index(matrix.rows.other[place])
        flow = before[source] * matrix.values[place]
        if flow > 0 and left >= 0:
            chosen, left = source, left - flow
    return chosen


@inner_kernel
def _draw_interval(
    chain: Chain,
    mesh: Mesh,
    k: int,
    filtered: Filtered,
    starts: Floats,
    node: int,
    stays: list[Stay],
    rng: Any,
) -> int:
    """From the node at its end to that at its start. Adds the stays that end within it."""
    steps = cross_interval(chain, mesh, k, filtered, chain.tables.room).steps
    turns = chain.lattice.turns
    while len(steps):
        step = steps.pop()
        terms, share = terms_of(step), 1.0
        chances = step.weights.copy()
        for n in range(len(chances)):
            chances[n] *= terms[n, node]
        for n in range(_draw_index(chances, rng), 0, -1):
            share *= rng.random() ** (1 / n)  # The largest of n uniform times.
            source = _draw_source(step.matrix, terms[n - 1], node, rng.random() * terms[n, node])
            if source != node:
                node, leaf = source, source // turns
                time = (
                    starts[step.piece] + (step.number + share) * chain.lattice.tau[step.piece] / step.out_of
                )
                stays.append((k, time, as_index(mesh.block[leaf]), as_index(mesh.behaviour[leaf])))
    return node


@vector_kernel
def draw_stays(chain: Chain, filtered: Filtered, starts: Floats, rng: Any) -> Floats:
    """(stays, 4) as in `Stay`, given the time at which each piece `starts`. Each interval's last ends at infinity."""
    lattice, turns = chain.lattice, chain.lattice.turns
    stays, carried_fix = [(0, 0.0, 0, 0)][:0], -1
    b = last = j = 0  # The behaviour, the last move and the cell of its patch at `carried_fix`.
    for k in range(len(filtered.chance) - 1, -1, -1):
        if not is_followed(chain, k):
            continue
        mesh = build_mesh(lattice, chain.windows, chain.tables, k)
        if carried_fix != k + 1:  # A segment ends here.
            ends = filtered.alpha[:, :, lattice.patch_start[k + 1] : lattice.patch_start[k + 2]].copy()
            state, j = divmod(_draw_index(ends.reshape(ends.size), rng), ends.shape[2])
            b, last = divmod(state, turns)
        leaf = as_index(mesh.last[b, j])
        stays.append((k, np.inf, as_index(mesh.block[leaf]), b))
        node = _draw_interval(chain, mesh, k, filtered, starts, turns * leaf + last, stays, rng)
        leaf, last = divmod(node, turns)
        b, j, carried_fix = as_index(mesh.behaviour[leaf]), 0, k
        while mesh.first[b, j] != leaf:
            j += 1
    found = np.empty((len(stays), 4))
    for i in range(len(stays)):
        found[i, 0], found[i, 1], found[i, 2], found[i, 3] = stays[i]
    return found

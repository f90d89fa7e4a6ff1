"""A piece's rates Q on a mesh, as the matrix I + Q/Λ, where Λ is the largest rate of leaving; and their derivatives."""

import math
from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, inner_kernel
from ctds_dask.inference.exact.kernels.lattice import (
    HOURS,
    MOVES,
    SHARE,
    Lattice,
    Rates,
    Tables,
    Tallies,
    as_index,
)
from ctds_dask.inference.exact.kernels.mesh import COLUMN, GIVER, SOURCE, TARGET, Mesh, parent_of


class Jumps(NamedTuple):
    """The matrix's entries for a mesh's `ways`, numbered as in `Rows`, and on its diagonal. Each is its rate × `unit`.

    Attributes:
        pace: Λ.
        held: (N,) the share of a rise in all its rates of moving that the ceiling would take away.
    """

    ways: Floats
    stay: Floats
    unit: float
    pace: float
    held: Floats


class Products(NamedTuple):
    """The derivatives of the log likelihood by those entries."""

    ways: Floats
    stay: Floats


@inner_kernel
def _split_ways(of_ways: Floats, nodes: int) -> tuple[Floats, Floats]:
    """Views of the moves ahead (N, 4), and of the links."""
    return of_ways[: 4 * nodes].reshape(nodes, 4), of_ways[4 * nodes : -1]


@inner_kernel
def share_within(factors: Floats, table: int, block: int, leaf: int, tiles: int) -> float:
    """The share of the time in the block `leaf` that is spent in a `block` within it."""
    share, column, block = 1.0, factors.shape[2] - 4 + SHARE, as_index(block)
    while block != leaf:
        share *= factors[table, block, column]
        block = parent_of(block, tiles)
    return share


@inner_kernel
def score_share(derivatives: Floats, table: int, block: int, leaf: int, tiles: int, score: float) -> None:
    """Add the derivative by the log of `share_within`."""
    column, block = derivatives.shape[2] - 4 + SHARE, as_index(block)
    while block != leaf:
        derivatives[table, block, column] += score
        block = parent_of(block, tiles)


@inner_kernel
def _stride(size: Ints, block: Ints, source: int, target: int) -> float:
    """From the middle of one leaf to that of the next, in cells."""
    return (size[block[source]] + size[block[target]]) / 2


@inner_kernel
def make_jumps(
    lattice: Lattice, rates: Rates, factors: Floats, mesh: Mesh, piece: int, ceiling: float, multiple: float
) -> Jumps:
    """Some `multiple` of the matrix, with rates of leaving that level off smoothly above the `ceiling`.

    A log rate that is u above it, up to 1, becomes u − u²/2 above it. A sharp corner would trap the search.
    """
    turns, size, tiles, scale = lattice.turns, lattice.blocks.size, lattice.blocks.tiles, rates.scale[piece]
    nodes, moves, shift, links = len(mesh.ahead), 4 * turns, turns // 2, mesh.links
    ways = np.zeros(4 * nodes + len(links) + 1)
    ahead, of_links = _split_ways(ways, nodes)
    moving, switching = np.empty(nodes), np.zeros(nodes)
    for i in range(nodes):
        b, block, last = mesh.behaviour[i >> shift], mesh.block[i >> shift], 4 * (i & (turns - 1))
        table, speed, total = rates.table_of[b], scale[b, MOVES], 0.0
        for d in range(4):
            ahead[i, d] = speed * factors[table, block, last + d] if mesh.ahead[i, d] <= nodes else 0.0
            total += ahead[i, d]
        moving[i] = total
    for e in range(len(links)):
        i, giver, column = as_index(links[e, SOURCE]), links[e, GIVER], as_index(links[e, COLUMN])
        b = mesh.behaviour[i >> shift]
        table = rates.table_of[b]
        share = share_within(factors, table, giver, mesh.block[i >> shift], tiles)
        if column < moves:
            steepness = size[giver] / _stride(size, mesh.block, i, links[e, TARGET])
            of_links[e] = share * scale[b, MOVES] * factors[table, giver, column] * steepness
            moving[i] += of_links[e]
        else:
            of_links[e] = share * min(
                scale[b, 1 + column - moves] * factors[table, giver, column], rates.ceiling
            )
            switching[i] += of_links[e]

    slowing, held, pace = np.ones(nodes), np.zeros(nodes), 1e-100
    for i in range(nodes):
        in_cells = moving[i] * float(size[mesh.block[i >> shift]]) ** 2
        if in_cells > ceiling:
            held[i] = min(math.log(in_cells / ceiling), 1.0)
            slowing[i] = ceiling / in_cells * math.exp(held[i] - held[i] ** 2 / 2)
        moving[i] = moving[i] * slowing[i] + switching[i]
        pace = max(pace, moving[i])
    unit, stay = multiple / pace, np.empty(nodes)
    for i in range(nodes):
        stay[i] = max(multiple - moving[i] * unit, 0.0)
        for d in range(4):
            ahead[i, d] *= unit * slowing[i]
    for e in range(len(links)):
        of_links[e] *= unit * slowing[links[e, SOURCE]] if links[e, COLUMN] < moves else unit
    return Jumps(ways, stay, unit, pace, held)


@inner_kernel
def _under_the_ceiling(mesh: Mesh, jumps: Jumps, products: Products, moves: int) -> Floats:
    """What to take off each node's derivatives by its entries for moves. Far above it, only their shares count."""
    links, level = mesh.links, products.stay.copy()
    if not jumps.held.any():
        return level
    ahead, of_links = _split_ways(jumps.ways, len(level))
    by_move, by_link = _split_ways(products.ways, len(level))
    sums, totals = np.zeros(len(level)), np.zeros(len(level))
    for e in range(len(links)):
        if links[e, COLUMN] < moves:
            sums[links[e, SOURCE]] += of_links[e] * by_link[e]
            totals[links[e, SOURCE]] += of_links[e]
    for i in range(len(level)):
        if jumps.held[i]:
            for d in range(4):
                sums[i] += ahead[i, d] * by_move[i, d]
                totals[i] += ahead[i, d]
            level[i] += jumps.held[i] * (sums[i] / totals[i] - level[i])
    return level


@inner_kernel
def score_jumps(
    lattice: Lattice,
    rates: Rates,
    tables: Tables,
    tallies: Tallies,
    mesh: Mesh,
    piece: int,
    jumps: Jumps,
    products: Products,
) -> None:
    """Add the derivative by the log of each rate: its expected events, less the rate times the expected hours."""
    turns, size, tiles, scale = lattice.turns, lattice.blocks.size, lattice.blocks.tiles, rates.scale[piece]
    moves, shift, links, by_scale = 4 * turns, turns // 2, mesh.links, tallies.by_scale[piece]
    derivatives, totals = tables.derivatives, tallies.totals
    level = _under_the_ceiling(mesh, jumps, products, moves)
    ahead, of_links = _split_ways(jumps.ways, len(level))
    by_move, by_link = _split_ways(products.ways, len(level))
    for i in range(len(level)):
        b, block, last = mesh.behaviour[i >> shift], mesh.block[i >> shift], 4 * (i & (turns - 1))
        table, hours, events, total = rates.table_of[b], products.stay[i] * jumps.unit, 0.0, 0.0
        for d in range(4):
            own = ahead[i, d] * (by_move[i, d] - level[i])
            derivatives[table, block, last + d] += own
            total += own
            events += ahead[i, d] * by_move[i, d]
        derivatives[table, block, moves + HOURS] += hours
        by_scale[b, MOVES] += total
        totals[0, b] += hours
        totals[1, b] += events * float(size[block]) ** 2
    for e in range(len(links)):
        i, giver, column = as_index(links[e, SOURCE]), links[e, GIVER], as_index(links[e, COLUMN])
        b, events = mesh.behaviour[i >> shift], of_links[e] * by_link[e]
        table, kind = rates.table_of[b], MOVES if column < moves else 1 + column - moves
        own = events - of_links[e] * (level[i] if kind == MOVES else products.stay[i])
        score_share(derivatives, table, giver, mesh.block[i >> shift], tiles, own)
        if kind == MOVES:
            totals[1, b] += events * _stride(size, mesh.block, i, links[e, TARGET]) ** 2
        else:
            totals[2, b] += events
        if kind == MOVES or scale[b, kind] * tables.factors[table, giver, column] < rates.ceiling:
            derivatives[table, giver, column] += own
            by_scale[b, kind] += own

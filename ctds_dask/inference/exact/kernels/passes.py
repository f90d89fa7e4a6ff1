"""The forward filter over the fixes, and the backward pass that gives its derivatives."""

from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, inner_kernel, vector_kernel
from ctds_dask.inference.exact.kernels.jumps import (
    Jumps,
    Products,
    make_jumps,
    score_jumps,
    score_share,
    share_within,
)
from ctds_dask.inference.exact.kernels.lattice import Lattice, Rates, Tables, Tallies, Windows
from ctds_dask.inference.exact.kernels.mesh import Mesh, build_mesh
from ctds_dask.inference.exact.kernels.rows import arrange_ways, by_way, in_rows
from ctds_dask.inference.exact.kernels.series import (
    Matrix,
    all_terms,
    chebyshev_weights,
    count_steps,
    poisson_weights,
    score_series,
    sum_series,
)
from ctds_dask.inference.exact.kernels.tables import fill_tables, score_tables

# Below this an interval counts as impossible.
_LEAST_CHANCE = 1e-270
# Setting a node up, and scoring it, takes as long as this many of its terms, and as much room.
_WORK_OF_A_NODE = 30


class Chain(NamedTuple):
    """All that sets the chance of a path."""

    lattice: Lattice
    windows: Windows
    rates: Rates
    tables: Tables


class Filtered(NamedTuple):
    """What the forward pass finds.

    Attributes:
        alpha: (B, S, cells of all patches) each fix's state, given those so far.
        chance: (K,) of the fix that ends each interval: 1 after a gap, and 0 if it is impossible.
        tail, chebyshev: (K,) where its series could be cut short, and whether Chebyshev's would do.
        work: (K,) its cost, in terms of single nodes.
    """

    alpha: Floats
    chance: Floats
    tail: Floats
    chebyshev: Bools
    work: Floats


class Step(NamedTuple):
    """One series, which is `number` `out_of` so many in its piece. It has its `terms` if there was room for them."""

    piece: int
    number: int
    out_of: int
    jumps: Jumps
    matrix: Matrix
    start: Floats
    weights: Floats
    terms: Floats


class Crossing(NamedTuple):
    """An interval's `steps`, whether they all `converged`, the vector at its `end`, and the `room` they took."""

    mesh: Mesh
    steps: list[Step]
    converged: bool
    end: Floats
    room: int


@inner_kernel
def is_followed(chain: Chain, k: int) -> bool:
    return (
        k >= 0
        and chain.lattice.piece_start[k + 1] > chain.lattice.piece_start[k]
        and chain.windows.margin[k] > 0
    )


@inner_kernel
def cross_interval(chain: Chain, mesh: Mesh, k: int, filtered: Filtered, room: Floats) -> Crossing:
    lattice, rates, tables, alpha = chain.lattice, chain.rates, chain.tables, filtered.alpha
    vector: Floats = np.zeros(len(mesh.ahead) + 2)
    turns, first = lattice.turns, lattice.patch_start[k]
    for b in range(len(alpha)):
        for j in range(mesh.first.shape[1]):
            if mesh.first[b, j] >= 0:
                for last in range(turns):
                    vector[turns * mesh.first[b, j] + last] += alpha[b, last, first + j]
    steps = []
    chebyshev, converged, work, taken = filtered.chebyshev[k], True, 0, 0
    ceiling = min(rates.ceiling, chain.windows.ceiling[k])
    rows, carry = arrange_ways(mesh, True), 1.0 if chebyshev else 0.0
    for piece in range(lattice.piece_start[k], lattice.piece_start[k + 1]):
        if rates.changing:
            fill_tables(lattice, rates, tables, piece, mesh.tops)
        jumps = make_jumps(lattice, rates, tables.factors, mesh, piece, ceiling, 1 + carry)
        matrix = Matrix(rows, in_rows(rows, jumps.ways), jumps.stay, carry)
        count = count_steps(jumps.pace * lattice.tau[piece], len(vector), chebyshev)
        z, tail = jumps.pace * lattice.tau[piece] / count, filtered.tail[k] / count
        weights = chebyshev_weights(z) if chebyshev else poisson_weights(z, tail)
        for number in range(count):
            kept = taken + len(weights) * len(vector) <= len(room)
            numbers = room[taken : taken + len(weights) * len(vector)] if kept else np.empty(3 * len(vector))
            terms = numbers.reshape(len(numbers) // len(vector), len(vector))
            end, used = sum_series(matrix, vector, weights, tail, terms)
            steps.append(
                Step(
                    piece, number, count, jumps, matrix, vector, weights[:used], terms[: used if kept else 0]
                )
            )
            vector, work, taken = end, work + used * len(end), taken + steps[-1].terms.size
            converged = converged and used > 0
    filtered.work[k] = work + _WORK_OF_A_NODE * len(vector) * (
        lattice.piece_start[k + 1] - lattice.piece_start[k]
    )
    return Crossing(mesh, steps, converged, vector, taken)


@inner_kernel
def terms_of(step: Step) -> Floats:
    return step.terms if len(step.terms) else all_terms(step.matrix, step.start, len(step.weights))


@inner_kernel
def _arrive(chain: Chain, mesh: Mesh, fix: int, end: Floats, alpha: Floats) -> float:
    """Set the fix's part of `alpha` to the chance of each state and of the fix itself. Gives their sum."""
    lattice, factors, total = chain.lattice, chain.tables.factors, 0.0
    turns, first, tiles = lattice.turns, lattice.patch_start[fix], lattice.blocks.tiles
    for b in range(len(alpha)):
        table = chain.rates.table_of[b]
        for j in range(mesh.last.shape[1]):
            leaf, weight = mesh.last[b, j], 0.0
            if leaf >= 0:
                share = share_within(factors, table, lattice.patch[first + j], mesh.block[leaf], tiles)
                weight = share * lattice.emission[first + j]
            for last in range(turns):
                alpha[b, last, first + j] = weight * max(end[turns * leaf + last], 0.0) if weight else 0.0
                total += alpha[b, last, first + j]
    return total


@inner_kernel
def _filter_interval(chain: Chain, k: int, filtered: Filtered, room: Floats) -> Crossing:
    """Find the chance of the fix that ends it. The tail must be small beside that chance in every cell, so guess it."""
    lattice, windows = chain.lattice, chain.windows
    mesh = build_mesh(lattice, windows, chain.tables, k)
    spread = lattice.emission[lattice.patch_start[k + 1] : lattice.patch_start[k + 2]].sum()
    pieces = lattice.piece_start[k + 1] - lattice.piece_start[k]
    area = max(len(mesh.tops) * float(windows.coarsest[k]) ** 2, 1.0)
    guess = spread * (min(windows.density[k] / 4, 1 / area) if windows.density[k] else 0.1 / area)
    while True:
        filtered.tail[k] = windows.tolerance * guess / spread * area / pieces
        crossing = cross_interval(chain, mesh, k, filtered, room)
        if not crossing.converged and filtered.chebyshev[k]:
            filtered.chebyshev[k] = False
            continue
        total = _arrive(chain, mesh, k + 1, crossing.end, filtered.alpha)
        if total >= guess or guess <= _LEAST_CHANCE or not crossing.converged:
            filtered.chance[k] = total if total >= _LEAST_CHANCE else 0.0
            return crossing
        guess = max(total / 2 if total > 0 else min(guess, 1e-3) ** 2, _LEAST_CHANCE)


@inner_kernel
def _normalise(lattice: Lattice, fix: int, total: float, alpha: Floats) -> None:
    """With no `total`, the filter starts afresh, and every last move and every behaviour is as likely."""
    start, stop, afresh = lattice.patch_start[fix], lattice.patch_start[fix + 1], total == 0
    if afresh:
        total = lattice.emission[start:stop].sum() * len(alpha) * lattice.turns
    for b in range(len(alpha)):
        for last in range(lattice.turns):
            for j in range(start, stop):
                alpha[b, last, j] = (lattice.emission[j] if afresh else alpha[b, last, j]) / total


@inner_kernel
def _worth_at_end(chain: Chain, mesh: Mesh, k: int, filtered: Filtered, worth: Floats) -> Floats:
    """The adjoint of `_arrive`: each node's worth, from that of the last fix's states."""
    lattice, tables, alpha = chain.lattice, chain.tables, filtered.alpha
    turns, first, tiles = lattice.turns, lattice.patch_start[k + 1], lattice.blocks.tiles
    end = np.zeros(len(mesh.ahead) + 2)
    for b in range(len(alpha)):
        table = chain.rates.table_of[b]
        for j in range(mesh.last.shape[1]):
            leaf, cell, being_there = mesh.last[b, j], lattice.patch[first + j], 0.0
            if leaf < 0:
                continue
            share = share_within(tables.factors, table, cell, mesh.block[leaf], tiles)
            weight = share * lattice.emission[first + j] / filtered.chance[k]
            for last in range(turns):
                end[turns * leaf + last] += weight * worth[b, last, first + j]
                being_there += alpha[b, last, first + j] * worth[b, last, first + j]
            score_share(tables.derivatives, table, cell, mesh.block[leaf], tiles, being_there)
    return end


@inner_kernel
def _score_interval(
    chain: Chain, crossing: Crossing, k: int, filtered: Filtered, tallies: Tallies, worth: Floats
) -> None:
    lattice, rates, tables = chain.lattice, chain.rates, chain.tables
    mesh, steps, last_piece = crossing.mesh, crossing.steps, lattice.piece_start[k + 1] - 1
    if rates.changing:
        fill_tables(lattice, rates, tables, last_piece, mesh.tops)
    end, rows = _worth_at_end(chain, mesh, k, filtered, worth), arrange_ways(mesh, False)
    for piece in range(last_piece, lattice.piece_start[k] - 1, -1):
        jumps = steps[-1].jumps
        matrix = Matrix(rows, in_rows(rows, jumps.ways), jumps.stay, steps[-1].matrix.carry)
        by_value, by_stay = np.zeros(len(rows.way)), np.zeros(len(jumps.stay))
        while len(steps) and steps[-1].piece == piece:
            step = steps.pop()
            end = score_series(matrix, terms_of(step), step.weights, end, by_value, by_stay)
        products = Products(by_way(rows, by_value, len(jumps.ways)), by_stay)
        if rates.changing and piece < last_piece:
            fill_tables(lattice, rates, tables, piece, mesh.tops)
        score_jumps(lattice, rates, tables, tallies, mesh, piece, jumps, products)
        if rates.changing or (len(tallies.by_weight) > 1 and not len(steps)):
            score_tables(lattice, tables, tallies, piece, mesh.tops)
    turns, first = lattice.turns, lattice.patch_start[k]
    for b in range(len(worth)):
        for j in range(mesh.first.shape[1]):
            for last in range(turns):
                leaf = mesh.first[b, j]
                worth[b, last, first + j] = end[turns * leaf + last] if leaf >= 0 else 0.0


@vector_kernel
def run_passes(chain: Chain, filtered: Filtered, tallies: Tallies) -> None:
    """Filter the fixes, and fill the `tallies` unless they are empty.

    If those have one row for all the pieces, `score_tables` has still to follow. The first intervals' crossings are
    kept for the backward pass, in up to two thirds of the room. The others are made again.
    """
    lattice, alpha, room = chain.lattice, filtered.alpha, chain.tables.room
    scoring = len(tallies.behaving) > 0
    kept = []
    taken, last_kept, left = 0, -1, 2 * len(room) // 3 if scoring else 0
    for fix in range(len(lattice.point)):
        k, total = fix - 1, 0.0
        if is_followed(chain, k):
            crossing = _filter_interval(chain, k, filtered, room[taken : taken + max(left, 0)])
            total, left = filtered.chance[k], left - int(filtered.work[k])
            if total and left >= 0:
                kept.append(crossing)
                taken, last_kept = taken + crossing.room, k
        _normalise(lattice, fix, total, alpha)
    if not scoring:
        return
    worth = np.ones(alpha.shape)  # The later fixes' likelihood from each state of each patch.
    for fix in range(len(lattice.point) - 1, -1, -1):
        for b in range(len(alpha)):
            for last in range(lattice.turns):
                for j in range(lattice.patch_start[fix], lattice.patch_start[fix + 1]):
                    tallies.behaving[fix, b] += alpha[b, last, j] * worth[b, last, j]
        k = fix - 1
        if is_followed(chain, k) and filtered.chance[k]:
            if k <= last_kept:
                crossing = kept.pop()
            else:
                mesh = build_mesh(lattice, chain.windows, chain.tables, k)
                crossing = cross_interval(chain, mesh, k, filtered, room[taken:])
            _score_interval(chain, crossing, k, filtered, tallies, worth)

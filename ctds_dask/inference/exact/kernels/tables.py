"""Fill the tables beneath some blocks, and empty their derivatives into the tallies."""

import numpy as np

from ctds_dask.core.arrays import Ints, inner_kernel, vector_kernel
from ctds_dask.inference.exact.kernels.block_rates import (
    fill_blocks,
    fill_rousing,
    score_blocks,
    score_rousing,
)
from ctds_dask.inference.exact.kernels.cell_rates import fill_cells, score_cells
from ctds_dask.inference.exact.kernels.lattice import Blocks, Lattice, Rates, Tables, Tallies, as_index


@inner_kernel
def levels_beneath(blocks: Blocks, tops: Ints) -> list[Ints]:
    """Some blocks of one size, then all their quarters, and so on down to their cells."""
    levels = [tops]
    while len(levels[-1]) and levels[-1][0] < blocks.first_cell:
        above = levels[-1]
        quarters = np.empty(4 * len(above), np.uint32)
        for i in range(len(quarters)):
            quarters[i] = blocks.tiles + 4 * as_index(above[i >> 2]) + (i & 3)
        levels.append(quarters)
    return levels


@inner_kernel
def _mark_filled(tables: Tables, levels: list[Ints], filled: bool) -> None:
    for level in levels[:-1]:
        for block in level:
            tables.filled[block] = filled


@vector_kernel
def fill_tables(lattice: Lattice, rates: Rates, tables: Tables, piece: int, tops: Ints) -> None:
    levels, factors = levels_beneath(lattice.blocks, tops), tables.factors
    _mark_filled(tables, levels, True)
    for t in range(len(factors)):
        fill_cells(lattice, piece, levels[-1], rates.weights[piece, t], rates.offsets[piece, t], factors[t])
    for depth in range(len(levels) - 2, -1, -1):
        for t in range(len(factors)):
            fill_blocks(lattice.blocks, levels[depth], tables.filled, factors[t], tables.drag[t])
        if len(factors) > 1:
            fill_rousing(lattice.blocks, levels[depth], factors[0], factors[1])
    _mark_filled(tables, levels, False)


@vector_kernel
def score_tables(lattice: Lattice, tables: Tables, tallies: Tallies, piece: int, tops: Ints) -> None:
    levels, factors = levels_beneath(lattice.blocks, tops), tables.factors
    _mark_filled(tables, levels, True)
    for level in levels[:-1]:
        if len(factors) > 1:
            score_rousing(lattice.blocks, level, factors, tables.derivatives)
        for t in range(len(factors)):
            score_blocks(
                lattice.blocks, level, tables.filled, factors[t], tables.drag[t], tables.derivatives[t]
            )
    for t in range(len(factors)):
        derivatives = tables.derivatives[t]
        score_cells(lattice, piece, levels[-1], t, derivatives, tallies)
        for level in levels:
            for block in level:
                for column in range(derivatives.shape[1]):
                    derivatives[block, column] = 0.0
    _mark_filled(tables, levels, False)

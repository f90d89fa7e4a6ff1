"""Fill the tables beneath some blocks, and empty their derivatives into the tallies."""

import numpy as np

from ctds_dask.core.arrays import Ints, inner_kernel, vector_kernel
from ctds_dask.inference.exact.kernels.block_rates import fill_blocks, score_blocks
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
    levels = levels_beneath(lattice.blocks, tops)
    _mark_filled(tables, levels, True)
    for t in range(len(tables.factors)):
        table = tables.factors[t]
        fill_cells(lattice, piece, levels[-1], rates.weights[piece, t], rates.offsets[piece, t], table)
        for depth in range(len(levels) - 2, -1, -1):
            fill_blocks(lattice.blocks, levels[depth], tables.filled, table, tables.drag[t])
    _mark_filled(tables, levels, False)


@vector_kernel
def score_tables(lattice: Lattice, tables: Tables, tallies: Tallies, piece: int, tops: Ints) -> None:
    levels = levels_beneath(lattice.blocks, tops)
    _mark_filled(tables, levels, True)
    for t in range(len(tables.factors)):
        derivatives = tables.derivatives[t]
        for level in levels[:-1]:
            score_blocks(lattice.blocks, level, tables.filled, tables.factors[t], tables.drag[t], derivatives)
        score_cells(lattice, piece, levels[-1], t, derivatives, tallies)
        for level in levels:
            for block in level:
                for column in range(derivatives.shape[1]):
                    derivatives[block, column] = 0.0
    _mark_filled(tables, levels, False)

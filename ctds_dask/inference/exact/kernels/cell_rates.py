"""From the features to each cell's factors of its rates, and back from their derivatives to the scores."""

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints, inner_kernel
from ctds_dask.inference.exact.kernels.lattice import (
    HOURS,
    MOVES,
    ROUSES,
    ROUSING,
    SETTLES,
    SETTLING,
    SHARE,
    Lattice,
    Tallies,
)

_CELLS_AT_ONCE = 256
_LARGEST_LOG = 100.0


@inner_kernel
def _exponentiate(values: Floats) -> None:
    """In place, as the 1,024th power of a short series. That is right to 13 digits, and unlike `exp` it vectorises."""
    for i in range(len(values)):
        small = min(max(values[i], -_LARGEST_LOG), _LARGEST_LOG) / 1024
        power = 1.0
        for order in (9.0, 8.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 1.0):
            power = 1.0 + power * (small * (1 / order))
        for _ in range(10):
            power *= power
        values[i] = power


@inner_kernel
def _feature_rows(lattice: Lattice, piece: int, cells: Ints) -> tuple[Ints, Ints]:
    """The cells' rows among the lasting features, and among the transient ones if there are any."""
    blocks, features = lattice.blocks, lattice.features
    lasting = np.empty(len(cells), np.uint32)
    transient = np.empty(len(cells) if len(features.transient_open) else 0, np.uint32)
    for i in range(len(lasting)):
        lasting[i] = cells[i] - blocks.first_cell
    for i in range(len(transient)):
        row, col = (
            blocks.row[cells[i]] - features.box[piece, 0],
            blocks.col[cells[i]] - features.box[piece, 1],
        )
        transient[i] = features.box_start[piece] + row * features.box[piece, 3] + col
    return lasting, transient


@inner_kernel
def _add_logs(logs: Floats, values: Floats, rows: Ints, weights: Floats, first: int) -> None:
    """Add to `logs` (4 S + 2, cells) the features' `values` times the `weights` from `first` on."""
    moves = len(logs) - 2
    for f in range(values.shape[1]):
        for column in range(len(logs)):
            is_move = column < moves
            weight = weights[MOVES if is_move else 1 + column - moves, first + f]
            if weight != 0:
                m = np.uint64(column % values.shape[2] if is_move else 0)
                for i in range(len(rows)):
                    logs[column, i] += weight * values[rows[i], f, m]


@inner_kernel
def _close_moves(factors: Floats, is_open: Bools, rows: Ints) -> None:
    for i in range(len(rows)):
        for d in range(4):
            if not is_open[rows[i], d]:
                for m in range(d, len(factors) - 2, 4):
                    factors[m, i] = 0.0


@inner_kernel
def fill_cells(
    lattice: Lattice, piece: int, cells: Ints, weights: Floats, offsets: Floats, table: Floats
) -> None:
    """Set the `cells`' rows of one table, from its `weights` (3, features) and `offsets` (3,)."""
    features, moves = lattice.features, 4 * lattice.turns
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        some = cells[start : start + _CELLS_AT_ONCE]
        lasting, transient = _feature_rows(lattice, piece, some)
        logs = np.empty((moves + 2, len(some)))
        for column in range(moves + 2):
            offset = offsets[MOVES if column < moves else 1 + column - moves]
            for i in range(len(some)):
                logs[column, i] = offset
        _add_logs(logs, features.lasting, lasting, weights, 0)
        _add_logs(logs, features.transient, transient, weights, features.lasting.shape[1])
        _exponentiate(logs.reshape(logs.size))
        _close_moves(logs, features.lasting_open, lasting)
        _close_moves(logs, features.transient_open, transient)
        for i in range(len(some)):
            for column in range(moves + 2):
                table[some[i], column] = logs[column, i]
            table[some[i], moves + SHARE] = 1.0


@inner_kernel
def _add_scores(
    derivatives: Floats, cells: Ints, values: Floats, rows: Ints, scores: Floats, first: int
) -> None:
    """Add to the `scores` from `first` on the `derivatives` times the features' `values`."""
    moves, wrap = derivatives.shape[1] - 4, np.uint64(values.shape[2] - 1)
    for f in range(values.shape[1]):
        moving = rousing = settling = 0.0
        for i in range(len(rows)):
            cell, row = np.uint64(cells[i]), rows[i]
            for first_move in range(0, moves, 4):
                m = np.uint64(first_move)
                for d in (np.uint64(0), np.uint64(1), np.uint64(2), np.uint64(3)):
                    moving += derivatives[cell, m + d] * values[row, f, (m & wrap) + d]
            rousing += derivatives[cell, moves + ROUSING] * values[row, f, 0]
            settling += derivatives[cell, moves + SETTLING] * values[row, f, 0]
        scores[MOVES, first + f] += moving
        scores[ROUSES, first + f] += rousing
        scores[SETTLES, first + f] += settling


@inner_kernel
def _add_to_maps(
    tallies: Tallies, piece: int, table: int, derivatives: Floats, cells: Ints, rows: Ints
) -> None:
    moves, residuals, hours = derivatives.shape[1] - 4, tallies.residuals, tallies.hours
    for g in range(len(residuals)):
        loading = tallies.loadings[piece, g]
        for i in range(len(cells)):
            for column in range(moves + 2):
                channel = column % 4 if column < moves else 4 + column - moves
                residuals[g, table, rows[i], channel] += loading * derivatives[cells[i], column]
    for i in range(len(cells)):
        hours[table, rows[i]] += derivatives[cells[i], moves + HOURS]


@inner_kernel
def score_cells(
    lattice: Lattice, piece: int, cells: Ints, table: int, derivatives: Floats, tallies: Tallies
) -> None:
    """Add what the `cells`' rows of one table's `derivatives` hold to the piece's `tallies`."""
    features, scores = lattice.features, tallies.by_weight[piece, table]
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        some = cells[start : start + _CELLS_AT_ONCE]
        lasting, transient = _feature_rows(lattice, piece, some)
        _add_scores(derivatives, some, features.lasting, lasting, scores, 0)
        _add_scores(derivatives, some, features.transient, transient, scores, features.lasting.shape[1])
        if len(tallies.residuals):
            _add_to_maps(tallies, piece, table, derivatives, some, lasting)

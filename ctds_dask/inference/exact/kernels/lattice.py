"""What the kernels read and write. F fixes have K = F − 1 intervals between them, which are cut into P pieces."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints

# A block is closed if the animal can be nowhere in it, and divided if a barrier cuts it in two.
CLOSED, WHOLE, DIVIDED = 0, 1, 2
# The columns of a table: the 4 S rates of moving, by last move and then next move, and then these.
ROUSING, SETTLING, SHARE, HOURS = range(4)
# What a rate is of. The last two are also `1 + ROUSING` and `1 + SETTLING`.
MOVES, ROUSES, SETTLES = range(3)

# Numbers are stored small and unsigned, and must be widened before any arithmetic.
as_index = cast(Callable[[Any], int], np.int64)


class Blocks(NamedTuple):
    """Squares of cells: the `tiles`, then their quarters, and so on down to single cells, from `first_cell` on.

    The quarters of block i are `tiles` + 4 i and the next three, clockwise from the north-west.

    Attributes:
        row, col: of its north-west cell.
        size: its side, in cells.
        neighbour: (blocks, 4) of the same size, or −1.
        status: `CLOSED`, `WHOLE` or `DIVIDED`.
    """

    tiles: int
    first_cell: int
    row: Ints
    col: Ints
    size: Ints
    neighbour: Ints
    status: Ints


class Features(NamedTuple):
    """The drivers' columns that differ from cell to cell, before any spline multiplies them.

    Attributes:
        lasting, transient: (rows, features, 4 or 4 S) float32. The first has a row for each cell. The second has one
            for each cell of each piece's `box` (P, 4: top, left, height, width), from `box_start` (P + 1,) on.
        lasting_open, transient_open: (rows, 4) which moves are open. The second is empty if no driver is transient.
    """

    lasting: Floats
    lasting_open: Bools
    transient: Floats
    transient_open: Bools
    box: Ints
    box_start: Ints


class Lattice(NamedTuple):
    """A part of a track, laid out.

    Attributes:
        turns: S: 4, for the last move, if any driver depends on that, and otherwise 1.
        point, blur: (F, 2) each fix's row and column, with their fractions; (F,) its error's SD in cells.
        patch, emission: the cells that each fix may be in (−1 if in no window), and its chance given each, from
            `patch_start` (F + 1,) on.
        tiles: those within reach of each interval, from `tile_start` (K + 1,) on.
        piece_start: (K + 1,). An interval with no piece is a gap, after which the filter starts afresh.
        tau: (P,) hours.
        ceiling: a rate of leaving a cell, above which rates level off at √e times as much.
    """

    blocks: Blocks
    features: Features
    turns: int
    point: Floats
    blur: Floats
    patch: Ints
    patch_start: Ints
    emission: Floats
    tiles: Ints
    tile_start: Ints
    piece_start: Ints
    tau: Floats
    ceiling: float


class Windows(NamedTuple):
    """Where each interval's path is followed, and how closely.

    Attributes:
        margin: (K,) half the width, in cells, of an ellipse whose foci are the two fixes. With 0 it is taken for a gap.
        coarsest, finest: (K,) and (K, B) the sides of the largest blocks, and of each behaviour's smallest.
        grading: between those, a block is quartered if it is within this many times its side of either fix.
        density: (K,) roughly the chance of a cell at the second fix, or 0 if that is not known.
        ceiling: (K,) on the rate of leaving a cell, if that is to be lower than the model's.
        tolerance: the share of the density that cutting a series short may lose.
    """

    margin: Floats
    coarsest: Ints
    finest: Ints
    grading: float
    density: Floats
    ceiling: Floats
    tolerance: float


class Rates(NamedTuple):
    """A rate is its `scale` (P, B, 3) times a table's factor, exp(`offsets` + `weights` × features).

    Attributes:
        table_of: (B,) behaviours that differ only in scale share one of the T tables.
        weights, offsets: (P, T, 3, features) and (P, T, 3); or with one row for all pieces, if not `changing`.
        ceiling: as the lattice's, with room for the fast states.
    """

    scale: Floats
    table_of: Ints
    weights: Floats
    offsets: Floats
    changing: bool
    ceiling: float


class Tables(NamedTuple):
    """What one evaluation works in.

    Attributes:
        factors: (T, blocks, 4 S + 4) of each rate, and the block's share of the time that is spent in its parent.
        derivatives: likewise, of the log likelihood by their logs; and the expected hours.
        drag: (T, blocks but cells, 4) the resistance from a block's middle to a side, over that of crossing the side.
        filled: (blocks,) whose factors are those of the present piece.
        marks, spare: (blocks,) −1, and (2, B × blocks) anything, for building a mesh.
        room: for the terms of series, which the backward pass needs again.
    """

    factors: Floats
    derivatives: Floats
    drag: Floats
    filled: Bools
    marks: Ints
    spare: Ints
    room: Floats


class Tallies(NamedTuple):
    """What the backward pass adds up. All are expectations given the fixes.

    Attributes:
        by_scale: (P, B, 3) the derivative by the log of each scale.
        by_weight: by each weight: (P, T, 3, features), or one row for all the pieces.
        behaving: (F, B) the chance of each behaviour.
        totals: (3, B) each behaviour's hours, its moves, and how often it ended.
        loadings: (rows of `by_weight`, G) weights in time. With G = 0, neither of the following is filled.
        residuals: (G, T, cells, 6) so weighted, events less those that the rates predict: four moves, two switches.
        hours: (T, cells).
    """

    by_scale: Floats
    by_weight: Floats
    behaving: Floats
    totals: Floats
    loadings: Floats
    residuals: Floats
    hours: Floats

"""What the kernels read: the windows with their drivers, and the rates at one β."""

from typing import NamedTuple

from ctds_dask.core.arrays import Bools, Floats, Ints


class Lattice(NamedTuple):
    """F fixes, the K = F − 1 intervals between them, and their P pieces. A box is (top, left, height, width).

    A feature is a column of a driver, before any spline multiplies it.

    Attributes:
        states: S: 4, for the last move, if any driver depends on that, and otherwise 1.
        patch: (F, 4) the box of cells that each fix may be in.
        emission: each fix's chance given each cell of its patch, from `patch_start` (F + 1,) on.
        window: (K, 4) the box that each interval's path stays in.
        cells: the row of `steady` and `varying` for each cell of each window, from `window_start` (K + 1,) on.
        piece_start: (K + 1,). An interval with no piece is a gap, after which the filter starts afresh.
        tau: (P,) hours.
        steady, varying, transient: (rows, features, 4 or 4 S) float32, by last move and then next move. The
            coefficients of `varying` and `transient` change from piece to piece, and `transient` has a row for
            each cell of each piece, from `transient_start` (P + 1,) on.
        transient_open: (rows of `transient`, 4) which moves are open. Empty if no driver is transient.
        ceiling: the highest rate of leaving a cell. A cell that would exceed it is slowed to it.
        tolerance: the share of an interval's likelihood that cutting the Poisson sum short may lose.
    """

    states: int
    patch: Ints
    patch_start: Ints
    emission: Floats
    window: Ints
    window_start: Ints
    cells: Ints
    piece_start: Ints
    tau: Floats
    steady: Floats
    varying: Floats
    transient: Floats
    transient_start: Ints
    transient_open: Bools
    ceiling: float
    tolerance: float


class Rates(NamedTuple):
    """For each of the R kinds of rate that B `behaviours` have (see `design.states`):

    Attributes:
        steady: (R, rows, 4 S) the factor that does not change.
        varying, transient: (P, R, features) the coefficients of the other two groups.
        offsets: (P, R, 2) added to the logs of those two groups' factors.
    """

    behaviours: int
    steady: Floats
    varying: Floats
    transient: Floats
    offsets: Floats


class Tallies(NamedTuple):
    """What the backward pass adds up on request. All are expectations given the fixes.

    Attributes:
        edge: (K,) each interval's bound on the share of its likelihood that is lost at the window's edge; or empty.
        loadings: (P, G) weights on the pieces. With G = 0, none of the following is filled.
        residuals: (G, R, rows, 4) so weighted, events less those that the rates predict. Switches are in column 0.
        hours: (B, rows) the time in each behaviour.
        moves, switches: (B,) how many moves were made in each, and how often it ended.
    """

    edge: Floats
    loadings: Floats
    residuals: Floats
    moves: Floats
    hours: Floats
    switches: Floats

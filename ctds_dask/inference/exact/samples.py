"""The features' values at some of the cells that an animal might visit."""

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.inference.exact.kernels.lattice import Features
from ctds_dask.inference.exact.layout import Layout

_SAMPLED_CELLS = 600


def _typical(values: Floats, is_open: Bools) -> Floats:
    rows = np.flatnonzero(is_open.any(axis=1))
    some = rows[:: len(rows) // _SAMPLED_CELLS + 1]
    weights = np.tile(is_open[some], values.shape[2] // 4)[:, None]
    return (values[some] * weights).sum(axis=(0, 2), dtype=float) / max(weights.sum(), 1)


def typical_values(features: Features) -> Floats:
    """Each feature's mean over some of the open moves."""
    return np.append(
        _typical(features.lasting, features.lasting_open),
        _typical(features.transient, features.transient_open),
    )


def _locate(index: Ints, starts: Ints) -> tuple[Ints, Ints]:
    """The run that each index falls in, and how far into it."""
    run = np.searchsorted(starts, index, side="right") - 1
    return run, index - starts[run]


def _extremes(values: Floats, is_open: Bools) -> Ints:
    """The rows at which each feature is highest and lowest, among the open moves."""
    _, features, moves = values.shape
    is_open, rows = np.tile(is_open, moves // 4), []
    for feature in range(features):
        for sign in (1, -1):
            rows.append(np.where(is_open, sign * values[:, feature], -np.inf).argmax() // moves)
    return np.array(rows, np.int64)


def _sample_places(layout: Layout, boxes: Ints) -> tuple[Ints, Ints, Ints]:
    """Pieces, with a row and a column for each: some at random in their intervals' `boxes`, then the extremes."""
    lattice, features, blocks = layout.lattice, layout.lattice.features, layout.lattice.blocks
    spaced = np.linspace(0, len(lattice.tau) - 1, _SAMPLED_CELLS).round().astype(np.int64)
    own = boxes[layout.pieces.interval[spaced]]
    places = [(spaced, *(own[:, :2] + np.random.default_rng(0).integers(own[:, 2:])).T)]

    cell = _extremes(features.lasting, features.lasting_open)
    some_place = np.empty(blocks.tiles, np.int64)
    some_place[lattice.tiles] = np.arange(len(lattice.tiles))
    interval, _ = _locate(some_place[cell // layout.tiles.side**2], lattice.tile_start)
    cell += blocks.first_cell
    places.append((lattice.piece_start[interval], blocks.row[cell], blocks.col[cell]))

    piece, place = _locate(_extremes(features.transient, features.transient_open), features.box_start)
    top, left, _, width = features.box[piece].T
    places.append((piece, top + place // width, left + place % width))
    piece, row, col = (np.concatenate(own) for own in zip(*places, strict=True))
    return piece, row, col


def sample_features(layout: Layout, boxes: Ints) -> tuple[Ints, Floats, Bools]:
    """Some pieces; the features (n, features, 4 S) in a cell of each one's window; and its open moves (n, 4 S)."""
    lattice, features = layout.lattice, layout.lattice.features
    piece, row, col = _sample_places(layout, boxes) if len(lattice.tau) else np.empty((3, 0), np.int64)
    cell = layout.tiles.cell_at(row, col) - lattice.blocks.first_cell
    groups, is_open = [features.lasting[cell]], features.lasting_open[cell]
    if layout.groups.transient:
        top, left, _, width = features.box[piece].T
        rows = features.box_start[piece] + (row - top) * width + col - left
        groups.append(features.transient[rows])
        is_open = is_open & features.transient_open[rows]
    values = np.hstack([np.tile(own, 4 * lattice.turns // own.shape[2]) for own in groups])
    return piece, values, np.tile(is_open, lattice.turns)

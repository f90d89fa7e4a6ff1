"""Animals that share a place or a season share whatever the model misses there, so their errors are correlated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats, Ints

_BLOCK_CELLS = 4
# What animals share may be a den or a whole valley, so blocks are also joined so many to a side.
_JOINED = (1, 4)
_ROW = 1 << 32


def sum_by(labels: Ints, values: Floats) -> tuple[Ints, Floats]:
    """The distinct labels in order, and the sum of the rows of `values` that have each."""
    order = np.argsort(labels, kind="stable")
    distinct, first = np.unique(labels[order], return_index=True)
    return distinct, np.add.reduceat(values[order], first) if len(first) else values


@dataclass(frozen=True)
class Footprint:
    """How far the residuals in each of some `blocks` (n,) pull an animal's estimates (n, p)."""

    blocks: Ints
    pulls: Floats

    def of_first(self, count: int) -> "Footprint":
        return Footprint(self.blocks, self.pulls[:, :count])

    def joined(self, side: int) -> "Footprint":
        row, col = np.divmod(self.blocks, _ROW)
        return Footprint(*sum_by(row // side * _ROW + col // side, self.pulls))


def by_place(row: Ints, col: Ints, pulls: Floats) -> Footprint:
    return Footprint(*sum_by(row.astype(np.int64) // _BLOCK_CELLS * _ROW + col // _BLOCK_CELLS, pulls))


def by_day(time: Floats, pulls: Floats) -> Footprint:
    return Footprint(*sum_by((time // 24).astype(np.int64), pulls))


def _cross_products(footprints: Sequence[Footprint], errors: Floats) -> Floats:
    scaled = []
    for footprint, error in zip(footprints, errors, strict=True):
        length = np.sqrt((footprint.pulls**2).sum(axis=0))
        scaled.append(footprint.pulls * (error / np.where(length > 0, length, np.inf)))
    pulls = np.vstack(scaled)
    _, together = sum_by(np.concatenate([footprint.blocks for footprint in footprints]), pulls)
    return (together**2).sum(axis=0) - (pulls**2).sum(axis=0)


def shared_variance(places: Sequence[Footprint], days: Sequence[Footprint], errors: Floats) -> Floats:
    """What sharing adds to the variance (p,) of a sum of the animals' errors, whose SDs are `errors` (animals, p).

    Two animals' errors are taken to be correlated as their pulls are, over places or over days, whichever is more.
    """
    by_size = [_cross_products([footprint.joined(side) for footprint in places], errors) for side in _JOINED]
    return np.maximum(np.mean(by_size, axis=0), _cross_products(days, errors)).clip(0.0)

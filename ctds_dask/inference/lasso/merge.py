"""Rows with the same covariates as one row. Imputations cross the same cells, so few rows are distinct."""

from dataclasses import replace

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, kernel
from ctds_dask.inference.lasso.score import Block


@kernel
def _first_alike(bits: Ints) -> Ints:
    """For each column of `bits`, the first that equals it, by a hash table."""
    count = bits.shape[1]
    hashes, size = np.zeros(count, np.uint64), 2
    for j in range(len(bits)):
        for i in range(count):
            hashes[i] = (hashes[i] ^ (hashes[i] >> np.uint64(29)) ^ bits[j, i]) * np.uint64(
                0x9E3779B97F4A7C15
            )
    while size < 2 * count:
        size *= 2
    table, first = np.full(size, -1, np.int32), np.empty(count, np.int64)
    for i in range(count):
        slot = np.int64(hashes[i] >> np.uint64(32)) & (size - 1)
        while table[slot] >= 0:
            same = hashes[table[slot]] == hashes[i]
            for j in range(len(bits) if same else 0):
                same &= bits[j, table[slot]] == bits[j, i]
            if same:
                break
            slot = (slot + 1) & (size - 1)
        if table[slot] < 0:
            table[slot] = i
        first[i] = table[slot]
    return first


def merge_rows(block: Block) -> Block:
    """The same likelihood from the distinct rows of a float32 block, each with its copies' moves and hours."""
    first = _first_alike(np.ascontiguousarray(block.x).view(np.uint32))
    kept = np.flatnonzero(first == np.arange(len(first)))

    def total(values: Floats | Ints) -> Floats:
        return np.bincount(first, values, len(first))[kept].astype(float)

    return replace(
        block,
        x=block.x.take(kept, axis=1),
        z=total(block.z),
        tau=total(block.tau),
        merged=len(first) - len(kept),
    )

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


@kernel
def _zero_patterns(x: Floats) -> Ints:
    """For each column of `x`, a short hash of where its zeros are."""
    patterns = np.zeros(x.shape[1], np.uint16)
    for j in range(len(x)):
        for i in range(len(patterns)):
            patterns[i] = 31 * patterns[i] + (x[j, i] != 0)
    return patterns


def merge_rows(block: Block) -> Block:
    """The same likelihood from the distinct rows of a float32 block, each with its copies' moves and hours.

    Rows with zeros in the same columns are put together, so that scoring can skip those columns.
    """
    x = np.ascontiguousarray(block.x)
    first = _first_alike(x.view(np.uint32))
    kept = np.flatnonzero(first == np.arange(len(first)))
    kept = kept[np.argsort(_zero_patterns(x)[kept], kind="stable")]

    def total(values: Floats | Ints) -> Floats:
        return np.bincount(first, values, len(first))[kept].astype(float)

    return replace(
        block,
        x=x.take(kept, axis=1),
        z=total(block.z),
        tau=total(block.tau),
        merged=len(first) - len(kept),
    )

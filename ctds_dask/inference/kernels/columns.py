"""Products of a design's columns (p, rows). With few columns, plain loops beat BLAS."""

import numpy as np

from ctds_dask.core.arrays import Floats, vector_kernel

FEW_COLUMNS = 20


@vector_kernel
def centre(x: Floats) -> tuple[Floats, Floats]:
    """The columns less their means, in float64, and the means."""
    terms, rows = x.shape
    centred, means = np.empty((terms, rows)), np.empty(terms)
    for j in range(terms):
        given, line, total = x[j], centred[j], 0.0
        for i in range(rows):
            total += given[i]
        mean = means[j] = total / rows
        for i in range(rows):
            line[i] = given[i] - mean
    return centred, means


@vector_kernel
def _products(columns: Floats) -> Floats:
    size, rows = columns.shape
    products = np.empty((size, size))
    for j in range(size):
        for k in range(j + 1):
            own, other, total = columns[j], columns[k], 0.0
            for i in range(rows):
                total += own[i] * other[i]
            products[j, k] = products[k, j] = total
    return products


def sum_products(columns: Floats) -> Floats:
    """Σ xx′ (p, p)."""
    return _products(columns) if len(columns) <= FEW_COLUMNS else columns @ columns.T


@vector_kernel
def combine(weights: Floats, columns: Floats, start: int, total: Floats) -> None:
    """Fill `total` with `weights`′ `columns`, from row `start` on. Two columns go at a time."""
    for i in range(len(total)):
        total[i] = 0.0
    for j in range(0, len(columns), 2):
        k = min(j + 1, len(columns) - 1)
        a, b = weights[j], weights[k] if k > j else 0.0
        first, second = columns[j, start:], columns[k, start:]
        for i in range(len(total)):
            total[i] += a * first[i] + b * second[i]


@vector_kernel
def _mix(weights: Floats, columns: Floats, mixed: Floats) -> None:
    for j in range(len(weights)):
        combine(weights[j], columns, 0, mixed[j])


def mix_after_ones(weights: Floats, columns: Floats) -> Floats:
    """(1 + k, rows) a column of ones, then `weights` (k, p) times `columns`."""
    mixed = np.empty((len(weights) + 1, columns.shape[1]))
    mixed[0] = 1.0
    if len(columns) <= FEW_COLUMNS:
        _mix(np.ascontiguousarray(weights), columns, mixed[1:])
    else:
        np.matmul(weights, columns, out=mixed[1:])
    return mixed

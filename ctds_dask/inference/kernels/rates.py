"""The loop that every fit spends its time in: expected moves τ exp(η)."""

import numpy as np

from ctds_dask.core.arrays import Floats, vector_kernel

_ROWS_IN_CACHE, _FEW_COLUMNS = 512, 20
# Added to a whole number k, this leaves the exponent of 2ᵏ in the sum's lowest bits.
_EXPONENT_IN_LOW_BITS = 2.0**52 + 1023


@vector_kernel
def expect_moves(eta: Floats, tau: Floats) -> None:
    """Replace each η of (fits, rows) by τ exp(η), with τ (rows,).

    The C library's exp does not vectorise, so this one is 2ᵏ times a polynomial, good to 1e-15 (2 + |η|).
    η is held within ±600, where a fit is already hopeless.
    """
    power_of_two = np.empty(eta.shape[1])
    for m in range(eta.shape[0]):
        line = eta[m]
        # Two short loops keep the processor busier than one long one.
        for i in range(len(line)):
            value = min(max(line[i], -600.0), 600.0)
            k = np.rint(value * 1.4426950408889634)
            line[i] = value - k * 0.6931471805599453
            exponent = np.float64(k + _EXPONENT_IN_LOW_BITS).view(np.int64)
            power_of_two[i] = np.int64(exponent << 52).view(np.float64)
        for i in range(len(line)):
            r = line[i]
            r2 = r * r
            # The compiler works out each reciprocal. It would not do so for r / 6, and dividing is slow.
            highest = 1 / 3628800 + r * (1 / 39916800) + r2 * (1 / 479001600)
            high = 1 / 40320 + r * (1 / 362880) + r2 * highest
            middle = 1 / 24 + r * (1 / 120) + r2 * (1 / 720 + r * (1 / 5040))
            series = 1 + r + r2 * (1 / 2 + r * (1 / 6)) + r2 * r2 * (middle + r2 * r2 * high)
            line[i] = tau[i] * series * power_of_two[i]


@vector_kernel
def _sum_products(columns: Floats, theta: Floats, tau: Floats) -> tuple[Floats, Floats]:
    size, rows = columns.shape
    expected, products, weighted = np.zeros(rows), np.zeros((size, size)), np.empty(_ROWS_IN_CACHE)
    for start in range(0, rows, _ROWS_IN_CACHE):
        part = expected[start : start + _ROWS_IN_CACHE]
        for j in range(size):
            column = columns[j, start:]
            for i in range(len(part)):
                part[i] += theta[j] * column[i]
        expect_moves(part.reshape(1, len(part)), tau[start:])
        for j in range(size):
            column = columns[j, start:]
            for i in range(len(part)):
                weighted[i] = part[i] * column[i]
            for k in range(j + 1):
                other, total = columns[k, start:], products[j, k]
                for i in range(len(part)):
                    total += weighted[i] * other[i]
                products[j, k] = products[k, j] = total
    return expected, products


def moves_and_information(columns: Floats, theta: Floats, tau: Floats) -> tuple[Floats, Floats]:
    """μ = τ exp(θ′ `columns`) (rows,), and Σ μ xx′ (p, p). With few columns, one fused pass beats BLAS."""
    if len(columns) <= _FEW_COLUMNS:
        return _sum_products(np.ascontiguousarray(columns), theta, tau)
    expected = (theta @ columns)[None]
    expect_moves(expected, tau)
    return expected[0], (columns * expected) @ columns.T

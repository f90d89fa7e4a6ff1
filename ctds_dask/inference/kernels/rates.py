"""The loop that every fit spends its time in: expected moves τ exp(η)."""

import numpy as np

from ctds_dask.core.arrays import Floats, vector_kernel
from ctds_dask.inference.kernels.columns import FEW_COLUMNS, combine

_ROWS_IN_CACHE = 512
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
            value = 600.0 if line[i] > 600.0 else line[i]
            value = -600.0 if value < -600.0 else value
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
    expected, products = np.empty(rows), np.zeros((size, size))
    for start in range(0, rows, _ROWS_IN_CACHE):
        part = expected[start : start + _ROWS_IN_CACHE]
        combine(theta, columns, start, part)
        expect_moves(part.reshape(1, len(part)), tau[start:])
        # Two columns by two, which share their loads. An odd one out is paired with itself.
        for j in range(0, size, 2):
            next_j = min(j + 1, size - 1)
            a, b = columns[j, start:], columns[next_j, start:]
            for k in range(0, j + 1, 2):
                next_k = min(k + 1, size - 1)
                c, d = columns[k, start:], columns[next_k, start:]
                ac, ad = products[j, k], products[j, next_k]
                bc, bd = products[next_j, k], products[next_j, next_k]
                for i in range(len(part)):
                    first, second = part[i] * a[i], part[i] * b[i]
                    ac, ad = ac + first * c[i], ad + first * d[i]
                    bc, bd = bc + second * c[i], bd + second * d[i]
                products[j, k], products[j, next_k] = ac, ad
                products[next_j, k], products[next_j, next_k] = bc, bd
    for j in range(size):
        for k in range(j):
            products[k, j] = products[j, k]
    return expected, products


def moves_and_information(columns: Floats, theta: Floats, tau: Floats) -> tuple[Floats, Floats]:
    """μ = τ exp(θ′ `columns`) (rows,), and Σ μ xx′ (p, p). With few columns, one fused pass beats BLAS."""
    if len(columns) <= FEW_COLUMNS:
        return _sum_products(np.ascontiguousarray(columns), theta, tau)
    expected = (theta @ columns)[None]
    expect_moves(expected, tau)
    return expected[0], (columns * expected) @ columns.T

"""Sums of z (1, x) and of τ exp(x′β) (1, x, xx′) over rows, for many β at once.

The rows are taken a few at a time, so that they stay in the processor's cache. A column that is zero in all of those,
as most classes of a raster are, costs nothing.
"""

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints, vector_kernel
from ctds_dask.inference.kernels.rates import expect_moves

_ROWS = 256
# The loops below take so many columns at a time. Work arrays have that many spare rows.
_TOGETHER = 4


@vector_kernel
def _pack(x: Floats, centre: Floats, varies: Bools, start: int, packed: Floats, terms: Ints) -> int:
    """Fill `packed` with the centred columns that are not zero from `start` on, and `terms` with their numbers."""
    count = 0
    for j in range(len(x)):
        if not varies[j]:
            continue
        values, line, nonzero = x[j, start : start + _ROWS], packed[count], 0
        for i in range(len(values)):
            line[i] = values[i] - centre[j]
            nonzero += line[i] != 0.0
        if nonzero:
            for i in range(len(values), _ROWS):
                line[i] = 0.0
            terms[count] = j
            count += 1
    for j in range(count, count + _TOGETHER):
        for i in range(_ROWS):
            packed[j, i] = 0.0
    return count


@vector_kernel
def _predict(first: Floats, second: Floats, packed: Floats, terms: Ints, count: int, eta: Floats) -> None:
    """Fill the two rows of `eta` with x′β for two β, which share every load."""
    of_first, of_second = eta[0], eta[1]
    for j in range(0, max(count, 1), _TOGETHER):
        t0, t1, t2, t3 = terms[j], terms[j + 1], terms[j + 2], terms[j + 3]
        a0, a1, a2, a3 = first[t0], first[t1], first[t2], first[t3]
        b0, b1, b2, b3 = second[t0], second[t1], second[t2], second[t3]
        x0, x1, x2, x3 = packed[j], packed[j + 1], packed[j + 2], packed[j + 3]
        for i in range(_ROWS):
            a = a0 * x0[i] + a1 * x1[i] + a2 * x2[i] + a3 * x3[i]
            b = b0 * x0[i] + b1 * x1[i] + b2 * x2[i] + b3 * x3[i]
            of_first[i], of_second[i] = (of_first[i] + a, of_second[i] + b) if j else (a, b)


@vector_kernel
def _weigh(first: Floats, second: Floats, columns: Floats, count: int, sums: Floats) -> tuple[float, float]:
    """Fill the two rows of `sums` with `count` columns' sums under two sets of weights, and give the weights' own."""
    of_first = of_second = 0.0
    for j in range(0, max(count, 1), _TOGETHER):
        x0, x1, x2, x3 = columns[j], columns[j + 1], columns[j + 2], columns[j + 3]
        of_first = of_second = a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
        for i in range(_ROWS):
            a, b = first[i], second[i]
            of_first, of_second = of_first + a, of_second + b
            a0, a1, a2, a3 = a0 + a * x0[i], a1 + a * x1[i], a2 + a * x2[i], a3 + a * x3[i]
            b0, b1, b2, b3 = b0 + b * x0[i], b1 + b * x1[i], b2 + b * x2[i], b3 + b * x3[i]
        sums[0, j], sums[0, j + 1], sums[0, j + 2], sums[0, j + 3] = a0, a1, a2, a3
        sums[1, j], sums[1, j + 1], sums[1, j + 2], sums[1, j + 3] = b0, b1, b2, b3
    return of_first, of_second


@vector_kernel
def _add_sums(weight: float, sums: Floats, terms: Ints, count: int, total: Floats) -> None:
    """Add the `weight` and the packed columns' `sums` to `total` (1 + p,)."""
    total[0] += weight
    for j in range(count):
        total[1 + terms[j]] += sums[j]


@vector_kernel
def _multiply(packed: Floats, j: int, products: Floats, partners: Ints) -> int:
    """Fill `products` with those of column j and the columns up to it that are not zero, and name the `partners`."""
    count, own = 0, packed[j]
    for k in range(j + 1):
        other, line, nonzero = packed[k], products[count], 0
        for i in range(_ROWS):
            line[i] = own[i] * other[i]
            nonzero += line[i] != 0.0
        if nonzero:
            partners[count] = k
            count += 1
    return count


@vector_kernel
def add_moments(
    x: Floats,
    centre: Floats,
    varies: Bools,
    z: Floats,
    tau: Floats,
    beta: Floats,
    curved: Ints,
    source: Ints,
    observed: Floats,
    expected: Floats,
    squares: Floats,
) -> None:
    """Add the sums over the rows of `x` (p, rows) less its `centre`, in which a column is zero unless it `varies`.

    Args:
        beta: (M, p).
        curved: the rows of `beta` whose squares are wanted.
        source: (R,) the entry of `curved` that each problem's `squares` take, or −1 for none.
        observed: (1 + p,) Σ z (1, x).
        expected: (M, 1 + p) Σ τ exp(x′β) (1, x).
        squares: (p, p, R) Σ τ exp(x′β) xx′, in the lower triangle.
    """
    size = len(x) + _TOGETHER
    packed, products = np.zeros((size, _ROWS)), np.zeros((size, _ROWS))
    terms, partners = np.zeros(size, np.int64), np.zeros(size, np.int64)
    moves, hours, rates = np.zeros(_ROWS), np.zeros(_ROWS), np.zeros((len(beta) + 1, _ROWS))
    sums = np.zeros((len(curved) + 2, size))
    for start in range(0, len(tau), _ROWS):
        count = _pack(x, centre, varies, start, packed, terms)
        for i in range(_ROWS):
            within = start + i < len(tau)
            moves[i] = z[start + i] if within else 0.0
            hours[i] = tau[start + i] if within else 0.0
        weights = _weigh(moves, moves, packed, count, sums)
        _add_sums(weights[0], sums[0], terms, count, observed)

        for m in range(0, len(beta), 2):
            stop = min(m + 2, len(beta))
            # Unless the squares need them, each pair's rates go to the same place, which stays in the cache.
            pair = rates[m : m + 2] if len(curved) else rates[:2]
            _predict(beta[m], beta[stop - 1], packed, terms, count, pair)
            expect_moves(pair, hours)
            weights = _weigh(pair[0], pair[1], packed, count, sums)
            for one in range(m, stop):
                _add_sums(weights[one - m], sums[one - m], terms, count, expected[one])

        if not len(curved):
            continue
        for j in range(count):
            pairs = _multiply(packed, j, products, partners)
            for c in range(0, len(curved), 2):
                following = min(c + 1, len(curved) - 1)
                _weigh(rates[curved[c]], rates[curved[following]], products, pairs, sums[c:])
            for k in range(pairs):
                totals = squares[terms[j], terms[partners[k]]]
                for r in range(len(source)):
                    if source[r] >= 0:
                        totals[r] += sums[source[r], k]

"""exp(Qτ) times a vector, as a series in P = I + Q/Λ; and its adjoint.

Both series are Σ wₙ vₙ, with A = (1 + c) P, v₁ = v₀ P, and then vₙ₊₁ = vₙ A − c vₙ₋₁.
The code calls c the `carry`. With z = Λτ:

- Chebyshev's has c = 1 and wₙ = 2 Iₙ(z) e⁻ᶻ, or half that for n = 0. It needs about √z terms, but they cancel.
- Poisson's (uniformisation) has c = 0 and Poisson weights. It needs about z terms, and all are positive.
"""

import math
from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, inner_kernel
from ctds_dask.inference.exact.kernels.rows import Rows

# A piece is cut into equal steps, so that one step's vectors fit in memory and its Poisson weights in a float.
_MOST_NUMBERS = 8e6
_FEWEST_TERMS, _MOST_POISSON_TERMS = 60.0, 400.0
_ROUNDING = 1e-15


class Matrix(NamedTuple):
    """A, as the `values` of some `rows` and its diagonal; and c."""

    rows: Rows
    values: Floats
    stay: Floats
    carry: float


@inner_kernel
def count_steps(z: float, nodes: int, chebyshev: bool) -> int:
    terms = max(_MOST_NUMBERS / (nodes + 2), _FEWEST_TERMS)
    longest = (terms / 8) ** 2 if chebyshev else min(terms / 2, _MOST_POISSON_TERMS)
    return max(math.ceil(z / longest), 1)


@inner_kernel
def poisson_weights(z: float, tail: float) -> Floats:
    """All but some that sum to well under `tail`."""
    count, weight = 0, math.exp(-z)
    while count < z or weight * z > 0.01 * tail * (count + 1 - z):
        count += 1
        weight *= z / count
    weights = np.full(count + 1, math.exp(-z))
    for n in range(1, count + 1):
        weights[n] = weights[n - 1] * z / n
    return weights


@inner_kernel
def chebyshev_weights(z: float) -> Floats:
    """Far more than a chain without strong drift needs. The Bessel functions come from their continued fraction."""
    weights, ratio = np.ones(int(12 * math.sqrt(z)) + 20), 0.0
    for n in range(len(weights) - 1, 0, -1):
        ratio = z / (2 * n + z * ratio)
        weights[n] = ratio
    bessel, total = 1.0, 1.0
    for n in range(1, len(weights)):
        bessel *= weights[n]
        weights[n] = 2 * bessel
        total += weights[n]
    for n in range(len(weights)):
        weights[n] /= total
    return weights


@inner_kernel
def _add_next_term(matrix: Matrix, terms: Floats, n: int, sums: Floats) -> None:
    """Set the term after the nth. They go round the rows of `terms`."""
    owner, other, values, stay = matrix.rows.owner, matrix.rows.other, matrix.values, matrix.stay
    before, now, after = terms[max(n - 1, 0) % len(terms)], terms[n % len(terms)], terms[(n + 1) % len(terms)]
    if len(other) == 4 * len(owner):
        for r in range(len(owner)):
            total = 0.0
            for place in range(4):
                total += values[4 * r + place] * now[other[4 * r + place]]
            sums[r] = total
    else:
        for r in range(len(owner)):
            total = 0.0
            for place in range(6):
                total += values[6 * r + place] * now[other[6 * r + place]]
            sums[r] = total
    _fold_rows(owner, sums, len(stay))
    carry, unit = (matrix.carry, 1.0) if n else (0.0, 1 / (1 + matrix.carry))
    for i in range(len(stay)):
        after[i] = unit * (sums[i] + stay[i] * now[i]) - carry * before[i]
    after[len(stay)] = after[len(stay) + 1] = 0.0


@inner_kernel
def _fold_rows(owner: Ints, sums: Floats, nodes: int) -> None:
    """Add the sums of the further rows to those of their nodes' first."""
    for r in range(np.uint64(nodes), np.uint64(len(owner))):
        sums[owner[r]] += sums[r]


@inner_kernel
def sum_series(
    matrix: Matrix, start: Floats, weights: Floats, tail: float, terms: Floats
) -> tuple[Floats, int]:
    """The sum, and how many terms it took. Those are put in `terms`, which needs only three rows.

    It stops once the rest should add under `tail` in all. The count is 0 if drift or rounding prevents that.
    """
    end, rest, sums = np.zeros(len(start)), np.zeros(len(weights)), np.empty(len(matrix.rows.owner))
    for n in range(len(weights) - 2, -1, -1):
        rest[n] = rest[n + 1] + weights[n + 1]
    for i in range(len(start)):
        terms[0, i] = start[i]
    for n in range(len(weights)):
        now, weight, size = n % len(terms), weights[n], 0.0
        for i in range(len(end)):
            end[i] += weight * terms[now, i]
            size += abs(terms[now, i])
        if matrix.carry and (weight * size * _ROUNDING > tail or n == len(weights) - 1):
            break
        if rest[n] * size <= tail:
            return end, n + 1
        _add_next_term(matrix, terms, n, sums)
    return end, 0


@inner_kernel
def all_terms(matrix: Matrix, start: Floats, count: int) -> Floats:
    terms, sums = np.empty((count, len(start))), np.empty(len(matrix.rows.owner))
    for i in range(len(start)):
        terms[0, i] = start[i]
    for n in range(count - 1):
        _add_next_term(matrix, terms, n, sums)
    return terms


@inner_kernel
def _sum_rows_back(matrix: Matrix, term: Floats, later: Floats, sums: Floats, by_value: Floats) -> None:
    owner, other, values = matrix.rows.owner, matrix.rows.other, matrix.values
    if len(other) == 4 * len(owner):  # A loop of a known length is unrolled.
        for r in range(len(owner)):
            total, here = 0.0, term[r]
            for place in range(4):
                there = later[other[4 * r + place]]
                total += values[4 * r + place] * there
                by_value[4 * r + place] += here * there
            sums[r] = total
    else:
        for r in range(len(owner)):
            total, here = 0.0, term[owner[r]]
            for place in range(6):
                there = later[other[6 * r + place]]
                total += values[6 * r + place] * there
                by_value[6 * r + place] += here * there
            sums[r] = total
    _fold_rows(owner, sums, len(matrix.stay))


@inner_kernel
def score_series(
    matrix: Matrix, terms: Floats, weights: Floats, end: Floats, by_value: Floats, by_stay: Floats
) -> Floats:
    """Carry `end`, the later fixes' likelihood from each node, back over the series, by outgoing rows.

    Adds the derivatives by the matrix's entries.
    """
    stay, carry, sums = matrix.stay, matrix.carry, np.empty(len(matrix.rows.owner))
    now, later = np.zeros(len(end)), np.empty(len(end))
    for i in range(len(end)):
        later[i] = weights[-1] * end[i]
    for n in range(len(weights) - 2, -1, -1):
        term, weight = terms[n], weights[n]
        if n == 0:
            for i in range(len(stay)):
                later[i] /= 1 + carry
        _sum_rows_back(matrix, term, later, sums, by_value)
        for i in range(len(stay)):
            by_stay[i] += term[i] * later[i]
            now[i] = weight * end[i] + sums[i] + stay[i] * later[i] - carry * now[i]
        now, later = later, now
    return later

"""The forward filter over cells, and its adjoint.

Over a piece of time τ with constant rates Q, uniformisation gives exp(Qτ) = Σ Poisson(n; Λτ) Pⁿ, where
P = I + Q/Λ and Λ is the largest rate of leaving. Every term is positive, so nothing cancels.

A vector over a window's states is (S, cells + 2 width): a row of zeros above and below lets every cell read
its neighbours. S is 4, for the last move, if any driver depends on that, and otherwise 1.
"""

import math
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, kernel, vector_kernel
from ctds_dask.inference.exact.lattice import Lattice, Rates

# Below this an interval counts as impossible.
_LEAST = 1e-270
# A piece is cut into equal steps, so that one step's vectors fit in memory and its Poisson weights in a float.
_MOST_NUMBERS, _FEWEST_JUMPS, _MOST_JUMPS = 4e6, 30.0, 400.0


@vector_kernel
def _scale(rates: Floats, table: Floats, rows: Ints, weights: Floats, offset: float) -> None:
    factor = np.empty(len(rows))
    for m in range(table.shape[2] if len(weights) else 0):
        factor[:] = offset
        for f in range(len(weights)):
            for i in range(len(rows)):
                factor[i] += weights[f] * table[rows[i], f, m]
        for i in range(len(rows)):
            factor[i] = math.exp(min(factor[i], 200.0))
        for same in range(m, len(rates), table.shape[2]):
            for i in range(len(rows)):
                rates[same, i] *= factor[i]


@vector_kernel
def _pull(surplus: Floats, table: Floats, rows: Ints, scores: Floats) -> None:
    folded = np.empty(len(rows))
    for m in range(table.shape[2] if len(scores) else 0):
        folded[:] = 0.0
        for same in range(m, len(surplus), table.shape[2]):
            for i in range(len(rows)):
                folded[i] += surplus[same, i]
        for f in range(len(scores)):
            total = 0.0
            for i in range(len(rows)):
                total += folded[i] * table[rows[i], f, m]
            scores[f] += total


@vector_kernel
def jumps(on: Lattice, given: Rates, k: int, piece: int) -> tuple[Floats, Floats, Floats, float]:
    """The rates (4 S, cells); each state's total before the ceiling (S, cells); P; and Λ.

    P is (6 S, cells + 2 width): for each last move, the four moves, staying, and leaving the window.
    """
    height, width, states, ceiling = on.window[k, 2], on.window[k, 3], on.states, on.ceiling
    cells, steady = on.cells[on.window_start[k] : on.window_start[k + 1]], given.steady
    rates, totals = np.empty((4 * states, len(cells))), np.zeros((states, len(cells)))
    for m in range(4 * states):
        for i in range(len(cells)):
            rates[m, i] = steady[cells[i], m]
    _scale(rates, on.varying, cells, given.varying[piece], given.offsets[piece, 0])
    own, passable = (
        np.arange(on.passing_start[piece], on.passing_start[piece + 1]).astype(np.uint32),
        on.passable,
    )
    _scale(rates, on.passing, own, given.passing[piece], given.offsets[piece, 1])
    for i in range(len(own)):
        for d in range(4):
            if not passable[own[i], d]:
                for s in range(states):
                    rates[4 * s + d, i] = 0.0
    for m in range(4 * states):
        for i in range(len(cells)):
            totals[m // 4, i] += rates[m, i]
    pace = max(totals.max(), 1e-100)
    for m in range(4 * states if pace > ceiling else 0):
        for i in range(len(cells)):
            rates[m, i] *= ceiling / max(totals[m // 4, i], ceiling)
    pace = min(pace, ceiling)
    jump, unit, pad = np.zeros((6 * states, len(cells) + 2 * width)), 1 / pace, np.uint64(width)
    for s in range(states):
        for j in range(np.uint64(len(cells))):
            jump[6 * s + 4, pad + j] = max(1 - totals[s, j] * unit, 0.0)
        for d in range(4):
            for j in range(np.uint64(len(cells))):
                jump[6 * s + d, pad + j] = rates[4 * s + d, j] * unit
            first = (2 * width - 1, width, width, height * width)[d]
            for along in range(width if d & 1 else height):
                i = first + along * (1 if d & 1 else width)
                jump[6 * s + 5, i] += jump[6 * s + d, i]
                jump[6 * s + d, i] = 0.0
    return rates, totals, jump, pace


@kernel
def schedule(mean: float, size: int, tail: float) -> tuple[int, Floats]:
    """How many equal steps a piece of `mean` jumps takes, and each one's Poisson weights but for `tail`."""
    steps = max(math.ceil(mean / min(max(_MOST_NUMBERS / size, _FEWEST_JUMPS), _MOST_JUMPS)), 1)
    mean, count = mean / steps, 0
    weight = math.exp(-mean)
    while count < mean or weight * mean > tail / steps * (count + 1 - mean):
        count += 1
        weight *= mean / count
    weights = np.full(count + 1, math.exp(-mean))
    for n in range(1, count + 1):
        weights[n] = weights[n - 1] * mean / n
    return steps, weights


@vector_kernel
def _ahead(p: Floats, v: Floats, old: int, new: int, weight: float, base: Floats, width: int) -> None:
    """v[new] = v[old] P + weight × base. Unsigned indices let the loops vectorise."""
    w, one = np.uint64(width), np.uint64(1)
    count = np.uint64(p.shape[1] - 2 * width)
    if len(base) == 1:
        for j in range(count):
            i = j + w
            v[new, 0, i] = (
                weight * base[0, i]
                + v[old, 0, i] * p[4, i]
                + v[old, 0, i - one] * p[0, i - one]
                + v[old, 0, i + w] * p[1, i + w]
                + v[old, 0, i + one] * p[2, i + one]
                + v[old, 0, j] * p[3, j]
            )
        return
    for d in range(4):
        source = np.uint64((width - 1, 2 * width, width + 1, 0)[d])
        for j in range(count):
            i, h = j + w, j + source
            v[new, d, i] = (
                weight * base[d, i]
                + v[old, d, i] * p[6 * d + 4, i]
                + v[old, 0, h] * p[d, h]
                + v[old, 1, h] * p[6 + d, h]
                + v[old, 2, h] * p[12 + d, h]
                + v[old, 3, h] * p[18 + d, h]
            )


@vector_kernel
def _behind(p: Floats, u: Floats, old: int, new: int, weight: float, base: Floats, width: int) -> None:
    """u[new] = P u[old] + weight × base."""
    w, one, turn = np.uint64(width), np.uint64(1), int(len(base) > 1)
    for s in range(len(base)):
        for j in range(np.uint64(p.shape[1] - 2 * width)):
            i = j + w
            u[new, s, i] = (
                weight * base[s, i]
                + p[6 * s + 4, i] * u[old, s, i]
                + p[6 * s, i] * u[old, 0, i + one]
                + p[6 * s + 1, i] * u[old, turn, j]
                + p[6 * s + 2, i] * u[old, 2 * turn, i - one]
                + p[6 * s + 3, i] * u[old, 3 * turn, i + w]
            )


@vector_kernel
def _pair(v: Floats, n: int, u: Floats, sums: Floats, width: int) -> None:
    """Add v at each state times u at each of its four neighbours, and at itself, to `sums` (5 S, cells).

    Four jumps go at once, v[n + i] with u[i], which saves reading and writing the sums.
    """
    w, states = np.uint64(width), v.shape[1]
    for s in range(states):
        for d in range(5):
            target = np.uint64((width + 1, 0, width - 1, 2 * width, width)[d])
            t = s if d == 4 or states == 1 else d
            for j in range(np.uint64(sums.shape[1])):
                i, h = j + w, j + target
                sums[5 * s + d, j] += (
                    v[n, s, i] * u[0, t, h]
                    + v[n + 1, s, i] * u[1, t, h]
                    + v[n + 2, s, i] * u[2, t, h]
                    + v[n + 3, s, i] * u[3, t, h]
                )


@kernel
def _advance(jump: Floats, start: Floats, weights: Floats, width: int) -> Floats:
    """Σ weights[n] start Pⁿ, by Horner's rule."""
    v = np.zeros((2, *start.shape))
    for n in range(len(weights) - 1, -1, -1):
        _ahead(jump, v, 1 - (n & 1), n & 1, weights[n], start, width)
    return v[0]


@kernel
def powers(jump: Floats, start: Floats, count: int, width: int) -> Floats:
    v = np.empty((count, *start.shape))
    for n in range(count):
        for s in range(len(start)):
            for i in range(width):
                v[n, s, i] = v[n, s, -1 - i] = 0.0
            for i in range(start.shape[1] if n == 0 else 0):
                v[0, s, i] = start[s, i]
        if n:
            _ahead(jump, v, n - 1, n, 0.0, start, width)
    return v


@kernel
def _place(on: Lattice, k: int, fix: int, j: int) -> int:
    """Where cell `j` of a fix's patch lies in a vector over the window of interval `k`."""
    row, col = on.patch[fix, 0] + j // on.patch[fix, 3], on.patch[fix, 1] + j % on.patch[fix, 3]
    return (row - on.window[k, 0] + 1) * on.window[k, 3] + col - on.window[k, 1]


@kernel
def spread(on: Lattice, k: int, fix: int, values: Floats) -> Floats:
    """A fix's part of `values` (S, cells of all patches) as a vector over a window."""
    vector = np.zeros((on.states, (on.window[k, 2] + 2) * on.window[k, 3]))
    for j in range(on.patch_start[fix + 1] - on.patch_start[fix]):
        for s in range(on.states):
            vector[s, _place(on, k, fix, j)] = values[s, on.patch_start[fix] + j]
    return vector


@kernel
def travel(on: Lattice, given: Rates, k: int, alpha: Floats, tail: float, whole: bool) -> Any:
    """The vector at the start of each step of an interval and, if `whole`, at its end."""
    vectors, last = [spread(on, k, k, alpha)], on.piece_start[k + 1] - 1
    for piece in range(on.piece_start[k], last + 1):
        _, _, jump, pace = jumps(on, given, k, piece)
        steps, weights = schedule(pace * on.tau[piece], vectors[0].size, tail)
        for _ in range(steps - (piece == last and not whole)):
            vectors.append(_advance(jump, vectors[-1], weights, on.window[k, 3]))
    return vectors


@kernel
def filter_fixes(on: Lattice, given: Rates) -> tuple[Floats, Floats, Floats]:
    """Each fix's state given those so far (S, cells of all patches); and for each interval the chance of the fix
    that ends it, 0 if that is impossible, and the Poisson tail that was small enough.
    """
    count = len(on.window)
    alpha, chance, tails = np.empty((on.states, len(on.emission))), np.ones(count), np.zeros(count)
    for fix in range(count + 1):
        k, start, stop, total = fix - 1, on.patch_start[fix], on.patch_start[fix + 1], 0.0
        pieces = on.piece_start[fix] - on.piece_start[max(k, 0)]
        if pieces:
            # The tail must be small beside the chance itself, which is first guessed.
            guess = 0.1 / (on.window[k, 2] * on.window[k, 3])
            while True:
                tails[k], total = on.tolerance * guess / pieces, 0.0
                end = travel(on, given, k, alpha, tails[k], True)[-1]
                for j in range(stop - start):
                    for s in range(on.states):
                        alpha[s, start + j] = end[s, _place(on, k, fix, j)] * on.emission[start + j]
                        total += alpha[s, start + j]
                if total >= guess or guess <= _LEAST:
                    break
                guess = max(total / 2 if total > 0 else guess**3, _LEAST)
            total = chance[k] = total if total >= _LEAST else 0.0
        if not total:
            for j in range(start, stop):
                for s in range(on.states):
                    alpha[s, j] = on.emission[j]
                    total += on.emission[j]
        for j in range(start, stop):
            for s in range(on.states):
                alpha[s, j] /= total
    return alpha, chance, tails


@vector_kernel
def _retreat(
    jump: Floats,
    start: Floats,
    end: Floats,
    weights: Floats,
    width: int,
    sums: Floats,
    rim: Ints,
    edge: Floats,
) -> Floats:
    """Carry `end`, the later fixes' likelihood from each state, back over one step, and add to `sums`.

    `edge` holds the most that a state on the `rim` has been worth from here on, and the sum of that times
    what leaves the window: a bound on what the paths that leave once could have added by coming back.
    """
    count = len(weights) - 1
    v, u, later = (
        powers(jump, start, count + (-count & 3) + 4 * (not count), width),
        np.zeros((4, *start.shape)),
        0.0,
    )
    for n in range(count, -1, -1):  # The vector after jump n + 1 is in u[n % 4].
        if n < count:
            if not n & 3:
                _pair(v, n, u, sums, width)
            best = lost = 0.0
            for s in range(len(start)):
                for i in rim:
                    best = max(best, u[n & 3, s, i])
                    lost += v[n, s, i] * jump[6 * s + 5, i]
            edge[0] = max(edge[0], best / later)
            edge[1] += lost * later * edge[0]
        _behind(jump, u, n & 3, (n - 1) & 3, weights[n], end, width)
        later += weights[n]
    return u[3]


@vector_kernel
def _surplus(
    rates: Floats, totals: Floats, jump: Floats, pace: float, ceiling: float, sums: Floats, whole: Floats
) -> Floats:
    """The derivative by the log of each rate: expected moves, given the fixes, less rate × expected hours.

    It is also added to `whole`.
    """
    surplus, pad = np.empty(rates.shape), np.uint64((jump.shape[1] - rates.shape[1]) // 2)
    for s in range(len(totals)):
        for d in range(4):
            for j in range(np.uint64(rates.shape[1])):
                moves = jump[6 * s + d, pad + j] * sums[5 * s + d, j]
                surplus[4 * s + d, j] = moves - rates[4 * s + d, j] * sums[5 * s + 4, j] * (1 / pace)
        for i in range(rates.shape[1] if pace >= ceiling else 0):
            if totals[s, i] > ceiling:  # Only the shares of its four rates count.
                total = (
                    surplus[4 * s, i] + surplus[4 * s + 1, i] + surplus[4 * s + 2, i] + surplus[4 * s + 3, i]
                )
                for m in range(4 * s, 4 * s + 4):
                    surplus[m, i] -= total * rates[m, i] / ceiling
    for m in range(len(rates)):
        for i in range(rates.shape[1]):
            whole[m, i] += surplus[m, i]
    return surplus


@kernel
def score_fixes(
    on: Lattice, given: Rates, alpha: Floats, chance: Floats, tails: Floats, bounded: bool
) -> tuple[Floats, Floats]:
    """The log likelihood's derivative by each piece's coefficient of each feature, in the tables' order, and
    if `bounded`, each interval's bound on the share of its likelihood that is lost at the window's edge.
    """
    first, second = on.steady.shape[1], on.steady.shape[1] + on.varying.shape[1]
    scores, bounds = np.zeros((len(on.tau), second + on.passing.shape[1])), np.zeros(len(chance))
    worth = np.ones(alpha.shape)
    for k in range(len(chance) - 1, -1, -1):
        if on.piece_start[k] == on.piece_start[k + 1] or not chance[k]:
            continue
        for j in range(on.patch_start[k + 1], on.patch_start[k + 2]):
            for s in range(on.states):
                worth[s, j] *= on.emission[j] / chance[k]
        width, cells = on.window[k, 3], on.cells[on.window_start[k] : on.window_start[k + 1]]
        end, starts = spread(on, k, k + 1, worth), travel(on, given, k, alpha, tails[k], False)
        edge, whole = np.zeros(2), np.zeros((4 * on.states, len(cells)))
        for piece in range(on.piece_start[k + 1] - 1, on.piece_start[k] - 1, -1):
            rates, totals, jump, pace = jumps(on, given, k, piece)
            steps, weights = schedule(pace * on.tau[piece], end.size, tails[k])
            sums, rim = np.zeros((5 * on.states, len(cells))), np.nonzero(jump[5])[0]
            for _ in range(steps):
                end = _retreat(jump, starts.pop(), end, weights, width, sums, rim[: len(rim) * bounded], edge)
            surplus = _surplus(rates, totals, jump, pace, on.ceiling, sums, whole)
            own = np.arange(on.passing_start[piece], on.passing_start[piece + 1]).astype(np.uint32)
            _pull(surplus, on.varying, cells, scores[piece, first:second])
            _pull(surplus, on.passing, own, scores[piece, second:])
        _pull(whole, on.steady, cells, scores[on.piece_start[k], :first])
        bounds[k] = edge[1]
        for j in range(on.patch_start[k + 1] - on.patch_start[k]):
            for s in range(on.states):
                worth[s, on.patch_start[k] + j] = end[s, _place(on, k, k, j)]
    return scores, bounds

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
_LEAST_CHANCE = 1e-270
# A piece is cut into equal steps, so that one step's vectors fit in memory and its Poisson weights in a float.
_MOST_NUMBERS, _FEWEST_JUMPS, _MOST_JUMPS = 4e6, 30.0, 400.0


@vector_kernel
def _multiply_rates(cell_rates: Floats, values: Floats, rows: Ints, weights: Floats, offset: float) -> None:
    """Multiply each cell's rates by exp(`offset` + `weights` times its row of the features' `values`)."""
    if len(weights) == 0:
        return
    factor = np.empty(len(rows))
    for m in range(values.shape[2]):
        factor[:] = offset
        for f in range(len(weights)):
            for i in range(len(rows)):
                factor[i] += weights[f] * values[rows[i], f, m]
        for i in range(len(rows)):
            factor[i] = math.exp(min(factor[i], 200.0))
        for same in range(m, len(cell_rates), values.shape[2]):
            for i in range(len(rows)):
                cell_rates[same, i] *= factor[i]


@vector_kernel
def _add_scores(derivatives: Floats, values: Floats, rows: Ints, scores: Floats) -> None:
    """From the `derivatives` by each log rate, add those by each feature's coefficient to `scores`."""
    if len(scores) == 0:
        return
    folded = np.empty(len(rows))
    for m in range(values.shape[2]):
        folded[:] = 0.0
        for same in range(m, len(derivatives), values.shape[2]):
            for i in range(len(rows)):
                folded[i] += derivatives[same, i]
        for f in range(len(scores)):
            total = 0.0
            for i in range(len(rows)):
                total += folded[i] * values[rows[i], f, m]
            scores[f] += total


@kernel
def _transient_rows(lattice: Lattice, piece: int) -> Ints:
    return np.arange(lattice.transient_start[piece], lattice.transient_start[piece + 1]).astype(np.uint32)


@vector_kernel
def jump_matrix(lattice: Lattice, rates: Rates, k: int, piece: int) -> tuple[Floats, Floats, Floats, float]:
    """For a piece of interval `k`: the rates (4 S, cells); each state's total before the ceiling (S, cells); P; and Λ.

    P is (6 S, cells + 2 width): for each last move, the four moves, staying, and leaving the window.
    """
    height, width = lattice.window[k, 2], lattice.window[k, 3]
    states, ceiling, steady = lattice.states, lattice.ceiling, rates.steady
    cells = lattice.cells[lattice.window_start[k] : lattice.window_start[k + 1]]
    cell_rates, totals = np.empty((4 * states, len(cells))), np.zeros((states, len(cells)))
    for m in range(4 * states):
        for i in range(len(cells)):
            cell_rates[m, i] = steady[cells[i], m]
    _multiply_rates(
        cell_rates, lattice.varying, rows=cells, weights=rates.varying[piece], offset=rates.offsets[piece, 0]
    )
    rows, is_open = _transient_rows(lattice, piece), lattice.transient_open
    _multiply_rates(
        cell_rates,
        lattice.transient,
        rows=rows,
        weights=rates.transient[piece],
        offset=rates.offsets[piece, 1],
    )
    for i in range(len(rows)):
        for d in range(4):
            if not is_open[rows[i], d]:
                for s in range(states):
                    cell_rates[4 * s + d, i] = 0.0
    for m in range(4 * states):
        for i in range(len(cells)):
            totals[m // 4, i] += cell_rates[m, i]
    pace = max(totals.max(), 1e-100)
    if pace > ceiling:
        for m in range(4 * states):
            for i in range(len(cells)):
                cell_rates[m, i] *= ceiling / max(totals[m // 4, i], ceiling)
    pace = min(pace, ceiling)

    jump, unit, pad = np.zeros((6 * states, len(cells) + 2 * width)), 1 / pace, np.uint64(width)
    # The window's east, north, west and south sides.
    side_first = (2 * width - 1, width, width, height * width)
    side_stride, side_length = (width, 1, width, 1), (height, width, height, width)
    for s in range(states):
        for j in range(np.uint64(len(cells))):
            jump[6 * s + 4, pad + j] = max(1 - totals[s, j] * unit, 0.0)
        for d in range(4):
            for j in range(np.uint64(len(cells))):
                jump[6 * s + d, pad + j] = cell_rates[4 * s + d, j] * unit
            for along in range(side_length[d]):
                i = side_first[d] + along * side_stride[d]
                jump[6 * s + 5, i] += jump[6 * s + d, i]
                jump[6 * s + d, i] = 0.0
    return cell_rates, totals, jump, pace


@kernel
def poisson_steps(mean: float, size: int, tail: float) -> tuple[int, Floats]:
    """How many equal steps a piece of `mean` jumps takes, and each one's Poisson weights but for `tail`."""
    jumps_per_step = min(max(_MOST_NUMBERS / size, _FEWEST_JUMPS), _MOST_JUMPS)
    steps = max(math.ceil(mean / jumps_per_step), 1)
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
def _jump_forward(p: Floats, v: Floats, old: int, new: int, weight: float, base: Floats, width: int) -> None:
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
def _jump_backward(p: Floats, u: Floats, old: int, new: int, weight: float, base: Floats, width: int) -> None:
    """u[new] = P u[old] + weight × base."""
    w, one = np.uint64(width), np.uint64(1)
    turn = 1 if len(base) > 1 else 0  # Move d leads to the state d × turn.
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
def _add_products(v: Floats, n: int, u: Floats, sums: Floats, width: int) -> None:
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
def _step_forward(jump: Floats, start: Floats, weights: Floats, width: int) -> Floats:
    """Σ weights[n] start Pⁿ, by Horner's rule."""
    v = np.zeros((2, *start.shape))
    for n in range(len(weights) - 1, -1, -1):
        new = n & 1
        _jump_forward(jump, v, old=1 - new, new=new, weight=weights[n], base=start, width=width)
    return v[0]


@kernel
def powers(jump: Floats, start: Floats, count: int, width: int) -> Floats:
    """start Pⁿ, for each n under `count`."""
    v = np.empty((count, *start.shape))
    for n in range(count):
        for s in range(len(start)):
            for i in range(width):
                v[n, s, i] = v[n, s, -1 - i] = 0.0
            if n == 0:
                for i in range(start.shape[1]):
                    v[0, s, i] = start[s, i]
        if n > 0:
            _jump_forward(jump, v, old=n - 1, new=n, weight=0.0, base=start, width=width)
    return v


@kernel
def _window_index(lattice: Lattice, k: int, fix: int, j: int) -> int:
    """Where cell `j` of a fix's patch lies in a vector over the window of interval `k`."""
    row, col = (
        lattice.patch[fix, 0] + j // lattice.patch[fix, 3],
        lattice.patch[fix, 1] + j % lattice.patch[fix, 3],
    )
    return (row - lattice.window[k, 0] + 1) * lattice.window[k, 3] + col - lattice.window[k, 1]


@kernel
def patch_to_window(lattice: Lattice, k: int, fix: int, values: Floats) -> Floats:
    """A fix's part of `values` (S, cells of all patches) as a vector over a window."""
    vector = np.zeros((lattice.states, (lattice.window[k, 2] + 2) * lattice.window[k, 3]))
    for j in range(lattice.patch_start[fix + 1] - lattice.patch_start[fix]):
        for s in range(lattice.states):
            vector[s, _window_index(lattice, k, fix, j)] = values[s, lattice.patch_start[fix] + j]
    return vector


@kernel
def cross_interval(lattice: Lattice, rates: Rates, k: int, alpha: Floats, tail: float, to_end: bool) -> Any:
    """The vector at the start of each step of an interval and, if `to_end`, at its end."""
    vectors, last = [patch_to_window(lattice, k, k, alpha)], lattice.piece_start[k + 1] - 1
    for piece in range(lattice.piece_start[k], last + 1):
        _, _, jump, pace = jump_matrix(lattice, rates, k, piece)
        steps, weights = poisson_steps(pace * lattice.tau[piece], vectors[0].size, tail)
        if piece == last and not to_end:
            steps -= 1
        for _ in range(steps):
            vectors.append(_step_forward(jump, vectors[-1], weights, lattice.window[k, 3]))
    return vectors


@kernel
def filter_fixes(lattice: Lattice, rates: Rates) -> tuple[Floats, Floats, Floats]:
    """Each fix's state given those so far (S, cells of all patches); and for each interval the chance of the fix
    that ends it, 0 if that is impossible, and the Poisson tail that was small enough.
    """
    count = len(lattice.window)
    alpha, chance, tails = np.empty((lattice.states, len(lattice.emission))), np.ones(count), np.zeros(count)
    for fix in range(count + 1):
        k, start, stop, total = fix - 1, lattice.patch_start[fix], lattice.patch_start[fix + 1], 0.0
        pieces = lattice.piece_start[fix] - lattice.piece_start[max(k, 0)]
        if pieces:
            # The tail must be small beside the chance itself, which is first guessed.
            guess = 0.1 / (lattice.window[k, 2] * lattice.window[k, 3])
            while True:
                tails[k], total = lattice.tolerance * guess / pieces, 0.0
                end = cross_interval(lattice, rates, k, alpha, tail=tails[k], to_end=True)[-1]
                for j in range(stop - start):
                    for s in range(lattice.states):
                        alpha[s, start + j] = (
                            end[s, _window_index(lattice, k, fix, j)] * lattice.emission[start + j]
                        )
                        total += alpha[s, start + j]
                if total >= guess or guess <= _LEAST_CHANCE:
                    break
                guess = max(total / 2 if total > 0 else guess**3, _LEAST_CHANCE)
            total = chance[k] = total if total >= _LEAST_CHANCE else 0.0
        if not total:  # The filter starts afresh.
            for j in range(start, stop):
                for s in range(lattice.states):
                    alpha[s, j] = lattice.emission[j]
                    total += lattice.emission[j]
        for j in range(start, stop):
            for s in range(lattice.states):
                alpha[s, j] /= total
    return alpha, chance, tails


@vector_kernel
def _step_backward(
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
    in_fours = 4 * max(math.ceil(count / 4), 1)  # As `_add_products` takes them.
    v, u, later = powers(jump, start, in_fours, width), np.zeros((4, *start.shape)), 0.0
    for n in range(count, -1, -1):  # The vector after jump n + 1 is in u[n % 4].
        now = n % 4
        if n < count:
            if now == 0:
                _add_products(v, n, u, sums, width)
            best = lost = 0.0
            for s in range(len(start)):
                for i in rim:
                    best = max(best, u[now, s, i])
                    lost += v[n, s, i] * jump[6 * s + 5, i]
            edge[0] = max(edge[0], best / later)
            edge[1] += lost * later * edge[0]
        _jump_backward(jump, u, old=now, new=(n - 1) % 4, weight=weights[n], base=end, width=width)
        later += weights[n]
    return u[3]


@vector_kernel
def _rate_derivatives(
    cell_rates: Floats,
    totals: Floats,
    jump: Floats,
    pace: float,
    ceiling: float,
    sums: Floats,
    interval_sum: Floats,
) -> Floats:
    """The derivative by the log of each rate: expected moves, given the fixes, less rate × expected hours.

    It is also added to `interval_sum`.
    """
    derivatives, pad = np.empty(cell_rates.shape), np.uint64((jump.shape[1] - cell_rates.shape[1]) // 2)
    for s in range(len(totals)):
        for d in range(4):
            for j in range(np.uint64(cell_rates.shape[1])):
                moves = jump[6 * s + d, pad + j] * sums[5 * s + d, j]
                derivatives[4 * s + d, j] = moves - cell_rates[4 * s + d, j] * sums[5 * s + 4, j] * (1 / pace)
        if pace < ceiling:
            continue
        for i in range(cell_rates.shape[1]):
            if totals[s, i] > ceiling:  # Only the shares of its four rates count.
                total = (
                    derivatives[4 * s, i]
                    + derivatives[4 * s + 1, i]
                    + derivatives[4 * s + 2, i]
                    + derivatives[4 * s + 3, i]
                )
                for m in range(4 * s, 4 * s + 4):
                    derivatives[m, i] -= total * cell_rates[m, i] / ceiling
    for m in range(len(cell_rates)):
        for i in range(cell_rates.shape[1]):
            interval_sum[m, i] += derivatives[m, i]
    return derivatives


@kernel
def score_fixes(
    lattice: Lattice, rates: Rates, alpha: Floats, chance: Floats, tails: Floats, bounded: bool
) -> tuple[Floats, Floats]:
    """The log likelihood's derivative by each piece's coefficient of each feature, in the lattice's order, and
    if `bounded`, each interval's bound on the share of its likelihood that is lost at the window's edge.
    """
    first_varying = lattice.steady.shape[1]
    first_transient = first_varying + lattice.varying.shape[1]
    scores, bounds = (
        np.zeros((len(lattice.tau), first_transient + lattice.transient.shape[1])),
        np.zeros(len(chance)),
    )
    worth = np.ones(alpha.shape)  # The later fixes' likelihood from each state of each patch.
    for k in range(len(chance) - 1, -1, -1):
        if lattice.piece_start[k] == lattice.piece_start[k + 1] or not chance[k]:
            continue
        for j in range(lattice.patch_start[k + 1], lattice.patch_start[k + 2]):
            for s in range(lattice.states):
                worth[s, j] *= lattice.emission[j] / chance[k]
        width, cells = (
            lattice.window[k, 3],
            lattice.cells[lattice.window_start[k] : lattice.window_start[k + 1]],
        )
        end, starts = (
            patch_to_window(lattice, k, k + 1, worth),
            cross_interval(lattice, rates, k, alpha, tail=tails[k], to_end=False),
        )
        edge, interval_sum = np.zeros(2), np.zeros((4 * lattice.states, len(cells)))
        for piece in range(lattice.piece_start[k + 1] - 1, lattice.piece_start[k] - 1, -1):
            cell_rates, totals, jump, pace = jump_matrix(lattice, rates, k, piece)
            steps, weights = poisson_steps(pace * lattice.tau[piece], end.size, tails[k])
            sums, rim = np.zeros((5 * lattice.states, len(cells))), np.nonzero(jump[5])[0]
            if not bounded:
                rim = rim[:0]
            for _ in range(steps):
                end = _step_backward(
                    jump,
                    start=starts.pop(),
                    end=end,
                    weights=weights,
                    width=width,
                    sums=sums,
                    rim=rim,
                    edge=edge,
                )
            derivatives = _rate_derivatives(
                cell_rates,
                totals=totals,
                jump=jump,
                pace=pace,
                ceiling=lattice.ceiling,
                sums=sums,
                interval_sum=interval_sum,
            )
            _add_scores(derivatives, lattice.varying, cells, scores[piece, first_varying:first_transient])
            _add_scores(
                derivatives,
                lattice.transient,
                _transient_rows(lattice, piece),
                scores[piece, first_transient:],
            )
        _add_scores(interval_sum, lattice.steady, cells, scores[lattice.piece_start[k], :first_varying])
        bounds[k] = edge[1]
        for j in range(lattice.patch_start[k + 1] - lattice.patch_start[k]):
            for s in range(lattice.states):
                worth[s, lattice.patch_start[k] + j] = end[s, _window_index(lattice, k, k, j)]
    return scores, bounds

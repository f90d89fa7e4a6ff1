"""The forward filter over cells, and its adjoint.

Over a piece of time τ with constant rates Q, uniformisation gives exp(Qτ) = Σ Poisson(n; Λτ) Pⁿ, where
P = I + Q/Λ and Λ is the largest rate of leaving. Every term is positive, so nothing cancels.

A vector over a window is (S, cells + 2 width): a row of zeros above and below lets every cell read its
neighbours. S is 4, for the last move, if any driver depends on that, and otherwise 1. With B behavioural states the
window is stacked B times, rest on top, and `cells` counts them all. A move stays within one `block` of the stack, and
a switch leads to the same cell of the next.
"""

import math
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, kernel, vector_kernel
from ctds_dask.inference.exact.lattice import Lattice, Rates, Tallies

# Below this an interval counts as impossible.
_LEAST_CHANCE = 1e-270
# A piece is cut into equal steps, so that one step's vectors fit in memory and its Poisson weights in a float.
_MOST_NUMBERS, _FEWEST_JUMPS, _MOST_JUMPS = 4e6, 30.0, 400.0
# An animal that mostly rests travels far above its usual pace, so with states the ceiling is this much higher.
_HEADROOM = 4.0


@vector_kernel
def _multiply_rates(
    cell_rates: Floats, first: int, values: Floats, rows: Ints, weights: Floats, offset: float
) -> None:
    """Multiply the rates of the cells from `first` on by exp(`offset` + `weights` times their features' `values`)."""
    if offset == 0 and not weights.any():
        return
    factor, start = np.empty(len(rows)), np.uint64(first)
    for m in range(min(values.shape[2], len(cell_rates))):
        factor[:] = offset
        for f in range(len(weights)):
            if weights[f] != 0:
                for i in range(len(rows)):
                    factor[i] += weights[f] * values[rows[i], f, m]
        for i in range(len(rows)):
            factor[i] = math.exp(min(factor[i], 200.0))
        for same in range(m, len(cell_rates), values.shape[2]):
            for j in range(np.uint64(len(rows))):
                cell_rates[same, start + j] *= factor[j]


@vector_kernel
def _add_scores(derivatives: Floats, first: int, values: Floats, rows: Ints, scores: Floats) -> None:
    """From the `derivatives` by each log rate, from the cell `first` on, add those by each feature's coefficient."""
    if len(scores) == 0:
        return
    folded, start = np.empty(len(rows)), np.uint64(first)
    for m in range(min(values.shape[2], len(derivatives))):
        folded[:] = 0.0
        for same in range(m, len(derivatives), values.shape[2]):
            for j in range(np.uint64(len(rows))):
                folded[j] += derivatives[same, start + j]
        for f in range(len(scores)):
            total = 0.0
            for i in range(len(rows)):
                total += folded[i] * values[rows[i], f, m]
            scores[f] += total


@kernel
def _transient_rows(lattice: Lattice, piece: int) -> Ints:
    return np.arange(lattice.transient_start[piece], lattice.transient_start[piece + 1]).astype(np.uint32)


@kernel
def _ceiling(lattice: Lattice, rates: Rates) -> float:
    return lattice.ceiling if rates.behaviours == 1 else _HEADROOM * lattice.ceiling


@vector_kernel
def _piece_rates(lattice: Lattice, rates: Rates, k: int, piece: int, kinds: Ints, moves: int) -> Floats:
    """Some `kinds` of rate in the window of interval `k`, one block after another: (`moves`, cells)."""
    cells, rows = (
        lattice.cells[lattice.window_start[k] : lattice.window_start[k + 1]],
        _transient_rows(lattice, piece),
    )
    found = np.empty((moves, len(kinds) * len(cells)))
    for place, kind in enumerate(kinds):
        first, steady, offsets = place * len(cells), rates.steady[kind], rates.offsets[piece, kind]
        for m in range(moves):
            for i in range(len(cells)):
                found[m, first + i] = steady[cells[i], m]
        _multiply_rates(found, first, lattice.varying, cells, rates.varying[piece, kind], offsets[0])
        _multiply_rates(found, first, lattice.transient, rows, rates.transient[piece, kind], offsets[1])
        if kind < rates.behaviours:
            for i in range(len(rows)):
                for m in range(moves):
                    if not lattice.transient_open[rows[i], m % 4]:
                        found[m, first + i] = 0.0
    return found


@vector_kernel
def jump_matrix(lattice: Lattice, rates: Rates, k: int, piece: int) -> tuple[Floats, Floats, Floats, float]:
    """For a piece of interval `k`: the rates of moving (4 S, cells); their totals before the ceiling (S, cells); P; Λ.

    P is (6 S + 2, cells + 2 width): for each last move, the four moves, staying, and leaving the window; then
    rousing and settling.
    """
    height, width = lattice.window[k, 2], lattice.window[k, 3]
    states, behaviours, ceiling = lattice.states, rates.behaviours, _ceiling(lattice, rates)
    block, count = height * width, behaviours * height * width
    cell_rates = _piece_rates(lattice, rates, k, piece, np.arange(behaviours), 4 * states)
    totals = np.zeros((states, count))
    for m in range(4 * states):
        for i in range(count):
            totals[m // 4, i] += cell_rates[m, i]
    pace = max(totals.max(), 1e-100)
    if pace > ceiling:
        for m in range(4 * states):
            for i in range(count):
                cell_rates[m, i] *= ceiling / max(totals[m // 4, i], ceiling)
    pace = min(pace, ceiling)

    jump, pad = np.zeros((6 * states + 2, count + 2 * width)), np.uint64(width)
    rouse, settle = jump[6 * states], jump[6 * states + 1]
    if behaviours > 1:
        switches = _piece_rates(lattice, rates, k, piece, np.arange(behaviours, 3 * behaviours - 2), 1)[0]
        for i in range(count - block):
            rouse[width + i] = min(switches[i], ceiling)
            settle[width + block + i] = min(switches[count - block + i], ceiling)
        for s in range(states):
            for i in range(count):
                pace = max(pace, min(totals[s, i], ceiling) + rouse[width + i] + settle[width + i])
        rouse /= pace
        settle /= pace
    unit = 1 / pace
    # The window's east, north, west and south sides.
    side_first = (2 * width - 1, width, width, height * width)
    side_stride, side_length = (width, 1, width, 1), (height, width, height, width)
    for s in range(states):
        for j in range(np.uint64(count)):
            staying = 1 - min(totals[s, j], ceiling) * unit
            jump[6 * s + 4, pad + j] = max(staying - rouse[pad + j] - settle[pad + j], 0.0)
        for d in range(4):
            for j in range(np.uint64(count)):
                jump[6 * s + d, pad + j] = cell_rates[4 * s + d, j] * unit
            for top in range(0, count, block):
                for along in range(side_length[d]):
                    i = top + side_first[d] + along * side_stride[d]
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


@vector_kernel
def _switch_forward(p: Floats, v: Floats, old: int, new: int, width: int, block: int) -> None:
    """Add to v[new] what switches from v[old]."""
    w, step, rouse, settle = np.uint64(width), np.uint64(block), len(p) - 2, len(p) - 1
    count = np.uint64(p.shape[1] - 2 * width - block)
    for s in range(v.shape[1]):
        for j in range(count):
            v[new, s, j + w + step] += v[old, s, j + w] * p[rouse, j + w]
        for j in range(count):
            v[new, s, j + w] += v[old, s, j + w + step] * p[settle, j + w + step]


@vector_kernel
def _switch_backward(p: Floats, u: Floats, old: int, new: int, width: int, block: int) -> None:
    """Add to u[new] what switching is worth in u[old]."""
    w, step, rouse, settle = np.uint64(width), np.uint64(block), len(p) - 2, len(p) - 1
    count = np.uint64(p.shape[1] - 2 * width - block)
    for s in range(u.shape[1]):
        for j in range(count):
            u[new, s, j + w] += p[rouse, j + w] * u[old, s, j + w + step]
        for j in range(count):
            u[new, s, j + w + step] += p[settle, j + w + step] * u[old, s, j + w]


@vector_kernel
def _add_switch_products(v: Floats, n: int, u: Floats, sums: Floats, width: int, block: int) -> None:
    """As `_add_products`, with u in the next block and in the one before: the last two rows of `sums`."""
    w, step, count = np.uint64(width), np.uint64(block), np.uint64(sums.shape[1] - block)
    for s in range(v.shape[1]):
        for row, source, target in ((len(sums) - 2, np.uint64(0), step), (len(sums) - 1, step, np.uint64(0))):
            for j in range(count):
                i, h = j + w + source, j + w + target
                sums[row, j + source] += (
                    v[n, s, i] * u[0, s, h]
                    + v[n + 1, s, i] * u[1, s, h]
                    + v[n + 2, s, i] * u[2, s, h]
                    + v[n + 3, s, i] * u[3, s, h]
                )


@kernel
def _step_forward(jump: Floats, start: Floats, weights: Floats, width: int, block: int) -> Floats:
    """Σ weights[n] start Pⁿ, by Horner's rule."""
    v, switches = np.zeros((2, *start.shape)), start.shape[1] > block + 2 * width
    for n in range(len(weights) - 1, -1, -1):
        new = n & 1
        _jump_forward(jump, v, old=1 - new, new=new, weight=weights[n], base=start, width=width)
        if switches:
            _switch_forward(jump, v, old=1 - new, new=new, width=width, block=block)
    return v[0]


@kernel
def powers(jump: Floats, start: Floats, count: int, width: int, block: int) -> Floats:
    """start Pⁿ, for each n under `count`."""
    v, switches = np.empty((count, *start.shape)), start.shape[1] > block + 2 * width
    for n in range(count):
        for s in range(len(start)):
            for i in range(width):
                v[n, s, i] = v[n, s, -1 - i] = 0.0
            if n == 0:
                for i in range(start.shape[1]):
                    v[0, s, i] = start[s, i]
        if n > 0:
            _jump_forward(jump, v, old=n - 1, new=n, weight=0.0, base=start, width=width)
            if switches:
                _switch_forward(jump, v, old=n - 1, new=n, width=width, block=block)
    return v


@kernel
def _window_index(lattice: Lattice, k: int, fix: int, behaviour: int, j: int) -> int:
    """Where cell `j` of a fix's patch lies in a vector over the window of interval `k`."""
    row = lattice.patch[fix, 0] + j // lattice.patch[fix, 3] + behaviour * lattice.window[k, 2]
    col = lattice.patch[fix, 1] + j % lattice.patch[fix, 3]
    return (row - lattice.window[k, 0] + 1) * lattice.window[k, 3] + col - lattice.window[k, 1]


@kernel
def patch_to_window(lattice: Lattice, k: int, fix: int, values: Floats) -> Floats:
    """A fix's part of `values` (B, S, cells of all patches) as a vector over a window."""
    vector = np.zeros((lattice.states, (len(values) * lattice.window[k, 2] + 2) * lattice.window[k, 3]))
    for j in range(lattice.patch_start[fix + 1] - lattice.patch_start[fix]):
        for b in range(len(values)):
            for s in range(lattice.states):
                vector[s, _window_index(lattice, k, fix, b, j)] = values[b, s, lattice.patch_start[fix] + j]
    return vector


@kernel
def _window_to_patch(lattice: Lattice, k: int, fix: int, vector: Floats, values: Floats) -> None:
    for j in range(lattice.patch_start[fix + 1] - lattice.patch_start[fix]):
        for b in range(len(values)):
            for s in range(lattice.states):
                values[b, s, lattice.patch_start[fix] + j] = vector[s, _window_index(lattice, k, fix, b, j)]


@kernel
def _weigh_patch(lattice: Lattice, fix: int, values: Floats, divisor: float) -> float:
    """Multiply a fix's part of `values` by its emission over `divisor`, and give the sum."""
    total = 0.0
    for j in range(lattice.patch_start[fix], lattice.patch_start[fix + 1]):
        for b in range(len(values)):
            for s in range(lattice.states):
                values[b, s, j] *= lattice.emission[j] / divisor
                total += values[b, s, j]
    return total


@kernel
def cross_interval(lattice: Lattice, rates: Rates, k: int, alpha: Floats, tail: float, to_end: bool) -> Any:
    """The vector at the start of each step of an interval and, if `to_end`, at its end."""
    vectors, last = [patch_to_window(lattice, k, k, alpha)], lattice.piece_start[k + 1] - 1
    width, block = lattice.window[k, 3], lattice.window[k, 2] * lattice.window[k, 3]
    for piece in range(lattice.piece_start[k], last + 1):
        _, _, jump, pace = jump_matrix(lattice, rates, k, piece)
        steps, weights = poisson_steps(pace * lattice.tau[piece], vectors[0].size, tail)
        if piece == last and not to_end:
            steps -= 1
        for _ in range(steps):
            vectors.append(_step_forward(jump, vectors[-1], weights, width, block))
    return vectors


@kernel
def filter_fixes(lattice: Lattice, rates: Rates) -> tuple[Floats, Floats, Floats]:
    """Each fix's state given those so far (B, S, cells of all patches); and for each interval the chance of the fix
    that ends it, 0 if that is impossible, and the Poisson tail that was small enough.
    """
    count = len(lattice.window)
    alpha = np.empty((rates.behaviours, lattice.states, len(lattice.emission)))
    chance, tails = np.ones(count), np.zeros(count)
    for fix in range(count + 1):
        k, start, stop, total = fix - 1, lattice.patch_start[fix], lattice.patch_start[fix + 1], 0.0
        pieces = lattice.piece_start[fix] - lattice.piece_start[max(k, 0)]
        if pieces:
            # The tail must be small beside the chance itself, which is first guessed.
            guess = 0.1 / (lattice.window[k, 2] * lattice.window[k, 3])
            while True:
                tails[k] = lattice.tolerance * guess / pieces
                end = cross_interval(lattice, rates, k, alpha, tail=tails[k], to_end=True)[-1]
                _window_to_patch(lattice, k, fix, end, alpha)
                total = _weigh_patch(lattice, fix, alpha, 1.0)
                if total >= guess or guess <= _LEAST_CHANCE:
                    break
                guess = max(total / 2 if total > 0 else guess**3, _LEAST_CHANCE)
            total = chance[k] = total if total >= _LEAST_CHANCE else 0.0
        if not total:  # The filter starts afresh, with every last move and every behaviour as likely.
            alpha[:, :, start:stop] = 1.0
            total = _weigh_patch(lattice, fix, alpha, 1.0)
        alpha[:, :, start:stop] /= total
    return alpha, chance, tails


@vector_kernel
def _step_backward(
    jump: Floats,
    start: Floats,
    end: Floats,
    weights: Floats,
    width: int,
    block: int,
    sums: Floats,
    rim: Ints,
    edge: Floats,
) -> Floats:
    """Carry `end`, the later fixes' likelihood from each state, back over one step, and add to `sums`.

    `edge` holds the most that a state on the `rim` has been worth from here on, and the sum of that times
    what leaves the window: a bound on what the paths that leave once could have added by coming back.
    """
    count, switches = len(weights) - 1, sums.shape[1] > block
    in_fours = 4 * max(math.ceil(count / 4), 1)  # As `_add_products` takes them.
    v, u, later = powers(jump, start, in_fours, width, block), np.zeros((4, *start.shape)), 0.0
    for n in range(count, -1, -1):  # The vector after jump n + 1 is in u[n % 4].
        now = n % 4
        if n < count:
            if now == 0:
                _add_products(v, n, u, sums, width)
                if switches:
                    _add_switch_products(v, n, u, sums, width, block)
            best = lost = 0.0
            for s in range(len(start)):
                for i in rim:
                    best = max(best, u[now, s, i])
                    lost += v[n, s, i] * jump[6 * s + 5, i]
            edge[0] = max(edge[0], best / later)
            edge[1] += lost * later * edge[0]
        _jump_backward(jump, u, old=now, new=(n - 1) % 4, weight=weights[n], base=end, width=width)
        if switches:
            _switch_backward(jump, u, old=now, new=(n - 1) % 4, width=width, block=block)
        later += weights[n]
    return u[3]


@vector_kernel
def _rate_derivatives(
    cell_rates: Floats, totals: Floats, jump: Floats, pace: float, ceiling: float, sums: Floats
) -> Floats:
    """The derivative by the log of each rate of moving: expected moves, given the fixes, less rate × expected hours."""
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
    return derivatives


@vector_kernel
def _switch_derivatives(jump: Floats, pace: float, ceiling: float, sums: Floats, block: int) -> Floats:
    """Likewise (1, cells) for each kind of switch, one block after another."""
    count, pad = sums.shape[1] - block, (jump.shape[1] - sums.shape[1]) // 2
    derivatives = np.zeros((1, 2 * count))
    for way in range(2):
        for j in range(count):
            i, stays = j + way * block, 0.0
            for s in range(len(sums) // 5):
                stays += sums[5 * s + 4, i]
            chance = jump[len(jump) - 2 + way, pad + i]
            if chance < ceiling / pace:
                derivatives[0, way * count + j] = chance * (sums[len(sums) - 2 + way, i] - stays)
    return derivatives


@kernel
def _add_to_maps(tallies: Tallies, piece: int, cells: Ints, first_kind: int, derivatives: Floats) -> None:
    for m in range(len(derivatives)):
        for j in range(derivatives.shape[1]):
            kind, cell = first_kind + j // len(cells), cells[j % len(cells)]
            for g in range(len(tallies.residuals)):
                tallies.residuals[g, kind, cell, m % 4] += tallies.loadings[piece, g] * derivatives[m, j]


@kernel
def _add_events(tallies: Tallies, cells: Ints, jump: Floats, pace: float, sums: Floats) -> None:
    behaviours, pad = len(tallies.hours), (jump.shape[1] - sums.shape[1]) // 2
    for j in range(sums.shape[1]):
        b, cell = j // len(cells), cells[j % len(cells)]
        for s in range(len(sums) // 5):
            tallies.hours[b, cell] += sums[5 * s + 4, j] / pace
            for d in range(4):
                tallies.moves[b] += jump[6 * s + d, pad + j] * sums[5 * s + d, j]
        if behaviours > 1:
            tallies.switches[b] += jump[-2, pad + j] * sums[-2, j] + jump[-1, pad + j] * sums[-1, j]


@kernel
def _score_piece(
    lattice: Lattice, piece: int, cells: Ints, derivatives: Floats, interval_sum: Floats, scores: Floats
) -> None:
    """Add some kinds of rate's `derivatives` to their `scores` by the features that change, and to `interval_sum`."""
    first_varying, rows = lattice.steady.shape[1], _transient_rows(lattice, piece)
    first_transient = first_varying + lattice.varying.shape[1]
    for kind in range(len(scores)):
        first = kind * len(cells)
        _add_scores(derivatives, first, lattice.varying, cells, scores[kind, first_varying:first_transient])
        _add_scores(derivatives, first, lattice.transient, rows, scores[kind, first_transient:])
    for m in range(len(derivatives)):
        for i in range(derivatives.shape[1]):
            interval_sum[m, i] += derivatives[m, i]


@kernel
def _score_interval(
    lattice: Lattice,
    rates: Rates,
    k: int,
    starts: Any,
    end: Floats,
    tail: float,
    scores: Floats,
    tallies: Tallies,
) -> Floats:
    """Carry `end` back to the interval's start, through the steps that begin with `starts`."""
    behaviours, ceiling, width = rates.behaviours, _ceiling(lattice, rates), lattice.window[k, 3]
    cells = lattice.cells[lattice.window_start[k] : lattice.window_start[k + 1]]
    block, edge = len(cells), np.zeros(2)
    of_moves = np.zeros((4 * lattice.states, behaviours * block))
    of_switches = np.zeros((1, 2 * (behaviours - 1) * block))
    for piece in range(lattice.piece_start[k + 1] - 1, lattice.piece_start[k] - 1, -1):
        cell_rates, totals, jump, pace = jump_matrix(lattice, rates, k, piece)
        steps, weights = poisson_steps(pace * lattice.tau[piece], end.size, tail)
        sums = np.zeros((5 * lattice.states + 2, behaviours * block))
        rim = np.nonzero(jump[5])[0] if len(tallies.edge) else np.empty(0, np.int64)
        for _ in range(steps):
            end = _step_backward(
                jump, starts.pop(), end, weights, width, block, sums=sums, rim=rim, edge=edge
            )
        by_move = _rate_derivatives(cell_rates, totals, jump, pace=pace, ceiling=ceiling, sums=sums)
        by_switch = _switch_derivatives(jump, pace=pace, ceiling=ceiling, sums=sums, block=block)
        _score_piece(lattice, piece, cells, by_move, of_moves, scores[piece, :behaviours])
        _score_piece(lattice, piece, cells, by_switch, of_switches, scores[piece, behaviours:])
        if len(tallies.residuals):
            _add_to_maps(tallies, piece, cells, 0, by_move)
            _add_to_maps(tallies, piece, cells, behaviours, by_switch)
            _add_events(tallies, cells, jump, pace, sums)
    for kind in range(scores.shape[1]):
        steady = scores[lattice.piece_start[k], kind, : lattice.steady.shape[1]]
        if kind < behaviours:
            _add_scores(of_moves, kind * block, lattice.steady, cells, steady)
        else:
            _add_scores(of_switches, (kind - behaviours) * block, lattice.steady, cells, steady)
    if len(tallies.edge):
        tallies.edge[k] = edge[1]
    return end


@kernel
def score_fixes(
    lattice: Lattice, rates: Rates, alpha: Floats, chance: Floats, tails: Floats, tallies: Tallies
) -> tuple[Floats, Floats]:
    """The log likelihood's derivative by each piece's coefficient of each feature (P, kinds of rate, features), and
    the chance of each behaviour at each fix given them all (F, B). It also fills the `tallies`.
    """
    features = lattice.steady.shape[1] + lattice.varying.shape[1] + lattice.transient.shape[1]
    scores = np.zeros((len(lattice.tau), len(rates.steady), features))
    behaving = np.zeros((len(chance) + 1, rates.behaviours))
    worth = np.ones(alpha.shape)  # The later fixes' likelihood from each state of each patch.
    for fix in range(len(chance), -1, -1):
        for b in range(rates.behaviours):
            for s in range(lattice.states):
                for j in range(lattice.patch_start[fix], lattice.patch_start[fix + 1]):
                    behaving[fix, b] += alpha[b, s, j] * worth[b, s, j]
        k = fix - 1
        if k < 0 or lattice.piece_start[k] == lattice.piece_start[fix] or not chance[k]:
            continue
        _weigh_patch(lattice, fix, worth, chance[k])
        starts = cross_interval(lattice, rates, k, alpha, tail=tails[k], to_end=False)
        end = patch_to_window(lattice, k, fix, worth)
        start = _score_interval(lattice, rates, k, starts, end, tail=tails[k], scores=scores, tallies=tallies)
        _window_to_patch(lattice, k, k, start, worth)
    return scores, behaving

"""The stationary distribution of a chain on a grid, with every probability accurate however small.

States are removed one by one (Grassmann, Taksar & Heyman 1985), in nested-dissection order. Nothing is ever
subtracted. An ordinary LU solve loses the rare crossings between two attractors to rounding, and then shares
the time between them wrongly while its residual stays small.
"""

from typing import Any

import numpy as np

from ctds_dask.core.arrays import Floats, Ints, kernel, vector_kernel
from ctds_dask.errors import CtdsError, InputError

_PANEL = 32
_LEAF_HEIGHT = 5
# A state that is left less often than this holds its walker for ever, as far as float64 can tell.
_NEVER = 1e-250
# Below this share of the busiest state's visits, underflow may have hidden something.
_REMOTE = 1e-150
_LONGEST_ESCAPE = 1e130
_TOLERANCE = 1e-8


def _dissect(y: Ints, x: Ints) -> tuple[Ints, Ints, Ints]:
    """The order of removal, where each front starts in it, and the first state under each front.

    A front is the line that halves a box whose sides are powers of two. It comes after both halves.
    """
    steps = np.arange(max(y.max(), x.max()) + 1)
    spread = sum((steps >> bit & 1) << 2 * bit for bit in range(int(steps[-1]).bit_length()))
    lowest = np.log2(np.maximum(steps & -steps, 1)).astype(np.int64)
    height = np.maximum(np.maximum(2 * lowest[y] + 1, 2 * lowest[x]), _LEAF_HEIGHT)
    inside = (2 << height) - 1
    last = np.asarray(spread)[y] << 1 | np.asarray(spread)[x] | inside
    key = last << 6 | height
    order = np.argsort(key, kind="stable")
    starts = np.flatnonzero(np.diff(key[order], prepend=-1, append=-1))
    heads = order[starts[:-1]]
    return order, starts, np.searchsorted(last[order], last[heads] - inside[heads])


@vector_kernel
def _add(target: Floats, weight: float, source: Floats) -> None:
    for j in range(len(target)):
        target[j] += weight * source[j]


@vector_kernel
def _remove(front: Floats, leaving: Floats) -> None:
    """Remove the first `len(leaving)` states, rerouting their flow.

    The last column but one takes flow into traps. The last counts the moves made among removed states.
    """
    rows, cols = front.shape
    for start in range(0, len(leaving), _PANEL):
        stop = min(start + _PANEL, len(leaving))
        for p in range(start, stop):
            onward = front[p, p + 1 :]
            total = 0.0
            for j in range(len(onward) - 1):
                total += onward[j]
            trapped = total < _NEVER
            leaving[p] = 0.0 if trapped else total
            scale = 0.0 if trapped else 1 / total
            for j in range(len(onward)):
                onward[j] *= scale
            if trapped:
                onward[-2] = 1.0
            for i in range(p + 1, stop):
                if front[i, p]:
                    _add(front[i, p + 1 :], front[i, p], onward)
        if stop == rows:
            break
        into, out = np.empty((stop - start, rows - stop)), np.empty((stop - start, cols - stop))
        for p in range(start, stop):
            for i in range(stop, rows):
                into[p - start, i - stop] = front[i, p]
            for q in range(start, p):
                _add(into[p - start], front[q, p], into[q - start])
            for i in range(stop, rows):
                front[i, p] = into[p - start, i - stop]
            for j in range(stop, cols):
                out[p - start, j - stop] = front[p, j]
        for top in range(stop, rows, 128):
            through = np.dot(into[:, top - stop : top - stop + 128].copy().T, out)
            for i in range(len(through)):
                _add(front[top + i, stop:], 1.0, through[i])


@kernel
def _enlist(states: Ints, start: int, place: Ints, members: Ints, count: int) -> int:
    """Give a place in the front to each of `states`, from `start` on, that has none."""
    for state in states:
        if state >= start and not (place[state] < count and members[place[state]] == state):
            place[state], members[count] = count, state
            count += 1
    return count


@kernel
def _log_visits(out: Any, into: Any, starts: Ints, under: Ints) -> tuple[Floats, int, float]:
    """The log of each state's visits per visit to a trap; the count of traps, of which a sound chain has one; and
    the most moves that any other state takes to reach a trap or a state that is removed after it.
    """
    size = starts[-1]
    row_of, col_of = np.zeros(size, np.int64), np.zeros(size, np.int64)
    rows, cols, leaving = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    waiting = [(-1, rows[:0].copy(), cols[:0].copy(), np.empty((0, 0)))]
    kept, longest = [], 0.0
    for f in range(len(under)):
        start, stop = starts[f], starts[f + 1]
        own, first = stop - start, len(waiting)
        while waiting[first - 1][0] >= under[f]:
            first -= 1
        for p in range(own):
            rows[p] = cols[p] = start + p
            row_of[start + p] = col_of[start + p] = p
        height = _enlist(into[1][into[0][start] : into[0][stop]], start, row_of, rows, own)
        width = _enlist(out[1][out[0][start] : out[0][stop]], start, col_of, cols, own)
        for c in range(first, len(waiting)):
            height = _enlist(waiting[c][1], start, row_of, rows, height)
            width = _enlist(waiting[c][2], start, col_of, cols, width)
        front = np.zeros((height, width + 2))
        front[:own, -1] = 1.0
        for state in range(start, stop):
            for e in range(out[0][state], out[0][state + 1]):
                if out[1][e] >= start:
                    front[state - start, col_of[out[1][e]]] = out[2][e]
            for e in range(into[0][state], into[0][state + 1]):
                if into[1][e] >= stop:
                    front[row_of[into[1][e]], state - start] = into[2][e]
        while len(waiting) > first:
            _, sources, targets, flow = waiting.pop()
            skip = len(flow) - len(sources)
            for j in range(len(targets)):
                targets[j] = col_of[targets[j]]
            for i in range(len(sources)):
                line, given = front[row_of[sources[i]]], flow[skip + i, skip:]
                for j in range(len(targets)):
                    line[targets[j]] += given[j]
                line[width] += given[-2]
                line[width + 1] += given[-1]
        _remove(front, leaving[start:stop])
        for p in range(own):
            longest = max(longest, front[p, -1])
        waiting.append((start, rows[own:height].copy(), cols[own:width].copy(), front))
        kept.append((rows[:height].copy(), front[:, :own].copy()))

    logs = np.empty(size)
    while kept:
        members, inflow = kept.pop()
        # Each front has a scale of its own, since the whole map may span more than float64 does.
        own, scale = inflow.shape[1], -1e300
        for i in range(own, len(members)):
            scale = max(scale, logs[members[i]])
        total = np.zeros(own)
        for i in range(len(members) - 1, -1, -1):
            state = members[i]
            if i < own:
                logs[state] = scale + np.log(total[i] / leaving[state]) if leaving[state] else 0.0
                if logs[state] > scale:
                    for p in range(i):
                        total[p] *= np.exp(scale - logs[state])
                    scale = logs[state]
            weight = np.exp(logs[state] - scale)
            for p in range(min(i, own)):
                total[p] += weight * inflow[i, p]
    return logs, int((leaving == 0).sum()), longest


def _solve(jumps: Any, starts: Ints, under: Ints) -> tuple[Floats, int, float]:
    out, into = (
        (m.indptr.astype(np.int64), m.indices.astype(np.int64), m.data) for m in (jumps, jumps.tocsc())
    )
    return _log_visits(out, into, starts, under)


def _hides_attractor(jumps: Any, logs: Floats, starts: Ints, under: Ints) -> bool:
    """Whether the walker could be held beyond the remote states, where its share may have underflowed.

    The states round the busiest are made traps. All the others must then fall into them in reasonable time.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.csgraph import connected_components

    near = np.flatnonzero(logs > logs.max() + np.log(_REMOTE))
    if len(near) == len(logs):
        return False
    patch = connected_components(jumps[near][:, near], directed=False)[1]
    free = np.ones(len(logs))
    free[near[patch == patch[logs[near].argmax()]]] = 0.0
    _, traps, longest = _solve((diags_array(free) @ jumps).tocsr(), starts, under)
    return traps > (free == 0).sum() or not longest < _LONGEST_ESCAPE


def log_stationary(rates: Any, y: Ints, x: Ints) -> Floats:
    """log π, where π Q = 0 and Σπ = 1, for a chain whose states all reach each other.

    Args:
        rates: (n, n) sparse, Q without its diagonal.
        y, x: (n,) each state's place, from 1. No move may jump over an even coordinate.
    """
    from scipy.sparse import diags_array

    order, starts, under = _dissect(y.astype(np.int64), x.astype(np.int64))
    total = rates.sum(axis=1)
    jumps = (diags_array(1 / total) @ rates).tocsr()[order][:, order]
    logs, traps, _ = _solve(jumps, starts, under)
    if traps > 1 or _hides_attractor(jumps, logs, starts, under):
        raise InputError(
            "the drivers hold the animal so firmly in separate places that it all but never crosses between "
            "them, so their shares of time cannot be computed. Map one animal, or a smaller margin."
        )
    visits = np.exp(logs - logs.max())
    residual = np.max(np.abs(visits @ jumps - visits) / np.maximum(visits, 1e-200))
    if not residual < _TOLERANCE:
        raise CtdsError(f"the utilisation distribution does not balance: a state is out by {residual:.1e}.")
    logs[order] = logs - np.log(total[order])
    logs -= logs.max()
    return logs - np.log(np.exp(logs).sum())

"""Gaussian elimination on a chain, with every result accurate however small or large.

States are removed one by one, and their flow is rerouted (Grassmann, Taksar & Heyman 1985). A pivot is the sum of
what leaves its state, so nothing ever cancels. An ordinary LU or iterative solve loses the rare crossings between two
attractors to rounding, and is then wrong while its residual stays small.

A front is a dense block in one flat workspace: a row for each own state and source, and a column for each own state
and target, then one for leaving the chain. Indices are unsigned, which lets the loops vectorise.
"""

import ctypes
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cython_blas  # Loaded now, so that a later limit on threads reaches it.

from ctds_dask.core.arrays import Bools, Floats, Ints, inner_kernel, vector_kernel
from ctds_dask.prediction.solver.fronts import Fronts

# A state that is left less often than this holds its walker for ever, as far as float64 can tell.
_NEVER = 1e-250
_PANEL = 8
_LEAST_FOR_BLAS = 1500
_u = np.uint64


class Triangle(NamedTuple):
    """One factor. For each own state of a front, `values` has its weight on each later own state and on the border."""

    values: Floats
    values_at: Ints
    own_at: Ints
    border: Ints
    border_at: Ints


@cache
def blas() -> tuple[Any, Any]:
    """dtrsm and dgemm, which unlike `np.dot` work in place on part of an array."""
    from numba.extending import get_cython_function_address

    def find(name: str, arguments: int) -> Any:
        address = get_cython_function_address(cython_blas.__name__, name)
        return ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(address)

    return find("dtrsm", 11), find("dgemm", 13)


@inner_kernel
def _reroute(
    work: Floats, at: int, width: int, pivots: tuple[int, int], rows: tuple[int, int], routines: Any
) -> None:
    """Send the flow from `rows` into the removed `pivots` onward. A removed row holds minus its chances."""
    (first, last), (top, bottom) = pivots, rows
    if (last - first) * (bottom - top) * (width - first) < _LEAST_FOR_BLAS:
        for p in range(first, last):
            for i in range(top, bottom):
                line, onward = _u(at + i * width + p), _u(at + p * width + p)
                flow = work[line]
                if flow:
                    for j in range(_u(1), _u(width - p)):
                        work[line + j] -= flow * work[onward + j]
        return
    solve, multiply, sizes, ones = routines
    sizes[0], sizes[1], sizes[2], sizes[3] = last - first, bottom - top, width - last, width
    size, one = np.int64(sizes.ctypes.data), np.int64(ones.ctypes.data)
    front = np.int64(work.ctypes.data) + 8 * at
    depth, height, breadth, stride = size, size + 8, size + 16, size + 24
    lower, plain, unit = size + 32, size + 40, size + 48
    removed, flows = front + 8 * (first * width + first), front + 8 * (top * width + first)
    chances, sums = removed + 8 * (last - first), flows + 8 * (last - first)
    # Fortran sees each block transposed.
    solve(lower, lower, plain, unit, depth, height, one, removed, stride, flows, stride)
    multiply(plain, plain, breadth, height, depth, one + 8, chances, stride, flows, stride, one, sums, stride)


@inner_kernel
def _remove(work: Floats, at: int, height: int, width: int, leaving: Floats, routines: Any) -> None:
    """Remove the first `len(leaving)` states of a front. One that cannot be left is a trap, with `leaving` zero."""
    own = len(leaving)
    for p in range(own):
        onward, total = _u(at + p * width + p), 0.0
        for j in range(_u(1), _u(width - p)):
            total += work[onward + j]
        leaving[p] = total if total >= _NEVER else 0.0
        scale = -1 / total if total >= _NEVER else 0.0
        for j in range(_u(1), _u(width - p)):
            work[onward + j] *= scale
        if total < _NEVER:
            work[at + p * width + width - 1] = -1.0
        # As in a recursive halving, the states removed last are applied to as many of those that come next.
        done = p + 1
        if done == own:
            first, bottom = 0, height
        elif done % _PANEL:
            first, bottom = p, min(done - done % _PANEL + _PANEL, own)
        else:
            first, bottom = done - (done & -done), min(done + (done & -done), own)
        _reroute(work, at, width, (first, done), (done, bottom), routines)


@inner_kernel
def _store_upper(work: Floats, at: int, own: int, width: int, values: Floats, to: int) -> None:
    for p in range(own):
        line, count = _u(at + p * width + p + 1), width - p - 2
        for j in range(_u(count)):
            values[_u(to) + j] = -work[line + j]
        to += count


@inner_kernel
def _store_lower(
    work: Floats, at: int, height: int, width: int, leaving: Floats, values: Floats, to: int
) -> None:
    for top in range(0, height, 64):  # So many rows stay in the cache.
        column, bottom = to - 1, min(top + 64, height)
        for p in range(min(len(leaving), bottom)):
            scale = 1 / leaving[p] if leaving[p] else 0.0
            for i in range(max(top, p + 1), bottom):
                values[_u(column + i)] = scale * work[_u(at + i * width + p)]
            column += height - p - 2


@inner_kernel
def _push_front(factor: Triangle, front: int, vector: Floats, local: Floats) -> None:
    values, at, start, border = factor.values, factor.values_at[front], factor.own_at[front], factor.border
    own, first = factor.own_at[front + 1] - start, factor.border_at[front]
    size = own + factor.border_at[front + 1] - first
    for j in range(_u(size)):
        local[j] = 0.0
    for p in range(own):
        amount = vector[start + p] = vector[start + p] + local[p]
        if amount:
            for j in range(_u(size - p - 1)):
                local[_u(p + 1) + j] += amount * values[_u(at) + j]
        at += size - p - 1
    for j in range(size - own):
        vector[_u(border[_u(first + j)])] += local[_u(own + j)]


@vector_kernel
def push(factor: Triangle, vector: Floats) -> None:
    """Forward substitution, in place. It is here because `eliminate` does the same as it goes."""
    local = np.empty(len(vector))
    for front in range(len(factor.own_at) - 1):
        _push_front(factor, front, vector, local)


@vector_kernel
def eliminate(
    rates: Floats,
    target: Ints,
    stopped: Bools,
    fade: float,
    plan: Fronts,
    factors: tuple[Triangle, Triangle],
    carried: Floats,
    through: int,
    routines: Any,
) -> Floats:
    """Fill the lower and upper `factors` of I − P, and return the pivots. P has the chances of the next move.

    The walk ends on entering a `stopped` state, and anywhere at the rate `fade`. `carried` is pushed `through` the
    factor of that number, if there is one. So that factor need not be kept, and its fronts may share one place.
    """
    lower, upper = factors
    order, rank, own_at, moves = plan.order, plan.rank, plan.own_at, rates.shape[1]
    work, leaving, local = np.empty(plan.workspace), np.empty(len(order)), np.empty(len(order))
    row_of, column_of = np.empty(len(order), np.int32), np.empty(len(order), np.int32)
    columns = np.empty(len(order) + 1, np.uint32)
    waiting, ends, depth = np.empty(len(own_at), np.int64), np.zeros(len(own_at), np.int64), 0
    for front in range(len(own_at) - 1):
        start, own, at = own_at[front], own_at[front + 1] - own_at[front], ends[depth]
        sources, targets = plan.sources_at[front], plan.targets_at[front]
        height = own + plan.sources_at[front + 1] - sources
        width = own + plan.targets_at[front + 1] - targets + 1
        for p in range(own):
            row_of[start + p] = column_of[start + p] = p
        for i in range(own, height):
            row_of[plan.sources[sources + i - own]] = i
        for j in range(own, width - 1):
            column_of[plan.targets[targets + j - own]] = j
        for j in range(_u(height * width)):
            work[_u(at) + j] = 0.0

        for p in range(own):
            state, line = order[start + p], at + p * width
            if stopped[state]:
                work[line + width - 1] = 1.0
                continue
            total = fade
            for move in range(moves):
                total += rates[state, move]
            work[line + width - 1] = fade / total
            for move in range(moves):
                to = target[state, move]
                if to >= 0 and (stopped[to] or rank[to] >= start):
                    column = width - 1 if stopped[to] else column_of[rank[to]]
                    work[line + column] += rates[state, move] / total
        for e in range(plan.entries_at[front], plan.entries_at[front + 1]):
            state, entry = divmod(plan.entries[e], moves)
            to = target[state, entry]
            if not stopped[state] and not stopped[to]:
                total = fade
                for move in range(moves):
                    total += rates[state, move]
                work[at + row_of[rank[state]] * width + rank[to] - start] += rates[state, entry] / total
        for _ in range(plan.children[front]):
            depth -= 1
            child, given = waiting[depth], _u(ends[depth])
            count = plan.targets_at[child + 1] - plan.targets_at[child]
            for j in range(count):
                columns[j] = column_of[plan.targets[plan.targets_at[child] + j]]
            columns[count] = width - 1
            for i in range(plan.sources_at[child], plan.sources_at[child + 1]):
                row = _u(at + row_of[plan.sources[i]] * width)
                for j in range(_u(count + 1)):
                    work[row + columns[j]] += work[given + j]
                given += _u(count + 1)

        pivots = leaving[start : start + own]
        _remove(work, at, height, width, pivots, routines)
        _store_lower(work, at, height, width, pivots, lower.values, lower.values_at[front])
        _store_upper(work, at, own, width, upper.values, upper.values_at[front])
        if through >= 0:
            _push_front(factors[through], front, carried, local)
        end = ends[depth]
        for i in range(own, height):
            for j in range(_u(width - own)):
                work[_u(end) + j] = work[_u(at + i * width + own) + j]
            end += width - own
        waiting[depth], ends[depth + 1] = front, end
        depth += 1
    return leaving

"""Back substitution, through the factors that elimination leaves."""

import numpy as np

from ctds_dask.core.arrays import Floats, vector_kernel
from ctds_dask.prediction.solver.elimination import Triangle

_u = np.uint64


@vector_kernel
def pull(factor: Triangle, vector: Floats) -> None:
    """In place, each state gains the weighted values of those that were removed after it."""
    values, border, local = factor.values, factor.border, np.empty(len(vector))
    for front in range(len(factor.own_at) - 2, -1, -1):
        start, first, at = factor.own_at[front], factor.border_at[front], factor.values_at[front + 1]
        own = factor.own_at[front + 1] - start
        size = own + factor.border_at[front + 1] - first
        for j in range(size - own):
            local[_u(own + j)] = vector[_u(border[_u(first + j)])]
        for p in range(own - 1, -1, -1):
            at -= size - p - 1
            total = vector[start + p]
            for j in range(_u(size - p - 1)):
                total += values[_u(at) + j] * local[_u(p + 1) + j]
            local[p] = vector[start + p] = total


@vector_kernel
def pull_logs(lower: Triangle, leaving: Floats) -> Floats:
    """The log of each state's visits per visit to a trap.

    Each front has a scale of its own, since the whole map may span more than float64 does.
    """
    values, logs, local = lower.values, np.empty(len(leaving)), np.empty(len(leaving))
    for front in range(len(lower.own_at) - 2, -1, -1):
        start, first, at = lower.own_at[front], lower.border_at[front], lower.values_at[front + 1]
        own = lower.own_at[front + 1] - start
        size, scale = own + lower.border_at[front + 1] - first, -1e300
        for j in range(size - own):
            scale = max(scale, logs[lower.border[first + j]])
        for j in range(size - own):
            local[own + j] = np.exp(logs[lower.border[first + j]] - scale)
        for p in range(own - 1, -1, -1):
            at -= size - p - 1
            total = 0.0
            for j in range(_u(size - p - 1)):
                total += values[_u(at) + j] * local[_u(p + 1) + j]
            found = logs[start + p] = scale + np.log(total) if leaving[start + p] else 0.0
            if found > scale:
                shrink, scale = np.exp(scale - found), found
                for j in range(p + 1, size):
                    local[j] *= shrink
            local[p] = np.exp(found - scale)
    return logs

"""One step of Newton's method. With a few terms, calling LAPACK would cost far more than the arithmetic."""

import numpy as np

from ctds_dask.core.arrays import Floats, vector_kernel
from ctds_dask.inference.kernels.columns import combine


@vector_kernel
def newton_step(information: Floats, observed: Floats, step: Floats) -> tuple[bool, float]:
    """Fill `step`, by Gaussian elimination. Says whether that could be done, and gives gradient′ step.

    The first column is of ones, so the gradient is `observed` less the first row of `information`.
    """
    size, matrix = len(step), information.copy()
    for j in range(size):
        step[j] = observed[j] - information[0, j]
    for j in range(size):
        pivot = j
        for k in range(j + 1, size):
            if abs(matrix[k, j]) > abs(matrix[pivot, j]):
                pivot = k
        if matrix[pivot, j] == 0.0:
            return False, 0.0
        step[j], step[pivot] = step[pivot], step[j]
        for k in range(j, size):
            matrix[j, k], matrix[pivot, k] = matrix[pivot, k], matrix[j, k]
        top = matrix[j, j:]
        for k in range(j + 1, size):
            line, factor = matrix[k, j:], matrix[k, j] / top[0]
            step[k] -= factor * step[j]
            for i in range(len(line)):
                line[i] -= factor * top[i]
    gain = 0.0
    for j in range(size - 1, -1, -1):
        for k in range(j + 1, size):
            step[j] -= matrix[j, k] * step[k]
        step[j] /= matrix[j, j]
        gain += (observed[j] - information[0, j]) * step[j]
    return True, gain


@vector_kernel
def rate_changes(step: Floats, columns: Floats) -> tuple[Floats, float]:
    """What a step adds to each row's log rate, and the largest of those in size."""
    change = np.empty(columns.shape[1])
    combine(step, columns, 0, change)
    # Sizes are in the order of their bits, and the largest of integers is found in vector lanes.
    bits, largest = change.view(np.int64), 0
    for i in range(len(bits)):
        largest = max(largest, bits[i] & 0x7FFF_FFFF_FFFF_FFFF)
    return change, float(np.int64(largest).view(np.float64))

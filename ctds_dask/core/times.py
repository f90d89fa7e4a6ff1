"""Time conventions: stored times are UTC microseconds, and computed times are hours, both since 1970."""

import numpy as np

from ctds_dask.core.arrays import Floats, Ints

MICROS_PER_HOUR = 3_600_000_000


def to_hours(micros: Ints) -> Floats:
    return micros / MICROS_PER_HOUR


def to_micros(hours: Floats) -> Ints:
    return np.rint(hours * MICROS_PER_HOUR).astype(np.int64)


def describe_hours(hours: float) -> str:
    """A duration as a study file would spell it, such as `6min`."""
    for unit, size in (("d", 24.0), ("h", 1.0), ("min", 1 / 60)):
        if hours >= (3 * size if unit == "d" else size) * (1 - 1e-9):
            return f"{hours / size:.4g}{unit}"
    return f"{hours * 3600:.4g}s"

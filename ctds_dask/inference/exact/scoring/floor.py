"""The floor under every model's density, so that one impossible fix costs much, but not everything."""

import numpy as np

from ctds_dask.core.arrays import Floats

SHARE = 0.001
"""Of each prediction, which is given to a broad distribution that is the same for all models."""
_LEAST_METRES = 1.0


def log_floor(metres: Floats, hours: Floats) -> Floats:
    """For each of one animal's steps, `SHARE` of a Cauchy density in the plane, per square metre.

    Its scale grows with the root of the time, and is that of the median step.
    """
    scale = np.maximum(np.median(metres / np.sqrt(hours)) * np.sqrt(hours), _LEAST_METRES)
    return np.log(SHARE * scale / (2 * np.pi)) - 1.5 * np.log(metres**2 + scale**2)


def with_floor(log_density: Floats, floor: Floats) -> Floats:
    """The log of the mixture, which is still a density."""
    return np.logaddexp(np.log1p(-SHARE) + log_density, floor)

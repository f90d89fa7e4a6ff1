"""The cells that hold most of a distribution, and how far two distributions overlap."""

import numpy as np

from ctds_dask.core.arrays import Bools, Floats

LEVELS = (0.5, 0.95)
_TIED = 1e-9


def densest(chances: Floats) -> Bools:
    """(levels, …) the fewest cells that hold at least each of the `LEVELS`, and any that tie with the last of them."""
    ranked = np.sort(chances[chances > 0])[::-1]
    held = ranked.cumsum()
    least = ranked[np.searchsorted(held, (np.array(LEVELS) - _TIED) * held[-1])]
    return np.array([chances >= one * (1 - _TIED) for one in least])


def affinity(one: Floats, other: Floats) -> float:
    """Bhattacharyya's: Σ √(p q), from 0 for no overlap to 1 for the same distribution."""
    return float(np.nansum(np.sqrt(one * other)))

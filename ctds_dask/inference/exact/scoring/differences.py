"""The mean of fixes' scores, or of their differences, with an SE that allows for autocorrelation and for animals."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats, Ints

# Each animal's fixes are cut into at most so many runs, of at least so many fixes.
_MOST_RUNS, _SHORTEST_RUN = 20, 10


@dataclass(frozen=True)
class Mean:
    """With its 95 % interval."""

    value: float
    se: float
    lower: float
    upper: float


def _runs(animal: Ints) -> Ints:
    run, taken = np.empty(len(animal), np.int64), 0
    for own in np.split(np.argsort(animal, kind="stable"), np.bincount(animal).cumsum()[:-1]):
        count = int(np.clip(len(own) // _SHORTEST_RUN, 1, _MOST_RUNS))
        run[own] = taken + np.arange(len(own)) * count // len(own)
        taken += count
    return run


def _variance(residuals: Floats, group: Ints) -> float:
    """Of the mean, if the groups are independent. Each residual sum is enlarged by its group's leverage."""
    share = np.bincount(group) / len(group)
    return float((np.bincount(group, residuals) ** 2 / (1 - share)).sum()) / len(group) ** 2


def mean_of_fixes(values: Floats, animals: np.ndarray) -> Mean:
    """Each animal's `values` are in order of time. The SE is the larger of those between runs and between animals."""
    from scipy.special import stdtrit

    mean, animal = float(values.mean()), np.unique(animals, return_inverse=True)[1]
    run = _runs(animal)
    if not run.max():
        return Mean(mean, np.nan, np.nan, np.nan)
    variance, freedom = _variance(values - mean, run), float(run.max())
    if animal.max() and (excess := _variance(values - mean, animal) - variance) > 0:
        # Satterthwaite's rule: what the animals add is known only as well as their number allows.
        freedom = (variance + excess) ** 2 / (variance**2 / freedom + excess**2 / animal.max())
        variance += excess
    se = float(np.sqrt(variance))
    width = se * float(stdtrit(freedom, 0.975))
    return Mean(mean, se, mean - width, mean + width)

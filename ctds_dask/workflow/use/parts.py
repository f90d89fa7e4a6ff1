"""The log of relative use as slowing, steering and resting, with their errors."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.pooling import pool
from ctds_dask.inference.rubin import half_width
from ctds_dask.workflow.methods.base import Estimated
from ctds_dask.workflow.methods.responses import typical_df
from ctds_dask.workflow.use.resting import Joint

SLOWING, STEERING, RESTING, TRAVEL, TOTAL = range(5)
"""The places in `Parts`. Travel is slowing and steering together."""
_SUMS = np.array([[1, 0, 0, 1, 1], [0, 1, 0, 1, 1], [0, 0, 1, 0, 1]], dtype=float)
_DIFFERENCE = 1e-4  # In SEs.


@dataclass(frozen=True)
class Parts:
    """`value` and `se` (5,), and the total's 95 % interval. What is not known is NaN."""

    value: Floats
    se: Floats = field(default_factory=lambda: np.full(5, np.nan))
    lower: float = np.nan
    upper: float = np.nan


@dataclass(frozen=True, kw_only=True)
class Formula:
    """One contrast's parts as a function of the parameters.

    Attributes:
        column: of the term that it is named after.
        weights: (2, p) of β in slowing and in steering.
        persistence: its columns.
        at, reference: the values of the columns of switching that read the habitat, by column.
    """

    column: int
    weights: Floats
    persistence: list[int]
    at: dict[int, float]
    reference: dict[int, float]

    @property
    def columns(self) -> list[int]:
        """Those of β that it reads."""
        own = np.flatnonzero(self.weights.any(axis=0)).tolist()
        return own + self.persistence if self.weights[STEERING].any() else own

    def rests(self, joint: Joint | None) -> bool:
        return joint is not None and joint.count > 1 and bool(self.at)

    def __call__(self, values: Floats, joint: Joint | None) -> Floats:
        """(n, 5) for `values` (n, parameters)."""
        own, parts = self.columns, np.zeros((len(values), 3))
        parts[:, :RESTING] = values[:, own] @ self.weights[:, own].T
        if self.weights[STEERING].any():
            # Persistence spreads the animal more than it helps it to steer. tanh(ρ / 2) is a turn's mean cosine.
            parts[:, STEERING] *= 1 - np.tanh(values[:, self.persistence].sum(axis=1) / 2)
        if joint and self.rests(joint):
            at, reference = (joint.log_stay(values, held, self.column) for held in (self.at, self.reference))
            parts[:, RESTING] = at - reference
        return parts @ _SUMS + 0.0


def estimate_parts(formula: Formula, found: Estimated, joint: Joint | None = None) -> Parts:
    """From the draws, or by the delta method. The `joint` stands in for `found` if there is a part for rest."""
    columns = formula.columns
    if joint and formula.rests(joint):
        found, columns = joint.estimated, [*columns, *range(joint.first, len(joint.estimate))]
    if not (np.isfinite(found.estimate[columns]).all() and np.isfinite(formula.weights).all()):
        return Parts(np.full(5, np.nan))
    if found.draws is not None:
        drawn = formula(found.draws, joint)
        lower, upper = np.quantile(drawn[:, TOTAL], [0.025, 0.975])
        return Parts(drawn.mean(axis=0), drawn.std(axis=0, ddof=1), lower, upper)
    [value] = formula(found.estimate[None], joint)
    if found.covariance is None:
        return Parts(value)
    covariance = found.covariance[np.ix_(columns, columns)]
    step = _DIFFERENCE * np.sqrt(np.maximum(np.diag(covariance), 1e-30))
    steps = np.zeros((len(columns), len(found.estimate)))
    steps[np.arange(len(columns)), columns] = step
    change = formula(found.estimate + steps, joint) - formula(found.estimate - steps, joint)
    slope = change / (2 * step[:, None])
    se = np.sqrt(np.maximum((covariance @ slope * slope).sum(axis=0), 0.0))
    width = float(half_width(se[TOTAL], typical_df(found.df, columns)))
    return Parts(value, se, value[TOTAL] - width, value[TOTAL] + width)


def pool_parts(animals: Sequence[Parts], pooled: Parts) -> Parts:
    """The population's, where rest has a part. `pooled` is from the population's β, and so has none.

    The animals' totals are pooled, since the fixes may show a total well and its split poorly. Each part is the mean
    under the same weights. The interval is widened as far as that of `pooled` is beyond plain pooling.
    """
    value, se = np.array([one.value for one in animals]), np.array([one.se for one in animals])
    known = np.isfinite(value[:, TOTAL])
    if known.sum() < 2:
        return Parts(np.full(5, np.nan))
    if np.isnan(se).all():
        return Parts(pooled.value + value[known, RESTING].mean() * _SUMS[RESTING])
    known &= se[:, TOTAL] > 0
    value, variance = value[known], se[known] ** 2
    each = [pool(value[:, [k]], variance[:, [k], None]) for k in range(5)]
    spread = variance + np.nan_to_num([one.between[0, 0] for one in each])
    weights = 1 / spread[:, TOTAL] / (1 / spread[:, TOTAL]).sum()
    mean, error = weights @ value, np.sqrt(weights**2 @ spread)
    error[TOTAL] = each[TOTAL].se[0, 0]
    error *= np.fmax(1.0, pooled.se[TRAVEL] / each[TRAVEL].se[0, 0])
    width = float(half_width(error[TOTAL], each[TOTAL].df[0, 0]))
    return Parts(mean, error, mean[TOTAL] - width, mean[TOTAL] + width)

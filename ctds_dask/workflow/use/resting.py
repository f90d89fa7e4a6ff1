"""What behavioural states add to use: a habitat that makes the animal settle holds it for longer."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.design.states import count_states, steady_shares
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.inference.exact.joint import (
    natural_covariance,
    regression,
    usable_terms,
    with_beta_errors,
    with_levels,
)
from ctds_dask.workflow.methods.base import Estimated

_STORED = "use_"


@dataclass(frozen=True, kw_only=True)
class Joint:
    """An animal's β, then the log of each kind of rate at typical values, then the slopes of switching.

    With one state there is only β. It holds nothing but arrays, so that an outcome can keep it for the population.

    Attributes:
        covariance: NaN if the method gives no intervals.
        df: of each parameter's t.
        kinds: (slopes, kinds of rate) how much of each slope each rate takes.
        columns, means: (slopes,) the column that each multiplies, and its typical value.
        moves_at_rest: (1,) the share of all moves that are made at rest.
        wide: (p,) for a habitat's term, its correlation over a walk of `moves_between_gaits`. Otherwise 1.
    """

    estimate: Floats
    covariance: Floats
    df: Floats
    kinds: Floats
    columns: Floats
    means: Floats
    moves_at_rest: Floats
    wide: Floats

    @property
    def count(self) -> int:
        """Of states."""
        return count_states(self.kinds.shape[1])

    @property
    def first(self) -> int:
        """Where the states' parameters begin."""
        return len(self.estimate) - (sum(self.kinds.shape) if self.count > 1 else 0)

    @property
    def estimated(self) -> Estimated:
        return Estimated(self.estimate, None if np.isnan(self.covariance).all() else self.covariance, self.df)

    def to_arrays(self) -> dict[str, Floats]:
        return {_STORED + field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> "Joint":
        return cls(**{field.name: arrays[_STORED + field.name] for field in fields(cls)})

    def _rates(self, values: Floats, held: Mapping[int, float]) -> Floats:
        """(kinds, n) in a cell whose columns of switching are `held` at these values, and are otherwise typical."""
        levels, slopes = np.split(values[:, self.first :], [self.kinds.shape[1]], axis=1)
        away = [held.get(int(j), mean) - mean for j, mean in zip(self.columns, self.means, strict=True)]
        return np.exp(np.clip(levels + (slopes * away) @ self.kinds, -100, 100)).T

    def log_stay(self, values: Floats, held: Mapping[int, float], column: int) -> Floats:
        """What the states add to the log use of such a cell, for each row of `values` (n, parameters).

        In wide patches the states keep their local shares, and use goes as one over their mean speed. In small ones
        the moving states keep their typical shares, and only rest follows the cell. To first order the truth lies
        between, as `wide` says for the habitat's term in this `column`. With one moving state both are exact.
        """
        rates = self._rates(values, held)
        local = steady_shares(*np.split(rates[self.count :], 2))
        typical = steady_shares(*np.split(self._rates(values, {})[self.count :], 2))
        in_wide = -np.log((local[1:] * rates[1 : self.count]).sum(axis=0))
        in_small = np.log(typical[1:].sum(axis=0) + typical[1] * local[0] / local[1])
        return self.wide[column] * in_wide + (1 - self.wide[column]) * in_small


def moves_between_gaits(fit: ExactFit) -> float:
    """With two moving states or more, the moves over which the shares of the slowest and the rest even out."""
    moves, bouts = fit.states.moves, fit.states.switches
    slow, faster = moves[1], moves[2:].sum()
    return float(slow * faster / (slow + faster) / max(bouts[2] - bouts[3:].sum(), 1.0))


def join_states(found: Estimated, fit: ExactFit, wide: Floats) -> Joint:
    """A method's β with the states of the exact fit that it rests on.

    Where β is not the fit's own, because it was smoothed or fitted to paths, the states' parameters follow it by
    their regression on β.
    """
    size, count = len(found.estimate), fit.coordinates.count
    if (own := found.spread) is None:
        own = np.full((size, size), np.nan)
    slopes = fit.coordinates.slopes if count > 1 else ()
    switching = [k for k, slope in enumerate(slopes) if slope.on != "speed"]
    estimate, covariance = found.estimate, own
    if count > 1:
        values, covariance = with_levels(fit, natural_covariance(fit), switching)
        known = [j for j in usable_terms(fit, found.estimate, covariance) if j > 0]
        follow = regression(covariance, size, known)
        estimate = np.append(found.estimate, values[size:] + follow @ (found.estimate - values[:size])[known])
        covariance = with_beta_errors(covariance, own, known)
        if np.isnan(own).all():
            covariance[:] = np.nan
    moves = fit.states.moves
    return Joint(
        estimate=estimate,
        covariance=covariance,
        df=np.append(
            np.full(size, np.inf) if found.df is None else found.df, np.full(len(estimate) - size, np.nan)
        ),
        kinds=np.array([slopes[k].kinds for k in switching]).reshape(len(switching), 3 * count - 2),
        columns=np.array([slopes[k].column for k in switching], dtype=float),
        means=np.array([slopes[k].mean for k in switching], dtype=float),
        moves_at_rest=np.array([moves[0] / moves.sum() if count > 1 else 0.0]),
        wide=wide,
    )

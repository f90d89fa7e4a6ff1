"""Draws of the behavioural states that go with draws of β."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.design.states import Behaviour
from ctds_dask.inference.exact.joint import regression
from ctds_dask.inference.exact.search import FARTHEST
from ctds_dask.inference.exact.state_errors import StateErrors, whole_rates


@dataclass(frozen=True)
class BetaDraws:
    """`values` (n, p) about an `estimate`. A multivariate t's errors are normal ones over √(`chisquare` / `df`)."""

    estimate: Floats
    values: Floats
    df: float = np.inf
    chisquare: Floats | None = None

    @property
    def factors(self) -> Floats:
        """(n, 1) by which their errors exceed the normal ones."""
        if self.chisquare is None:
            return np.ones((len(self.values), 1))
        return np.sqrt(self.df / self.chisquare)[:, None]


def _t_factors(df: int, beta: BetaDraws, rng: np.random.Generator) -> Floats:
    """(n, 1) that turn normal errors into a t's. They are large where β's are, since the same animals show both."""
    from scipy.special import chdtrc, chdtri

    tail = rng.random(len(beta.values)) if beta.chisquare is None else chdtrc(beta.df, beta.chisquare)
    return np.sqrt(df / np.maximum(chdtri(df, tail), 1e-300))[:, None]


def _errors_given(
    covariance: Floats, of_beta: Floats, known: list[int], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The states' errors (n, parameters) in two parts: what follows from β's errors (n, p), and what is left."""
    size = of_beta.shape[1]
    follow = regression(covariance, size, known)
    left = covariance[size:, size:] - follow @ covariance[known, size:]
    sd = np.sqrt(np.maximum(np.diag(covariance)[size:], 1e-300))
    variance, axes = np.linalg.eigh(left / sd / sd[:, None])
    # The axes' signs may differ between processors. The symmetric root does not.
    root = (axes * np.sqrt(np.maximum(variance, 0.0))) @ axes.T
    return of_beta[:, known] @ follow.T, rng.standard_normal((len(of_beta), len(sd))) @ root * sd


def draw_states(
    behaviour: Behaviour, errors: StateErrors, beta: BetaDraws, rng: np.random.Generator
) -> tuple[list[Behaviour], Bools]:
    """One about `behaviour` for each draw of β, and which (n,) were cut back.

    One animal's log rates are normal given β. Those of a mean over m animals follow a t with m − 1 df. No parameter's
    error may change a log rate by more than `FARTHEST`, at any value that its column was seen to have.
    """
    of_beta = np.nan_to_num(beta.values - beta.estimate)
    to_whole, to_parts = whole_rates(errors.spreading, errors.parameters)
    followed, left = _errors_given(to_whole @ errors.covariance @ to_whole.T, of_beta, errors.known, rng)
    drawn = followed + left
    if errors.animals > 1:
        drawn = (followed / beta.factors + left) * _t_factors(errors.animals - 1, beta, rng)
    farthest = FARTHEST / np.array([one.reach for one in errors.parameters])
    cut = np.max(np.abs(drawn) / farthest, axis=1) > 1
    drawn = np.hstack([of_beta, drawn.clip(-farthest, farthest)]) @ to_parts[len(errors.beta) :].T
    changes = np.tile(behaviour.changes, (len(drawn), 1, 1))
    for parameter, error in zip(errors.parameters, drawn.T, strict=True):
        changes[:, parameter.kind, parameter.column] += error
        if parameter.column:
            changes[:, parameter.kind, 0] -= error * parameter.typical
    return [Behaviour(own) for own in changes], cut

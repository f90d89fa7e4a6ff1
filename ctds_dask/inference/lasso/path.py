"""The path of penalties and its cross-validation, in a few passes over the data.

Every penalty takes its proximal Newton step in the same pass. The fits that leave out a fold then start one
step from the full fit at their penalty, and keep its Hessian for as long as that serves. With many terms the Hessians
would not fit in memory, so the penalties go a few at a time, each few from the last one's fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.errors import CtdsError
from ctds_dask.inference.contrasts import projector
from ctds_dask.inference.glm import split_space
from ctds_dask.inference.lasso.penalty import Penalty, inverse_sd, make_penalty
from ctds_dask.inference.lasso.quadratic import minimise
from ctds_dask.inference.lasso.score import NO_FOLD, Query, Score

Rule = Literal["one_se", "two_se", "min"]
Scorer = Callable[[Query], Score]

_MAX_PASSES = 200
# Of the problems that are solved together.
_HESSIAN_ENTRIES = 10_000_000
# The squared length of the last step, in standard errors. That step is still taken.
_PATH_TOLERANCE = 1e-9
_FOLD_TOLERANCE = 1e-4


class NothingToSelectError(CtdsError):
    """The rows hold no information on any driver."""


@dataclass(frozen=True)
class _Solved:
    theta: Floats
    test_loss: Floats
    intercept: Floats


@dataclass(frozen=True)
class LassoPath:
    """The minimum of −loglik / rows + λ Σ w_g ‖θ_g‖ at each of L penalties, the largest first.

    Attributes:
        penalties: (L,) λ.
        beta: (L, copies, p) in the columns' own units.
        intercept: (L,) the mean of the animals' free intercepts.
        determined: (p,) false for a term that is constant or collinear, whose value means nothing.
        blind: (p, p) the projector onto the directions of β on which the rows are silent.
        gain: (folds, L) the held-out log likelihood of each fold, less that of the intercept alone.
        scale: (p,) the SD of each column.
        rows: the weighted count of rows.
        passes: how often the data were read.
    """

    penalties: Floats
    beta: Floats
    intercept: Floats
    determined: Bools
    blind: Floats
    gain: Floats
    scale: Floats
    rows: float
    passes: int

    @property
    def cv_gain(self) -> Floats:
        return self.gain.sum(axis=0)

    @property
    def cv_se(self) -> Floats:
        """The SE of `cv_gain`. Raw losses would give one that reflects only how busy each fold was."""
        tested = self.gain[self.gain.any(axis=1)]  # An empty fold is no observation of the gain.
        gain = tested if len(tested) > 1 else self.gain
        return gain.std(axis=0, ddof=1) * np.sqrt(len(gain))

    def choose(self, rule: Rule) -> int:
        """The penalty of least held-out loss, or the largest that is within one or two SE of it."""
        best = int(np.argmax(self.cv_gain))
        slack = 0.0 if rule == "min" else self.cv_se[best] * (2 if rule == "two_se" else 1)
        return int(np.argmax(self.cv_gain >= self.cv_gain[best] - slack))


def _squared_length(step: Floats, metric: Floats) -> float:
    return float((step[:, None] @ metric @ step[..., None]).sum())


class _Solver:
    def __init__(self, scorer: Scorer, penalty: Penalty, folds: int, null_hessian: Floats) -> None:
        self.scorer, self.penalty, self.folds = scorer, penalty, folds
        self.spread = penalty.to_beta.T @ null_hessian @ penalty.to_beta
        self.passes = 1

    def score(self, theta: Floats, which: Ints, held_out: Ints, curved: Bools) -> Score:
        self.passes += 1
        return self.scorer(Query(theta @ self.penalty.to_beta.T, which, held_out, curved, self.folds))

    def solve(
        self, theta: Floats, strength: Floats, held_out: Ints, first: Score, tolerance: float
    ) -> _Solved:
        """Minimise every problem from `theta`, where the score with all Hessians is `first`."""
        to_beta = self.penalty.to_beta
        count = len(theta)
        theta, anchor = theta.copy(), theta.copy()
        hessian = np.empty((*theta.shape, theta.shape[-1]))
        best, last_size = np.full(count, np.inf), np.full(count, np.inf)
        test_loss, intercept = np.zeros(count), np.zeros(count)
        active, stale, score = np.arange(count), np.ones(count, dtype=bool), first
        for _ in range(_MAX_PASSES):
            with np.errstate(invalid="ignore", over="ignore"):
                for problem, fresh in zip(active[stale[active]], score.hessian, strict=True):
                    hessian[problem] = to_beta.T @ fresh @ to_beta
            objective = score.loss + strength[active] * self.penalty.value(theta[active])
            better = objective <= best[active] + 1e-11 * (np.abs(objective) + score.moves)
            better &= np.isfinite(objective)
            overshot, ahead = active[~better], active[better]
            theta[overshot] = (theta[overshot] + anchor[overshot]) / 2
            stale[overshot] = True

            best[ahead], anchor[ahead] = objective[better], theta[ahead]
            gradient = score.gradient[better] @ to_beta
            for r, slope in zip(ahead, gradient, strict=True):
                theta[r] = minimise(self.penalty, theta[r], slope, hessian[r], strength[r])
            step = theta[ahead] - anchor[ahead]
            size = np.array([_squared_length(one, hessian[r]) for r, one in zip(ahead, step, strict=True)])
            slope = score.test_gradient[better] @ to_beta
            test_loss[ahead] = score.test_loss[better] + (slope * step).sum(axis=(1, 2))
            intercept[ahead] = score.intercept[better] / max(score.animals, 1)
            # A Hessian goes stale when the rates have moved far from it, or the steps shrink slowly.
            stale[ahead] = (size > 0.02 * score.moves) | (size > 0.01 * last_size[ahead])
            last_size[ahead] = size

            # A rare class can leave the training loss flat along a step that the held-out rows do feel.
            reach = np.array([_squared_length(one, self.spread) for one in step])
            unsettled = (size > tolerance) | (reach > 10 * _FOLD_TOLERANCE)
            active = np.sort(np.concatenate([overshot, ahead[unsettled]]))
            if not len(active):
                return _Solved(theta, test_loss, intercept)
            score = self.score(theta[active], np.arange(len(active)), held_out[active], stale[active])
        raise CtdsError(f"the lasso did not converge in {_MAX_PASSES} passes over the design.")

    def fit_whole(self, strength: Floats, start: Floats | None, null: Score) -> _Solved:
        """To all the rows, from `start` (copies, q), or else from zero, where the score is `null`."""
        count, held_out = len(strength), np.full(len(strength), NO_FOLD)
        if start is None:
            start, first = np.zeros(self.spread.shape[:2]), null
        else:
            first = self.score(start[None], np.zeros(1, int), held_out[:1], np.ones(1, dtype=bool))
        theta = start[None].repeat(count, axis=0)
        return self.solve(theta, strength, held_out, _repeat_first(first, count), _PATH_TOLERANCE)

    def test_losses(self, strength: Floats, whole: Floats) -> Floats:
        """(folds, L) each fold's loss under the fit to the others, given the fits to the `whole`."""
        folds, count = self.folds, len(strength)
        which, held_out = np.tile(np.arange(count), folds), np.arange(folds).repeat(count)
        first = self.score(whole, which, held_out, np.ones(len(which), dtype=bool))
        strength = strength[which] * (folds - 1) / folds
        trained = self.solve(whole[which], strength, held_out, first, _FOLD_TOLERANCE)
        return trained.test_loss.reshape(folds, count)


def penalties_together(terms: int, copies: int, folds: int) -> int:
    """How many share their passes. Each has a Hessian for every fold."""
    return max(_HESSIAN_ENTRIES // max(folds * copies * terms**2, 1), 1)


def _repeat_first(score: Score, count: int) -> Score:
    """The score of problem 0, as if it had been asked `count` times."""
    arrays = score.loss, score.gradient, score.hessian, score.test_loss, score.test_gradient, score.intercept
    loss, gradient, hessian, test_loss, test_gradient, intercept = (
        a[:1].repeat(count, axis=0) for a in arrays
    )
    return Score(
        loss, gradient, hessian, test_loss, test_gradient, intercept, score.animals, score.rows, score.moves
    )


def score_at_zero(scorer: Scorer, terms: int, *, folds: int, copies: int = 1) -> Score:
    """Of all the rows under the intercept alone, with its Hessian."""
    only = np.array([NO_FOLD])
    return scorer(
        Query(np.zeros((1, copies, terms)), np.zeros_like(only), only, np.ones(1, dtype=bool), folds)
    )


def refit(
    scorer: Scorer,
    groups: Ints,
    admitted: Bools,
    strength: float,
    *,
    folds: int,
    copies: int,
    counts: Floats | None = None,
) -> tuple[Floats, float]:
    """β (copies, p) and the intercept at one penalty, λ × rows, with only the `admitted` columns free."""
    null = score_at_zero(scorer, len(groups), folds=folds, copies=copies)
    covariance = null.hessian[0].sum(axis=0) / null.moves * np.outer(admitted, admitted)
    penalty = make_penalty(covariance, groups, copies, standardize=True, counts=counts)
    if not len(penalty.weights):
        return np.zeros((copies, len(groups))), float(null.intercept[0] / max(null.animals, 1))
    found = _Solver(scorer, penalty, folds, null.hessian[0]).fit_whole(np.array([strength]), None, null)
    return found.theta[0] @ penalty.to_beta.T + 0.0, float(found.intercept[0])


def fit_path(
    scorer: Scorer,
    groups: Ints,
    *,
    folds: int = 10,
    copies: int = 1,
    penalties: int | Floats = 50,
    standardize: bool = True,
    counts: Floats | None = None,
) -> LassoPath:
    """Fit and cross-validate a group lasso. With each column in a group of its own it is the lasso.

    Args:
        scorer: sums `score_animal` over the animals; each call is one pass over the data.
        groups: (p,) the group of each column.
        copies: sets of coefficients, whose values of a group are zero or non-zero together.
        penalties: the values of λ, or how many to space evenly in log λ below the least that selects nothing.
        standardize: whether to penalise on the scale of the columns' time-weighted spread within animals.
        counts: as in `make_penalty`.
    """
    every_fold = np.arange(NO_FOLD, folds)
    origin = np.zeros((1, copies, len(groups)))
    null = scorer(Query(origin, np.zeros_like(every_fold), every_fold, every_fold == NO_FOLD, folds))
    if not null.moves:
        raise NothingToSelectError("no path ever leaves its cell, so there is nothing to select.")
    covariance = null.hessian[0].sum(axis=0) / null.moves
    penalty = make_penalty(covariance, groups, copies, standardize, counts)
    if not len(penalty.weights):
        raise NothingToSelectError("every driver is constant along the paths, so there is nothing to select.")
    if isinstance(penalties, int):
        largest = (penalty.norms(null.gradient[:1] @ penalty.to_beta)[0] / penalty.weights).max()
        # A large study can resolve effects far weaker than its strongest, so its path runs further.
        ratio = min(1e-3, 0.3 * np.sqrt(null.moves) / max(largest, 1e-9))
        lambdas = max(largest, 1e-9) * (1 + 1e-9) / null.rows * np.geomspace(1, ratio, penalties)
    else:
        lambdas = penalties

    solver = _Solver(scorer, penalty, folds, null.hessian[0])
    together = penalties_together(len(groups), copies, folds)
    fits: list[_Solved] = []
    losses = []
    for first in range(0, len(lambdas), together):
        strength = lambdas[first : first + together] * null.rows
        fits.append(solver.fit_whole(strength, fits[-1].theta[-1] if fits else None, null))
        losses.append(solver.test_losses(strength, fits[-1].theta))
    theta, intercept = np.concatenate([f.theta for f in fits]), np.concatenate([f.intercept for f in fits])
    gain = null.test_loss[1:, None] - np.hstack(losses)

    scale = inverse_sd(covariance)
    silent = split_space(covariance * np.outer(scale, scale))[1]
    determined = np.abs(silent).max(axis=1, initial=0.0) < 1e-5
    blind = projector(silent * np.where(scale > 0, scale, 1.0)[:, None])
    beta = theta @ penalty.to_beta.T + 0.0  # Adding zero turns −0 into 0.
    sd = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    return LassoPath(lambdas, beta, intercept, determined, blind, gain, sd, null.rows, solver.passes)

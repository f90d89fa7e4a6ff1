"""One pass over an animal's rows, serving many coefficient vectors and held-out folds at once."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints, kernel
from ctds_dask.inference.kernels.moments import add_moments

NO_FOLD = -1
# A column with this share of zeros is near enough to centred, and keeps them: zeros cost nothing.
_SPARSE = 0.25
# Relative differences below this are rounding: columns are stored as float32.
_ROUNDING = 2.5e-7


@dataclass(frozen=True)
class Block:
    """Rows of one animal in one fold: `x` (p, rows), `z` and `tau` (rows,), each row counting `weight`.

    `copy` says which set of coefficients the rows follow. Stacked imputations all follow copy 0.
    `merged` counts the further rows that were added into these.
    """

    x: Floats
    z: Ints | Floats
    tau: Floats
    fold: int
    weight: float
    copy: int = 0
    merged: int = 0


@dataclass(frozen=True)
class Query:
    """R problems to score. Problem r has coefficients `beta[which[r]]` and leaves out fold `held_out[r]`.

    Attributes:
        beta: (M, copies, p).
        curved: (R,) whether the problem's Hessian is wanted.
    """

    beta: Floats
    which: Ints
    held_out: Ints
    curved: Bools
    folds: int


@dataclass(frozen=True)
class Score:
    """Minus the log likelihood of each problem, with the animal's intercept at its best. Scores add.

    Attributes:
        loss: (R,) on the training folds.
        gradient: (R, copies, p).
        hessian: (curved, copies, p, p).
        test_loss: (R,) on the held-out fold.
        test_gradient: (R, copies, p).
        intercept: (R,) summed over the `animals` that moved.
        rows: the weighted count of all rows.
        moves: the weighted count of all moves.
    """

    loss: Floats
    gradient: Floats
    hessian: Floats
    test_loss: Floats
    test_gradient: Floats
    intercept: Floats
    animals: int
    rows: float
    moves: float

    def __add__(self, other: "Score") -> "Score":
        return Score(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


@kernel
def _varying_columns(x: Floats, centre: Floats) -> Bools:
    """Standardising would blow the rounding noise of a constant column up into a driver."""
    varies = np.zeros(len(x), np.bool_)
    for j in range(len(x)):
        for value in x[j]:
            if not abs(value - centre[j]) <= _ROUNDING * abs(centre[j]):
                varies[j] = True
                break
    return varies


class _FoldSums:
    """Σ z (1, x) and Σ τ exp(x′β) (1, x) in each fold, with x centred so that exp stays in range.

    Attributes:
        squares: (copies, p, p, curved) Σ τ exp(x′β) xx′ over each problem's training folds, in the lower triangle.
    """

    def __init__(self, query: Query) -> None:
        count, copies, terms = query.beta.shape
        self.beta = query.beta
        self.curved, self.curve_of = np.unique(query.which[query.curved], return_inverse=True)
        self.held_out = query.held_out[query.curved]
        self.observed = np.zeros((query.folds, copies, terms + 1))
        self.expected = np.zeros((query.folds, copies, count, terms + 1))
        self.squares = np.zeros((copies, terms, terms, len(self.held_out)))
        self.centre = np.zeros(terms)
        self.rows = 0.0

    def add(self, block: Block) -> None:
        if not len(block.tau):
            return
        x = np.ascontiguousarray(block.x)
        if not self.rows:
            self.centre = np.where((x == 0).mean(axis=1) >= _SPARSE, 0.0, x.mean(axis=1, dtype=float))
        self.rows += block.weight * (len(block.tau) + block.merged)
        add_moments(
            x=x,
            centre=self.centre,
            varies=_varying_columns(x, self.centre),
            z=np.multiply(block.weight, block.z, dtype=float),
            tau=np.multiply(block.weight, block.tau, dtype=float),
            beta=np.ascontiguousarray(self.beta[:, block.copy]),
            curved=self.curved,
            source=np.where(self.held_out == block.fold, -1, self.curve_of),
            observed=self.observed[block.fold, block.copy],
            expected=self.expected[block.fold, block.copy],
            squares=self.squares[block.copy],
        )


def score_animal(blocks: Iterable[Block], query: Query) -> Score:
    """Score every problem of `query` on one animal, holding one block at a time.

    With Z moves and exposure S = Σ τ exp(x′β) in the training folds, the best intercept is log(Z/S), and
    the loss there is Z − Z log(Z/S) − β′ Σ z x.
    """
    sums = _FoldSums(query)
    with np.errstate(over="ignore", invalid="ignore"):  # A step too far scores NaN, and is then shortened.
        for block in blocks:
            sums.add(block)
        return _profile(sums, query)


def score_whole_animal(blocks: Iterable[Block], query: Query, fold: int) -> Score:
    """As `score_animal`, with all the rows in `fold`. Held out, the animal still has its own best intercept."""
    uncut = replace(query, held_out=np.full_like(query.held_out, NO_FOLD), folds=1)
    score = score_animal((replace(block, fold=0) for block in blocks), uncut)
    held = query.held_out == fold
    return replace(
        score,
        loss=np.where(held, 0.0, score.loss),
        gradient=np.where(held[:, None, None], 0.0, score.gradient),
        hessian=np.where(held[query.curved, None, None, None], 0.0, score.hessian),
        test_loss=np.where(held, score.loss, 0.0),
        test_gradient=np.where(held[:, None, None], score.gradient, 0.0),
    )


@kernel
def _hessians(squares: Floats, rate: Floats, moves: Floats, mean: Floats, hessian: Floats) -> None:
    """Fill each `hessian` with `rate` × its `squares` − `moves` × `mean` `mean`′."""
    copies, terms, _, problems = squares.shape
    for c in range(copies):
        for j in range(terms):
            for r in range(problems):
                for k in range(j + 1):
                    value = rate[r, c] * squares[c, j, k, r] - moves[r, c] * mean[r, c, j] * mean[r, c, k]
                    hessian[r, c, j, k] = hessian[r, c, k, j] = value


def _profile(sums: _FoldSums, query: Query) -> Score:
    beta = query.beta[query.which]
    test = (np.arange(query.folds)[:, None] == query.held_out).astype(float)
    by_problem = sums.expected[:, :, query.which]
    observed, test_observed = (np.einsum("fr,fcp->rcp", part, sums.observed) for part in (1 - test, test))
    expected, test_expected = (np.einsum("fr,fcrp->rcp", part, by_problem) for part in (1 - test, test))

    moves, exposure = observed[..., 0], np.maximum(expected[..., 0], 1e-300)
    mean = expected[..., 1:] / exposure[..., None]
    log_rate = np.log(np.where(moves > 0, moves, 1.0)) - np.log(exposure)
    loss = moves * (1 - log_rate) - (beta * observed[..., 1:]).sum(axis=-1)
    gradient = moves[..., None] * mean - observed[..., 1:]

    # An animal that never moves in the training folds has no rate with which to predict the held-out one.
    testable = moves > 0
    rate = moves / exposure
    predicted = rate * test_expected[..., 0]
    test_loss = predicted - test_observed[..., 0] * log_rate - (beta * test_observed[..., 1:]).sum(axis=-1)
    surplus = test_observed[..., 0] - predicted
    test_gradient = (
        rate[..., None] * test_expected[..., 1:] - test_observed[..., 1:] + surplus[..., None] * mean
    )

    curved = query.curved
    hessian = np.empty((curved.sum(), *sums.squares.shape[:3]))
    _hessians(sums.squares, rate[curved], moves[curved], mean[curved], hessian)

    all_moves = float(sums.observed[..., 0].sum())
    intercept = ((log_rate - beta @ sums.centre) * testable).sum(axis=1) / np.maximum(testable.sum(axis=1), 1)
    return Score(
        loss.sum(axis=1),
        gradient,
        hessian,
        np.where(testable, test_loss, 0.0).sum(axis=1),
        np.where(testable[..., None], test_gradient, 0.0),
        intercept,
        int(all_moves > 0),
        sums.rows,
        all_moves,
    )

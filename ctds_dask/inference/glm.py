"""The Poisson GLM of one path, by Newton's method, naming the terms that it cannot estimate."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.inference.contrasts import projector
from ctds_dask.inference.kernels.columns import centre, mix_after_ones, sum_products
from ctds_dask.inference.kernels.newton import newton_step, rate_changes
from ctds_dask.inference.kernels.rates import moves_and_information

_MAX_ITERATIONS = 100
# Relative variance below which a combination of columns counts as constant. Columns are stored as float32.
NO_VARIANCE = 1e-11
# A column that has a prior is whitened as if it varied by this much more. Such columns are of the order of one.
_HELD_VARIANCE = 1e-3


class Trouble(IntEnum):
    """Why a term has no estimate."""

    NONE = 0
    CONSTANT = 1
    COLLINEAR = 2
    SEPARATED = 3
    NO_MOVES = 4
    NOT_CONVERGED = 5
    FLAT = 6
    UNBOUNDED = 7

    @property
    def meaning(self) -> str:
        return (
            "",
            "constant, or never visited",
            "collinear with other terms",
            "infinite by separation",
            "the path never leaves its cell",
            "the fit did not converge",
            "flat: the fixes say next to nothing of it",
            "unbounded: the likelihood keeps rising toward infinity",
        )[self]


@dataclass(frozen=True)
class Solved:
    """A likelihood's maximum, the intercept first, or several stacked along a first axis.

    Attributes:
        solution: (p,) a β of greatest likelihood. Along `blind` it is arbitrary.
        dispersion: (p, p) the inverse information, within the directions that are not blind.
        blind: (p, p) the projector onto the directions of β on which the data are silent.
        trouble: (p,) a `Trouble` for each term.
    """

    solution: Floats
    dispersion: Floats
    blind: Floats
    trouble: Ints
    log_likelihood: Any

    @property
    def estimate(self) -> Floats:
        """β, with NaN for a term in trouble."""
        return np.where(self.trouble == 0, self.solution, np.nan)

    @property
    def covariance(self) -> Floats:
        """Of `estimate`."""
        sound = self.trouble == 0
        return np.where(sound[..., :, None] & sound[..., None, :], self.dispersion, np.nan)


@dataclass(frozen=True)
class Fit(Solved):
    """A path's GLM. Its `log_likelihood` is Σ z x′β − τ exp(x′β), and `moves` is Σ z."""

    moves: Any


def split_space(gram: Floats) -> tuple[Floats, Floats]:
    """For a scaled Gram matrix: a whitened basis (p, rank) of its range, and one of its null space."""
    variance, axes = np.linalg.eigh(gram)
    kept = variance > NO_VARIANCE * max(variance[-1], 1.0)
    return axes[:, kept] / np.sqrt(variance[kept]), axes[:, ~kept]


def standardise(x: Floats, precision: Floats | None = None) -> tuple[Floats, Floats, Bools, Bools, Floats]:
    """Well-conditioned columns (rank, rows) that span the intercept and `x`, the first of them all ones.

    Also gives the map (p, rank) from their coefficients to β, which terms are constant, which undetermined,
    and the projector onto the undetermined directions. A term whose prior has some `precision` (p,) is neither.
    """
    terms, rows = x.shape
    centred, mean = centre(np.ascontiguousarray(x, dtype=np.result_type(x, np.float32)))
    gram = sum_products(centred) / rows
    if precision is not None:
        gram += np.diag(_HELD_VARIANCE * (precision[1:] > 0))
    sd = np.sqrt(gram.diagonal())
    constant = sd <= 1e-7 * np.abs(mean)
    scale = 1 / np.where(constant, np.inf, sd)
    basis, null = split_space(gram * (scale[:, None] * scale)) if terms else (gram, gram)
    slopes = basis * scale[:, None]
    to_beta = np.zeros((terms + 1, basis.shape[1] + 1))
    to_beta[0, 0], to_beta[0, 1:], to_beta[1:, 1:] = 1.0, -mean @ slopes, slopes
    columns = mix_after_ones(slopes.T, centred)
    if not null.size:
        return (
            columns,
            to_beta,
            np.zeros(terms + 1, bool),
            np.zeros(terms + 1, bool),
            np.zeros((terms + 1,) * 2),
        )
    shift = np.where(constant, np.sign(mean), mean * scale)
    intercept_lost = np.abs(shift @ null).max(initial=0.0) > 1e-5 * max(np.abs(shift).max(initial=0.0), 1.0)
    lost = np.append(intercept_lost, np.abs(null).max(axis=1, initial=0.0) > 1e-5)
    silent = null * np.where(constant, 1.0, scale)[:, None]
    return columns, to_beta, np.append(False, constant), lost, projector(np.vstack([-mean @ silent, silent]))


def _determined(x: Floats, kept: Bools, to_beta: Floats) -> Bools:
    """The rows in the span of the `kept` ones, which therefore fix their rate. `to_beta` whitens the latter."""
    design = np.vstack([np.ones(len(kept)), x])
    columns = to_beta.T @ design
    back = np.linalg.lstsq(columns[:, kept].T, design[:, kept].T, rcond=None)[0].T
    return (np.abs(back @ columns - design) <= 1e-6 * (np.abs(back) @ np.abs(columns))).all(axis=0)


def _safe_fraction(change: Floats, log_expected: Floats) -> float:
    """How much of a step leaves every row's expected moves below one, or within e⁵ of what they were."""
    return 1 / max(1.0, float((change / np.maximum(5.0, -log_expected)).max()))


def _newton(
    columns: Floats, z: Floats, tau: Floats, may_separate: bool, prior: Floats | None
) -> tuple[Floats, Floats, float] | Bools | None:
    """The estimate, information and log likelihood; or the rows whose rate runs to zero; or None.

    The `prior` is a matrix of precision, whose part is in the information and not in the log likelihood.
    """
    observed = columns @ z
    theta = np.zeros(len(columns))
    theta[0] = np.log(observed[0] / tau.sum())
    step = np.zeros(len(columns))
    best, suspicions, last = -np.inf, 0, False
    for _ in range(_MAX_ITERATIONS):
        expected, information = moves_and_information(columns, theta, tau)
        log_likelihood = value = observed @ theta - information[0, 0]
        pulled = observed
        if prior is not None:
            information, pulled = information + prior, observed - prior @ theta
            value = log_likelihood - theta @ prior @ theta / 2
        if not value >= best - 1e-10 * (1 + abs(best)):
            step /= 2
            theta -= step
            continue
        best = value
        if last:
            return theta, information, float(log_likelihood)
        solved, gain = newton_step(information, pulled, step)
        if not solved:
            break
        if gain < 1e-4 or gain > 1:
            change, largest = rate_changes(step, columns)
            # Under separation the gain vanishes, yet every step lowers some rows' log rate by one more.
            receding = gain < 1e-4 and largest > 0.5 and max(change.max(), -change[z > 0].min()) < 1e-3
            suspicions = suspicions + 1 if receding else 0
            if suspicions == 2 and may_separate:
                return change < -0.01
            last = gain < 1e-8 and largest < 1e-3
            if largest > 5:
                step *= _safe_fraction(change, theta @ columns + np.log(np.maximum(tau, 1e-300)))
        theta += step
    # Separation by a column whose values span many magnitudes makes the information singular first.
    vanished = (expected < 1e-30 * tau) & (z == 0)
    return vanished if may_separate and vanished.any() else None


def fit_glm(x: Floats, z: Ints | Floats, tau: Floats, precision: Floats | None = None) -> Fit:
    """Maximise Σ z η − τ exp(η), where η = β₀ + x′β, for `x` (terms, rows) and `z`, `tau` (rows,).

    Under separation the rows whose rate runs to zero are set aside. That is the limit of the fit, so the
    terms that the remaining rows determine keep valid estimates. With `precision` (p,) the coefficients have normal
    priors about zero, and the fit is the posterior's mode.
    """
    if precision is not None and not precision.any():
        precision = None
    size = len(x) + 1
    trouble = np.zeros(size, dtype=np.int8)
    counts = z.astype(float)
    moves = round(float(counts.sum()))
    kept, separated, may_separate = np.ones(len(z), dtype=bool), False, True
    while moves:
        rows = kept if separated else slice(None)
        columns, to_beta, constant, lost, blind = standardise(x[:, rows], precision)
        if lost.any():
            cause = (
                Trouble.SEPARATED if separated else np.where(constant, Trouble.CONSTANT, Trouble.COLLINEAR)
            )
            trouble = np.where(lost & (trouble == 0), cause, trouble).astype(np.int8)
        prior = None if precision is None else (to_beta.T * precision) @ to_beta
        result = _newton(columns, counts[rows], tau[rows], may_separate, prior)
        if result is None:
            break
        if not isinstance(result, tuple):
            kept[np.flatnonzero(kept)[result]] = False
            separated = True
            continue
        if separated and may_separate:
            # A row with a far outlying value recedes as a separated one does, but only so far: it still counts.
            outlying = ~kept & _determined(x, kept, to_beta)
            if outlying.any():
                kept, may_separate = kept | outlying, False
                continue
        theta, information, log_likelihood = result
        covariance = to_beta @ np.linalg.solve(information, to_beta.T)
        return Fit(to_beta @ theta, covariance, blind, trouble, log_likelihood, moves)
    trouble[trouble == 0] = Trouble.NOT_CONVERGED if moves else Trouble.NO_MOVES
    return Fit(np.full(size, np.nan), np.full((size, size), np.nan), np.eye(size), trouble, np.nan, moves)

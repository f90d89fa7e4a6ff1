"""Random-effects pooling over animals: means, moderators' effects, heterogeneity and shrunken estimates."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.inference.pooling_reml import Herd, Regression, fit_between, square_root
from ctds_dask.inference.rubin import half_width

ANIMALS_PER_TERM = 3


@dataclass(frozen=True)
class Pooled:
    """What n animals say of p terms. Whatever they cannot tell is NaN.

    Attributes:
        effects: (q, p) the mean over the animals, then each moderator's effect; `se` and `df` likewise.
        covariance: (p, p) of the mean.
        between: (p, p) between animals with the same traits.
        prediction: (p,) half of the 95 % interval for a new animal with the mean traits.
        i2: (p,) the share of an estimate's variance that lies between animals.
        p_heterogeneity: (p,) of Cochran's Q.
        shrunken: (n, p) each animal's best linear prediction; `shrunken_se` likewise.
    """

    effects: Floats
    se: Floats
    df: Floats
    covariance: Floats
    between: Floats
    prediction: Floats
    i2: Floats
    p_heterogeneity: Floats
    shrunken: Floats
    shrunken_se: Floats
    converged: bool = True


def precision_weights(variance: Floats) -> Floats:
    """Each animal's share (n, p) in a term's mean. It is zero where its `variance` is unknown."""
    with np.errstate(divide="ignore", invalid="ignore"):
        precision = np.where(variance > 0, 1 / variance, 0.0)
        return np.nan_to_num(precision / precision.sum(axis=0))


def supports(moderators: Floats) -> bool:
    """Whether these animals' `moderators` (n, m) can be told apart, with a degree of freedom to spare."""
    n, m = moderators.shape
    if n < m + 2 or not np.ptp(moderators, axis=0).all():
        return False
    standard = (moderators - moderators.mean(axis=0)) / moderators.std(axis=0)
    return not m or bool(np.linalg.svd(standard, compute_uv=False)[-1] > 1e-5 * np.sqrt(n))


def pool(
    estimate: Floats, covariance: Floats, moderators: Floats | None = None, *, intercept: bool = False
) -> Pooled:
    """Fit estimateᵢ ~ N(μ + B′(moderatorsᵢ − their mean), covarianceᵢ + T) by REML.

    Args:
        estimate: (n, p), NaN where an animal cannot inform a term. A term needs two animals.
        covariance: (n, p, p).
        moderators: (n, m). A term whose animals do not `support` them is pooled without.
        intercept: whether the first term is one, and the others its slopes.

    The terms known for at least 3p + 1 + m animals covary freely in T, and the others not at all. That is
    assumed of the intercept at typical covariates, so that nothing depends on where their zeros lie.
    """
    n, p = estimate.shape
    moderators = np.empty((n, 0)) if moderators is None else moderators
    q, variance = moderators.shape[1] + 1, np.einsum("nii->ni", covariance)
    known = np.isfinite(estimate) & np.isfinite(variance) & (variance > 0)
    terms = np.flatnonzero(known.sum(axis=0) >= 2)
    shapes = [(q, p)] * 3 + [(p, p)] * 2 + [(p,)] * 3 + [(n, p)] * 2
    effects, se, df, of_mean, between, prediction, i2, p_q, shrunken, shrunken_se = (
        np.full(shape, np.nan) for shape in shapes
    )
    converged = True
    if len(terms):
        known, block = known[:, terms], np.ix_(terms, terms)
        unit = np.sqrt(np.nanmedian(np.where(known, variance[:, terms], np.nan), axis=0))
        units = np.outer(unit, unit)
        spread = np.where(np.ptp(moderators, axis=0) > 0, moderators.std(axis=0), 1.0)
        x = np.column_stack([np.ones(n), (moderators - moderators.mean(axis=0)) / spread])
        herd = _gather(estimate[:, terms] / unit, covariance[:, terms][:, :, terms] / units, known, x)
        linked = known.sum(axis=0) >= ANIMALS_PER_TERM * len(terms) + q
        half, converged = fit_between(herd, linked, intercept and terms[0] == 0)
        tau = half @ half.T
        fit, left = Regression(herd, half), known.sum(axis=0) - herd.free.sum(axis=0)
        errors, df[:, terms] = _standard_errors(herd, fit, left, ~linked & (len(terms) > 1))
        per_trait = np.where(herd.free, unit / np.append(1.0, spread)[:, None], np.nan)
        effects[:, terms], se[:, terms] = fit.effects * per_trait, errors * per_trait
        stretch = se[0, terms] / np.sqrt(np.diag(fit.covariance[0]))
        of_mean[block], between[block] = fit.covariance[0] * np.outer(stretch, stretch), tau * units
        prediction[terms] = half_width(np.sqrt(np.diag(tau) + errors[0] ** 2) * unit, left)
        prediction = np.maximum(prediction, half_width(se[0], df[0]))  # The mean may have fewer df.
        i2[terms], p_q[terms] = _heterogeneity(herd, np.diag(tau))
        shrunken[:, terms], shrunken_se[:, terms] = np.where(known, _shrink(herd, fit, half), np.nan) * unit
    return Pooled(effects, se, df, of_mean, between, prediction, i2, p_q, shrunken, shrunken_se, converged)


def _gather(estimate: Floats, covariance: Floats, known: Bools, x: Floats) -> Herd:
    pairs, eye = known[:, :, None] & known[:, None, :], np.eye(known.shape[1])
    root = np.where(pairs, square_root(np.where(pairs, covariance, eye)), eye)
    free = np.ones((x.shape[1], known.shape[1]), dtype=bool)
    free[1:] = [supports(x[rows, 1:]) for rows in known.T]
    return Herd(np.where(known, estimate, 0.0), root, known, x, free)


def _standard_errors(herd: Herd, fit: Regression, left: Floats, doubted: Bools) -> tuple[Floats, Floats]:
    """Knapp and Hartung's SE and df (q, p), with a scale for each term.

    The scale compares each animal's pull on the term's mean with the pull that the model expects. For
    equally precise animals this gives the exact t interval. The `doubted` terms, whose correlations in T
    were only assumed to be zero, get a sandwich SE instead.

    When the animals happen to agree closely, that SE can be under the one that would hold if they were known
    not to differ. The latter is then given, with the df that make its interval the wider of the two.
    """
    from scipy.special import stdtridf

    variance, unfitted, observed = _pulls(fit, fit.design @ fit.basis.T)
    variance = np.where(herd.known, variance, np.inf)
    scale = (observed / variance).sum(axis=0) / (unfitted / variance).sum(axis=0)
    se = np.sqrt(np.einsum("ajj->aj", fit.covariance) * scale)
    df = np.broadcast_to(left, se.shape)
    if doubted.any():
        se, df = np.where(doubted, _sandwich(herd, fit, scale, left), (se, df))
    common = np.sqrt(np.einsum("ajj->aj", Regression(herd).covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        reach = half_width(se, df) / common
    matched = np.where(reach > half_width(np.ones(1), np.inf), stdtridf(0.975, reach), np.inf)
    return np.maximum(se, common), np.where(herd.free, np.where(se < common, matched, df), np.nan)


def _pulls(fit: Regression, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Squares (n, p) of each animal's pull on p estimates, whose `weights` (n, p, p) on Wᵢyᵢ are the columns.

    They are the one expected about the true B, the one expected about the fitted B, and the one observed.
    """
    expected = (weights**2).sum(axis=1)
    unfitted = expected - np.einsum("nij,nij->nj", weights, fit.hat() @ weights)
    return expected, unfitted, np.einsum("nij,ni->nj", weights, fit.surprise) ** 2


def _sandwich(herd: Herd, fit: Regression, scale: Floats, left: Floats) -> tuple[Floats, Floats]:
    """SE (q, p) from each animal's own pull, corrected for leverage, and df from how evenly they weigh."""
    se, df = np.empty((2, *herd.free.shape))
    for a in range(len(se)):
        weights = fit.design @ np.tensordot(herd.x, fit.dispersion[:, :, a], 1) @ fit.basis.T
        share, unfitted, observed = _pulls(fit, weights)
        # The only animal with some label is fitted exactly, and has no residual to go by.
        seen = unfitted > 0.01 * share
        observed /= np.where(seen, unfitted, 1.0)
        se[a] = np.sqrt((share * np.where(seen, observed, scale)).sum(axis=0))
        effective = share.sum(axis=0) ** 2 / np.maximum((share**2).sum(axis=0), 1e-300)
        df[a] = np.clip(effective * left / herd.known.sum(axis=0), 1, left)
    return se, df


def _heterogeneity(herd: Herd, between: Floats) -> tuple[Floats, Floats]:
    """Each term's I² and the p-value of its Q, both of what the moderators leave."""
    from scipy.special import chdtrc

    i2, p_value = np.empty((2, len(between)))
    variance = herd.variance
    for j, rows in enumerate(herd.known.T):
        weight = 1 / variance[rows, j]
        basis = np.linalg.qr(herd.x[rows][:, herd.free[:, j]] * np.sqrt(weight)[:, None])[0]
        y, left = herd.y[rows, j] * np.sqrt(weight), len(basis) - basis.shape[1]
        typical = left / (weight @ (1 - (basis**2).sum(axis=1)))
        i2[j] = between[j] / (between[j] + typical)
        p_value[j] = chdtrc(left, ((y - basis @ (basis.T @ y)) ** 2).sum())
    return i2, p_value


def _shrink(herd: Herd, fit: Regression, half: Floats) -> tuple[Floats, Floats]:
    """B′xᵢ + T(Sᵢ + T)⁻¹rᵢ, and its SE, which allows for the errors in B and in each term's τ²."""
    gain = half @ (fit.white @ half).mT
    own_share = gain @ fit.white
    rest = np.eye(len(half)) - own_share
    variance = ((own_share @ herd.root) ** 2 + (rest @ half) ** 2).sum(axis=2)
    of_mean = rest @ fit.basis
    variance += np.einsum("nij,nij->ni", of_mean @ fit.fitted_dispersion(), of_mean)
    # Prasad and Rao's term, which overshoots in tiny herds: it stops at the animal's own variance.
    own = herd.variance
    weight = herd.known / (own + (half**2).sum(axis=1))
    widened = variance + 4 * own**2 * weight**3 / (weight**2).sum(axis=0)
    variance = np.maximum(variance, np.minimum(widened, own))
    return herd.x @ fit.effects + np.einsum("nij,nj->ni", gain, fit.surprise), np.sqrt(variance)

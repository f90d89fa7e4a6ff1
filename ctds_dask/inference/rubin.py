"""Rubin's rules: one estimate from the fits of K imputations."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats, Ints


@dataclass(frozen=True)
class Combined:
    """Combined estimates, each (p,) or (p, p). A term is NaN if any imputation could not estimate it.

    Attributes:
        estimate: the mean over imputations.
        within: W, the mean of their covariances.
        between: B, the covariance of their estimates.
        covariance: W + (1 + 1/K) B.
        df: degrees of freedom (Barnard & Rubin 1999).
        fmi: the fraction of missing information.
        mc_error: √(B/K), the SD of `estimate` from one seed to another.
    """

    estimate: Floats
    within: Floats
    between: Floats
    covariance: Floats
    df: Floats
    fmi: Floats
    mc_error: Floats

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))


def half_width(se: Floats | float, df: Floats | float) -> Floats:
    """Half of a 95 % t interval."""
    from scipy.special import stdtrit

    return stdtrit(df, 0.975) * se


def complete_df(moves: Ints, estimates: Floats) -> float:
    """The degrees of freedom that one fit would have if the path were known: its moves less its terms."""
    return max(float(moves.mean() - np.isfinite(estimates).sum(axis=1).mean()), 1.0)


def combine(estimates: Floats, covariances: Floats, known_df: float) -> Combined:
    """Combine `estimates` (K, p) and `covariances` (K, p, p).

    Leaving out the imputations that cannot estimate a term would bias it, so such a term stays NaN.
    """
    count = len(estimates)
    estimate = estimates.mean(axis=0)
    within = covariances.mean(axis=0)
    between = (estimates - estimate).T @ (estimates - estimate) / max(count - 1, 1)
    covariance = within + (1 + 1 / count) * between
    with np.errstate(invalid="ignore"):  # A constant term has no variance.
        missing = (1 + 1 / count) * np.diag(between) / np.diag(covariance)
    observed_df = (known_df + 1) / (known_df + 3) * known_df * (1 - missing)
    df = 1 / (missing**2 / max(count - 1, 1) + 1 / observed_df)
    fmi = missing + (1 - missing) * 2 / (df + 3)
    return Combined(estimate, within, between, covariance, df, fmi, np.sqrt(np.diag(between) / count))


def p_value(estimate: Floats, se: Floats, df: Floats) -> Floats:
    """Two-sided, against zero."""
    from scipy.special import stdtr

    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * stdtr(df, -np.abs(estimate / se))

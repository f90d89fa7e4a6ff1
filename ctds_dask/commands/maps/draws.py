"""Draws of a fitted model, from which predictions take their limits."""

from dataclasses import replace

import numpy as np

from ctds_dask.commands.maps.subject import Subject
from ctds_dask.commands.results import Results
from ctds_dask.core.arrays import Floats
from ctds_dask.core.streams import stream
from ctds_dask.inference.rubin import combine
from ctds_dask.runs.posterior_files import posterior_folder
from ctds_dask.runs.publish import table_name


def _covariance(run: Results, subject: Subject) -> Floats | None:
    if subject.animal and subject.method == "rubin":
        fits = run.imputations.sel(animal=subject.animal)
        return combine(fits["estimate"].to_numpy(), fits["covariance"].to_numpy(), 1.0).covariance
    if subject.animal and subject.method == "exact":
        table = run.table("exact_covariance")
        return (
            table["covariance"][table["animal"] == subject.animal].to_numpy(float).reshape(len(run.terms), -1)
        )
    if subject.animal or table_name("population_covariance") not in run.manifest["files"]:
        return None
    table = run.table("population_covariance")
    if (table := table[table["method"] == subject.method]).empty:
        return None
    square = table.pivot(index="term", columns="other_term", values="covariance")
    return square.reindex(index=run.terms, columns=run.terms).to_numpy(float)


def draw_coefficients(run: Results, subject: Subject, count: int) -> Floats | None:
    """(count, p) draws, NaN for a term with no estimate; or None if the method gives no uncertainty.

    Without a posterior, they follow a multivariate t with the slopes' median df. A df for each term would part
    the intercept from the slopes that cancel it.
    """
    rng = stream(run.manifest["study"]["seed"], subject.animal, purpose="maps")
    known = np.isfinite(subject.beta)
    if subject.animal and f"{posterior_folder(subject.method)}zarr.json" in run.manifest["files"]:
        drawn = run.posterior(subject.method)["beta"].sel(animal=subject.animal, term=run.terms).to_numpy()
        drawn = drawn.reshape(-1, len(known))
        return np.where(known, rng.choice(drawn, count, replace=count > len(drawn)), np.nan)
    if (covariance := _covariance(run, subject)) is None:
        return None
    covariance = covariance[np.ix_(known, known)]
    se, df = (subject.estimates[name].to_numpy(float)[known] for name in ("se", "df"))
    if not (np.isfinite(covariance).all() and np.isfinite(se).all()):
        return None
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    normal = rng.multivariate_normal(np.zeros(len(sd)), covariance / sd / sd[:, None], count, method="eigh")
    draws = np.tile(subject.beta, (count, 1))
    slopes_df = df[1:] if len(df) > 1 else df
    shared = np.quantile(np.nan_to_num(slopes_df, nan=np.inf, posinf=np.inf), 0.5, method="lower")
    if np.isfinite(shared):
        normal /= np.sqrt(rng.chisquare(shared, (count, 1)) / shared)
    draws[:, known] += se * normal
    return draws


def draw_subjects(run: Results, subject: Subject, count: int) -> tuple[list[Subject], list[str]]:
    """`count` copies of the subject with drawn coefficients, or none if the method gives no uncertainty; and notes."""
    if not count:
        return [], []
    if (draws := draw_coefficients(run, subject, count)) is None:
        return [], [f"There are no limits: {subject.method} gives no covariance or draws here."]
    drawn = [replace(subject, estimates=subject.estimates.assign(estimate=beta)) for beta in draws]
    return drawn, ["The limits hold the behavioural states at their estimates."] if subject.switching else []

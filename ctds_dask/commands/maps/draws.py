"""Draws of a fitted model, from which predictions take their limits."""

from dataclasses import replace

import numpy as np

from ctds_dask.commands.fitted_states import read_state_errors
from ctds_dask.commands.maps.limits import TAIL
from ctds_dask.commands.maps.subject import Subject
from ctds_dask.commands.results import Results
from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.core.streams import stream
from ctds_dask.errors import listing
from ctds_dask.inference.exact.search import FARTHEST
from ctds_dask.inference.exact.state_draws import BetaDraws, draw_states
from ctds_dask.inference.exact.state_errors import StateErrors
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


def _draw_beta(run: Results, subject: Subject, count: int) -> BetaDraws | None:
    """Without a posterior, they follow a multivariate t with the slopes' median df.

    A df for each term would part the intercept from the slopes that cancel it.
    """
    rng = stream(run.manifest["study"]["seed"], subject.animal, purpose="maps")
    known = np.isfinite(subject.beta)
    if subject.animal and f"{posterior_folder(subject.method)}zarr.json" in run.manifest["files"]:
        drawn = run.posterior(subject.method)["beta"].sel(animal=subject.animal, term=run.terms).to_numpy()
        drawn = drawn.reshape(-1, len(known))
        return BetaDraws(
            subject.beta, np.where(known, rng.choice(drawn, count, replace=count > len(drawn)), np.nan)
        )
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
    chisquare = None
    if np.isfinite(shared):
        chisquare = rng.chisquare(shared, count)
        normal /= np.sqrt(chisquare[:, None] / shared)
    draws[:, known] += se * normal
    return BetaDraws(subject.beta, draws, float(shared), chisquare)


def _state_notes(subject: Subject, errors: StateErrors, names: list[str], cut: Bools) -> list[str]:
    notes = []
    if not subject.animal and errors.animals == 1:
        notes.append(
            "The population's behavioural states are those of one animal, so the limits leave out how animals "
            "differ in them."
        )
    vague = dict.fromkeys(name for name, one in zip(names, errors.parameters, strict=True) if one.vague)
    if vague:
        notes.append(
            f"The fixes say little of {listing(vague, 6)}. There the limits rest on weak priors and bounds."
        )
    if cut.mean() > TAIL:
        notes.append(
            f"The behavioural states are so uncertain that {cut.mean():.0%} of their draws were cut back, to keep "
            f"each rate within about {round(np.exp(FARTHEST), -3):,.0f} times its estimate. The limits are rough."
        )
    return notes


def draw_subjects(run: Results, subject: Subject, count: int) -> tuple[list[Subject], list[str]]:
    """`count` copies of the subject with drawn coefficients and states, and notes.

    There are none if the method gives no uncertainty. A run with no table `state_covariance` keeps its states fixed.
    """
    if not count:
        return [], []
    if (beta := _draw_beta(run, subject, count)) is None:
        return [], [f"There are no limits: {subject.method} gives no covariance or draws here."]
    drawn = [replace(subject, estimates=subject.estimates.assign(estimate=own)) for own in beta.values]
    if not (switching := subject.switching):
        return drawn, []
    if (found := read_state_errors(run, subject.method, subject.animal, switching.behaviour.count)) is None:
        return drawn, ["The limits hold the behavioural states at their estimates."]
    errors, names = found
    rng = stream(run.manifest["study"]["seed"], subject.animal, purpose="states of maps")
    behaviours, cut = draw_states(switching.behaviour, errors, beta, rng)
    drawn = [
        replace(one, switching=replace(switching, behaviour=behaviour))
        for one, behaviour in zip(drawn, behaviours, strict=True)
    ]
    return drawn, _state_notes(subject, errors, names, cut)

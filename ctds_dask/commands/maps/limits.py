"""The uncertainty of maps, from draws of the coefficients."""

import warnings

import numpy as np

from ctds_dask.commands.maps.scene import Scene, Subject
from ctds_dask.commands.results import Results
from ctds_dask.core.arrays import Floats
from ctds_dask.core.streams import stream
from ctds_dask.errors import CtdsError
from ctds_dask.inference.rubin import combine
from ctds_dask.runs.posterior_files import posterior_folder
from ctds_dask.runs.publish import table_name

_TAIL = 0.025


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


def map_limits(run: Results, scene: Scene, count: int) -> tuple[Floats | None, list[str]]:
    """Each cell's 95 % limits (2, layers, rows, cols), if there can be any, and a note."""
    if not count:
        return None, []
    if (draws := draw_coefficients(run, scene.subject, count)) is None:
        return None, [f"There are no limits: {scene.subject.method} gives no covariance or draws here."]
    maps = np.empty((count, 4, scene.box.rows, scene.box.cols))
    done = failed = 0
    for beta in draws:
        try:
            maps[done] = scene.predict(beta)[1].layers
            done += 1
        except CtdsError as error:
            # The draws that fail are the extreme ones, so limits without many of them would be too narrow.
            failed += 1
            if failed > _TAIL * count:
                return None, [
                    f"There are no limits: the coefficients are so uncertain that over {_TAIL:.1%} of their "
                    f"draws have no map. In one, {error}"
                ]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        # These order statistics enclose 95 % on average even with few draws; NumPy's default encloses less.
        limits = np.quantile(maps[:done], [_TAIL, 1 - _TAIL], axis=0, method="weibull", overwrite_input=True)
    note = f"The limits are each cell's 2.5 and 97.5 % points over {done:,} draws of the coefficients."
    if scene.subject.switching:
        note += " The behavioural states are held at their estimates."
    if failed:
        note += f" {failed} more were too extreme to map."
    return limits, [note]

"""The studies that are compared: their names, whether they can be, and the twin of one that has no habitat."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.commands.compare.ground import metres_apart
from ctds_dask.core.times import describe_hours
from ctds_dask.design.drivers import Driver
from ctds_dask.design.drivers.places import TowardClusters, TowardHome
from ctds_dask.design.drivers.product import factors_of
from ctds_dask.design.states import StateModel
from ctds_dask.errors import CtdsError, InputError, listing
from ctds_dask.inference.exact.cost import estimate_cost
from ctds_dask.redaction import redact
from ctds_dask.storage.paths import folder_of, name_of, resolve_path, stem_of
from ctds_dask.study.load import StudyLike
from ctds_dask.study.schema import Study
from ctds_dask.workflow.analysis import admit_animals
from ctds_dask.workflow.inputs.read import Inputs, with_terms

Studies = StudyLike | Sequence[StudyLike] | Mapping[str, StudyLike]
# Two changes of datum can put one fix so many metres apart.
_SAME_PLACE = 10.0
_EVALUATIONS_OF_A_SCORE = 10
_SAME_FIXES = (
    "Studies are compared on the same fixes, so give them the same `telemetry`, `animals`, `start` and `end`."
)


@dataclass(frozen=True)
class Entrant:
    """A study's `inputs`, and its `drivers` before any fixes placed their knots."""

    name: str
    inputs: Inputs
    drivers: dict[str, Driver]


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Say which study an error is of."""
    try:
        yield
    except CtdsError as error:
        error.args = (f"{name}: {error}",)
        raise


def name_studies(studies: Studies) -> dict[str, StudyLike]:
    """A file is named by its stem, after its folder's name if two share that. Other studies are numbered."""
    if isinstance(studies, Mapping) and "catalog" not in studies:
        named = {str(name): study for name, study in studies.items()}
    else:
        alone = isinstance(studies, str | os.PathLike | Mapping | Study)
        given: list[StudyLike] = [studies] if alone else list(studies)  # type: ignore[list-item, arg-type]
        paths = [
            resolve_path(os.fspath(s), os.getcwd()) if isinstance(s, str | os.PathLike) else "" for s in given
        ]
        stems = [stem_of(path) if path else f"study {number}" for number, path in enumerate(paths, 1)]
        named = {}
        for study, path, stem in zip(given, paths, stems, strict=True):
            name = redact(f"{name_of(folder_of(path))}/{stem}" if stems.count(stem) > 1 else stem)
            if name in named:
                raise InputError(f'two of the studies are named "{name}". Give each once, or rename one.')
            named[name] = study
    if not named:
        raise InputError("there is no study to compare. Give one or more.")
    for name, study in named.items():
        if not isinstance(study, str | os.PathLike | Mapping | Study):
            raise InputError(f"{name}: a study is a file's path or a mapping, not {study!r:.60}.")
    return named


def check_study(study: Study, hold_out: str) -> None:
    if study.imputation.model == "given":
        raise InputError("a score is of fixes, and these paths are given. Compare studies of the fixes.")
    if getattr(study.imputation, "error_sd", None) == "estimate":
        raise InputError("a score takes the fixes' errors as known. Give `imputation.error_sd` in metres.")
    for name, driver in study.drivers.items():
        if hold_out == "animals" and any(isinstance(one, TowardClusters) for one in factors_of(driver)):
            raise InputError(
                f"drivers.{name}: a held-out animal's clusters would be found from the very fixes that are "
                "scored. Use `--hold-out time`, or put known sites in the catalog and use `toward_features`."
            )


def check_cost(inputs: Inputs) -> None:
    """Every method is scored by the exact likelihood, which a study that does not fit by it may be unable to afford."""
    study, (roster, _) = inputs.study, admit_animals(inputs)
    if study.fits_exactly:
        return
    for animal in (name for name, own in roster.items() if own.status == "ok"):
        model = StateModel(drivers=study.all_drivers)
        cost = estimate_cost(model, inputs.surroundings(animal), quick_seconds=study.exact.quick_seconds)
        hours = _EVALUATIONS_OF_A_SCORE * cost.evaluation_seconds / 3600
        if not cost.within_memory:
            raise InputError(
                f"scoring {animal} would not fit in memory. Use a coarser `grid.resolution`, and look for outliers."
            )
        if hours > study.exact.max_time:
            raise InputError(
                f"scoring {animal} would take about {describe_hours(float(f'{hours:.2g}'))}. Use a coarser "
                "`grid.resolution`, do without persistence, or raise `exact.max_time`."
            )


def _difference(first: Inputs, other: Inputs) -> str | None:
    if alone := sorted(set(first.animals) ^ set(other.animals)):
        return f"only one of them has {listing(alone)}"
    for animal in first.animals:
        counts = [
            one.ledger[animal]["read"] - one.ledger[animal].get("outside_period", 0) for one in (first, other)
        ]
        ours, theirs = first.tracks[animal], other.tracks[animal]
        _, here, there = np.intersect1d(ours.time, theirs.time, return_indices=True)
        if counts[0] != counts[1]:
            return f"they read {counts[0]:,} and {counts[1]:,} fixes of {animal}"
        if 2 * len(here) < min(len(np.unique(track.time)) for track in (ours, theirs)):
            return f"the fixes of {animal} are at different times"
        apart = metres_apart(ours.xy[here], first.grid, theirs.xy[there], other.grid)
        if (apart > _SAME_PLACE).any():
            return f"the fixes of {animal} are up to {apart.max():,.0f} m apart"
    return None


def require_same_fixes(entrants: Sequence[Entrant]) -> None:
    first, *others = entrants
    for other in others:
        if difference := _difference(first.inputs, other.inputs):
            raise InputError(
                f"{first.name} and {other.name} differ in their fixes: {difference}. {_SAME_FIXES}"
            )


def reads_habitat(driver: Driver) -> bool:
    """Whether it reads a raster, or features other than the animal's home."""
    needs = [one.needs() for one in factors_of(driver) if not isinstance(one, TowardHome)]
    return any(own.rasters or own.features for own in needs)


def without_habitat(entrant: Entrant, model: str, method: str) -> Entrant:
    """On the same grid, with the same barriers and no-data, by one method. A lasso needs something to select."""
    study = entrant.inputs.study
    drivers = {name: driver for name, driver in entrant.drivers.items() if not reads_habitat(driver)}
    names = {"per_state": tuple(name for name in study.exact.per_state if name in drivers)}
    if study.exact.switching is not None:
        names["switching"] = tuple(name for name in study.exact.switching if name in drivers)
    if "lasso" in method and not drivers:
        method = "rubin"
    changes = {"drivers": drivers, "methods": [method], "exact": study.exact.model_copy(update=names)}
    inputs = with_terms(replace(entrant.inputs, study=study.model_copy(update=changes)))
    return Entrant(f"{model} without habitat", inputs, drivers)

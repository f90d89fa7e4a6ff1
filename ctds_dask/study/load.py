"""A study file or mapping to a validated study whose paths are absolute."""

import os
from collections.abc import Mapping
from typing import Any, TypeVar, cast

from ctds_dask.config.validation import validate
from ctds_dask.config.yaml_files import read_yaml
from ctds_dask.errors import InputError, suggest
from ctds_dask.storage.paths import folder_of, resolve_path
from ctds_dask.study.derived import DerivedRaster, RasterEntry, lineage
from ctds_dask.study.schema import Catalog, Study
from ctds_dask.study.source import Source

StudyLike = str | os.PathLike[str] | Mapping[str, Any] | Study
_Entry = TypeVar("_Entry", bound=Source | DerivedRaster)


def _pick(entries: dict[str, _Entry], names: tuple[str, ...], section: str, folder: str) -> dict[str, _Entry]:
    for name in names:
        if name not in entries:
            raise InputError(f'the catalog has no entry "{name}" under `{section}`. {suggest(name, entries)}')
    return {name: cast(_Entry, entries[name].resolved(folder)) for name in names}


def _with_origins(names: tuple[str, ...], rasters: dict[str, RasterEntry]) -> tuple[str, ...]:
    """The names, and those of the rasters that they are derived from."""
    lineages = [lineage(name, rasters) for name in names if name in rasters]
    return (*names, *(step.origin for one in lineages for step in one.steps.values()))


def load_study(study: StudyLike) -> Study:
    """Validate a study. Its catalog keeps only the entries that it uses, with absolute paths.

    Paths in a mapping are relative to the working folder.
    """
    origin, folder = "study", os.getcwd()
    if isinstance(study, str | os.PathLike):
        origin = resolve_path(os.fspath(study), folder)
        folder, study = folder_of(origin), read_yaml(origin)
    if not isinstance(study, Study):
        content = dict(study)
        if isinstance(content.get("telemetry"), Mapping) and content.keys() <= Catalog.model_fields.keys():
            raise InputError(f"{origin}: this is a catalog. Give the study that names it under `catalog`.")
        if isinstance(content.get("catalog"), str | os.PathLike):
            url = resolve_path(os.fspath(content["catalog"]), folder)
            folder, content["catalog"] = folder_of(url), validate(Catalog, read_yaml(url), url)
        study = validate(Study, content, origin)

    needs, catalog = study.needs(), study.catalog
    rasters = _with_origins((*needs.rasters, *filter(None, [study.grid.like])), catalog.rasters)
    areas = study.forecast.areas if study.forecast else None
    try:
        used = Catalog(
            telemetry=_pick(catalog.telemetry, (study.telemetry,), "telemetry", folder),
            rasters=_pick(catalog.rasters, rasters, "rasters", folder),
            features=_pick(catalog.features, (*needs.features, *filter(None, [areas])), "features", folder),
            tables=_pick(
                catalog.tables,
                (*dict(needs.columns), *filter(None, [study.population.traits])),
                "tables",
                folder,
            ),
        )
        study.period()
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    return study.model_copy(update={"catalog": used})

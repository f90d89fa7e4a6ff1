"""A study file or mapping to a validated study whose paths are absolute."""

import os
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from ctds_dask.errors import InputError, suggest
from ctds_dask.redaction import redact
from ctds_dask.study.schema import Catalog, Study
from ctds_dask.study.source import Source, folder_of, resolve_path
from ctds_dask.study.yaml_files import read_yaml

StudyLike = str | os.PathLike[str] | Mapping[str, Any] | Study
_Model = TypeVar("_Model", bound=BaseModel)
_Entry = TypeVar("_Entry", bound=Source)


def _explain(error: ValidationError) -> str:
    problems: dict[str, str] = {}
    for item in error.errors(include_url=False):
        # Pydantic puts the alternatives of a union in the location; they mean nothing to the user.
        parts = [str(p) for p in item["loc"] if "[" not in str(p) and not str(p).startswith("constrained-")]
        message = item["msg"].removeprefix("Value error, ").replace("Input should be", "should be")
        # Redacted before it is cut, which could leave half of a password.
        given = redact(repr(item["input"]))[:60]
        if item["type"] == "missing":
            message = "this key is required"
        elif item["type"] == "too_short" and not item["input"]:
            message = "is empty. Give at least one entry, or leave the key out"
        elif item["type"] in ("model_type", "dict_type"):
            message = f"should be a mapping such as {{key: value}}, not {given}"
        elif item["type"] != "value_error":
            message += f", not {given}"
        key = ".".join(parts)
        problems[key] = f"{problems[key]}; or it {message}" if key in problems else message
    lines = [f"{key}: {text}" if key else text for key, text in problems.items()]
    return "\n  ".join(line if line[-1] in ".?" else f"{line}." for line in lines)


def validate(model: type[_Model], content: Any, origin: str) -> _Model:
    """`content` as a `model`, or an `InputError` that names `origin`, the key and the value."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{origin}: {_explain(error)}") from None


def _pick(entries: dict[str, _Entry], names: tuple[str, ...], section: str, folder: str) -> dict[str, _Entry]:
    for name in names:
        if name not in entries:
            raise InputError(f'the catalog has no entry "{name}" under `{section}`. {suggest(name, entries)}')
    return {name: entries[name].resolved(folder) for name in names}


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
    try:
        used = Catalog(
            telemetry=_pick(catalog.telemetry, (study.telemetry,), "telemetry", folder),
            rasters=_pick(
                catalog.rasters, (*needs.rasters, *filter(None, [study.grid.like])), "rasters", folder
            ),
            features=_pick(catalog.features, needs.features, "features", folder),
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

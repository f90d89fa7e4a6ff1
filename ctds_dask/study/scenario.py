"""A scenario: what is to be otherwise than in the landscape to which a model was fitted."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ctds_dask.config.validation import validate
from ctds_dask.config.yaml_files import read_yaml
from ctds_dask.core.settings import Settings
from ctds_dask.errors import InputError
from ctds_dask.redaction import redact_url
from ctds_dask.storage.paths import folder_of, resolve_path
from ctds_dask.study.landscape import FeatureSource, GridSettings, RasterSource


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


class Scenario(Settings):
    """Changes to the landscape of a fitted model."""

    rasters: dict[str, RasterSource] = Field(default_factory=dict)
    """Files that replace the fit's rasters of these names. What is derived from them follows."""
    features: dict[str, FeatureSource] = Field(default_factory=dict)
    """Files that replace the fit's features of these names."""
    add_barriers: Annotated[tuple[FeatureSource, ...], BeforeValidator(_as_list)] = ()
    """Lines and polygons. Every cell that they touch is closed."""
    open_barriers: Annotated[tuple[FeatureSource, ...], BeforeValidator(_as_list)] = ()
    """Points, lines and polygons at which barriers are lifted, those of `add_barriers` included."""
    grid: GridSettings | None = None
    """Another landscape, with cells of the fit's size."""

    @field_validator("rasters", mode="before")
    @classmethod
    def _take_only_files(cls, given: Any) -> Any:
        if isinstance(given, dict):
            for name, entry in given.items():
                if isinstance(entry, dict) and ("from" in entry or "derive" in entry):
                    raise ValueError(
                        f'"{name}" is derived as it was for the fit. Swap the raster that it is derived from, or '
                        "give it a `path`"
                    )
        return given

    @model_validator(mode="after")
    def _change_something(self) -> Self:
        if not (self.rasters or self.features or self.add_barriers or self.open_barriers or self.grid):
            raise ValueError(
                "the scenario changes nothing. Give `rasters`, `features`, `add_barriers`, `open_barriers` or `grid`"
            )
        return self

    def resolved(self, folder: str) -> Self:
        """This scenario with every path made absolute."""
        return self.model_copy(
            update={
                "rasters": {name: source.resolved(folder) for name, source in self.rasters.items()},
                "features": {name: source.resolved(folder) for name, source in self.features.items()},
                "add_barriers": tuple(source.resolved(folder) for source in self.add_barriers),
                "open_barriers": tuple(source.resolved(folder) for source in self.open_barriers),
            }
        )


ScenarioLike = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def load_scenario(given: ScenarioLike) -> Scenario:
    """Validate a scenario, and make its paths absolute. Those in a mapping are relative to the working folder."""
    origin, folder = "scenario", os.getcwd()
    if isinstance(given, str | os.PathLike):
        origin = resolve_path(os.fspath(given), folder)
        folder, given = folder_of(origin), read_yaml(origin)
    if not isinstance(given, Scenario):
        if "telemetry" in given:
            raise InputError(
                f"{origin}: this is a study or a catalog. A scenario lists only what is to change."
            )
        given = validate(Scenario, dict(given), origin)
    try:
        return given.resolved(folder)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def public_scenario(scenario: Scenario) -> dict[str, Any]:
    """The scenario as JSON's types, without credentials."""
    content = scenario.model_dump(mode="json")
    named = [*content["rasters"].values(), *content["features"].values()]
    for entry in (*named, *content["add_barriers"], *content["open_barriers"]):
        for key in filter(entry.get, ("path", "legend")):
            entry[key] = redact_url(entry[key])
    return content

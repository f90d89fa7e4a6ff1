"""What a manifest from before checksums must hold. Its form is all that can be checked in the file alone."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, Field, ValidationError

from ctds_dask.runs.design_files import DESIGN_FILE

_ALWAYS_PUBLISHED = ("estimates.csv", "animals.csv", "history.csv", "tables/fits.parquet")


def _zoned(time: str) -> str:
    if datetime.fromisoformat(time).tzinfo is None:
        raise ValueError("the time has no zone")
    return time


def _complete(files: dict[str, str]) -> dict[str, str]:
    tables = [f"tables/{name.removesuffix('.csv')}.parquet" for name in files if name.endswith(".csv")]
    if not files.keys() >= {*_ALWAYS_PUBLISHED, *tables}:
        raise ValueError("a table is not listed")
    return files


class _Study(BaseModel):
    catalog: dict[Literal["telemetry", "rasters", "features", "tables"], Any]
    grid: dict[str, Any]
    drivers: dict[str, Any]
    exact: dict[str, Any]
    methods: list[str]


class _Term(BaseModel):
    name: str
    driver: str
    varies: str | None


class _DesignPart(BaseModel):
    file: str = Field(pattern=f"^{DESIGN_FILE.pattern}$")
    first: int
    last: int


class _Manifest(BaseModel):
    product: Literal["ctds-dask"]
    format_version: Literal[1]
    generation: str = Field(pattern="^[0-9a-f]{16}$")
    finished: Annotated[str, AfterValidator(_zoned)]
    study: _Study
    inputs: dict[str, str]
    content: str
    versions: dict[str, str]
    timings: dict[str, float]
    animals_computed: list[str]
    animals_reused: list[str]
    warnings: list[str]
    grid: dict[Literal["crs", "west", "north", "resolution", "rows", "cols"], Any]
    clock: dict[str, Any]
    terms: list[_Term]
    landscape: dict[str, dict[str, Any]]
    design: dict[str, list[_DesignPart]]
    files: Annotated[dict[str, Annotated[str, Field(pattern="^[0-9a-f]{64}$")]], AfterValidator(_complete)]


def is_well_formed(manifest: dict[str, Any]) -> bool:
    try:
        _Manifest.model_validate(manifest)
    except ValidationError:
        return False
    return all("store" in layer or "slices" in layer for layer in manifest["landscape"].values())

"""The catalog's rasters that are derived from others, and the way from each back to a file."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from ctds_dask.core.settings import Settings
from ctds_dask.errors import InputError, suggest
from ctds_dask.study.landscape import RasterSource

WITHIN_RADIUS = ("mean", "share")
OF_TERRAIN = ("slope", "northness", "eastness", "ruggedness")
OF_CLASSES = ("share", "distance", "distance_to_edge")
_HALF_ROUND_THE_EARTH = 20_000_000


def _as_list(given: Any) -> Any:
    return [given] if isinstance(given, str | int | float) else given


class DerivedRaster(Settings):
    """A raster that is computed from another, on that one's own pixels."""

    origin: str = Field(alias="from")
    """Another raster of the catalog."""
    derive: Literal[
        "mean", "share", "slope", "northness", "eastness", "ruggedness", "distance", "distance_to_edge"
    ]
    """What is computed. Slope is in degrees, a share runs from 0 to 1, and distances are in metres."""
    radius: Annotated[float, Field(gt=0, le=_HALF_ROUND_THE_EARTH)] | None = None
    """In metres, for `mean` and `share`."""
    classes: Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(_as_list)] | None = Field(
        None, alias="class"
    )
    """A label or code, or several that count as one. A raster of 0 and 1 needs none."""
    above: float | None = None
    """Instead of `class`: the pixels with greater values."""
    below: float | None = None
    """Instead of `class`: the pixels with smaller values. With `above`, those between."""
    nodata: Literal["absent"] | None = None
    """With `absent`, no-data is ground without the class, as in a raster that marks only streams."""
    signed: bool = False
    """Whether `distance_to_edge` is negative inside the class."""

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        if self.derive in WITHIN_RADIUS and self.radius is None:
            raise ValueError(f"`derive: {self.derive}` needs a `radius` in metres")
        if self.derive not in WITHIN_RADIUS and self.radius is not None:
            raise ValueError(
                f"`radius` goes with `mean` and `share`. For the mean {self.derive} within a radius, add an "
                "entry that derives `mean` from this one"
            )
        if self.derive not in OF_CLASSES and (self.classes or self.has_threshold or self.nodata):
            raise ValueError(
                "`class`, `above`, `below` and `nodata` go with `share`, `distance` and `distance_to_edge`"
            )
        if self.signed and self.derive != "distance_to_edge":
            raise ValueError("`signed` goes with `distance_to_edge`")
        if self.classes and self.has_threshold:
            raise ValueError("give either `class`, or `above` and `below`")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise ValueError("no value is both over `above` and under `below`. Swap them")
        return self

    @model_serializer(mode="wrap")
    def _as_written(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Under the keys of a catalog, two of which Python reserves, so that a dump can be read again."""
        aliases = {name: field.alias for name, field in type(self).model_fields.items()}
        return {aliases.get(key) or key: value for key, value in dump(self).items()}

    @property
    def has_threshold(self) -> bool:
        return self.above is not None or self.below is not None

    def resolved(self, folder: str) -> Self:
        """It has no path of its own."""
        return self


def _as_entry(given: Any) -> Any:
    if isinstance(given, DerivedRaster):
        return given
    if isinstance(given, dict) and ("from" in given or "derive" in given):
        if "path" in given:
            raise ValueError(
                "give the file an entry of its own, and name that under `from` instead of `path`"
            )
        return DerivedRaster.model_validate(given)
    return RasterSource.model_validate(given)


RasterEntry = Annotated[RasterSource | DerivedRaster, BeforeValidator(_as_entry)]


class Lineage(NamedTuple):
    """The entry `root` that has a file, and by name the `steps` that lead from it to a raster, in order."""

    root: str
    source: RasterSource
    steps: dict[str, DerivedRaster]


def relatives(names: Sequence[str], rasters: Mapping[str, RasterEntry]) -> dict[str, list[str]]:
    """For each of some `names`, the others among them that come from the same band or variable of one file."""
    sources = {name: lineage(name, rasters).source for name in names if name in rasters}
    origins = {name: (source.path, source.band, source.variable) for name, source in sources.items()}
    return {
        name: [other for other in origins if other != name and origins[other] == origin]
        for name, origin in origins.items()
    }


def lineage(name: str, rasters: Mapping[str, RasterEntry]) -> Lineage:
    """Of one of the `rasters`. That of a file has no steps."""
    steps: dict[str, DerivedRaster] = {}
    while isinstance(entry := rasters[name], DerivedRaster):
        if name in steps:
            raise InputError(
                f"rasters are derived in a circle: {' from '.join([*steps, name])}. One must come from a file."
            )
        if entry.origin not in rasters:
            hint = suggest(entry.origin, [other for other in rasters if other != name])
            raise InputError(
                f'"{name}" is derived from "{entry.origin}", which is not under `rasters`. {hint}'
            )
        steps[name], name = entry, entry.origin
    return Lineage(name, entry, dict(reversed(steps.items())))

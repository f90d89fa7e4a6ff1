"""What a study may ask of a forecast, and the value types that predictions share."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from ctds_dask.core.settings import Duration, Settings

# Fewer draws than this say next to nothing of a 95 % interval.
_FEWEST_DRAWS = 20


def _enough(draws: int) -> int:
    if 0 < draws < _FEWEST_DRAWS:
        raise ValueError(f"{draws} are too few for an interval. Give {_FEWEST_DRAWS} or more, or 0 for none")
    return draws


def _one_by_one(given: Any) -> Any:
    several = given if isinstance(given, list | tuple) else [given]
    return [part for one in several for part in (one.split(",") if isinstance(one, str) else [one])]


def _ascending(hours: list[float]) -> list[float]:
    if min(hours) * 3600 < 1 - 1e-9:
        raise ValueError("a time must be a second or more")
    return sorted({round(3600 * time) / 3600 for time in hours})


Draws = Annotated[int, Field(ge=0, le=10_000), AfterValidator(_enough)]
Durations = Annotated[
    list[Duration],
    Field(min_length=1, max_length=100),
    BeforeValidator(_one_by_one),
    AfterValidator(_ascending),
]


class ForecastSettings(Settings):
    """A forecast that every run makes."""

    after: Durations
    """The times since each animal's last fix, such as [12h, 2d]."""
    areas: str | None = None
    """Features of the catalog. The chance of entering each is given, by its `name` column."""
    draws: Draws = 0
    """Of the coefficients, for 95 % limits."""

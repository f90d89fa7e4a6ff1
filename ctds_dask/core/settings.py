"""The base of every block of settings, and the value types that they share."""

import re
from datetime import timedelta
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, WithJsonSchema, model_validator

from ctds_dask.core.setting_values import as_setting
from ctds_dask.errors import suggest

HOURS_PER_YEAR = 365.2425 * 24
_HOURS = {
    "ms": 1 / 3.6e6,
    **dict.fromkeys(("s", "sec", "second"), 1 / 3600),
    **dict.fromkeys(("min", "minute"), 1 / 60),
    **dict.fromkeys(("h", "hr", "hour"), 1.0),
    **dict.fromkeys(("d", "day"), 24.0),
    **dict.fromkeys(("w", "week"), 168.0),
    "month": 365.2425 * 2,
    **dict.fromkeys(("y", "yr", "year"), HOURS_PER_YEAR),
}


class Settings(BaseModel):
    """Immutable settings that refuse an unknown key and suggest the nearest known one."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _read_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        for key in given:
            if key not in fields:
                raise ValueError(f'unknown key "{key}". {suggest(str(key), fields)}')
        return {str(key): as_setting(key, value, fields[key].annotation) for key, value in given.items()}


def parse_duration(value: Any) -> float:
    """Hours in a duration such as `6min`, `24h` or `2 weeks`. A bare number has no unit and is refused."""
    if isinstance(value, timedelta):
        value = f"{value.total_seconds()}s"
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*([a-z]+)\s*", str(value).lower())
    size = match and (_HOURS.get(match[2]) or _HOURS.get(match[2].removesuffix("s")))
    if not match or not size or not 0 < float(match[1]) < 1e12:
        raise ValueError(f'"{value}" is not a positive duration with a unit, such as 30s, 6min, 24h or 7d')
    return float(match[1]) * size


Duration = Annotated[
    float,
    BeforeValidator(parse_duration),
    PlainSerializer(lambda hours: f"{hours!r}h"),
    WithJsonSchema(
        {
            "type": "string",
            "pattern": r"^\s*([\d.][\d.eE+-]*\s*[A-Za-z]+|\$\{.+\})\s*$",
            "examples": ["6min", "24h"],
        }
    ),
]
"""A span of time, written with a unit and held in hours."""

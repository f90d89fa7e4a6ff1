"""A prediction's numbers, in words."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ctds_dask.core.formats import number
from ctds_dask.core.settings import HOURS_PER_YEAR

_LEAST_CHANCE = 1e-4


def rounded(value: float) -> str:
    """To three digits, or to a whole number if it has more."""
    if not np.isfinite(value):
        return number(value)
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e8 else f"{float(f'{value:.3g}'):g}"


def unit_of_time(hours: float) -> tuple[str, float]:
    """The unit that suits so many hours, and its length."""
    for unit, size, least in (("year", HOURS_PER_YEAR, 2), ("day", 24, 2), ("hour", 1, 1)):
        if abs(hours) >= least * size * (1 - 1e-9):
            return unit, size
    return "minute", 1 / 60


def in_time(hours: float) -> str:
    """Such as "40 minutes" or "3.2 years"."""
    unit, size = unit_of_time(hours)
    count = rounded(hours / size)
    return f"1 {unit}" if count == "1" else f"{count} {unit}s"


def in_percent(share: float) -> str:
    return f"under {100 * _LEAST_CHANCE:g} %" if share < _LEAST_CHANCE else f"{rounded(100 * share)} %"


def in_km2(area: float) -> str:
    return f"{rounded(area)} km²"


def with_interval(row: Any, say: Callable[[float], str], column: str = "estimate") -> str:
    """A table's row, with its limits if it has any."""
    if np.isnan(row["lower"]) or say(row["lower"]) == say(row["upper"]) == say(row[column]):
        return say(row[column])
    upper = "more than the map can show" if np.isnan(row["upper"]) else say(row["upper"])
    return f"{say(row[column])} (95 % interval {say(row['lower'])} to {upper})"

"""A prediction's numbers, in words."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ctds_dask.core.formats import number

_LEAST_CHANCE = 1e-4


def rounded(value: float) -> str:
    """To three digits, or to a whole number if it has more."""
    if not np.isfinite(value):
        return number(value)
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{float(f'{value:.3g}'):g}"


def in_time(hours: float) -> str:
    """Such as "40 minutes" or "3.2 years"."""
    for unit, size, least in (("year", 8765.82, 2), ("day", 24, 2), ("hour", 1, 1), ("minute", 1 / 60, 0)):
        if abs(hours) >= least * size * (1 - 1e-9):
            return f"{rounded(hours / size)} {unit}" + ("" if rounded(hours / size) == "1" else "s")
    return "an unknown time"


def in_percent(share: float) -> str:
    return f"{rounded(100 * share)} %" if share >= _LEAST_CHANCE else f"under {100 * _LEAST_CHANCE:g} %"


def in_km2(area: float) -> str:
    return f"{rounded(area)} km²"


def with_interval(row: Any, say: Callable[[float], str], column: str = "estimate") -> str:
    """A table's row, with its limits if it has any."""
    if np.isnan(row["lower"]):
        return say(row[column])
    return f"{say(row[column])} (95 % interval {say(row['lower'])} to {say(row['upper'])})"

"""A curved response in words."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# A turn by less than this share of the curve's whole height is not worth a word.
_SLIGHT = 0.05


@dataclass(frozen=True)
class Wording:
    """What a kind of driver's curve says. `sign` turns it so that its best value is at the top."""

    subject: str
    most: str
    least: str
    axis: str
    sign: float = 1.0


_STAYS = Wording("A stay", "longest", "shortest", "Rate of leaving", -1.0)
_MOVES = Wording("The rate of moving", "highest", "lowest", "Rate of moving")
_WORDINGS = {
    "selection": Wording("Selection", "strongest", "weakest", "Selection"),
    "location": _STAYS,
    "distance_to_features": _STAYS,
    "destination": Wording("The rate of entering a cell", "highest", "lowest", "Rate of entering"),
}


def wording_of(driver: dict[str, Any]) -> Wording:
    return _WORDINGS.get(driver["kind"], _MOVES)


def amount_of(driver: dict[str, Any]) -> str:
    """What the response is a function of."""
    if driver.get("features"):
        return f"the distance to {driver['features']} ({driver['unit']})"
    if driver["kind"] == "gradient":
        return f"the slope of {driver['raster']} along the move"
    if driver["kind"] == "vector_field":
        return "the flow along the move"
    return driver.get("raster") or driver["column"]


def amount_text(amount: float, span: float) -> str:
    """To about a hundredth of the `span` over which it ranges."""
    digits = 2 - math.floor(math.log10(span))
    return f"{round(amount, digits) + 0.0:,.{max(digits, 0)}f}"


def _limits(lower: float, upper: float, span: float) -> str:
    if math.isnan(lower):
        return ""
    if math.isinf(lower) and math.isinf(upper):
        return " (the fixes set no limits to that)"
    if math.isinf(lower):
        return f" (95 % interval: up to {amount_text(upper, span)})"
    if math.isinf(upper):
        return f" (95 % interval: {amount_text(lower, span)} or more)"
    return f" (95 % interval {amount_text(lower, span)} to {amount_text(upper, span)})"


def describe_shape(curve: pd.DataFrame, driver: dict[str, Any]) -> str:
    """From one curve's rows of `responses`."""
    words, amount, first = wording_of(driver), amount_of(driver), curve.iloc[0]
    at, value = curve["at"].to_numpy(), words.sign * curve["estimate"].to_numpy()
    span, height, mean = np.ptp(at), np.ptp(value), ", on average over time" if driver["varying"] else ""
    if not height:
        return f"{words.subject} does not change with {amount}."
    if at[0] < first["best"] < at[-1]:
        best = amount_text(first["best"], span) + _limits(first["best_lower"], first["best_upper"], span)
        return f"{words.subject} is {words.most} where {amount} is {best}{mean}."
    rises = value[-1] > value[0]
    toward_best = value if rises else value[::-1]
    ends = f"{amount_text(at[0], span)} to {amount_text(at[-1], span)}"
    if (np.maximum.accumulate(toward_best) - toward_best).max() < _SLIGHT * height:
        way = "rises" if rises else "falls"
        subject = "The length of a stay" if words is _STAYS else words.subject
        return f"{subject} {way} with {amount} over the range that was available, {ends}{mean}."
    end, worst = "high" if rises else "low", amount_text(at[value.argmin()], span)
    return (
        f"{words.subject} is {words.least} where {amount} is {worst}, and {words.most} at the {end} end of the "
        f"range that was available, {ends}{mean}."
    )

"""Rhythms in time and behavioural states, in words."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ctds_dask.design.terms import INTERCEPT
from ctds_dask.report.choices import has_table, leading, rows_of
from ctds_dask.report.effects import Effect, ratio_text
from ctds_dask.report.meanings import meaning_of
from ctds_dask.report.verdicts import Judge
from ctds_dask.runs.reader import RunReader

_SWITCHES = {"settling": "Settles down", "rousing": "Gets going"}


@dataclass(frozen=True)
class Rhythm:
    sentence: str
    verdict: str
    p_value: float

    @property
    def clear(self) -> bool:
        return self.p_value < 0.05


def varying_of(term: str, manifest: dict[str, Any]) -> dict[str, Any]:
    study, driver = (
        manifest["study"],
        next(one["driver"] for one in manifest["terms"] if one["varies"] == term),
    )
    return (study["drivers"].get(driver) or study[INTERCEPT])["varying"]


def switching_rhythm(manifest: dict[str, Any]) -> dict[str, Any]:
    return manifest["study"]["exact"]["rhythm"] or manifest["study"][INTERCEPT]["varying"]


def _when(hours: float, extent: float, varying: dict[str, Any]) -> str:
    if varying["period"] and np.isclose(extent, 24):
        minutes = round(hours * 4) * 15 % 1440
        return f"at {minutes // 60:02d}:{minutes % 60:02d}{' sun time' if varying['clock'] == 'sun' else ''}"
    return f"on day {int(hours // 24) + 1}" if extent > 96 else f"at hour {hours:.0f}"


def _swing(curve: pd.DataFrame, varying: dict[str, Any], quality: str, span: float = 1.0) -> str:
    """Such as "at least 3.10 times as fast at 06:00 as at 12:00", from the points that are surest to differ."""
    high, low = curve.iloc[curve["lower"].argmax()], curve.iloc[curve["upper"].argmin()]
    ratio = math.exp(min(span * (high["lower"] - low["upper"]), 700))
    how_many = f"at least {ratio_text(ratio)}"
    if ratio <= 1:  # The bands also hold the doubt about the curve's level.
        high, low = curve.iloc[curve["estimate"].argmax()], curve.iloc[curve["estimate"].argmin()]
        how_many = f"about {ratio_text(math.exp(min(span * (high['estimate'] - low['estimate']), 700)))}"
    highest, lowest = (_when(point["at"], curve["at"].max(), varying) for point in (high, low))
    return f"{how_many} times as {quality} {highest} as {lowest}"


def _of_curves(results: RunReader) -> list[Rhythm]:
    rows = leading(results, rows_of(results.estimates))
    method, found = rows["method"].iloc[0], []
    curves, judge = results.curves.dropna(subset=["estimate", "lower"]), Judge(results, method)
    for _, row in rows[rows["p_varies"].notna()].iterrows():
        term = row["term"]
        curve = curves[
            (curves["term"] == term) & (curves["method"] == method) & (curves["animal"] == row["animal"])
        ]
        sentence = (
            f"{'The rate of moving' if term == INTERCEPT else f'The effect of {term}'} was free to vary."
        )
        if len(curve) and row["p_varies"] < 0.05:
            varying = varying_of(term, results.manifest)
            if term == INTERCEPT:
                sentence = f"Moves {_swing(curve, varying, 'fast')}."
            else:
                span = meaning_of(term, results.manifest).span
                sentence = f"The ratio for {term} is {_swing(curve, varying, 'high', span)}."
        found.append(Rhythm(sentence, f"{judge.of_rhythm(term, row)}.", row["p_varies"]))
    return found


def _of_switching(results: RunReader) -> list[Rhythm]:
    if not has_table(results, "state_curves"):
        return []
    tests, found = rows_of(results.table("state_effects")), []
    tests = tests[tests["estimate"].isna() & (tests["p_value"] < 0.05)].set_index("on")["p_value"]
    for on, curve in (
        rows_of(results.table("state_curves")).dropna(subset=["estimate", "lower"]).groupby("on", sort=False)
    ):
        if on in tests:
            sentence = f"{_SWITCHES[str(on)]} {_swing(curve, switching_rhythm(results.manifest), 'readily')}."
            found.append(Rhythm(sentence, "Rest follows a rhythm.", tests[str(on)]))
    return found


def describe_rhythms(results: RunReader) -> list[Rhythm]:
    """Those of the population, or of the only animal, the surest first."""
    return sorted(_of_curves(results) + _of_switching(results), key=lambda rhythm: rhythm.p_value)


def rhythm_leads(rhythms: list[Rhythm], effects: list[Effect]) -> bool:
    """Whether a rhythm is the strongest finding."""
    surest = min((effect.p_value for effect in effects if effect.clear), default=1.0)
    return any(rhythm.clear and not rhythm.p_value > surest for rhythm in rhythms)


def describe_states(results: RunReader) -> str:
    """Empty unless some animal rests."""
    if not has_table(results, "fix_states"):
        return ""
    table = results.table("states")
    resting = table[(table["state"] == "rest") & (table["level"] == "animal")]
    total = table["animal"][table["level"] == "animal"].nunique()
    who = "The animal rests" if total == 1 else f"{len(resting):,} of {total:,} animals show rests. They rest"
    return (
        f"{who} for {resting['share'].mean():.0%} of the time, in bouts of about {resting['bout_hours'].mean():.1f} h. "
        "Under exact, and on paths from it, the effects are those on movement between rests."
    )

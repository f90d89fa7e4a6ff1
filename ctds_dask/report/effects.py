"""Each driver's effect as a ratio, and in words."""

import math
from dataclasses import dataclass

import pandas as pd

from ctds_dask.report.choices import curved_terms, leading, main_terms, rows_like, rows_of
from ctds_dask.report.meanings import meaning_of
from ctds_dask.report.shapes import describe_shape
from ctds_dask.report.verdicts import Judge, Verdict
from ctds_dask.runs.reader import RunReader


@dataclass(frozen=True)
class Effect:
    """One term's ratio with its 95 % interval, where the method has one. A curve has neither."""

    term: str
    contrast: str
    ratio: float
    lower: float
    upper: float
    sentence: str
    verdict: str
    clear: bool
    p_value: float

    @property
    def interval(self) -> str:
        return "" if math.isnan(self.lower) else f"{ratio_text(self.lower)} to {ratio_text(self.upper)}"


def ratio_text(ratio: float) -> str:
    if not 1e-300 < ratio < 1e300:
        return "∞" if ratio > 1 else "0"
    if 10 <= ratio < 1e6:
        return f"{float(f'{ratio:.2g}'):,.0f}"
    return f"{ratio:.2f}" if 0.1 <= ratio < 10 else f"{ratio:.2g}"


def as_ratio(log: float) -> float:
    return math.exp(min(max(log, -700), 700))


def is_whole_use(results: RunReader, row: pd.Series) -> bool:
    """Whether a row of `estimates` is of a straight `selection` whose ratio is the relative use itself."""
    use = rows_like(results.relative_use, row)
    use = use[(use["term"] == row["term"]) & use["reference"].isna()]
    if len(use) != 1:
        return False
    driver = results.manifest["study"]["drivers"].get(use["drivers"].iloc[0], {})
    whole = meaning_of(row["term"], results.manifest).span * row["estimate"]
    return driver.get("kind") == "selection" and math.isclose(use["estimate"].iloc[0], whole, rel_tol=1e-5)


def _of_curve(results: RunReader, row: pd.Series, judge: Judge) -> Effect:
    term, curves = row["term"], rows_like(results.responses, row)
    curve = curves[curves["term"] == term]
    sentence, verdict = "No estimate.", _no_estimate(row)
    if len(curve):
        sentence, verdict = (
            describe_shape(curve, results.manifest["study"]["drivers"][term]),
            judge(term, row),
        )
    return Effect(
        term=term,
        contrast="curved",
        ratio=math.nan,
        lower=math.nan,
        upper=math.nan,
        sentence=sentence,
        verdict=verdict.text,
        clear=verdict.clear,
        p_value=row["p_effect"],
    )


def _no_estimate(row: pd.Series) -> Verdict:
    return Verdict(row["note"][:1].upper() + row["note"][1:], clear=False)


def _of_line(results: RunReader, row: pd.Series, judge: Judge) -> Effect:
    term = row["term"]
    meaning = meaning_of(term, results.manifest)
    if is_whole_use(results, row):
        meaning = meaning.of_use()
    ratio, lower, upper = (as_ratio(meaning.span * row[name]) for name in ("estimate", "lower", "upper"))
    sentence, verdict = "No estimate.", _no_estimate(row)
    if not math.isnan(ratio):
        varies = any(one["varies"] == term for one in results.manifest["terms"])
        mean = ", on average over time" if varies else ""
        sentence, verdict = f"{meaning.before} {ratio_text(ratio)} {meaning.after}{mean}.", judge(term, row)
    return Effect(
        term=term,
        contrast=meaning.contrast,
        ratio=ratio,
        lower=lower,
        upper=upper,
        sentence=sentence,
        verdict=verdict.text,
        clear=verdict.clear,
        p_value=row["p_value"],
    )


def describe_effects(
    results: RunReader, method: str | None = None, animal: str | None = None
) -> list[Effect]:
    """The effects of the population, or of the only animal, in the study's order."""
    rows = leading(results, rows_of(results.estimates, animal), method).set_index("term", drop=False)
    judge, curved = Judge(results, rows["method"].iloc[0]), curved_terms(results)
    return [
        (_of_curve if term in curved else _of_line)(results, rows.loc[term], judge)
        for term in main_terms(results)
    ]

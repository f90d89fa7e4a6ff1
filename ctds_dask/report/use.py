"""Relative use in words."""

import math
from dataclasses import dataclass

import pandas as pd

from ctds_dask.report.choices import curved_terms, leading, rows_like, rows_of
from ctds_dask.report.effects import Effect, as_ratio, is_whole_use, ratio_text
from ctds_dask.report.meanings import meaning_of
from ctds_dask.report.shapes import amount_of, amount_text
from ctds_dask.report.verdicts import Judge
from ctds_dask.runs.reader import RunReader

PARTS = ("slowing", "steering", "resting")


@dataclass(frozen=True)
class Use(Effect):
    """A row of `relative_use`.

    Attributes:
        parts: the ratio that each of `PARTS` gives, as text. It is empty for those that the model lacks.
        repeats: whether an effect's sentence already says the same.
    """

    parts: dict[str, str]
    basis: str
    note: str
    step_selection: str
    repeats: bool

    @property
    def why(self) -> str:
        parts = {name: text for name, text in self.parts.items() if text}
        if len(parts) < 2:
            return "".join(f"All of it is from {name}." for name in parts)
        return f"That is {' × '.join(f'{text} from {name}' for name, text in parts.items())}."


def _sentence(results: RunReader, row: pd.Series, ratio: str) -> tuple[str, str]:
    """And the contrast in brief."""
    term = row["term"]
    if term not in curved_terms(results):
        meaning = meaning_of(term, results.manifest).of_use()
        return f"{meaning.before} {ratio} {meaning.after}.", row["contrast"]
    at, reference = (amount_text(row[name], row["at"] - row["reference"]) for name in ("at", "reference"))
    amount = amount_of(results.manifest["study"]["drivers"][term])
    sentence = f"Uses a cell {ratio} times as much where {amount} is {at} as where it is {reference}"
    return f"{sentence} ({row['contrast']} of what was available).", f"{at} against {reference}"


def _part_text(row: pd.Series, name: str) -> str:
    return ratio_text(as_ratio(row[name])) if row[name] and not math.isnan(row[name]) else ""


def describe_use(results: RunReader, method: str | None = None, animal: str | None = None) -> list[Use]:
    """That of the population, or of the only animal, by the method that the report leads with."""
    estimates = leading(results, rows_of(results.estimates, animal), method).set_index("term", drop=False)
    judge, found = Judge(results, estimates["method"].iloc[0], results.relative_use), []
    for _, row in rows_like(results.relative_use, estimates.iloc[0]).iterrows():
        ratio, lower, upper = (as_ratio(row[name]) for name in ("estimate", "lower", "upper"))
        sentence, contrast = "No estimate.", row["contrast"]
        if not math.isnan(ratio) and row["at"] != row["reference"]:
            sentence, contrast = _sentence(results, row, ratio_text(ratio))
        verdict = judge.of_use(row)
        found.append(
            Use(
                term=row["term"],
                contrast=contrast,
                ratio=ratio,
                lower=lower,
                upper=upper,
                sentence=sentence,
                verdict=verdict.text,
                clear=verdict.clear,
                p_value=math.nan,
                parts={name: _part_text(row, name) for name in PARTS},
                basis=row["basis"],
                note=row["note"],
                step_selection=row["step_selection"],
                repeats=math.isnan(ratio) or is_whole_use(results, estimates.loc[row["term"]]),
            )
        )
    return found

"""What may be concluded from a method's estimate of a term, in words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ctds_dask.report.choices import cannot_tell, curved_terms, has_table, is_blind
from ctds_dask.runs.reader import RunReader


@dataclass(frozen=True)
class Verdict:
    text: str
    clear: bool


def _turns(driver: dict[str, Any]) -> bool:
    return driver["kind"] == "persistence" or any(map(_turns, driver.get("of", ())))


class Judge:
    """Of one method's rows in a run's `estimates`, or in another `table` with intervals."""

    def __init__(self, results: RunReader, method: str, table: pd.DataFrame | None = None) -> None:
        self.method, self.cannot_tell = method, cannot_tell(results, method)
        estimates, manifest = results.estimates if table is None else table, results.manifest
        self._animals = estimates[(estimates["method"] == method) & (estimates["level"] == "animal")]
        self._curved = curved_terms(results)
        self._imputed: set[str] = set()
        if is_blind(results, method) and (self.cannot_tell or self._mostly_brownian(results)):
            turning = [name for name, driver in manifest["study"]["drivers"].items() if _turns(driver)]
            self._imputed = {term["name"] for term in manifest["terms"] if term["driver"] in turning}

    @staticmethod
    def _mostly_brownian(results: RunReader) -> bool:
        return has_table(results, "movement") and results.table("movement")["brownian"].mean() > 0.5

    def _count_animals(self, term: str, upward: bool) -> tuple[int, int, int]:
        """How many animals clearly go the population's way, how many clearly the other way, and how many have rows."""
        rows = self._animals[(self._animals["term"] == term) & self._animals["lower"].notna()]
        above, below = int((rows["lower"] > 0).sum()), int((rows["upper"] < 0).sum())
        return (above, below, len(rows)) if upward else (below, above, len(rows))

    def _of_interval(self, term: str, row: pd.Series) -> tuple[list[str], bool]:
        if term in self._imputed:
            return ["Cannot tell: this comes from how the paths were imputed, not from the animal"], False
        clear, pooled = row["lower"] > 0 or row["upper"] < 0, row["level"] == "population"
        along, against, total = self._count_animals(term, row["estimate"] > 0) if pooled else (0, 0, 0)
        if clear:
            parts = ["Clear, though sparse fixes may distort its size" if self.cannot_tell else "Clear"]
        elif self.cannot_tell:
            parts = [f"Cannot tell: the fixes are too sparse for {self.method}"]
        elif along + against > max(1, total / 4):
            parts = ["Not clear on average, since the animals are few or differ"]
        else:
            parts = ["Not clear: there may be no effect"]
        if total:
            parts.append(f"It is clear in {along:,} of {total:,} animals taken alone")
            if against:
                parts[-1] += f", and clearly the other way in {against:,}"
        return parts, bool(clear)

    def _of_curve(self, term: str, row: pd.Series) -> tuple[list[str], bool]:
        if pd.isna(row["p_effect"]):
            untested = ["The curve is not tested: judge it by its band"]
            return untested if pd.notna(row["lower"]) else [], False
        clear = bool(row["p_effect"] < 0.05)
        if clear:
            parts = [
                "Clear, and curved" if row["p_curved"] < 0.05 else "Clear, but a straight line may do as well"
            ]
            if self.cannot_tell:
                parts.append("Sparse fixes may distort it")
        elif self.cannot_tell:
            parts = [f"Cannot tell: the fixes are too sparse for {self.method}"]
        else:
            parts = ["Not clear: there may be no effect"]
        own = self._animals["p_effect"][self._animals["term"] == term].dropna()
        if row["level"] == "population" and len(own):
            parts.append(f"A response is clear in {(own < 0.05).sum():,} of {len(own):,} animals taken alone")
        return parts, clear

    def of_use(self, row: pd.Series) -> Verdict:
        if pd.isna(row["lower"]):
            return Verdict("", clear=False)
        parts, clear = self._of_interval(row["term"], row)
        if row["term"] in self._curved and not clear and not self.cannot_tell:
            # The two amounts may lie on either side of a hump.
            parts = ["Not clear between these two amounts. The curve shows the others"]
        return Verdict(". ".join(parts) + ".", clear)

    def of_rhythm(self, term: str, row: pd.Series) -> str:
        if row["p_varies"] < 0.05:
            text = "It varies with time"
        elif self.cannot_tell:
            text = f"The fixes are too sparse for {self.method} to tell whether it varies with time"
        else:
            text = "It does not clearly vary with time"
        own = self._animals["p_varies"][self._animals["term"] == term].dropna()
        if row["level"] == "population" and len(own):
            text += f". It clearly does in {(own < 0.05).sum():,} of {len(own):,} animals"
        return text

    def __call__(self, term: str, row: pd.Series) -> Verdict:
        if term in self._curved:
            parts, clear = self._of_curve(term, row)
        else:
            parts, clear = self._of_interval(term, row) if pd.notna(row["lower"]) else ([], False)
        if pd.notna(row["selected"]):
            parts.append("Kept by the lasso, which shrinks it" if row["selected"] else "Dropped by the lasso")
            if self.cannot_tell and not row["selected"]:
                parts.append("The fixes are too sparse for that to mean that there is no effect")
        if pd.notna(row["p_varies"]):
            parts.append(self.of_rhythm(term, row))
        note = row["note"][:1].upper() + row["note"][1:]
        return Verdict(" ".join(f"{part}." for part in (*parts, note) if part), clear)

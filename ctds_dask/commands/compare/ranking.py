"""The fixes that every model can score, their scores, and the table of differences."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ctds_dask.commands.compare.scoring import Model
from ctds_dask.core.arrays import Floats
from ctds_dask.core.formats import counted
from ctds_dask.core.times import to_micros
from ctds_dask.design.states import count_states
from ctds_dask.errors import InputError, listing
from ctds_dask.inference.exact.scoring.differences import mean_of_fixes
from ctds_dask.inference.exact.scoring.fix_scores import Standing
from ctds_dask.inference.exact.scoring.floor import log_floor, with_floor

REASONS = {
    Standing.AFTER_GAP: "first, or after a gap",
    Standing.OFF_RASTERS: "off the rasters, or after such a fix",
    Standing.NO_FIT: "in a fold with no fit",
    Standing.UNKNOWN_DRIVER: "with a driver unknown",
}
_NOTABLY_FLOORED = 0.02


class Ranking:
    """Some models on the fixes that all of them can score.

    Attributes:
        fixes: those, by animal and time, with their `fold`, `hours`, `metres` and `floor`.
        left_out: how many others there are, by reason.
        scores: by model.
    """

    def __init__(self, models: Sequence[Model], times: dict[str, Floats]) -> None:
        self.models = list(models)
        animals = np.repeat(list(times), [len(own) for own in times.values()])
        every = pd.MultiIndex.from_arrays(
            [animals, np.concatenate(list(times.values()))], names=["animal", "time"]
        )
        first, *others = (model.fixes.reindex(every) for model in models)
        standing = first["standing"].fillna(Standing.AFTER_GAP)
        for own in others:  # A prediction over another interval is not the same prediction.
            standing = np.maximum(
                standing, own["standing"].where(own["before"] == first["before"], Standing.AFTER_GAP)
            )
        counts = {reason: int((standing == code).sum()) for code, reason in REASONS.items()}
        self.left_out = {reason: count for reason, count in counts.items() if count}
        fixes = first[standing == Standing.SCORED]
        if fixes.empty:
            reasons = "; ".join(f"{count:,} {reason}" for reason, count in self.left_out.items())
            raise InputError(f"no fix can be scored by every model ({reasons}). Compare fewer studies.")
        hours = fixes.index.get_level_values("time") - fixes["before"]
        self.fixes = pd.DataFrame(
            {"fold": fixes["fold"].astype(int), "hours": hours, "metres": fixes["metres"]}
        )
        by_animal = self.fixes.groupby("animal", sort=False)
        floor = np.concatenate(
            [log_floor(own["metres"].to_numpy(), own["hours"].to_numpy()) for _, own in by_animal]
        )
        self.fixes["floor"] = floor
        self.scores = {
            model.name: with_floor(self.of(model)["log_density"].to_numpy(), floor) for model in models
        }
        self.animals = self.fixes.index.get_level_values("animal").to_numpy()

    def of(self, model: Model) -> pd.DataFrame:
        return model.fixes.loc[self.fixes.index]

    def best_of(self, models: Sequence[Model]) -> Model:
        return max(models, key=lambda model: self.scores[model.name].mean())

    def _floored(self, model: Model) -> pd.Series:
        return self.of(model)["log_density"] < self.fixes["floor"]

    def _row(self, model: Model, against: dict[str, Model]) -> dict[str, object]:
        scores, inputs = self.scores[model.name], model.entrant.inputs
        fitted = [test.fitted for test, _ in model.tests.values()]
        row: dict[str, object] = {"model": model.name, "method": model.method, "score": scores.mean()}
        for label, other in against.items():
            mean = mean_of_fixes(scores - self.scores[other.name], self.animals)
            row |= {
                label: mean.value,
                f"{label}_se": mean.se,
                f"{label}_lower": mean.lower,
                f"{label}_upper": mean.upper,
            }
        return row | {
            "fixes": len(scores),
            "floored": int(self._floored(model).sum()),
            "terms": len(inputs.terms),
            "states": float(np.mean([count_states(len(one.values)) for one in fitted])),
            "resolution": inputs.grid.resolution,
            "missing_estimates": sum(len(one.missing) for one in fitted),
            "approximation_error": abs(self.of(model)["error"].mean()),
        }

    def table(self, best: Model, plain: Model) -> pd.DataFrame:
        """A row for each model, the highest score first. `plain` is the best one without habitat."""
        rows = [self._row(model, {"vs_best": best, "vs_no_habitat": plain}) for model in self.models]
        return pd.DataFrame(rows).sort_values("score", ascending=False, kind="stable", ignore_index=True)

    def fix_table(self) -> pd.DataFrame:
        """A row for each model and fix."""
        fixes = self.fixes.reset_index()
        fixes["time"] = pd.to_datetime(to_micros(fixes["time"].to_numpy()), unit="us", utc=True).round("ms")
        tables = [
            fixes.assign(
                score=self.scores[model.name], floored=self._floored(model).to_numpy(), model=model.name
            )
            for model in self.models
        ]
        columns = ["model", "animal", "time", "fold", "hours", "metres", "score", "floor", "floored"]
        return pd.concat(tables, ignore_index=True)[columns]


def _fit_notes(model: Model) -> list[str]:
    notes = []
    if model.unfitted:
        blocks = listing([f"{block.animal} in fold {block.fold.number}" for block, _ in model.unfitted], 4)
        notes.append(
            f"{model.name} has no fit for {blocks}, so no model is scored there. In the first, "
            f"{model.unfitted[0][1].rstrip('.')}."
        )
    if missing := Counter(term for test, _ in model.tests.values() for term in test.fitted.missing):
        terms = listing([f"{term} in {count}" for term, count in missing.most_common()], 6)
        notes.append(
            f"{model.name}: of {counted(len(model.tests), 'fit')}, some have no estimate of a term, which is then "
            f"taken as 0: {terms}."
        )
    return notes


def list_warnings(models: Sequence[Model], table: pd.DataFrame, best: Model) -> list[str]:
    notes = [note for model in models for note in _fit_notes(model)]
    centred = [model.name for model in models if any(test.fitted.centred for test, _ in model.tests.values())]
    if 0 < len(centred) < len(models):
        notes.append(
            f"The fixes lie at the centres of the cells of {listing(centred)}, as simulated or rounded ones do. That "
            "raises the score on such a grid, whatever the drivers."
        )
    error_of_best = table.set_index("model").loc[best.name, "approximation_error"]
    for row in table.to_dict("records"):
        if row["floored"] > _NOTABLY_FLOORED * row["fixes"]:
            notes.append(
                f"{row['model']} finds {row['floored']:,} of {row['fixes']:,} fixes all but impossible, so its score "
                "rests on the floor. Look for barriers that are crossed, or try `exact` with behavioural states."
            )
        error = max(row["approximation_error"], error_of_best)
        if row["model"] != best.name and error > max(abs(row["vs_best"]), row["vs_best_se"]) / 2:
            notes.append(
                f"The scores of {row['model']} and {best.name} are approximated to about {error:.1g}, which is not "
                "far below their difference. `exact: {approximate: false}` removes that error."
            )
    return notes

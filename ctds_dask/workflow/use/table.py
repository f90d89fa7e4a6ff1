"""The table `relative_use`, for an animal or the population."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.streams import stream
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.terms import Term, list_terms
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.workflow.context import TaskContext
from ctds_dask.workflow.methods.base import Columns, Estimated, Outcome
from ctds_dask.workflow.use.caveats import DILUTED, is_persistence, judge_basis, judge_step_selection
from ctds_dask.workflow.use.habitats import Contrast, Habitat, list_habitats
from ctds_dask.workflow.use.pairs import ends_of_steps, ends_of_walks
from ctds_dask.workflow.use.parts import (
    RESTING,
    SLOWING,
    STEERING,
    TOTAL,
    Formula,
    Parts,
    estimate_parts,
    pool_parts,
)
from ctds_dask.workflow.use.resting import Joint, join_states, moves_between_gaits

RELATIVE_USE = "relative_use"
_PARTS = {"slowing": SLOWING, "steering": STEERING, "resting": RESTING}


@dataclass(frozen=True, kw_only=True)
class UseTable:
    """Makes the table from one method's outcomes.

    Attributes:
        blind: whether its paths were imputed without regard to habitat.
        with_states: whether it rests on exact fits that may have behavioural states.
    """

    context: TaskContext
    surroundings: Surroundings
    blind: bool
    with_states: bool

    @cached_property
    def habitats(self) -> list[Habitat]:
        return list_habitats(self.context.drivers)

    @cached_property
    def _all_terms(self) -> tuple[Term, ...]:
        return list_terms(self.context.state_model.all_drivers, self.surroundings)

    def _switching(self, habitat: Habitat) -> list[str]:
        switching = self.context.state_model.switching if self.with_states else {}
        return [name for name, driver in switching.items() if habitat.is_read_by(driver)]

    def needing_amounts(self) -> list[str]:
        """The drivers whose contrasts depend on what was available."""
        return [
            habitat.lead
            for habitat in self.habitats
            if habitat.holds_amounts(self.surroundings)
            and (habitat.reader.curved or self._switching(habitat))
        ]

    def _formula(self, habitat: Habitat, contrast: Contrast) -> Formula:
        context = self.context
        at: dict[int, float] = {}
        reference: dict[int, float] = {}
        for name in self._switching(habitat):
            own = [j for j, term in enumerate(self._all_terms, 1) if term.driver == name]
            values = np.array([contrast.at, contrast.reference])
            columns = habitat.columns(context.state_model.switching[name], values, self.surroundings)
            at |= dict(zip(own, columns[:, 0].tolist(), strict=True))
            reference |= dict(zip(own, columns[:, 1].tolist(), strict=True))
        persistence = [
            j
            for j, term in enumerate(context.terms, 1)
            if is_persistence(context.drivers[term.driver]) and not term.varies
        ]
        weights = habitat.weights(contrast, context.terms, self.surroundings)
        column = context.term_names.index(contrast.term)
        return Formula(column=column, weights=weights, persistence=persistence, at=at, reference=reference)

    def join(self, found: Estimated, fit: ExactFit) -> Joint:
        """The animal's coefficients with its states."""
        context, wide = self.context, np.ones(len(found.estimate))
        if fit.coordinates.count > 2:
            rng = stream(context.seed, self.surroundings.animal, purpose="size of patches")
            pairs = ends_of_walks(self.surroundings, moves_between_gaits(fit), rng)
            for habitat in filter(self._switching, self.habitats):
                for term, correlation in habitat.correlations(pairs, self.surroundings).items():
                    wide[context.term_names.index(term)] = np.clip(np.nan_to_num(correlation), 0, 1)
        return join_states(found, fit, wide)

    def _correlations(self, habitat: Habitat, herd: Sequence[Outcome] | None) -> Mapping[str, float]:
        if herd is None:
            return habitat.correlations(ends_of_steps(self.surroundings), self.surroundings)
        known: dict[str, list[float]] = {}
        for table in (one.tables[RELATIVE_USE] for one in herd):
            for term, correlation in zip(table["term"], table["step_correlation"], strict=True):
                if not np.isnan(correlation):
                    known.setdefault(term, []).append(correlation)
        return {term: float(np.mean(own)) for term, own in known.items()}

    def _rows(
        self, habitat: Habitat, outcome: Outcome, herd: Sequence[Outcome] | None, joints: Sequence[Joint]
    ) -> list[dict[str, Any]]:
        found, rows = outcome.estimated, []
        assert found is not None
        related = self.context.relatives.get(habitat.name, []) if habitat.reader.needs().rasters else []
        basis, reasons = judge_basis(habitat, self.context.state_model, joints, self.surroundings, related)
        correlations = self._correlations(habitat, herd)
        for contrast in habitat.contrasts(
            self.surroundings, outcome.available.get(habitat.lead, np.empty(0))
        ):
            formula, notes = self._formula(habitat, contrast), [DILUTED] if self.blind else []
            rests = any(map(formula.rests, joints))
            parts = estimate_parts(formula, found, joints[0] if joints and herd is None else None)
            if herd and rests:
                parts = pool_parts([estimate_parts(formula, one.estimated, one) for one in joints], parts)
            elif not rests and len(formula.columns) == 1:
                parts = _with_own_limits(parts, formula, outcome.tables["estimates"])
            elif np.isinf(_limits(outcome.tables["estimates"])[:, formula.columns]).any():
                notes.append("One of its terms has an open limit, so the interval is only a rough guide.")
            correlation = correlations.get(contrast.term, np.nan)
            rows.append(
                _describe(habitat, contrast, parts)
                | {
                    "basis": basis,
                    "note": " ".join(reasons + notes),
                    "step_correlation": correlation,
                    "step_selection": judge_step_selection(
                        habitat, correlation, rests=rests, blind=self.blind
                    ),
                }
            )
        return rows

    def make(self, outcome: Outcome, herd: Sequence[Outcome] | None) -> dict[str, Columns]:
        """For an animal, or else for the population of the `herd`. With states, each animal's arrays hold a `Joint`."""
        animals = [outcome] if herd is None else herd
        joints = [Joint.from_arrays(one.arrays) for one in animals] if self.with_states else []
        rows = [row for habitat in self.habitats for row in self._rows(habitat, outcome, herd, joints)]
        return {RELATIVE_USE: {name: [row[name] for row in rows] for name in rows[0]}} if rows else {}


def _limits(estimates: Columns) -> Floats:
    unknown = np.full(len(estimates["term"]), np.nan)
    return np.array([estimates.get("lower", unknown), estimates.get("upper", unknown)], dtype=float)


def _with_own_limits(parts: Parts, formula: Formula, estimates: Columns) -> Parts:
    """A multiple of one coefficient has that one's interval, which may be a profile's."""
    [column] = formula.columns
    lower, upper = np.sort(formula.weights[:, column].sum() * _limits(estimates)[:, column])
    return parts if np.isnan(parts.value[TOTAL]) else replace(parts, lower=lower, upper=upper)


def _describe(habitat: Habitat, contrast: Contrast, parts: Parts) -> dict[str, Any]:
    row: dict[str, Any] = {
        "term": contrast.term,
        "habitat": habitat.name,
        "drivers": ", ".join(habitat.drivers),
        "contrast": contrast.words,
        "at": float(contrast.at) if contrast.placed else np.nan,
        "reference": float(contrast.reference) if contrast.placed else np.nan,
        "estimate": parts.value[TOTAL],
        "se": parts.se[TOTAL],
        "lower": parts.lower,
        "upper": parts.upper,
    }
    with np.errstate(over="ignore"):
        row["ratio"], row["ratio_lower"], row["ratio_upper"] = np.exp(
            [row["estimate"], parts.lower, parts.upper]
        )
    for name, place in _PARTS.items():
        row[name], row[f"{name}_se"] = parts.value[place], parts.se[place]
    return row

"""`lasso` and `group_lasso` on the stacked imputations, for each animal and for the population."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain, groupby, pairwise
from typing import Any

import numpy as np

from ctds_dask.compute.batches import Failure
from ctds_dask.compute.runner import Runner
from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.streams import stream
from ctds_dask.core.times import to_micros
from ctds_dask.inference.contrasts import estimable
from ctds_dask.inference.lasso.merge import merge_rows
from ctds_dask.inference.lasso.path import LassoPath, NothingToSelectError, Scorer, fit_path, refit
from ctds_dask.inference.lasso.score import Block, Query, Score, score_animal, score_whole_animal
from ctds_dask.inference.rubin import combine
from ctds_dask.runs import design_files
from ctds_dask.study.schema import FEWEST_FOLDS, LassoSettings, Study
from ctds_dask.workflow.context import TaskContext
from ctds_dask.workflow.costs import HELD_BYTES, rows_together
from ctds_dask.workflow.methods.base import Estimated, Method, Outcome
from ctds_dask.workflow.methods.evidence import (
    Evidence,
    exact_evidence,
    keep_evidence,
    path_evidence,
)
from ctds_dask.workflow.methods.lasso_guide import Guide, guide_by_model, guide_robustly, penalise_roughness
from ctds_dask.workflow.tasks import StoredDesign, join_fits
from ctds_dask.workflow.work import Work

_MOST_NONZERO = 100
_BY_CHANCE = "dropped, as no stronger than a chance alignment with the track"


@dataclass(frozen=True)
class Choice:
    """The fit at the penalty of this `number`: `beta` (copies, p), less the terms that were `barred` from it."""

    number: int
    intercept: float
    beta: Floats
    barred: Bools


@lru_cache(maxsize=16)
def _fold_order(seed: int, animal: str, folds: int) -> Ints:
    """Shuffled, so that a population's fold does not hold every animal's first days."""
    return stream(seed, animal, purpose="folds").permutation(folds)


def deal_animals(rows: Sequence[int], folds: int) -> list[int]:
    """Each animal's fold. The largest go first, each to the emptiest fold, so that folds are of like size."""
    sizes, dealt = np.zeros(folds), [0] * len(rows)
    for animal in np.argsort(np.negative(rows), kind="stable"):
        dealt[animal] = int(sizes.argmin())
        sizes[dealt[animal]] += rows[animal]
    return dealt


def _pass_seconds(rows: int, terms: int, problems: int) -> float:
    return 0.005 + rows * (5e-8 + problems * (1.5e-9 + 1.5e-10 * terms))


def path_seconds(rows: int, draws: int, terms: int, lasso: LassoSettings, copies: int = 1) -> float:
    """Roughly what a cross-validated path costs, for the `rows` of all `draws`: its passes, and its Hessians."""
    problems = lasso.penalties * (lasso.folds + 1)
    # Hundreds of terms are mostly classes. A row is zero in all but one, and a short path meets only some.
    nonzero, met = min(terms, _MOST_NONZERO), min(terms, rows / draws / 3)
    hessians = problems * copies * (1e-4 + 2.5e-8 * terms**2 + 1e-9 * met**3)
    return 3 * _pass_seconds(rows, nonzero, problems) + hessians


class GroupLasso(Method):
    """A driver's columns are kept or dropped together."""

    name = "group_lasso"

    def __init__(self, context: TaskContext, study: Study) -> None:
        super().__init__(context, study)
        self.lasso = study.lasso
        self.copies = 1

    def settings(self) -> Any:
        return self.lasso.model_dump(exclude={"hold_out"}), self.context.robust

    def population_settings(self) -> Any:
        return self.lasso.hold_out

    def groups(self) -> Ints:
        return np.unique([term.group for term in self.context.terms], return_inverse=True)[1]

    def seconds(self, design: StoredDesign) -> float:
        return path_seconds(design.rows, design.draws, len(self.context.terms), self.lasso, self.copies)

    def fold_slices(self, design: StoredDesign, time: Ints) -> list[tuple[int, slice]]:
        """One imputation's rows by fold: blocks of time with equally many fixes, the same in every imputation."""
        cuts = [0, *np.searchsorted(time, to_micros(design.time_quantiles[1:-1])), len(time)]
        return [
            (int(fold), slice(*cut))
            for fold, cut in zip(
                _fold_order(self.context.seed, design.animal, self.lasso.folds), pairwise(cuts), strict=True
            )
        ]

    def blocks(self, design: StoredDesign) -> Iterator[Block]:
        """The animal's rows, some imputations at a time. Those that share their coefficients share blocks.

        They are grouped by number, not by file, so that even the rounding is the same however they were stored.
        """
        together = max(rows_together(len(self.context.terms)) * design.draws // max(design.rows, 1), 1)
        imputations = chain.from_iterable(
            design_files.read_imputations(
                self.context.folder,
                part.file,
                self.context.columns,
                checksum=design.checksums[part.file],
                states=bool(part.keys.exact_fit),
            )
            for part in design.parts
        )
        for _, group in groupby(imputations, lambda imputation: imputation[0] // together):
            pieces: dict[tuple[int, int], list[list[np.ndarray]]] = {}
            for k, rows in group:
                for fold, within in self.fold_slices(design, rows["time"]):
                    piece = [rows[name][..., within] for name in ("x", "z", "tau")]
                    pieces.setdefault((fold, k % self.copies), []).append(piece)
            for (fold, copy), found in pieces.items():
                x, z, tau = (np.concatenate(column, axis=-1) for column in zip(*found, strict=True))
                yield merge_rows(Block(x, z, tau, fold=fold, weight=1 / design.draws, copy=copy))

    def score(self, design: StoredDesign, query: Query) -> Score:
        return score_animal(self.blocks(design), query)

    def score_whole(self, dealt: tuple[StoredDesign, int], query: Query) -> Score:
        return score_whole_animal(self.blocks(dealt[0]), query, dealt[1])

    def _evidence(self, design: StoredDesign) -> Evidence:
        if key := design.parts[0].keys.exact_fit:  # Its covariance is that of infinitely many such paths.
            return exact_evidence(self.context.folder.get(key))
        return path_evidence(self.context, design)

    def scorer(self, design: StoredDesign) -> Scorer:
        if design.rows * (9 + 4 * len(self.context.terms)) > HELD_BYTES:
            return partial(self.score, design)
        return partial(score_animal, list(self.blocks(design)))

    def prepare(self, designs: Mapping[str, StoredDesign], work: Work) -> dict[str, Failure]:
        keep_evidence(designs.values(), work)
        return {}

    def animal(self, design: StoredDesign) -> Outcome:
        context, scorer = self.context, self.scorer(design)
        if context.robust and context.terms:
            evidence = self._evidence(design)
            return replace(
                self.fit(scorer, guide_robustly(context, [evidence], self.groups())), evidence=evidence
            )
        if not context.smooths():
            return self.fit(scorer, Guide())
        fits = join_fits([context.folder.get(part.key) for part in design.parts])
        plain = combine(fits.estimate, fits.covariance, 1.0)
        outcome = self.fit(scorer, guide_by_model(context, plain.estimate[None], plain.covariance[None]))
        return replace(
            outcome, arrays=outcome.arrays | {"estimate": plain.estimate, "covariance": plain.covariance}
        )

    def _guide_herd(self, outcomes: Sequence[Outcome]) -> Guide:
        if herd := [outcome.evidence for outcome in outcomes if outcome.evidence]:
            return guide_robustly(self.context, herd, self.groups())
        if not self.context.smooths():
            return Guide()
        plain = (np.array([one.arrays[name] for one in outcomes]) for name in ("estimate", "covariance"))
        return guide_by_model(self.context, *plain)

    def population(
        self, designs: Sequence[StoredDesign], outcomes: Sequence[Outcome], runner: Runner
    ) -> Outcome:
        asked = self.lasso.hold_out == "animals"
        whole = asked and len(designs) >= FEWEST_FOLDS
        folds = min(self.lasso.folds, len(designs)) if whole else self.lasso.folds
        dealt = list(zip(designs, deal_animals([design.rows for design in designs], folds), strict=True))

        def scorer(query: Query) -> Score:
            seconds = [
                _pass_seconds(design.rows, len(self.context.terms), len(query.beta)) for design in designs
            ]
            if whole:
                return runner.total(self.score_whole, dealt, query, seconds=seconds, label="population lasso")
            return runner.total(self.score, designs, query, seconds=seconds, label="population lasso")

        outcome = self.fit(scorer, self._guide_herd(outcomes), len(designs), folds)
        if asked and not whole:
            note = f"Holding out animals needs {FEWEST_FOLDS} of them, so the lasso held out blocks of time."
            return replace(outcome, notes=(*outcome.notes, note))
        return outcome

    def fit(
        self,
        scorer: Scorer,
        guide: Guide,
        animals: int | None = None,
        folds: int | None = None,
    ) -> Outcome:
        """If cross-validation keeps a term that the `guide` does not admit, the others are fitted again without it."""
        if not self.context.terms:
            return Outcome()
        groups, folds, admitted = self.groups(), folds or self.lasso.folds, guide.admitted
        scorer, counts = penalise_roughness(self.context, scorer, guide, folds=folds, copies=self.copies)
        try:
            path = fit_path(
                scorer, groups, folds=folds, copies=self.copies, penalties=self.lasso.penalties, counts=counts
            )
        except NothingToSelectError as error:
            return Outcome(notes=(f"No lasso: {error}",))
        number = path.choose(self.lasso.rule)
        beta, intercept, barred = path.beta[number], path.intercept[number], np.zeros(len(groups), bool)
        if admitted is not None and (barred := beta.any(axis=0) & ~admitted).any():
            strength = path.penalties[number] * path.rows
            beta, intercept = refit(
                scorer, groups, admitted, strength, folds=folds, copies=self.copies, counts=counts
            )
        return self.tabulate(path, Choice(number, intercept, beta, barred), animals)

    def tabulate(self, path: LassoPath, choice: Choice, animals: int | None) -> Outcome:
        terms, count, chosen = self.context.term_names, len(path.penalties), choice.number
        values = np.column_stack([path.intercept, np.where(path.determined, path.beta.mean(axis=1), np.nan)])
        beta = np.append(choice.intercept, choice.beta.mean(axis=0))
        notes = np.where(choice.barred, _BY_CHANCE, "")
        intercept_notes = []
        if animals is not None:
            intercept_notes.append("the mean of the animals' free intercepts")
        if not path.determined.all():
            intercept_notes.append("may include the terms with no estimate")
        estimates = {
            "term": terms,
            "estimate": np.where(np.append(True, path.determined), beta, np.nan),
            "selected": np.append(True, choice.beta.any(axis=0)),
            "note": [
                "; ".join(intercept_notes),
                *np.where(path.determined, notes, "constant, or collinear with other terms").tolist(),
            ],
            "n_animals": [animals] * len(terms),
        }
        paths = {
            "penalty": path.penalties.repeat(len(terms)),
            "term": terms * count,
            "estimate": values.ravel(),
            "standardized": (values * np.append(np.nan, path.scale)).ravel(),
        }
        validation = {
            "penalty": path.penalties,
            "gain": path.cv_gain,
            "gain_se": path.cv_se,
            "chosen": np.arange(count) == chosen,
            "best": np.arange(count) == path.choose("min"),
            "passes": np.full(count, path.passes),
        }
        tables = {"estimates": estimates, "lasso_paths": paths, "lasso_cv": validation}
        if curves := self.context.curves():
            weights = np.vstack([curve.weights for curve in curves])
            curve = weights @ beta
            # The free intercept takes up whatever is constant, so its own curve is known only if all of it is.
            known = estimable(weights[:, 1:], path.blind)
            tables["curves"] = self.curve_columns(np.where(known, curve, np.nan))
        return Outcome(
            tables,
            arrays={
                "penalty": path.penalties[chosen : chosen + 1],
                "rows": np.array([path.rows]),
                "scale": path.scale,
            },
            estimated=Estimated(np.where(np.append(True, path.determined), beta, np.nan)),
        )


class Lasso(GroupLasso):
    """Each column is kept or dropped alone."""

    name = "lasso"

    def groups(self) -> Ints:
        return np.arange(len(self.context.terms))


class MiGroupLasso(GroupLasso):
    """Each imputation has its own coefficients, and a driver's are zero or non-zero together in all of them."""

    name = "mi_group_lasso"

    def __init__(self, context: TaskContext, study: Study) -> None:
        super().__init__(context, study)
        self.copies = context.imputation.draws

    def tabulate(self, path: LassoPath, choice: Choice, animals: int | None) -> Outcome:
        outcome = super().tabulate(path, choice, animals)
        terms = self.context.term_names[1:]
        outcome.tables["lasso_imputations"] = {
            "imputation": np.arange(self.copies).repeat(len(terms)),
            "term": terms * self.copies,
            "estimate": np.where(path.determined, choice.beta, np.nan).ravel(),
        }
        return outcome

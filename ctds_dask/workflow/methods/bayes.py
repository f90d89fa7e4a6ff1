"""`bayes` and `bayes_lasso`: [β | fixes] = ∫ [β | path] [path | fixes], by composition sampling."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ctds_dask.compute.batches import Failure
from ctds_dask.compute.runner import Runner
from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.core.streams import stream
from ctds_dask.inference.bayes.diagnostics import effective_size, r_hat
from ctds_dask.inference.bayes.hierarchy import StageOne, fit_hierarchy
from ctds_dask.inference.bayes.target import Prior
from ctds_dask.inference.glm import Trouble
from ctds_dask.inference.lasso.path import score_at_zero
from ctds_dask.inference.smoothing import smooth_draws
from ctds_dask.runs.records import content_key
from ctds_dask.study.bayes import CHAINS
from ctds_dask.study.schema import Study
from ctds_dask.workflow.context import TaskContext
from ctds_dask.workflow.methods.base import Columns, Estimated, Method, Outcome
from ctds_dask.workflow.methods.bayes_tasks import Sample, SampleRequest, join_samples, sample, sample_seconds
from ctds_dask.workflow.methods.lasso import Lasso
from ctds_dask.workflow.methods.lasso_guide import Guide
from ctds_dask.workflow.methods.population import count_notes
from ctds_dask.workflow.methods.responses import freedom_columns
from ctds_dask.workflow.tasks import StoredDesign
from ctds_dask.workflow.work import Work

_BATCH_SECONDS = 1.0
_FEWEST_EFFECTIVE = 400
_LARGEST_R_HAT = 1.01
_BAND = (0.025, 0.975)
_ROUGH = (
    f"has an effective sample size under {_FEWEST_EFFECTIVE}, or an R-hat over {_LARGEST_R_HAT}, for {{}}. "
    "Raise `bayes.draws`."
)


@dataclass(frozen=True)
class ChosenPrior:
    """An animal's prior, and what the user should know of it."""

    prior: Prior
    notes: tuple[str, ...] = ()


def _summarise(draws: Floats, known: Bools) -> Columns:
    """The `known` terms of `draws` (chain, draw, term) as columns of `estimates`."""
    values = np.full((6, draws.shape[-1]), np.nan)
    for j in np.flatnonzero(known):
        term = draws[..., j]
        values[:, j] = (
            term.mean(),
            term.std(ddof=1),
            *np.quantile(term, _BAND),
            effective_size(term),
            r_hat(term),
        )
    columns = dict(zip(("estimate", "se", "lower", "upper", "ess", "r_hat"), values, strict=True))
    return columns | {"mc_error": columns["se"] / np.sqrt(columns["ess"])}


def _rough(summary: Columns) -> Bools:
    return (summary["ess"] < _FEWEST_EFFECTIVE) | (summary["r_hat"] > _LARGEST_R_HAT)


class Bayes(Method):
    """Normal priors on the standardised coefficients."""

    name = "bayes"

    def __init__(self, context: TaskContext, study: Study) -> None:
        super().__init__(context, study)
        self.bayes, self.lasso = study.bayes, Lasso(context, study)
        # Hashed here, so that the client and its workers agree on the keys whatever their versions.
        self.tag = content_key(self.name, self.prior_settings())

    def prior_settings(self) -> Any:
        return self.bayes.prior_sd, self.lasso.lasso.folds  # The scales are summed fold by fold.

    def settings(self) -> Any:
        return self.prior_settings(), self.bayes.draws

    def choose_prior(self, design: StoredDesign) -> ChosenPrior:
        """On the lasso's scale: each column's time-weighted SD over the stored imputations."""
        if not self.context.terms:
            return ChosenPrior(Prior(np.empty(0), self.bayes.prior_sd))
        null = score_at_zero(
            partial(self.lasso.score, design), len(self.context.terms), folds=self.lasso.lasso.folds
        )
        scale = np.sqrt(np.maximum(np.diag(null.hessian[0, 0]) / null.moves, 0.0))
        held = self.context.bend_precision[1:]  # Bends have the prior that they have under every method.
        scale = np.where(held > 0, self.bayes.prior_sd * np.sqrt(held), scale)
        return ChosenPrior(Prior(scale, self.bayes.prior_sd))

    def _prior_key(self, design: StoredDesign) -> str:
        return f"{design.key}_{self.tag}"

    def _store_prior(self, design: StoredDesign) -> ChosenPrior:
        chosen = self.choose_prior(design)
        self.context.folder.put(self._prior_key(design), chosen)
        return chosen

    def _path_seconds(self, design: StoredDesign) -> float:
        return sample_seconds(design.rows / design.draws, len(self.context.terms))

    def _requests(self, design: StoredDesign, prior: Prior) -> list[SampleRequest]:
        size, count = max(int(_BATCH_SECONDS / self._path_seconds(design)), 1), self.bayes.draws
        ranges = (range(start, min(start + size, count)) for start in range(0, count, size))
        key, paths = self._prior_key(design), design.parts[0]
        return [SampleRequest(f"{key}_{r.start}_{r.stop}", replace(paths, numbers=r), prior) for r in ranges]

    def prepare(self, designs: Mapping[str, StoredDesign], work: Work) -> dict[str, Failure]:
        items = {self._prior_key(design): design for design in designs.values()}
        priors = work.obtain(
            self._store_prior, items, seconds=self.lasso.seconds, label=f"{self.name}, priors"
        )
        failures: dict[str, Failure] = {}
        requests: dict[str, SampleRequest] = {}
        for key, design in items.items():
            if isinstance(chosen := priors[key], Failure):
                failures[design.animal] = chosen
            else:
                requests |= {request.key: request for request in self._requests(design, chosen.prior)}

        def seconds(request: SampleRequest) -> float:
            return len(request.paths.numbers) * self._path_seconds(designs[request.paths.animal])

        samples = work.obtain(
            partial(sample, self.context), requests, seconds=seconds, label=f"{self.name}, draws"
        )
        return failures | {requests[k].paths.animal: s for k, s in samples.items() if isinstance(s, Failure)}

    def seconds(self, design: StoredDesign) -> float:
        return 0.01 + 1e-6 * self.bayes.draws * len(self.context.term_names)

    def animal(self, design: StoredDesign) -> Outcome:
        chosen = self.context.folder.get(self._prior_key(design))
        found = join_samples([self.context.folder.get(r.key) for r in self._requests(design, chosen.prior)])
        plain = found.beta[np.argsort(found.chain, kind="stable")].reshape(CHAINS, -1, found.beta.shape[1])
        draws, shapes = self._smoothed(plain, design.animal)
        estimates = self._estimates(found, draws) | shapes
        beta = draws.reshape(found.beta.shape)
        spread = chosen.prior.spread * (np.sqrt(2) if chosen.prior.laplace else 1)
        scale = np.append(np.nan, np.where(chosen.prior.scale > 0, chosen.prior.scale, np.nan))
        tables: dict[str, Columns] = {
            "estimates": estimates,
            "bayes_priors": {"term": self.context.term_names, "scale": scale, "prior_sd": spread / scale},
            "bayes_sampling": {
                "draws": [len(found.steps)],
                "mean_steps": [float(found.steps.mean())],
                "sliced": [int(found.sliced.sum())],
                "unsettled": [int((~found.settled).sum())],
            },
        }
        if self.context.curves():
            tables["curves"] = self._curves(beta, np.logical_or.reduce(found.shown))
        arrays = {"draws": draws, "scale": np.append(1.0, scale[1:]), "estimate": estimates["estimate"]}
        if self.context.smooths():
            arrays["unsmoothed"] = plain
        notes = chosen.notes + self._notes(found, estimates)
        return Outcome(tables, notes, arrays, estimated=Estimated(estimates["estimate"], draws=beta))

    def _smoothed(self, draws: Floats, animal: str) -> tuple[Floats, Columns]:
        """The `draws` (chain, draw, term) under the curves' penalties, and what `estimates` says of those."""
        if not (smooths := self.context.smooths()):
            return draws, {}
        rng = stream(self.context.seed, animal, purpose="smoothing")
        smoothed, smoothing = smooth_draws(draws.reshape(-1, draws.shape[-1]), smooths, rng)
        return smoothed.reshape(draws.shape), freedom_columns(self.context, smoothing)

    def _estimates(self, found: Sample, draws: Floats) -> Columns:
        # Where no path tells a term from the others, its draws only repeat the prior.
        silent = np.isin(found.trouble, (Trouble.CONSTANT, Trouble.COLLINEAR)).all(axis=0)
        columns = _summarise(draws, ~silent & np.isfinite(found.beta[0]))
        counts = (Counter(trouble[trouble != 0].tolist()) for trouble in found.trouble.T)
        notes = [
            "; ".join(f"{Trouble(t).meaning} in {n} of {len(found.beta)} paths" for t, n in count.items())
            for count in counts
        ]
        return {"term": self.context.term_names, "note": notes} | columns

    def _curves(self, beta: Floats, shown: Bools | bool = True) -> Columns:
        """Where no path tells a point, its draws only repeat the prior."""
        parts, missing = [], np.isnan(beta[0])
        for curve in self.context.curves():
            values = beta[:, ~missing] @ curve.weights[:, ~missing].T
            summary = np.vstack([values.mean(axis=0), np.quantile(values, _BAND, axis=0)])
            parts.append(np.where(curve.weights[:, missing].any(axis=1), np.nan, summary))
        return self.curve_columns(*np.where(shown, np.hstack(parts), np.nan))

    def _notes(self, found: Sample, estimates: Columns) -> tuple[str, ...]:
        blank = np.isnan(estimates["estimate"])
        concerns = {
            "has no estimate of {}: constant, or collinear with other terms.": blank,
            "leaves {} to the prior on paths that alone give no finite estimate. estimates.csv counts them.": (
                found.trouble.any(axis=0) & ~blank
            ),
            _ROUGH: _rough(estimates),
        }
        terms = np.array(self.context.term_names)
        notes = [
            f"`{self.name}` {text.format(', '.join(terms[hit]))}"
            for text, hit in concerns.items()
            if hit.any()
        ]
        if unsettled := int((~found.settled).sum()):
            notes.append(
                f"`{self.name}` did not converge on {unsettled} of {len(found.settled)} paths, whose draws are "
                "kept and may remember their start. Drop terms that are separated or collinear."
            )
        return tuple(notes)

    def population(
        self, designs: Sequence[StoredDesign], outcomes: Sequence[Outcome], runner: Runner
    ) -> Outcome:
        terms = self.context.term_names
        if self.bayes.draws < (fewest := 4 * len(terms)):
            return Outcome(
                notes=(f"`bayes` needs {fewest} draws to pool {len(terms)} terms. Raise `bayes.draws`.",)
            )
        animals = [
            StageOne(
                a.get("unsmoothed", a["draws"]).reshape(-1, len(terms)),
                a["scale"],
                np.isfinite(a["estimate"]),
            )
            for a in (outcome.arrays for outcome in outcomes)
        ]
        rng = stream(self.context.seed, "", purpose="population")
        found = fit_hierarchy(animals, self.bayes.prior_sd, (CHAINS, self.bayes.draws // CHAINS), rng)
        counts = np.sum([animal.informed for animal in animals], axis=0)
        mean, shapes = self._smoothed(found.mean, "")
        estimates = (
            _summarise(mean, counts >= 2)
            | shapes
            | {
                "term": terms,
                "between_sd": np.median(found.between_sd, axis=(0, 1)),
                "n_animals": counts,
                "note": ["; ".join(count_notes(n, len(animals))) for n in counts.tolist()],
            }
        )
        tables = {
            "estimates": estimates,
            "bayes_hierarchy": {"resampled": [not found.degenerate], "distinct_draws": [found.distinct]},
        }
        if self.context.curves():
            tables["curves"] = self._curves(mean.reshape(-1, len(terms)))
        notes = []
        if found.degenerate:
            notes.append(
                f"`bayes` could not resample the animals' draws ({found.degenerate}), as happens with many terms, "
                "few draws or animals that are much alike. It took each animal's likelihood to be normal, which "
                "is sound unless a term rests on few moves."
            )
        spread = _summarise(found.between_sd, counts >= 2)
        if (rough := _rough(estimates) | _rough(spread)).any():
            notes.append(f"`bayes` {_ROUGH.format(', '.join(np.array(terms)[rough]))}")
        arrays = {"population_mean": mean, "between_sd": found.between_sd}
        estimated = Estimated(estimates["estimate"], draws=mean.reshape(-1, len(terms)))
        return Outcome(tables, tuple(notes), arrays, estimated=estimated)


class BayesLasso(Bayes):
    """Laplace priors (Park & Casella 2008), under which the mode is the cross-validated lasso's estimate."""

    name = "bayes_lasso"

    def prior_settings(self) -> Any:
        return self.lasso.settings()

    def choose_prior(self, design: StoredDesign) -> ChosenPrior:
        lasso = self.lasso.fit(self.lasso.scorer(design), Guide())  # By cross-validation alone.
        if not lasso.arrays:  # Every column is constant, so only the intercept is sampled.
            return ChosenPrior(Prior(np.zeros(len(self.context.terms)), 1.0, laplace=True))
        # The lasso minimises −loglik / rows + λ‖θ‖₁. Rows weigh 1/K, so loglik and rows are those of one path.
        rate = float(lasso.arrays["penalty"][0] * lasso.arrays["rows"][0])
        note = (
            "Cross-validation chose the model with no drivers, so `bayes_lasso` takes its rate from the least "
            "penalty that drops them all. Its intervals are drawn toward zero by that prior."
        )
        null = not lasso.tables["estimates"]["selected"][1:].any()
        return ChosenPrior(Prior(lasso.arrays["scale"], 1 / rate, laplace=True), (note,) if null else ())

    def population(
        self, designs: Sequence[StoredDesign], outcomes: Sequence[Outcome], runner: Runner
    ) -> Outcome:
        """Not pooled: draws under so tight a prior say too little of the likelihood away from zero."""
        return Outcome()

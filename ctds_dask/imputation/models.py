"""Imputation models: each fits a track once, then draws paths from it. A new one is a class here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import nan
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from ctds_dask.core.settings import Duration, Settings
from ctds_dask.core.track import Path, Track
from ctds_dask.errors import suggest
from ctds_dask.imputation.ctcrw import ConditionedWalk, Walk, Ways
from ctds_dask.imputation.fit import WalkFit, fit_brownian, fit_walk
from ctds_dask.imputation.given import paths_of
from ctds_dask.imputation.outliers import outlier_note
from ctds_dask.imputation.posterior import FEWEST_EFFECTIVE, PROPOSALS, Posterior, sample_posterior
from ctds_dask.imputation.steps import default_step, make_steps

DEFAULT_ERROR_SD = 10.0

Sampler = Callable[[int, np.random.Generator], Path]
"""Gives the path of one imputation, from its number and its random stream."""


BROWNIAN = (
    "The fixes show no memory of velocity, so the paths are Brownian, and persistence and the intercept reflect `step` "
    "more than the animal. Sparse fixes, outliers or too small an `error_sd` cause this."
)


@dataclass(frozen=True)
class Movement:
    """What fitting an imputation model to one track found, and what the user should know of it.

    With a `posterior`, each path has its own parameters; otherwise all have those of `fit`.
    """

    fit: WalkFit
    step: float
    notes: tuple[str, ...] = ()
    posterior: Posterior | None = None


class _Drawn(Settings):
    """The keys of the models that draw paths between fixes."""

    model: str
    draws: Annotated[int, Field(ge=2, le=100_000, strict=True)] = 25
    """How many paths to draw for each animal: K."""
    step: Duration | None = None
    """The longest time between a path's points. By default it follows the animal's speed and the cell size."""
    max_gap: Duration | None = None
    """A longer gap splits the track. By default 8 usual intervals, and at least 12 h."""
    error_sd: Annotated[float, Field(ge=0)] | Literal["estimate"] = DEFAULT_ERROR_SD
    """Metres per axis, for fixes whose file gives no error. `estimate` fits a factor on every fix's error."""

    @property
    def stated_error_sd(self) -> float:
        return DEFAULT_ERROR_SD if self.error_sd == "estimate" else self.error_sd

    def step_for(self, track: Track, resolution: float) -> float:
        return self.step or default_step(track, resolution)

    def sampler(self, track: Track, movement: Movement, ways: Ways | None = None) -> Sampler:
        steps, posterior = make_steps(track, movement.step), movement.posterior
        fitted = ConditionedWalk(track, movement.fit.walk)

        def draw(_: int, rng: np.random.Generator) -> Path:
            walk = fitted if posterior is None else ConditionedWalk(track, posterior.draw(track, rng))
            return walk.draw(steps, rng) if ways is None else walk.draw_round(steps, rng, ways)

        return draw


class Ctcrw(_Drawn):
    """Paths from a continuous-time correlated random walk."""

    model: Literal["ctcrw"] = "ctcrw"
    drift: bool = False
    """Whether the walk has a mean velocity."""
    parameters: Literal["fitted", "posterior"] = "fitted"
    """`posterior` draws the walk's parameters afresh for each path."""

    def fit(self, track: Track, resolution: float) -> Movement:
        estimate_error = self.error_sd == "estimate"
        fit = fit_walk(track, drift=self.drift, estimate_error=estimate_error)
        step = self.step_for(track, resolution)
        notes = []
        if fit.brownian and step < 0.99 * track.usual_interval:
            notes.append(BROWNIAN)
        if note := outlier_note(track, fit, drift=self.drift, estimate_error=estimate_error):
            notes.append(note)
        movement = Movement(fit, step, tuple(notes))
        if self.parameters == "fitted":
            return movement
        posterior = sample_posterior(track, fit, drift=self.drift, estimate_error=estimate_error)
        if posterior.effective >= FEWEST_EFFECTIVE:
            return replace(movement, posterior=posterior)
        cause = (
            f"the importance weights are degenerate (under {FEWEST_EFFECTIVE} effective of {PROPOSALS:,})"
            if posterior.effective
            else "the likelihood has no peak to sample around"
        )
        fallback = (
            f"The walk's parameters were not drawn from their posterior, because {cause}. Every path uses the "
            "fitted values, so intervals leave out their uncertainty."
        )
        return replace(movement, notes=(*notes, fallback))


class BrownianBridge(_Drawn):
    """Paths from Brownian motion through the fixes, its variance estimated."""

    model: Literal["brownian_bridge"] = "brownian_bridge"

    def fit(self, track: Track, resolution: float) -> Movement:
        fit = fit_brownian(track, estimate_error=self.error_sd == "estimate")
        note = (
            "Brownian paths have no velocity, so persistence and the intercept reflect `step` more than the "
            "animal."
        )
        step = self.step_for(track, resolution)
        return Movement(fit, step, (note,) if step < 0.99 * track.usual_interval else ())


class Ctds(_Drawn):
    """Paths from the CTDS model itself, given the fixes.

    Those need the drivers, so the workflow draws them. What is fitted here is the correlated random walk
    that stands in for the animal wherever a driver follows its path.
    """

    model: Literal["ctds"] = "ctds"

    def fit(self, track: Track, resolution: float) -> Movement:
        fit = fit_walk(track, drift=False, estimate_error=False)
        note = outlier_note(track, fit, drift=False, estimate_error=False)
        return Movement(fit, self.step_for(track, resolution), (note,) if note else ())


class Given(Settings):
    """Paths that were imputed elsewhere, or are known: the telemetry's rows, joined by straight lines."""

    model: Literal["given"] = "given"
    draws: Annotated[int, Field(ge=0, strict=True)] = 0
    """How many of each animal's paths to use, from the first. 0 takes all."""
    max_gap: Duration | None = None
    """A longer gap splits a path. By default 8 usual intervals, and at least 12 h."""

    def step_for(self, track: Track, resolution: float) -> float:
        # To the millisecond, so that equal steps are not told apart by rounding.
        return max(round(track.usual_interval * 3.6e6), 1) / 3.6e6

    def fit(self, track: Track, resolution: float) -> Movement:
        unfitted = WalkFit(Walk(nan, nan, (nan, nan), nan), nan, nan, nan, brownian=False)
        note = (
            "The given paths are split at long gaps, in which no time counts. If the animal was known to be "
            "resting then, raise `imputation.max_gap`."
        )
        split = self.max_gap is None and any(len(path.bounds) > 2 for path in paths_of(track))
        return Movement(unfitted, self.step_for(track, resolution), (note,) if split else ())

    def sampler(self, track: Track, movement: Movement, ways: Ways | None = None) -> Sampler:
        def take(number: int, _: np.random.Generator) -> Path:
            path = paths_of(track)[number % len(paths_of(track))]
            return path if ways is None else ways.reroute(path, np.arange(len(path.time)))

        return take


_MODELS: dict[str, type[Settings]] = {
    "ctcrw": Ctcrw,
    "brownian_bridge": BrownianBridge,
    "ctds": Ctds,
    "given": Given,
}


def _as_model(given: Any) -> Any:
    if isinstance(given, Ctcrw | BrownianBridge | Ctds | Given):
        return given
    if not isinstance(given, dict):
        raise ValueError(f"should be a mapping such as {{model: ctcrw, draws: 25}}, not {given!r:.60}")
    name = given.get("model", "ctcrw")
    if not isinstance(name, str) or name not in _MODELS:
        raise ValueError(f'there is no model "{name}". {suggest(str(name), _MODELS)}')
    for key in given:
        owners = [other for other, model in _MODELS.items() if key in model.model_fields]
        if owners and name not in owners:
            raise ValueError(f"`{key}` is for {' and '.join(owners)}, not for `model: {name}`. Remove it")
    return _MODELS[name].model_validate(given)


Imputation = Annotated[Ctcrw | BrownianBridge | Ctds | Given, BeforeValidator(_as_model)]

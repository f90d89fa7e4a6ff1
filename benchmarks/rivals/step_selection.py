"""An integrated step-selection model: fitted by conditional logit, and made a density per square metre by quadrature.

The density of a step's end is proportional to exp(β′ terms). With the terms length, log length and the cosine of the
turn, that is a gamma length and a von Mises turn, times the habitat's weight.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
from scipy.special import logsumexp, softmax

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.track import Track

Habitat = Callable[[Floats, Floats], Floats]
"""From x and y to the covariates, on a new last axis. They are NaN off the rasters."""
_SHORTEST = 1.0  # Metres, within which the density is flat, so that a step of no length has one.
_AVAILABLE, _STEPS_AT_ONCE = 200, 20
_GOLDEN = (5**0.5 - 1) / 2
# A wide normal prior on each scaled coefficient keeps a class that was never used finite.
_PRIOR_SD = 10.0


@dataclass(frozen=True)
class Steps:
    """Each ends at `time`. `heading` and `last_metres` are of the step before, and NaN where there is none."""

    time: Floats
    hours: Floats
    start: Floats
    metres: Floats
    bearing: Floats
    heading: Floats
    last_metres: Floats

    @classmethod
    def of(cls, track: Track) -> "Steps":
        east, north = np.diff(track.xy, axis=0).T
        metres, bearing = np.hypot(east, north), np.arctan2(north, east)
        follows = np.append(False, track.joined[:-1])
        before = [np.where(follows, np.roll(own, 1), np.nan) for own in (bearing, metres)]
        hours = np.diff(track.time)
        return cls(track.time[1:], hours, track.xy[:-1], metres, bearing, *before)[track.joined & (hours > 0)]

    def __getitem__(self, which: Bools | Ints | slice) -> "Steps":
        return Steps(*(getattr(self, field.name)[which] for field in fields(self)))


def conditional_logit(terms: Floats, offset: Floats, prior_sd: float = _PRIOR_SD) -> Floats:
    """For `terms` (strata, choices, p), of which each stratum's first was chosen. Newton's method, with halving."""
    beta, precision = np.zeros(terms.shape[2]), prior_sd**-2

    def height(at: Floats) -> float:
        linear = terms @ at + offset
        return float((linear[:, 0] - logsumexp(linear, axis=1)).sum() - precision * at @ at / 2)

    for _ in range(100):
        chance = softmax(terms @ beta + offset, axis=1)
        centred = terms - np.einsum("sc,scp->sp", chance, terms)[:, None]
        weighted = (centred * np.sqrt(chance)[:, :, None]).reshape(-1, len(beta))
        slope = centred[:, 0].sum(axis=0) - precision * beta
        step = np.linalg.solve(weighted.T @ weighted + precision * np.eye(len(beta)), slope)
        if step @ slope < 1e-9:
            return beta
        before = height(beta)
        while height(beta + step) < before:
            step /= 2
        beta = beta + step
    raise RuntimeError("the conditional logit did not converge")


class StepSelection:
    """Fitted to some `steps`, none of which can be longer than `reach` metres.

    Lengths and turns depend on the habitat at the start, and on the time between the fixes where that varies. If
    `rich`, the lengths are more flexible than a gamma's, and depend on the time of day and on the last step's length.
    Without `turns`, the last step's direction plays no part.
    """

    def __init__(
        self,
        steps: Steps,
        habitat: Habitat,
        reach: float,
        rng: np.random.Generator,
        *,
        rich: bool,
        turns: bool = True,
    ) -> None:
        self.habitat, self.reach, self.rich, self.turns = habitat, reach, rich, turns
        logs = np.log(np.maximum(steps.metres, _SHORTEST))
        self.centre, self.spread, self.mean_metres = logs.mean(), logs.std(), steps.metres.mean()
        self.usual_hours = np.median(steps.hours)
        self.irregular = np.mean(np.abs(np.log(steps.hours / self.usual_hours)) > 0.2) > 0.01
        steps = steps[
            np.isfinite(self._terms(steps, steps.metres[:, None], steps.bearing[:, None])).all(axis=(1, 2))
        ]
        self.terms, self.offset = self._choices(steps, rng)
        self.beta = conditional_logit(self.terms, self.offset)

    def _choices(self, steps: Steps, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Each step, then its available ones: of any bearing, and evenly spread in log(1 + metres)."""
        shape = len(steps.time), _AVAILABLE
        shares = (np.arange(_AVAILABLE) + rng.random(shape)) / _AVAILABLE
        metres = np.column_stack([steps.metres, np.expm1(shares * np.log1p(self.reach))])
        terms = self._terms(steps, metres, np.column_stack([steps.bearing, rng.uniform(0, 2 * np.pi, shape)]))
        offset = np.log(np.maximum(metres, 1e-3) * (1 + metres))
        return np.nan_to_num(terms), np.where(np.isfinite(terms).all(axis=2), offset, -np.inf)

    def _terms(self, steps: Steps, metres: Floats, bearing: Floats) -> Floats:
        """(steps, ends, p)."""
        x, y = steps.start.T[:, :, None]
        there = self.habitat(x + metres * np.cos(bearing), y + metres * np.sin(bearing))
        here = self.habitat(x, y)
        length = np.maximum(metres, _SHORTEST) / self.mean_metres
        log = (np.log(np.maximum(metres, _SHORTEST)) - self.centre) / self.spread
        turn = np.nan_to_num(np.cos(bearing - steps.heading[:, None])) * self.turns
        terms = [length, log, turn]
        terms += [own * here[:, :, k] for k in range(here.shape[2]) for own in (log, turn)]
        if self.irregular:
            longer = np.log(steps.hours / self.usual_hours)[:, None]
            terms += [own * longer for own in (length, log, turn)]
        if self.rich:
            last = np.nan_to_num(
                (np.log(np.maximum(steps.last_metres, _SHORTEST)) - self.centre) / self.spread
            )[:, None]
            terms += [log**2, log**3, turn * log, turn * last, log * last, log**2 * last]
            phase = 2 * np.pi * steps.time[:, None] / 24
            waves = [wave(k * phase) for k in (1, 2) for wave in (np.sin, np.cos)]
            terms += [own * wave for wave in waves for own in (log, log**2)]
        return np.concatenate([np.stack(terms, axis=2), there], axis=2)

    def log_density(self, steps: Steps, rings: int = 150, spokes: int = 32) -> Floats:
        """Of each step's end, per square metre."""
        edges = np.expm1(np.linspace(0, np.log1p(self.reach), rings + 1))
        metres = np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2).repeat(spokes)
        log_area = np.log(np.pi * np.diff(edges**2) / spokes).repeat(spokes)
        bearing = 2 * np.pi / spokes * (np.arange(spokes) + _GOLDEN * np.arange(rings)[:, None]).ravel()
        found = []
        for first in range(0, len(steps.time), _STEPS_AT_ONCE):
            some = steps[first : first + _STEPS_AT_ONCE]
            ends = [np.tile(own, (len(some.time), 1)) for own in (metres, bearing)]
            everywhere = np.nan_to_num(self._terms(some, *ends) @ self.beta, nan=-np.inf)
            used = self._terms(some, some.metres[:, None], some.bearing[:, None])[:, 0] @ self.beta
            found.append(used - logsumexp(everywhere + log_area, axis=1))
        return np.concatenate(found)

"""The continuous-time correlated random walk (Johnson et al. 2008), conditioned on a track.

On each axis dv = γ(μ − v) dt + σ dW and ds = v dt, in metres and hours. A fix is s plus Gaussian error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.track import Path, Track
from ctds_dask.imputation import kernels
from ctds_dask.imputation.steps import Steps

REDRAWS = 20


class Ways(Protocol):
    """What drawing a path needs to know of barriers; see `design.detours`."""

    def on_barrier(self, xy: Floats) -> Bools: ...
    def touches(self, xy: Floats, bounds: Ints) -> Bools: ...
    def reroute(self, path: Path, fixes: Ints, redrawn: int = 0) -> Path: ...


@dataclass(frozen=True)
class Walk:
    """The parameters of a CTCRW.

    Attributes:
        gamma: γ, the rate at which velocity is forgotten, per hour.
        sigma: σ, in metres per hour^1.5. As γ grows the walk tends to Brownian motion of variance (σ/γ)² t.
        drift: μ, east and north, in metres per hour.
        error_scale: the factor on every fix's error SD.
    """

    gamma: float
    sigma: float
    drift: tuple[float, float] = (0.0, 0.0)
    error_scale: float = 1.0


class ConditionedWalk:
    """A walk given a track's fixes. The filter's gains are computed once and serve every draw."""

    def __init__(self, track: Track, walk: Walk) -> None:
        self.track = track
        self.walk = walk
        self._rates = float(walk.gamma), float(walk.sigma)
        self._error = track.error * walk.error_scale**2
        self._moves, self._gain, self._precision, self._filtered = kernels.filter_gains(
            track.time, self._error, track.bounds, *self._rates
        )
        self._weights: tuple[Steps, Floats] | None = None

    def _trend(self, time: Floats) -> Floats:
        """The drift's displacement from the first fix. Taking it off also keeps coordinates small."""
        if not any(self.walk.drift):
            return self.track.xy[0]
        return self.track.xy[0] + np.outer(time - self.track.time[0], self.walk.drift)

    @cached_property
    def _detrended(self) -> Floats:
        return self.track.xy - self._trend(self.track.time)

    @cached_property
    def _scored(self) -> Floats:
        """The precision's determinant at each fix; zero at a segment's first, which has no innovation."""
        return self._precision[:, 0, 0] * self._precision[:, 1, 1] - self._precision[:, 0, 1] ** 2

    def _whitened(self, xy: Floats) -> Floats:
        """Innovations (m, 2) that are independent and standard normal if `xy` follows the walk."""
        used = self._scored != 0
        innovation = kernels.filter_means(xy, self._moves, self._gain)[1]
        root = np.sqrt(self._precision[used, 0, 0])
        east, north = innovation[used].T
        first = root * east + self._precision[used, 0, 1] / root * north
        return np.column_stack([first, np.sqrt(self._scored[used]) / root * north])

    def residuals(self) -> Floats:
        """Standardised one-step prediction errors (m, 2) of every fix but the first of each segment."""
        return self._whitened(self._detrended)

    def log_likelihood(self) -> float:
        """The log density of the fixes, given the first of each segment."""
        residuals = self.residuals()
        log_det = np.log(self._scored[self._scored != 0]).sum()
        return float(0.5 * (log_det - (residuals**2).sum()) - len(residuals) * np.log(2 * np.pi))

    def best_drift(self) -> tuple[Floats, Floats]:
        """The drift (2,) of greatest likelihood given the other parameters, and its covariance (2, 2)."""
        elapsed = self.track.time - self.track.time[0]
        effect = np.column_stack([self._whitened(np.outer(elapsed, axis)).ravel() for axis in np.eye(2)])
        covariance = np.linalg.inv(effect.T @ effect)
        return self.walk.drift + covariance @ (effect.T @ self.residuals().ravel()), covariance

    def _smooth(self, xy: Floats) -> Floats:
        return kernels.smooth_means(xy, self._moves, self._gain, self._precision, self._filtered)

    def mean_at(self, time: Floats) -> Floats:
        """The expected position (m, 2) at times within the track's segments."""
        state = self._smooth(self._detrended)
        fix_time = self.track.time
        i = np.clip(np.searchsorted(fix_time, time, side="right") - 1, 0, len(fix_time) - 2)
        since = time - fix_time[i]
        weights = kernels.bridge_weights(since, fix_time[i + 1] - fix_time[i], self._rates[0])
        position, velocity = state[i, :2], state[i, 2:]
        miss_position = state[i + 1, :2] - position - self._moves[i + 1, :1] * velocity
        miss_velocity = state[i + 1, 2:] - self._moves[i + 1, 1:2] * velocity
        free = position - np.expm1(-self.walk.gamma * since)[:, None] / self.walk.gamma * velocity
        return free + weights[:, :1] * miss_position + weights[:, 1:] * miss_velocity + self._trend(time)

    def _draw(self, steps: Steps, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """The states at the fixes and the positions at `steps`, both without the trend; and the bridges' weights."""
        if self._weights is None or self._weights[0] is not steps:
            self._weights = steps, kernels.bridge_weights(steps.since, steps.span, self._rates[0])
        noise = rng.standard_normal((len(self.track.time), 6))
        state, fixes = kernels.simulate_fixes(noise, self._error, self._moves, self._filtered)
        state += self._smooth(self._detrended - fixes)
        weights = self._weights[1]
        return (
            state,
            kernels.draw_bridges(rng, self.track.time, state, steps.at, weights, *self._rates),
            weights,
        )

    def draw(self, steps: Steps, rng: np.random.Generator) -> Path:
        """An exact draw of the positions at `steps`, given the fixes.

        The states at the fixes come from the simulation smoother of Durbin & Koopman (2002), and the
        positions between them from the walk's bridge.
        """
        xy = self._draw(steps, rng)[1]
        xy += self._trend(steps.time)
        return Path(steps.time, xy, steps.bounds)

    def draw_round(self, steps: Steps, rng: np.random.Generator, ways: Ways) -> Path:
        """Like `draw`, but an interval that touches a barrier is drawn again, given the states at its ends.

        What still touches one after `REDRAWS` tries, or has an end on one, is rerouted.
        """
        state, xy, weights = self._draw(steps, rng)
        xy += self._trend(steps.time)
        at, free = steps.at, ~ways.on_barrier(xy[steps.at])
        bad = np.logical_or.reduceat(ways.touches(xy, steps.bounds), at[:-1])
        todo = np.flatnonzero(bad & free[:-1] & free[1:] & (np.diff(at) > 1))
        asked = len(todo)
        for _ in range(REDRAWS):
            if not len(todo):
                break
            ends, sizes = np.column_stack([todo, todo + 1]).ravel(), at[todo + 1] - at[todo] + 1
            bounds = np.append(0, sizes.cumsum())
            points = np.arange(bounds[-1]) + (at[todo] - bounds[:-1]).repeat(sizes)
            own = np.column_stack([bounds[:-1], bounds[1:] - 1]).ravel()
            fresh = kernels.draw_bridges(
                rng, self.track.time[ends], state[ends], own, weights[points], *self._rates
            )
            fresh += self._trend(steps.time[points])
            bad = np.logical_or.reduceat(ways.touches(fresh, bounds), bounds[:-1])
            clear = ~bad.repeat(sizes)
            xy[points[clear]] = fresh[clear]
            todo = todo[bad]
        return ways.reroute(Path(steps.time, xy, steps.bounds), at, asked - len(todo))

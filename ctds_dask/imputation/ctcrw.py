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
from ctds_dask.imputation.normals import standard_normals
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


@dataclass(frozen=True)
class _Bridges:
    """What all draws at `steps` share: `weights` and the `trend`, each (m, 2), and a count of `normals`."""

    steps: Steps
    weights: Floats
    trend: Floats
    normals: int


def _count_normals(at: Ints) -> int:
    """That `draw_bridges` takes."""
    steps = np.diff(at)
    return 4 * int(steps[steps > 1].sum())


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
        self._bridges: _Bridges | None = None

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
        """The states at the fixes, without the trend; the positions at `steps`; and the bridges' weights."""
        bridges = self._bridges
        if bridges is None or bridges.steps is not steps:
            weights = kernels.bridge_weights(steps.since, steps.span, self._rates[0])
            trend = np.broadcast_to(self._trend(steps.time), weights.shape).copy()
            bridges = self._bridges = _Bridges(steps, weights, trend, _count_normals(steps.at))
        for_fixes = 6 * len(self.track.time)
        noise = standard_normals(rng, for_fixes + bridges.normals)
        state, fixes = kernels.simulate_fixes(
            noise[:for_fixes].reshape(-1, 6), self._error, self._moves, self._filtered
        )
        state += self._smooth(self._detrended - fixes)
        xy = kernels.draw_bridges(
            noise[for_fixes:], self.track.time, state, steps.at, bridges.weights, *self._rates
        )
        xy += bridges.trend
        return state, xy, bridges.weights

    def draw(self, steps: Steps, rng: np.random.Generator) -> Path:
        """An exact draw of the positions at `steps`, given the fixes.

        The states at the fixes come from the simulation smoother of Durbin & Koopman (2002), and the
        positions between them from the walk's bridge.
        """
        return Path(steps.time, self._draw(steps, rng)[1], steps.bounds)

    def draw_round(self, steps: Steps, rng: np.random.Generator, ways: Ways) -> Path:
        """Like `draw`, but an interval that touches a barrier is drawn again, given the states at its ends.

        What still touches one after `REDRAWS` tries, or has an end on one, is rerouted.
        """
        state, xy, weights = self._draw(steps, rng)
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
            noise = standard_normals(rng, _count_normals(own))
            fresh = kernels.draw_bridges(
                noise, self.track.time[ends], state[ends], own, weights[points], *self._rates
            )
            fresh += self._trend(steps.time[points])
            bad = np.logical_or.reduceat(ways.touches(fresh, bounds), bounds[:-1])
            clear = ~bad.repeat(sizes)
            xy[points[clear]] = fresh[clear]
            todo = todo[bad]
        return ways.reroute(Path(steps.time, xy, steps.bounds), at, asked - len(todo))

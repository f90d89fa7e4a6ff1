"""Coefficients that vary in time: β(t) = β̄ + Σ αₖ ψₖ(t).

The ψ span the cubic B-splines less the constant. They have mean zero and are orthonormal over the period, so
β̄ is the effect's mean, and ‖α‖ is its root-mean-square variation.
"""

from functools import lru_cache
from typing import Any, Literal, Self

import numpy as np
from pydantic import SerializerFunctionWrapHandler, model_serializer, model_validator

from ctds_dask.core.arrays import Floats
from ctds_dask.core.clock import Clock, sun_hours, to_degrees, year_fraction
from ctds_dask.core.grid import Grid
from ctds_dask.core.settings import Duration, Settings
from ctds_dask.core.times import describe_hours
from ctds_dask.design.splines import by_roughness, line_products
from ctds_dask.design.visits import MAX_VISITS, Visits
from ctds_dask.errors import InputError

MAX_KNOTS = 100
# β(t) is held still for this share of the time between knots. The steps change a fitted wave by under 0.1 %.
_TICKS_PER_KNOT = 12
_FIRST_MONDAY = 96.0  # hours since 1970


def _splines(phase: Floats, knots: int, cyclic: bool) -> Floats:
    """Cubic B-splines (n, size) on even knots, at `phase` from 0 to 1."""
    position = (phase % 1 if cyclic else np.clip(phase, 0, 1)) * knots
    piece = np.minimum(position.astype(np.int64), knots - 1)
    t = position - piece
    values = np.zeros((len(phase), knots if cyclic else knots + 3))
    pieces = (1 - t) ** 3, 4 + t * t * (3 * t - 6), 1 + 3 * t * (1 + t - t * t), t**3
    for offset, value in enumerate(pieces):
        values[np.arange(len(phase)), (piece + offset - 1) % knots if cyclic else piece + offset] += value / 6
    return values


@lru_cache(maxsize=32)
def _to_variation(knots: int, cyclic: bool) -> Floats:
    """The map (size, size − 1) from B-splines to ψ: waves from the slowest up, so that no hour is special."""
    nodes, weights = np.polynomial.legendre.leggauss(4)  # Exact for a product of two cubics.
    splines = _splines((np.arange(knots)[:, None] + (nodes + 1) / 2).ravel() / knots, knots, cyclic)
    weights = np.tile(weights / 2 / knots, knots)
    size = splines.shape[1]
    j, k = np.arange(size)[:, None], np.arange(1, size)
    if cyclic:
        waves = np.cos(2 * np.pi * j * ((k + 1) // 2) / size - np.pi / 2 * (k % 2 == 0))
    else:
        waves = np.cos(np.pi * (j + 0.5) * k / size)
    waves -= weights @ splines @ waves  # The B-splines sum to one, so this centres each wave.
    values = splines @ waves
    return waves @ np.linalg.inv(np.linalg.cholesky((values.T * weights) @ values)).T


@lru_cache(maxsize=32)
def _to_smooth_variation(knots: int, cyclic: bool) -> tuple[Floats, Floats]:
    """As `_to_variation`, turned so that each ψ adds its own share to ∫ β″²; and those shares."""
    waves = _to_variation(knots, cyclic)
    # A B-spline curve's second derivative at the knots is the second difference of its weights.
    curvature = np.diff(np.vstack([waves[-1:], waves, waves[:2]]) if cyclic else waves, 2, axis=0)
    penalty = curvature.T @ line_products(np.ones(knots)) @ curvature
    if cyclic:  # Waves do so already.
        return waves, np.diag(penalty)
    turn, roughness = by_roughness(penalty, np.eye(len(penalty)))
    return waves @ turn, np.append(0.0, roughness[1:])  # The first is the trend.


class Varying(Settings):
    """How a coefficient changes with time."""

    knots: Duration
    """The time between knots."""
    period: Duration | None = None
    """The cycle, such as 24h or 1y. Without one, the coefficient changes freely over the study."""
    clock: Literal["zone", "sun"] = "zone"
    """With a period of 24h, `sun` puts sunrise at 6 and sunset at 18, wherever the animal is."""
    smooth: bool = False
    """Whether the curve bends only as much as the data support, however close the knots."""

    @model_serializer(mode="wrap")
    def _without_defaults(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Stored calibrations are matched to a study by a digest of its dump, which unused keys must not change."""
        return {key: value for key, value in dump(self).items() if key != "smooth" or self.smooth}

    @model_validator(mode="after")
    def _fits_period(self) -> Self:
        if self.clock == "sun" and (self.period is None or abs(self.period - 24) > 1e-9):
            raise ValueError("`clock: sun` needs `period: 24h`")
        if self.period is not None:
            count = self.period / self.knots
            # Years and months have no one length, so 1y with 30d or 365d with 1month will do.
            if abs(count - round(count)) > (0.02 * count if self.yearly else 1e-6) or round(count) < 2:
                raise ValueError(
                    f"knots every {describe_hours(self.knots)} do not divide the period of "
                    f"{describe_hours(self.period)} into two or more equal parts"
                )
            if round(count) > MAX_KNOTS:
                raise ValueError(f"this makes {count:,.0f} knots, over the limit of {MAX_KNOTS}")
        return self

    @property
    def yearly(self) -> bool:
        """Whether the cycle is the calendar year, so that it does not drift with leap days."""
        return self.period is not None and 364 * 24 <= self.period <= 366 * 24

    def extent(self, clock: Clock) -> float:
        """The hours that the curve covers."""
        if self.period is not None:
            return self.period
        if clock.span is None:
            raise InputError("a coefficient that varies over the study needs `start` and `end`, or fixes.")
        return clock.span[1] - clock.span[0]

    def intervals(self, clock: Clock) -> int:
        """How many intervals the knots make. Over the study, they are stretched to fit."""
        count = round(self.extent(clock) / self.knots)
        if not 1 <= count <= MAX_KNOTS:
            raise InputError(
                f"knots every {describe_hours(self.knots)} cut the study's {describe_hours(self.extent(clock))} "
                f"into {count} parts. Choose `knots` to make from 1 to {MAX_KNOTS}."
            )
        return count

    def size(self, clock: Clock) -> int:
        """How many ψ there are."""
        return self.intervals(clock) + (2 if self.period is None else -1)

    def basis(self, at: Floats, clock: Clock) -> Floats:
        """ψ (n, size) at `at` hours into the period, or into the study."""
        shape = self.intervals(clock), self.period is not None
        to_variation = _to_smooth_variation(*shape)[0] if self.smooth else _to_variation(*shape)
        return _splines(at / self.extent(clock), *shape) @ to_variation

    def roughness(self, clock: Clock) -> Floats:
        """Of each ψ of a `smooth` curve."""
        return _to_smooth_variation(self.intervals(clock), self.period is not None)[1]

    def changes(self, start: float, end: float) -> Floats:
        """The times in (`start`, `end`) at which β(t) steps."""
        tick = self.knots / _TICKS_PER_KNOT
        if (end - start) / tick > MAX_VISITS:
            raise InputError(f"knots every {describe_hours(self.knots)} are too close for a track this long.")
        return np.arange(np.floor(start / tick) + 1, np.ceil(end / tick)) * tick

    def values(self, visits: Visits, clock: Clock, grid: Grid) -> Floats:
        """ψ (visits, size), at the middle of the tick in which each visit starts.

        The middle of the visit itself would let its length, which is the response, into its covariates.
        """
        tick = self.knots / _TICKS_PER_KNOT
        number = np.floor(visits.time / tick * (1 + 1e-15)).astype(np.int64)
        if self.clock == "sun":
            place = to_degrees(grid.crs).transform(*grid.centre_of(visits.row, visits.col))
            return self.basis(np.nan_to_num(sun_hours((number + 0.5) * tick, *place)), clock)
        values = np.empty((len(number), self.size(clock)))
        page, line = np.divmod(number, _PAGE)
        for found in np.unique(page):
            values[page == found] = _page_of_ticks(self, clock, int(found))[line[page == found]]
        return values

    def hours_into(self, time: Floats, clock: Clock) -> Floats:
        """Where on the curve each time falls. Only a cycle of the calendar follows the zone's clock."""
        if self.period is None:
            return time - (clock.span or (0.0,))[0]
        ratio = max(self.period / 24, 24 / self.period)
        local = clock.local(time) if self.yearly or abs(ratio - round(ratio)) < 1e-9 else time
        return year_fraction(local) * self.period if self.yearly else (local - _FIRST_MONDAY) % self.period


_PAGE = 2048


@lru_cache(maxsize=256)
def _page_of_ticks(varying: Varying, clock: Clock, page: int) -> Floats:
    """ψ for a run of ticks. Every imputation of every animal reads the same few."""
    time = (page * _PAGE + np.arange(_PAGE) + 0.5) * varying.knots / _TICKS_PER_KNOT
    return varying.basis(varying.hours_into(time, clock), clock)

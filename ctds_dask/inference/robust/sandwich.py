"""One animal's robust covariance, as an excess over the model's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.design.terms import Smooth
from ctds_dask.inference.robust.matrices import excess_over, invert, parts_of_curve
from ctds_dask.inference.robust.sharing import Footprint, by_day, by_place
from ctds_dask.inference.robust.shifts import Sheet, cell_influence, shift_covariance
from ctds_dask.inference.rubin import half_width

_STEPS_PER_WAVE, _FEWEST_WAVES, _MOST_WAVES = 4, 3, 40
_CLEAR_SES = 2.0


@dataclass(frozen=True)
class Robustness:
    """What the residuals add to the model's covariance, and where and when they pull on the estimates.

    Attributes:
        excess: with an allowance for how few patches and days the residuals have.
        plain_excess: without it, for a population, which has all its animals' patches.
    """

    excess: Floats
    plain_excess: Floats
    places: Footprint
    days: Footprint

    def of_first(self, count: int) -> "Robustness":
        excesses = self.excess[:count, :count], self.plain_excess[:count, :count]
        return Robustness(*excesses, self.places.of_first(count), self.days.of_first(count))


@dataclass(frozen=True)
class Shifted:
    """A sheet, and which of all the parameters its terms are. Some of those may make up curved `responses`."""

    sheet: Sheet
    parameters: list[int]
    responses: Sequence[Smooth] = ()


def series_covariance(influence: Floats) -> tuple[Floats, float]:
    """Of the sum of a series (steps, k) that may be autocorrelated, from its slowest cosine waves.

    This is the equal-weighted cosine estimator (Lazarus, Lewis, Stock & Watson 2018). Also gives the factor by which
    its t widens an interval.
    """
    steps = len(influence)
    waves = min(steps // _STEPS_PER_WAVE, _MOST_WAVES)
    if waves < _FEWEST_WAVES:
        return np.zeros((influence.shape[1],) * 2), 1.0
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(1, waves + 1), np.arange(steps) + 0.5) / steps)
    sums = cosines @ influence
    return sums.T @ sums / waves, float(half_width(1.0, waves) / half_width(1.0, np.inf))


def _excesses(model: Floats, covariance: Floats, widening: Floats | float, follow: Floats) -> Floats:
    """With the `widening` and without (2, n, n), for all the parameters, which `follow` these."""
    both = covariance * np.outer(widening, widening), covariance
    return np.array([follow @ excess_over(model, other) @ follow.T for other in both])


def _in_parts(shifted: Shifted, dispersion: Floats) -> Floats | None:
    """The map (k, k) from the sheet's terms to the same with each curve in its independent parts, if there is one.

    The allowance for few patches is made term by term. A curve's own terms are far vaguer than the sums that are read.
    """
    mapping, found = np.eye(len(dispersion)), False
    for response in shifted.responses:
        if response.columns[0] in shifted.parameters:
            own = [shifted.parameters.index(column) for column in response.columns]
            parts = np.hstack(parts_of_curve(dispersion[np.ix_(own, own)], response.roughness))
            if parts.shape[1] == len(own):
                mapping[np.ix_(own, own)], found = parts.T, True
    return mapping if found else None


def _without_chance_bends(shifted: Shifted, sheet: Sheet, estimate: Floats, dispersion: Floats) -> Sheet:
    """A smooth's many bends absorb the largest residuals, such as a den's, and smoothing then takes the bends away.

    So the residuals are those of a fit with only the bends that are clear when none is fitted.
    """
    smooths = [one.columns for one in shifted.responses if len(one.columns) > 2]
    bends = np.isin(shifted.parameters, [column for columns in smooths for column in columns[1:]])
    if not bends.any():
        return sheet
    variance, _ = shift_covariance(sheet.without(1.0 * bends, estimate), estimate, dispersion)
    chance = _CLEAR_SES**2 * np.maximum(np.diag(variance), np.diag(dispersion))
    return sheet.without(bends * chance / np.maximum(estimate**2, chance + 1e-300), estimate)


def _shift_excesses(shifted: Shifted, estimate: Floats, dispersion: Floats) -> Floats:
    own = dispersion[np.ix_(shifted.parameters, shifted.parameters)]
    sheet, estimate, with_all = shifted.sheet, estimate[shifted.parameters], dispersion[:, shifted.parameters]
    if (mapping := _in_parts(shifted, own)) is not None:
        sheet = sheet.mapped(mapping, own)
        estimate, own, with_all = mapping @ estimate, mapping @ own @ mapping.T, with_all @ mapping.T
        sheet = _without_chance_bends(shifted, sheet, estimate, own)
    return _excesses(own, *shift_covariance(sheet, estimate, own), follow=with_all @ invert(own))


def _series_excesses(influence: Floats, settled: Bools, dispersion: Floats) -> Floats:
    """Of the parameters that are not `settled`, with those that are held still."""
    rest = np.eye(len(settled))[~settled]
    rest[:, settled] = -dispersion[np.ix_(~settled, settled)] @ invert(dispersion[np.ix_(settled, settled)])
    found = series_covariance(influence @ rest.T)
    return _excesses(rest @ dispersion @ rest.T, *found, follow=np.eye(len(settled))[:, ~settled])


def robustness(
    estimate: Floats,
    dispersion: Floats,
    *,
    space: Shifted | None,
    time: Shifted | None,
    settled: Bools,
    influence: Floats,
    influence_time: Floats,
) -> Robustness:
    """For the parameters of a fit with this `estimate` and `dispersion`.

    Args:
        settled: the parameters for which the shifts in `space` or in `time` say all.
        influence: (steps, parameters) how far each step of the track, at `influence_time`, pulls the estimates.
    """
    excesses = _series_excesses(influence, settled, dispersion)
    for shifted in filter(None, (space, time)):
        excesses += _shift_excesses(shifted, estimate, dispersion)
    row: Ints = np.empty(0, np.int64)
    col, pulls = row, np.zeros((0, len(dispersion)))
    if space:
        row, col, pulls = space.sheet.row, space.sheet.col, np.zeros((len(space.sheet.row), len(dispersion)))
        own = dispersion[np.ix_(space.parameters, space.parameters)]
        pulls[:, space.parameters] = cell_influence(space.sheet, own)
    return Robustness(excesses[0], excesses[1], by_place(row, col, pulls), by_day(influence_time, influence))

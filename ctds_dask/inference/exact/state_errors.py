"""How uncertain an animal's behavioural states are, jointly with β, in a form that can be drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.design.states import count_states
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.inference.exact.joint import (
    natural_covariance,
    regression,
    usable_terms,
    with_beta_errors,
    with_levels,
)
from ctds_dask.inference.exact.search import LONGEST_STEP
from ctds_dask.inference.exact.state_coordinates import StateCoordinates

# The most that one SE of a slope or a speed may change a log rate, as in the draws from which paths are made.
_WIDEST_CHANGE = 2 * LONGEST_STEP
# A parameter is vague if it keeps over this share of the widest variance.
_VAGUE_SHARE = 0.5


@dataclass(frozen=True, kw_only=True)
class StateParameter:
    """One entry of `Behaviour.changes`. That of column 0 is taken where the other columns are typical.

    Attributes:
        kind: of rate.
        typical, reach: the column's mean, and how far its farthest value lies from that. Both are 1 for column 0.
        vague: whether the fixes say so little of it that its error is near the widest that is allowed.
    """

    kind: int
    column: int
    typical: float = 1.0
    reach: float = 1.0
    vague: bool = False


@dataclass(frozen=True, kw_only=True)
class StateErrors:
    """With one state there are no `parameters`.

    Attributes:
        beta: (p,) NaN for a term with no estimate, whose covariances are zero.
        spreading: (p,) each term's weight in the log of how fast the animal spreads through typical cells.
        parameters: first that of column 0 for each kind of rate, in their order, then the slopes.
        values: of the `parameters`.
        covariance: of β, then the `parameters`.
        animals: how many the states are the mean of.
    """

    beta: Floats
    spreading: Floats
    parameters: tuple[StateParameter, ...]
    values: Floats
    covariance: Floats
    animals: int = 1

    @property
    def rates(self) -> int:
        """How many kinds there are, or 0 with one state."""
        return sum(parameter.column == 0 for parameter in self.parameters)

    @property
    def known(self) -> list[int]:
        """The terms of β that have an estimate and an error."""
        return np.flatnonzero(np.diag(self.covariance)[: len(self.beta)] > 0).tolist()


def zero_where_unknown(beta: Floats, covariance: Floats) -> Floats:
    """The `covariance` of `beta`, with zeros for the terms that lack an estimate or an error."""
    known = np.isfinite(beta) & np.isfinite(np.diag(covariance))
    return np.where(np.outer(known, known) & np.isfinite(covariance), covariance, 0.0)


def whole_rates(spreading: Floats, parameters: Sequence[StateParameter]) -> tuple[Floats, Floats]:
    """The map of β and the `parameters` that adds β's part to those of the moving states, and its inverse.

    The fixes may show how a state travels far better than either part of that. So whatever changes the errors of β
    or of the states works on the whole, or else errors that cancel would no longer do so.
    """
    size, count = len(spreading), count_states(sum(one.column == 0 for one in parameters))
    added, weights = np.zeros((size + len(parameters),) * 2), spreading.copy()
    for j, one in enumerate(parameters, size):
        if one.column and 0 < one.kind < count:
            added[j, one.column], weights[one.column] = 1.0, one.typical
    added[size + 1 : size + count, :size] = weights
    return np.eye(len(added)) + added, np.eye(len(added)) - added


def _narrowed(covariance: Floats, places: Ints, widest: Floats) -> Floats:
    """With no sum of the parameters at `places` less sure than if they were independent, with the SDs `widest`.

    Where a likelihood is flat or has a plateau, the curvature at its peak gives errors that the prior rules out.
    The other parameters keep their errors.
    """
    block, mapping = np.ix_(places, places), np.eye(len(covariance))
    variance, axes = np.linalg.eigh(covariance[block] / np.outer(widest, widest))
    mapping[block] = (widest[:, None] * axes / np.sqrt(np.maximum(variance, 1.0))) @ (axes.T / widest)
    return mapping @ covariance @ mapping.T


def _spreading(fit: ExactFit, known: list[int]) -> Floats:
    """The weights of the `known` terms of β in the fit's first coordinate."""
    slope = fit.coordinates.base.slope(fit.theta[: fit.coordinates.own])
    sizes = np.maximum(np.linalg.norm(slope, axis=1), 1e-300)
    weights = np.linalg.lstsq(slope.T / sizes, np.eye(slope.shape[1])[0])[0] / sizes
    return np.where(np.isin(np.arange(len(weights)), known), weights, 0.0)


def _list_parameters(coordinates: StateCoordinates) -> tuple[list[StateParameter], Floats]:
    """Also how much (parameters, levels + slopes) each takes of each level and slope."""
    rates = 3 * coordinates.count - 2
    unit = np.eye(rates + len(coordinates.slopes))
    found = {(kind, 0): StateParameter(kind=kind, column=0) for kind in range(rates)}
    weights = dict(zip(found, unit[:rates], strict=True))
    for slope, own in zip(coordinates.slopes, unit[rates:], strict=True):
        for kind in np.flatnonzero(slope.kinds).tolist():
            place = kind, slope.column
            found[place] = StateParameter(
                kind=kind, column=slope.column, typical=slope.mean, reach=slope.reach * slope.sd
            )
            weights[place] = weights.get(place, 0.0) + slope.kinds[kind] * own
    return list(found.values()), np.array(list(weights.values()))


def _widest_errors(coordinates: StateCoordinates, parameters: Sequence[StateParameter]) -> Floats:
    """Each one's prior SD, cut if its column has far values. Those of the moving states include β, which has none."""
    count, prior_sd = coordinates.count, 1 / np.sqrt(coordinates.prior()[1][coordinates.own :])
    rest, _, switches, slopes = np.split(prior_sd, [1, count - 1, 3 * (count - 1)])
    levels = [*rest, *[np.inf] * (count - 1), *switches]
    by_column = {slope.column: sd / slope.sd for slope, sd in zip(coordinates.slopes, slopes, strict=True)}
    widest = np.array([_WIDEST_CHANGE / one.reach for one in parameters])
    for j, one in enumerate(parameters):
        if one.column == 0:
            widest[j] = min(widest[j], levels[one.kind])
        elif one.kind >= count:
            widest[j] = min(widest[j], by_column[one.column])
    return widest


def state_errors(fit: ExactFit, beta: Floats, of_beta: Floats) -> StateErrors:
    """For a method that rests on the `fit`, and gives `beta` with the covariance `of_beta`.

    Predictions pair that β with the fit's own states. Where it is not the fit's own, because it was smoothed or fitted
    to paths, the states should have followed it. How far they would have moved counts as an error of theirs.
    """
    coordinates, size, count = fit.coordinates, len(beta), fit.coordinates.count
    natural = natural_covariance(fit)
    known = usable_terms(fit, beta, natural)
    of_beta = zero_where_unknown(beta, of_beta)
    spreading = _spreading(fit, known)
    if count == 1:
        return StateErrors(
            beta=beta, spreading=spreading, parameters=(), values=np.empty(0), covariance=of_beta
        )
    parameters, weights = _list_parameters(coordinates)
    values, covariance = with_levels(fit, natural, range(len(coordinates.slopes)))
    mapping = np.zeros((size + len(parameters), len(values)))
    mapping[:size, :size], mapping[size:, size:] = np.eye(size), weights
    values, covariance = mapping @ values, mapping @ covariance @ mapping.T
    shift = regression(covariance, size, known) @ (beta - values[:size])[known]
    joined = with_beta_errors(covariance, of_beta, known)
    joined[size:, size:] += np.outer(shift, shift)

    widest = _widest_errors(coordinates, parameters)
    to_whole, to_parts = whole_rates(spreading, parameters)
    covariance, joined = (to_whole @ own @ to_whole.T for own in (covariance, joined))
    too_wide = np.diag(joined)[size:] > widest**2
    vague = too_wide | (np.diag(covariance)[size:] > _VAGUE_SHARE * widest**2)
    # A slope of switching is listed once for each pair of neighbouring states.
    copies = np.array([count - 1 if one.column and one.kind >= count else 1 for one in parameters])
    joined = _narrowed(joined, size + np.flatnonzero(too_wide), (widest * np.sqrt(copies))[too_wide])
    return StateErrors(
        beta=beta,
        spreading=spreading,
        parameters=tuple(replace(one, vague=bool(own)) for one, own in zip(parameters, vague, strict=True)),
        values=values[size:],
        covariance=to_parts @ joined @ to_parts.T,
    )

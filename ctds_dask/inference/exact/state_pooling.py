"""The errors of the population's states, which are the plain mean of some of its animals'."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.inference.exact.state_errors import (
    StateErrors,
    StateParameter,
    whole_rates,
    zero_where_unknown,
)
from ctds_dask.inference.pooling import precision_weights
from ctds_dask.inference.robust.matrices import excess_over, invert, matching

# So much of the scatter is counted as error within animals, which lets the latter reach every direction.
_TRACE = 1e-4


def commonest(counts: Iterable[int]) -> int:
    """The larger wins a tie."""
    tally = Counter(counts)
    return max(tally, key=lambda count: (tally[count], count))


def _herd_parameters(animals: Sequence[StateErrors]) -> tuple[StateParameter, ...]:
    """All that any of the animals has. One that lacks a slope says nothing of it."""
    found: dict[tuple[int, int], list[StateParameter]] = {}
    for animal in animals:
        for one in animal.parameters:
            found.setdefault((one.kind, one.column), []).append(one)
    means = []
    for kind, column in sorted(found, key=lambda place: (place[1] > 0, place)):
        each = found[kind, column]
        typical = float(np.mean([one.typical for one in each]))
        means.append(
            StateParameter(
                kind=kind,
                column=column,
                typical=typical,
                reach=max(one.reach + abs(one.typical - typical) for one in each),
                vague=sum(not one.vague for one in each) < len(animals) / 2,
            )
        )
    return tuple(means)


def _to_herd(animal: StateErrors, herd: Sequence[StateParameter]) -> Floats:
    """(herd's, animal's) takes the animal's parameters to the `herd`'s, whose typical values are not its own."""
    places = {(one.kind, one.column): j for j, one in enumerate(herd)}
    mapping = np.zeros((len(herd), len(animal.parameters)))
    for j, own in enumerate(animal.parameters):
        place = places[own.kind, own.column]
        mapping[place, j] = 1.0
        mapping[own.kind, j] += herd[place].typical - own.typical
    return mapping


def _errors_of_means(
    animals: Sequence[StateErrors], weights: Floats, parameters: Sequence[StateParameter], rates: int
) -> Floats:
    """The covariance of the mean of β under `weights` (animals, p), and of the mean of the states.

    It is that which the animals' scatter shows. But no sum of the means is surer than their own errors allow.
    """
    size, alike = weights.shape[1], [j for j, one in enumerate(animals) if one.rates == rates]
    within = np.zeros((size + len(parameters),) * 2)
    states = np.zeros((len(animals), len(parameters)))
    for j, animal in enumerate(animals):
        share = np.zeros((len(within), len(animal.covariance)))
        share[:size, :size] = np.diag(weights[j])
        if animal.rates == rates:
            share[size:, size:] = _to_herd(animal, parameters) / len(alike)
            states[j] = share[size:, size:] @ animal.values
        within += share @ animal.covariance @ share.T
    states[alike] -= states[alike].mean(axis=0)
    states *= np.sqrt(len(alike) / max(len(alike) - 1, 1))
    betas = np.nan_to_num([one.beta for one in animals])
    betas = weights * (betas - (weights * betas).sum(axis=0)) * np.sqrt(len(animals) / (len(animals) - 1))
    pulls = np.hstack([betas, states])
    scatter = pulls.T @ pulls
    within += _TRACE * scatter
    return within + excess_over(within, scatter)


def _correlated_with(covariance: Floats, of_beta: Floats) -> Floats:
    """The `covariance` if β's were `of_beta`. The other parameters keep their errors, and their correlation with it.

    A regression on β would not keep those errors, since a few animals' scatter fits any regression.
    """
    size, joined = len(of_beta), covariance.copy()
    of_mean = covariance[:size, :size]
    joined[size:, :size] = covariance[size:, :size] @ invert(of_mean) @ matching(of_beta, of_mean) @ of_beta
    joined[:size, size:] = joined[size:, :size].T
    joined[:size, :size] = of_beta
    return joined


def pool_state_errors(
    animals: Sequence[StateErrors], beta: Floats, of_beta: Floats, between: Floats
) -> StateErrors | None:
    """For the mean over those of two or more animals that have the commonest number of states, unless that is one.

    The population's `beta` has the covariance `of_beta`, and the variances `between` (p,) animals. The states keep
    their own errors, and are correlated with it as they are with a weighted mean of the animals' β.
    """
    if not (rates := commonest(one.rates for one in animals)):
        return None
    alike, size = [one for one in animals if one.rates == rates], len(beta)
    parameters = _herd_parameters(alike)
    variance = np.full((len(animals), size), np.nan)
    for own, animal in zip(variance, animals, strict=True):
        own[animal.known] = np.diag(animal.covariance)[animal.known]
    covariance = _errors_of_means(animals, precision_weights(variance + between), parameters, rates)
    of_beta = zero_where_unknown(beta, of_beta)
    spreading = np.where(np.diag(of_beta) > 0, np.mean([one.spreading for one in animals], axis=0), 0.0)
    to_whole, to_parts = whole_rates(spreading, parameters)
    covariance = _correlated_with(to_whole @ covariance @ to_whole.T, of_beta)
    return StateErrors(
        beta=beta,
        spreading=spreading,
        parameters=parameters,
        values=np.mean([_to_herd(one, parameters) @ one.values for one in alike], axis=0),
        covariance=to_parts @ covariance @ to_parts.T,
        animals=len(alike),
    )

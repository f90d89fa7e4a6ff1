"""The model's columns: which drivers give them, which belong together, and the curves that they make."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.clock import Clock
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.base import MAX_TERMS
from ctds_dask.design.drivers.shaped import Shaped, count_bends
from ctds_dask.design.splines import bends_on
from ctds_dask.design.visits import Visits
from ctds_dask.errors import InputError

INTERCEPT = "intercept"
# The other columns of the stored design.
RESERVED_NAMES = frozenset(
    f"{INTERCEPT} animal animal_key imputation visit time z tau row col next_row next_col".split()
)
_CURVE_POINTS = 97
# A smooth's k-th bend is fitted under a normal prior whose SD is this over k. It is far wider than any real response.
_BEND_SD = 4.0


@dataclass(frozen=True)
class Term:
    """One coefficient other than the intercept.

    Attributes:
        group: the group lasso keeps or drops a group whole.
        varies: for the weight of a spline, the term whose variation it describes.
        bends: for a square or the weight of a bend, the straight term that it bends.
    """

    name: str
    driver: str
    group: str
    varies: str | None = None
    bends: str | None = None


def is_weight(term: str) -> bool:
    """Whether it names the weight of a spline, in time or of a smooth, which means little alone."""
    return bool(re.search(r":[sb]\d+$", term))


@dataclass(frozen=True)
class Curve:
    """A term's β(t) = `weights` β at `at` hours into its period: (m, p) and (m,), the intercept first."""

    term: str
    at: Floats
    weights: Floats
    variation: list[int]


@dataclass(frozen=True)
class Smooth:
    """A curve of `term` whose smoothness comes from the data: ∫ f″² is Σ `roughness` β² over its `columns`.

    The intercept is column 0. It is a curve in time if it `varies`, and otherwise a response.
    """

    term: str
    columns: list[int]
    roughness: Floats
    varies: bool = False


class Intercept(Driver):
    """Stands for the intercept among the drivers when it varies. Its mean is no column: every fit adds it."""

    def values(self, visits: Visits, surroundings: Surroundings) -> Floats:
        return np.ones((1, len(visits.time), 1))


def list_terms(drivers: Mapping[str, Driver], surroundings: Surroundings) -> tuple[Term, ...]:
    """Every driver's terms, in the order of the design's columns: its means, its bends, then each mean's splines."""
    terms: list[Term] = []
    for name, driver in drivers.items():
        try:
            means = driver.terms(name, surroundings)
            splines = range(1, driver.varying.size(surroundings.clock) + 1) if driver.varying else ()
        except InputError as error:
            key = name if name == INTERCEPT else f"drivers.{name}"
            raise InputError(f"{key}: {error}") from None
        straight = means[: len(means) - count_bends(driver)]
        count = len(terms) + sum(mean != INTERCEPT for mean in means) + len(straight) * len(splines)
        if count > MAX_TERMS:
            raise InputError(
                f'drivers: up to "{name}" they have {count:,} terms, and the limit is {MAX_TERMS:,}. Use fewer '
                "drivers, classes or knots."
            )
        terms += [Term(mean, name, name) for mean in straight if mean != INTERCEPT]
        terms += [Term(bend, name, name, bends=name) for bend in means[len(straight) :]]
        terms += [Term(f"{mean}:s{k}", name, f"{name}:variation", mean) for mean in straight for k in splines]
    for name, count in Counter(term.name for term in terms).items():
        if count > 1:
            raise InputError(f'drivers: {count} terms are named "{name}". Rename a driver or a class.')
    return tuple(terms)


def list_curves(drivers: Mapping[str, Driver], terms: tuple[Term, ...], clock: Clock) -> list[Curve]:
    """A curve for each term that varies."""
    names = [INTERCEPT, *(term.name for term in terms)]
    curves = []
    for mean, driver in {term.varies: term.driver for term in terms if term.varies}.items():
        if varying := drivers[driver].varying:
            at = np.linspace(0, varying.extent(clock), max(_CURVE_POINTS, 4 * varying.intervals(clock) + 1))
            variation = [j for j, term in enumerate(terms, 1) if term.varies == mean]
            weights = np.zeros((len(at), len(names)))
            weights[:, names.index(mean)] = 1.0
            weights[:, variation] = varying.basis(at, clock)
            curves.append(Curve(mean, at, weights, variation))
    return curves


def list_shapes(drivers: Mapping[str, Driver], terms: Sequence[Term]) -> list[Smooth]:
    """Each curved driver's straight term, which has no roughness, then its square or its bends."""
    responses = []
    for name, driver in drivers.items():
        if isinstance(driver, Shaped) and driver.curved and driver.knots:
            columns = [j for j, term in enumerate(terms, 1) if name in (term.name, term.bends)]
            bends = bends_on(driver.knots).roughness if driver.shape == "smooth" else 1.0
            responses.append(Smooth(name, columns, np.append(0.0, bends)))
    return responses


def list_smooths(drivers: Mapping[str, Driver], terms: Sequence[Term], clock: Clock) -> list[Smooth]:
    smooths = []
    for name, driver in drivers.items():
        if isinstance(driver, Shaped) and driver.shape == "smooth" and driver.knots:
            columns = [j for j, term in enumerate(terms, 1) if term.bends == name]
            smooths.append(Smooth(name, columns, bends_on(driver.knots).roughness))
    for mean, name in {term.varies: term.driver for term in terms if term.varies}.items():
        if (varying := drivers[name].varying) and varying.smooth:
            columns = [j for j, term in enumerate(terms, 1) if term.varies == mean]
            smooths.append(Smooth(mean, columns, varying.roughness(clock), varies=True))
    return smooths


def bend_precision(terms: Sequence[Term]) -> Floats:
    """Of the weak prior on each coefficient, the intercept first. Only the bends of smooths have one.

    It keeps a curve finite where an animal never went, or went and never left.
    """
    precision = np.zeros(len(terms) + 1)
    for j, term in enumerate(terms, 1):
        if term.bends and is_weight(term.name):
            precision[j] = (int(term.name.rpartition(":b")[2]) / _BEND_SD) ** 2
    return precision

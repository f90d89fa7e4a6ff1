"""Coefficients as a user states them, turned into a vector in the design's order."""

from collections.abc import Mapping, Sequence

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.clock import Clock
from ctds_dask.design.drivers import Driver
from ctds_dask.design.terms import INTERCEPT, Term, is_weight
from ctds_dask.errors import InputError, suggest

Stated = Mapping[str, float | Sequence[float]]


def _numbers(name: str, given: object) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(f'the coefficient of "{name}" should be a finite number, not {given!r:.60}.')
    return values


def _through(name: str, values: Floats, driver: Driver, clock: Clock) -> Floats:
    """The mean and spline weights of the curve nearest to `values`, evenly spaced in time from its start."""
    varying = driver.varying
    assert varying is not None
    if len(values) <= varying.size(clock):
        raise InputError(
            f'the curve of "{name}" needs at least {varying.size(clock) + 1} evenly spaced values, not '
            f"{len(values)}. One value alone makes it constant."
        )
    at = np.linspace(0, varying.extent(clock), len(values), endpoint=varying.period is None)
    return np.linalg.lstsq(np.column_stack([np.ones(len(at)), varying.basis(at, clock)]), values)[0]


def expand_stated(
    stated: Stated, drivers: Mapping[str, Driver], terms: Sequence[Term], clock: Clock
) -> dict[str, float]:
    """A number for each term that `stated` settles. A varying term's value or values set its whole curve.

    A smooth response that is given one number is a straight line.
    """
    owners = {INTERCEPT: INTERCEPT} | {term.name: term.driver for term in terms}
    curves: dict[str, float] = {}
    singles: dict[str, float] = {}
    for name, given in stated.items():
        if name not in owners:
            raise InputError(f'the study has no term "{name}". {suggest(str(name), owners)}')
        values, splines = _numbers(name, given), [term.name for term in terms if term.varies == name]
        if len(values) == 1:
            singles[name] = float(values[0])
            splines += [term.name for term in terms if term.bends == name and is_weight(term.name)]
            curves |= dict.fromkeys(splines, 0.0)
        elif splines:
            weights = _through(name, values, drivers[owners[name]], clock)
            curves |= dict(zip([name, *splines], weights.tolist(), strict=True))
        else:
            raise InputError(f'"{name}" does not vary, so it takes one number, not {len(values)}.')
    return curves | singles

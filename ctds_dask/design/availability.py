"""What animals had available, and the knots that are spread over it."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.shaped import FEWEST_KNOTS, Shaped
from ctds_dask.design.habitat import habitable
from ctds_dask.design.visits import visits_at
from ctds_dask.errors import InputError

QUANTILES = np.linspace(0.005, 0.995, 199)
"""The shares at which an animal's amounts are summarised. The rarest 1 % are left out."""
_MOST_STEPS = 2500
_SMOOTH_KNOTS = 11
# So much of the knots' spacing is even, so that they do not crowd where most cells are alike.
_EVENLY = 0.25
# They are rounded to a power of ten that cuts their span into at least so many parts.
_FEWEST_PARTS = 100


def available(driver: Shaped, surroundings: Surroundings) -> Floats:
    """The `QUANTILES` of the driver's amounts where the animal's steps ended, or would have if turned by right angles.

    A place counts once however often it was reached, unless it changes in time. Empty if no amount is known.
    """
    track, grid = surroundings.track, surroundings.grid
    assert track is not None
    first = np.flatnonzero(track.joined)
    first = first[:: len(first) // _MOST_STEPS + 1]
    start, step = track.xy[first], track.xy[first + 1] - track.xy[first]
    across = step[:, ::-1] * [-1.0, 1.0]
    row, col = grid.cell_of(*np.vstack([start + step, start + across, start - step, start - across]).T)
    time = np.tile(track.time[first], 4)
    kept = np.flatnonzero(habitable(row, col, time, surroundings))
    if "time" not in driver.depends_within(surroundings):
        kept = kept[np.unique(row[kept].astype(np.int64) * grid.cols + col[kept], return_index=True)[1]]
    amounts = driver.amounts(visits_at(time[kept], row[kept], col[kept]), surroundings).astype(float)
    known = amounts[np.isfinite(amounts)]
    return np.quantile(known, QUANTILES, method="inverted_cdf") if len(known) else known


def available_to_all(each: Sequence[Floats]) -> Floats:
    """The same for a herd, in which every animal counts alike."""
    amounts = np.concatenate([np.empty(0), *each])
    shares = np.linspace(0, 1, len(QUANTILES))
    return np.quantile(amounts, shares, method="inverted_cdf") if len(amounts) else amounts


def choose_knots(shape: str, amounts: Floats) -> tuple[float, ...]:
    """For the quantiles of what was available."""
    distinct = np.unique(amounts)
    if len(distinct) < FEWEST_KNOTS:
        found = f"only {' or '.join(f'{value:g}' for value in distinct)}" if len(distinct) else "not known"
        raise InputError(f"round the fixes its value is {found}, so it can show no curve. Remove `shape`.")
    low, span = distinct[0], distinct[-1] - distinct[0]
    below = np.searchsorted(amounts, distinct) / np.searchsorted(amounts, distinct[-1])
    shares = (1 - _EVENLY) * below + _EVENLY * (distinct - low) / span
    count = FEWEST_KNOTS if shape == "quadratic" else min(_SMOOTH_KNOTS, len(distinct))
    knots = distinct if count == len(distinct) else np.interp(np.linspace(0, 1, count), shares, distinct)
    digits = math.ceil(math.log10(_FEWEST_PARTS / span))
    rounded = sorted({round(float(knot), digits) + 0.0 for knot in knots})
    if len(rounded) < FEWEST_KNOTS:
        rounded.insert(1, (rounded[0] + rounded[1]) / 2)
    return tuple(rounded)


def stated_knots_notes(drivers: Mapping[str, Driver], herd: Sequence[Surroundings]) -> list[str]:
    """On smooths whose `knots` leave them no place to bend. Raises if those miss all that was available."""
    notes = []
    for name, driver in drivers.items():
        if not (isinstance(driver, Shaped) and driver.shape == "smooth" and driver.knots):
            continue
        amounts = available_to_all([available(driver, one) for one in herd])
        if not len(amounts):
            continue
        (first, *inner, last), low, high = driver.knots, amounts[0], amounts[-1]
        both = f"its `knots` run from {first:g} to {last:g}, and its values round the fixes from {low:g} to {high:g}"
        if high <= first or low >= last:
            raise InputError(f"drivers.{name}: {both}, so it could only be straight. Check their unit.")
        if not any(low <= knot <= high for knot in inner):
            notes.append(
                f"{name} can hardly bend: {both}, with no inner knot among those. Check their unit, or add knots there."
            )
    return notes


def place_knots(drivers: Mapping[str, Driver], herd: Sequence[Surroundings]) -> dict[str, Driver]:
    """The drivers, with `knots` for each curved one that has none."""
    placed = dict(drivers)
    for name, driver in drivers.items():
        if not (isinstance(driver, Shaped) and driver.curved and driver.knots is None):
            continue
        try:
            for surroundings in herd[:1]:
                driver.require_amounts(surroundings)
            knots = choose_knots(driver.shape, available_to_all([available(driver, one) for one in herd]))
        except InputError as error:
            raise InputError(f"drivers.{name}: {error}") from None
        placed[name] = driver.model_copy(update={"knots": knots})
    return placed

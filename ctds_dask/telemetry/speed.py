"""Drop the fixes that an animal cannot have reached."""

from dataclasses import replace

import numpy as np
import pyproj

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.errors import listing
from ctds_dask.telemetry.fixes import Fixes, tally

_EARTH = 6_371_000.0
_SHORTEST = 60.0
"""Seconds. Over shorter intervals, speed says more about the error than about the animal."""
_SDS, _UNKNOWN_SD = 3.0, 30.0
_FEWEST = 4
"""With fewer fixes there is no majority to say which is wrong."""
_STRAY_METRES, _STRAY_STEPS, _STRAY_RUN = 1e6, 50.0, 3
_MANY = 0.1


def drop_impossible(fixes: Fixes, max_speed: float, origin: str) -> Fixes:
    """The fixes less those counted as `too_fast` or `stray`. `origin` names the telemetry in notes."""
    frame, crs = fixes.frame, pyproj.CRS(fixes.crs)
    x, y = (frame[axis].to_numpy(dtype=np.float64) for axis in "xy")
    micros, index = fixes.micros, fixes.animal_index
    unit = crs.axis_info[0].unit_conversion_factor
    # A quick upper bound on each step clears most animals.
    bound = (np.abs(np.diff(x)) + np.abs(np.diff(y))) * (unit * (_EARTH if crs.is_geographic else 1))
    steps = np.flatnonzero(bound > min(max_speed * _SHORTEST, _STRAY_METRES))
    reach = np.minimum(max_speed * (micros[steps + 1] - micros[steps]) / 1e6, _STRAY_METRES)
    steps = steps[(bound[steps] > reach) & (index[steps] == index[steps + 1])]
    if not len(steps):
        return fixes

    fast, stray = np.zeros((2, len(frame)), dtype=bool)
    many = []
    for animal in np.unique(index[steps]):
        own = slice(*np.searchsorted(index, np.array([animal, animal + 1], dtype=index.dtype)))
        if own.stop - own.start < _FEWEST:
            continue
        place = _places(x[own] * unit, y[own] * unit, crs.is_geographic)
        sd = np.full(len(place), np.nan)
        for name in frame.columns.intersection(["error_sd", "error_major", "error_minor"]):
            sd = np.fmax(sd, frame[name].to_numpy()[own])
        slack = _SDS * np.fmax(sd, _UNKNOWN_SD)
        keep = _reachable(micros[own] / 1e6, place, slack, max_speed)
        fast[own] = ~keep
        stray[own][keep] = _strays(place[keep])
        if fast[own].mean() > _MANY:
            many.append(fixes.animals[animal])
    dropped = fast | stray
    if not dropped.any():
        return fixes

    ledger = tally(fixes.ledger, "too_fast", fixes.animals, index[fast])
    ledger = tally(ledger, "stray", fixes.animals, index[stray])
    first = frame.iloc[int(dropped.argmax())]
    counts = []
    if fast.any():
        counts.append(f"{fast.sum():,} for needing over {max_speed:g} m/s")
    if stray.any():
        counts.append(f"{stray.sum():,} for lying over {_STRAY_METRES / 1000:,.0f} km from the track")
    note = (
        f"{origin}: fixes were dropped: {' and '.join(counts)}. The first is of "
        f'"{first["animal"]}" at {first["time"]:%Y-%m-%d %H:%M:%S} UTC. `max_speed: off` keeps them.'
    )
    if many:
        note += (
            f" Over {_MANY:.0%} of the fixes of {listing(many)} were too fast: check `max_speed`, the times, "
            "and that no two animals share an id."
        )
    frame = frame[~dropped].reset_index(drop=True)
    return replace(fixes, frame=frame, ledger=ledger, notes=(*fixes.notes, note))


def _places(x: Floats, y: Floats, radians: bool) -> Floats:
    """(n, 3) metres. Chords through the globe know nothing of 180° or the poles, and never overstate a step."""
    if not radians:
        return np.column_stack([x, y, np.zeros(len(x))])
    return _EARTH * np.column_stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)])


def _lengths(place: Floats) -> Floats:
    return np.linalg.norm(np.diff(place, axis=0), axis=1)


def _reachable(seconds: Floats, place: Floats, slack: Floats, speed: float) -> Bools:
    length = _lengths(place)
    impossible = length > speed * np.maximum(np.diff(seconds), _SHORTEST) + slack[1:] + slack[:-1]
    if not impossible.any():
        return np.ones(len(place), dtype=bool)
    from ctds_dask.telemetry.speed_kernel import longest_chain

    usual = 0.0 if impossible.all() else np.quantile(length[~impossible], 0.9)
    jump = np.where(impossible & (length > 10 * usual), length, 0.0)
    return longest_chain(seconds, place, slack, jump, float(speed), _SHORTEST)


def _strays(place: Floats) -> Bools:
    """Up to three fixes in a row, far from a track that goes on where it left off, or that they begin or end.

    Between daily fixes, another continent is within reach of any limit that spares a bird.
    """
    length, n = _lengths(place), len(place)
    stray = np.zeros(n, dtype=bool)
    far = length > _STRAY_METRES
    if not far.any() or far.all():
        return stray
    # An animal that makes other long flights is believed.
    far &= length > _STRAY_STEPS * np.quantile(length[~far], 0.98)
    edges = np.concatenate([[0], np.flatnonzero(far) + 1, [n]])
    sizes = np.diff(edges)
    for block in np.flatnonzero((sizes <= _STRAY_RUN) & (sizes < sizes.max() / 2)):
        first, last = edges[block], edges[block + 1]
        if first == 0 or last == n:
            # With one leg only, this may be a migration's first flight, so it must be longer.
            stray[first:last] = length[last - 1 if first == 0 else first - 1] > 3 * _STRAY_METRES
        else:
            stray[first:last] = np.linalg.norm(place[last] - place[first - 1]) < 0.1 * length[first - 1]
    return stray

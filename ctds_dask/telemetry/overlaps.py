"""Find the fixes that two downloads share, though one is rounded or has fewer columns."""

import numpy as np
import pandas as pd

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.errors import listing
from ctds_dask.telemetry.rows import Rows

_SECOND, _MINUTE = 1_000_000, 60_000_000
_SAMPLE, _NEIGHBOURS, _NOTABLE = 2000, 6, 5


def _origin(files: list[Rows], rows: Ints) -> Ints:
    """The file that each of `rows` came from."""
    return np.searchsorted(np.cumsum([len(file.micros) for file in files]), rows, side="right")


def _rounding(file: Rows, degrees: bool) -> tuple[int, float]:
    """The unit of a file's times, in microseconds, and that of its coordinates."""
    usable = np.flatnonzero(~np.logical_or.reduce(list(file.unusable.values())))
    rows = usable[:: len(usable) // _SAMPLE + 1]
    xy = np.concatenate([file.values[axis][rows] for axis in "xy"])
    units = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7) if degrees else (1.0, 0.1, 0.01)
    unit = next((u for u in units if np.allclose(xy / u, np.rint(xy / u), rtol=0, atol=1e-4)), units[-1] / 2)
    return _SECOND if (file.micros[rows] % _MINUTE).any() else _MINUTE, unit


def hidden_elsewhere(
    files: list[Rows], usable: Bools, animal: Ints, micros: Ints, x: Floats, y: Floats
) -> Bools:
    """(rows,) the usable rows that another download hides as outliers, with no visible twin of its own."""
    found = np.zeros(len(usable), dtype=bool)
    if len(files) < 2 or not any(file.unusable["not_visible"].any() for file in files):
        return found
    hidden = np.concatenate([file.unusable["not_visible"] for file in files]) & ~np.isnan(x + y)
    rows = np.flatnonzero(hidden | (usable & np.isin(micros, micros[hidden])))
    origin = _origin(files, rows)
    fix = [animal[rows], micros[rows], x[rows], y[rows]]
    flagged = pd.Series(hidden[rows]).groupby([*fix, origin]).transform("all")
    found[rows] = flagged.groupby(fix).transform("any").to_numpy()
    return found & usable


def find_copies(
    files: list[Rows], rows: Ints, animal: Ints, micros: Ints, x: Floats, y: Floats, degrees: bool
) -> Bools:
    """Whether each of `rows`, sorted by animal and time, is in a better file too, to within rounding.

    A file is better if it has more error columns or, failing that, finer times and positions.
    """
    copy = np.zeros(len(rows), dtype=bool)
    if len(files) < 2:
        return copy
    origin = _origin(files, rows)
    tick, unit = np.array([_rounding(file, degrees) for file in files]).T
    rank = np.argsort(np.lexsort((unit, tick, [-len(file.values) for file in files])))
    unit = np.maximum(unit, 1e-5 if degrees else 0.5)  # Single precision is as coarse as this.
    for lag in range(1, _NEIGHBOURS + 1):
        pair = np.flatnonzero(origin[lag:] != origin[:-lag])
        a, b, file_a, file_b = rows[pair], rows[pair + lag], origin[pair], origin[pair + lag]
        east = (x[a] - x[b] + 180) % 360 - 180 if degrees else x[a] - x[b]
        same = (animal[a] == animal[b]) & (micros[b] - micros[a] < np.maximum(tick[file_a], tick[file_b]))
        same &= np.maximum(abs(east), abs(y[a] - y[b])) < 0.999 * np.maximum(unit[file_a], unit[file_b])
        copy[np.where(rank[file_a] > rank[file_b], pair, pair + lag)[same]] = True
    return copy


def conflict_notes(
    files: list[Rows], rows: Ints, animals: list[str], animal: Ints, micros: Ints, x: Floats, y: Floats
) -> list[str]:
    """Warnings of a download that corrects or renames another's fixes. `rows` are sorted by animal and time."""
    notes, origin = [], _origin(files, rows)
    tied = np.flatnonzero(
        (np.diff(animal[rows]) == 0) & (np.diff(micros[rows]) == 0) & (np.diff(origin) != 0)
    )
    if len(tied) >= _NOTABLE:
        first, second = (files[at].url for at in origin[tied[0] : tied[0] + 2])
        notes.append(
            f"{len(tied):,} fixes have another position at the same time in another file, as in {first} and {second}. "
            "Both are used. If one file corrects the other, remove the old one."
        )
    fixes = pd.DataFrame({"time": micros[rows], "x": x[rows], "y": y[rows], "animal": animal[rows]})
    twins = fixes[fixes.duplicated(["time", "x", "y"], keep=False)].groupby(["time", "x", "y"])["animal"]
    pairs = twins.agg(["min", "max"]).value_counts()
    if names := [
        f'"{animals[a]}" and "{animals[b]}"' for (a, b), n in pairs.items() if a != b and n >= _NOTABLE
    ]:
        notes.append(
            f"Some animals have the very same fixes: {listing(names, 4)}. If one was renamed, it counts twice: "
            "remove the old file, or correct the id."
        )
    return notes

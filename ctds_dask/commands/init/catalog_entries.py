"""The catalog entries that `ctds init` guesses: their names, and what kind of raster each is."""

import glob
import os
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ctds_dask.landscape.rasters.source import Raster
from ctds_dask.telemetry.fixes import Fixes

_DATE = re.compile(r"(?<!\d)(19|20)\d\d([-_]?\d\d[-_]?\d{0,2})?(?!\d)")
_WINDOW, _WINDOWS, _MOST_CLASSES = 128, 24, 40


@dataclass
class Entry:
    """A catalog entry's `keys`, with absolute paths, and what was found or guessed about it."""

    name: str
    keys: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    usable: bool = True
    indicator: bool = False


def name_for(path: str) -> str:
    name = re.sub(r"(\.(gz|bz2|xz))?$", "", os.path.basename(path))
    return re.sub(r"\W+", "_", re.sub(r"\.\w*$", "", name)).strip("_")


def is_elevation(name: str) -> bool:
    return bool(re.search(r"elev|altitude|srtm|(?<![a-z])(dem|dtm)(?![a-z])", name.lower()))


def raster_entries(files: list[str]) -> list[Entry]:
    """An entry for each file, or for each series of files whose names differ only in a date."""
    series: dict[str, list[str]] = {}
    for file in files:
        folder, name = (glob.escape(part) for part in os.path.split(file))
        series.setdefault(os.path.join(folder, _DATE.sub("*", name, count=1)), []).append(file)
    entries = []
    for pattern, members in series.items():
        if len(members) > 1 and sorted(glob.glob(pattern)) == sorted(members):
            note = f"Guessed to be one raster in time, from the dates in the names of {len(members)} files."
            entries.append(Entry(name_for(pattern), {"path": pattern}, [note]))
        else:
            entries += [Entry(name_for(file), {"path": file}) for file in members]
    return entries


def judge_raster(entry: Entry, raster: Raster, fixes: Fixes) -> None:
    """Say how many fixes a raster covers, and guess from its values around them whether they are classes."""
    x, y = (fixes.frame[axis].to_numpy(dtype=float) for axis in "xy")
    u, v = raster.pixel_of(x, y, fixes.crs)
    inside = (u >= 0) & (u < raster.cols) & (v >= 0) & (v < raster.rows)
    if not inside.all():
        entry.notes.append(f"{(~inside).sum():,} of {len(inside):,} fixes lie off it.")
    if not inside.any():
        entry.usable = False
        entry.notes.append("It is not used. Check the `crs` of both.")
        return
    tiles = np.unique(np.column_stack([v[inside], u[inside]]).astype(int) // _WINDOW, axis=0) * _WINDOW
    tiles = tiles[:: len(tiles) // _WINDOWS + 1].tolist()
    values = np.unique([raster.read(top, left, _WINDOW, _WINDOW) for top, left in tiles])
    values = values[np.isfinite(values)]
    if len(values) < 2:
        entry.usable = False
        entry.notes.append("It is not used, since it does not vary around the fixes.")
    elif values.tolist() == [0, 1]:
        entry.indicator = True
    elif (values == np.rint(values)).all():
        seen = f"since it holds {len(values):,} different whole numbers around the fixes"
        if is_elevation(entry.name):
            entry.notes.append("Guessed to be heights and not classes, from its name.")
        elif len(values) <= _MOST_CLASSES:
            entry.keys["categorical"] = True
            entry.notes.append(f"Guessed to be classes, {seen}. If they are amounts, remove `categorical`.")
        else:
            entry.notes.append(
                f"Guessed to be amounts, {seen}. If they are classes, add `categorical: true`."
            )

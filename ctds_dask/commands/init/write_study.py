"""A first study and catalog, with comments, for the files that were detected."""

import json
import os
import re
import textwrap
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from ctds_dask.commands.init.catalog_entries import Entry, is_elevation
from ctds_dask.commands.init.detect_files import DetectedFiles, detect_files
from ctds_dask.design.terms import RESERVED_NAMES
from ctds_dask.errors import InputError, listing
from ctds_dask.landscape.grid.choose import choose_grid
from ctds_dask.landscape.projection import LONLAT, project
from ctds_dask.study.json_schema import schema_text
from ctds_dask.study.landscape import GridSettings, RasterSource
from ctds_dask.study.schema import Catalog, Study
from ctds_dask.telemetry.fixes import Fixes

STUDY, CATALOG = "study.yaml", "data_catalog.yaml"
_STUDY_SCHEMA, _CATALOG_SCHEMA = "study.schema.json", "data_catalog.schema.json"
# Smaller cells than these only resolve the fixes' error, or the guesswork between fixes.
_SMALLEST_CELL, _MOST_CELLS_A_MOVE = 10.0, 10


def _scalar(value: Any) -> str:
    plain = isinstance(value, str) and re.fullmatch(r"(\.\./|[^\W\d])[\w./+-]*", value)
    if plain and value.lower() not in ("null", "true", "false", "yes", "no", "on", "off"):
        return str(value)
    return json.dumps(value, ensure_ascii=False)


def _comment(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, 110, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")


def _unique(name: str, taken: Container[str]) -> str:
    found, number = name, 1
    while found in taken or found.lower() in RESERVED_NAMES:
        number += 1
        found = f"{name}_{number}"
    return found


def _mean_move(fixes: Fixes) -> float:
    """Metres between an animal's consecutive fixes."""
    x, y = (fixes.frame[axis].to_numpy(dtype=float) for axis in "xy")
    lon, lat = project(x, y, fixes.crs, LONLAT)
    first = np.flatnonzero(np.diff(fixes.animal_index) == 0)
    start, end = (
        (lon[first].tolist(), lat[first].tolist()),
        (lon[first + 1].tolist(), lat[first + 1].tolist()),
    )
    _, _, metres = pyproj.Geod(ellps="WGS84").inv(*start, *end)
    moves = np.array(metres)
    if not (moves := moves[moves > 0]).size:
        raise InputError("No animal has fixes in two places. `ctds read` shows how the files are understood.")
    return float(moves.mean())


def _grid(found: DetectedFiles) -> list[str]:
    move = _mean_move(found.fixes)
    x, y = (found.fixes.frame[axis].to_numpy(dtype=float) for axis in "xy")
    sizes = {}
    for entry in (entry for entry in found.rasters if entry.usable):
        try:
            rasters = {entry.name: RasterSource(**entry.keys)}
            grid, _ = choose_grid(GridSettings(like=entry.name), rasters, x=x, y=y, crs=found.fixes.crs)
            sizes[entry.name] = grid.resolution
        except InputError:  # It has too many cells to be the grid.
            sizes[entry.name] = 0
    finest = min(sizes, key=lambda name: sizes[name], default=None)
    smallest = max(_SMALLEST_CELL, move / _MOST_CELLS_A_MOVE)
    about = f"The cells between which animals move. The mean move between fixes is {move:,.0f} m."
    if finest and smallest <= sizes[finest] <= max(5 * move, 100):
        setting = f"{{like: {_scalar(finest)}}}  # the finest raster, {sizes[finest]:g} m"
    else:
        size = smallest if finest and sizes[finest] < smallest else max(smallest, move / 2)
        setting = f"{{resolution: {float(f'{size:.1g}'):.0f}}}  # metres"
    return [*_comment(about), f"grid: {setting}"]


def _drivers(found: DetectedFiles) -> list[str]:
    drivers = {"persistence": ("kind: persistence", "going on as it last moved")}
    for entry in (entry for entry in found.rasters if entry.usable):
        name, keys = entry.name, f"kind: location, raster: {_scalar(entry.name)}"
        if entry.keys.get("categorical"):
            meaning = "leaving a class sooner than the commonest one"
        elif entry.indicator:
            meaning = "leaving sooner where it is 1"
        elif is_elevation(name):
            name, keys, meaning = "uphill", keys.replace("location", "gradient", 1), "moving uphill"
        else:
            keys, meaning = f"{keys}, standardize: true", "leaving sooner where it is higher, per SD"
        drivers[_unique(name, drivers)] = keys, meaning
    for entry in (entry for entry in found.features if entry.usable):
        keys = f"kind: toward_features, features: {_scalar(entry.name)}"
        drivers[_unique(f"to_{entry.name}", drivers)] = keys, "moving toward the nearest"
    return [f"  {_scalar(name)}: {{{keys}}}  # {meaning}" for name, (keys, meaning) in drivers.items()]


def _study_lines(found: DetectedFiles) -> list[str]:
    times = found.fixes.frame["time"]
    return [
        f"# yaml-language-server: $schema={_STUDY_SCHEMA}",
        "# What to ask of the data. These are first guesses: edit them, then `ctds check` and `ctds run` this file.",
        f"catalog: {CATALOG}",
        f"telemetry: {_scalar(found.telemetry[0].name)}",
        f"# animals: [{', '.join(map(_scalar, found.fixes.animals[:2]))}]  # by default, all",
        f"# start: {times.min():%Y-%m-%d}",
        f"# end: {times.max() + np.timedelta64(1, 'D'):%Y-%m-%d}",
        "",
        *_grid(found),
        "",
        "imputation:",
        "  draws: 25  # paths drawn between each animal's fixes",
        "  error_sd: 10  # metres per axis, for fixes whose file gives no error",
        "  # step: 6min  # between a path's points. By default each animal gets its own, which `ctds check` shows",
        "",
        "# Beside each driver is what a positive coefficient means.",
        "# For an effect that follows the time of day, add `varying: {period: 24h, knots: 6h}` to it.",
        "drivers:",
        *_drivers(found),
        "",
        "# Sparse fixes dilute habitat effects under these methods. `ctds calibrate` measures how much, and",
        "# `exact` avoids it.",
        "methods: [rubin, group_lasso]",
        "seed: 1",
    ]


def _sections(found: DetectedFiles) -> dict[str, list[Entry]]:
    return {"telemetry": found.telemetry, "rasters": found.rasters, "features": found.features}


def _relative(path: str, folder: Path) -> str:
    """A path as a catalog in `folder` names it, which is without following links."""
    try:
        relative = Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # It is on another drive.
        return path
    return f"./{relative}" if relative.startswith("~") else relative


def _catalog_lines(found: DetectedFiles, folder: Path) -> list[str]:
    lines = [
        f"# yaml-language-server: $schema={_CATALOG_SCHEMA}",
        "# Where the data is. Paths are relative to this file.",
    ]
    for section, entries in _sections(found).items():
        if entries:
            lines += ["", f"{section}:"]
        for entry in entries:
            lines += [*_comment(" ".join(entry.notes), "  "), f"  {_scalar(entry.name)}:"]
            for key, value in entry.keys.items():
                shown = _relative(value, folder) if key in ("path", "deployments") else value
                lines.append(f"    {key}: {_scalar(shown)}")
    return lines


def write_study(paths: list[str], folder: Path, options: dict[str, Any]) -> list[str]:
    """Write a study, a catalog and their schemas into `folder`, and return what the user should be told."""
    if taken := [str(folder / name) for name in (STUDY, CATALOG) if os.path.lexists(folder / name)]:
        raise InputError(
            f"{listing(taken)}: already there. Nothing was changed. Give `--out` another folder."
        )
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give `--out` a folder.")
    found = detect_files(paths, options)
    messages = []
    for section, entries in _sections(found).items():
        names: set[str] = set()
        for entry in entries:
            entry.name = _unique(entry.name or section, names)
            names.add(entry.name)
            path = _relative(entry.keys["path"], Path.cwd())
            messages.append(" ".join([f"{section}: {entry.name} ({path}).", *entry.notes]))
    messages += [f"left out: {reason}" for reason in found.left_out]
    texts = {
        CATALOG: "\n".join([*_catalog_lines(found, folder), ""]),
        STUDY: "\n".join([*_study_lines(found), ""]),
        _CATALOG_SCHEMA: schema_text(Catalog),
        _STUDY_SCHEMA: schema_text(Study),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        if name in (_CATALOG_SCHEMA, _STUDY_SCHEMA) and os.path.lexists(folder / name):
            messages.append(f"kept: {folder / name}, which was already there.")
            continue
        with open(folder / name, "x", encoding="utf-8") as file:
            file.write(text)
    return messages

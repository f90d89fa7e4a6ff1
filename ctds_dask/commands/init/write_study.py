"""A first study and catalog, with comments, for the files that were detected."""

import json
import os
import re
import textwrap
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np

from ctds_dask.commands.init.catalog_entries import Entry, is_elevation
from ctds_dask.commands.init.choose_cells import Cells, choose_cells
from ctds_dask.commands.init.detect_files import DetectedFiles, detect_files
from ctds_dask.design.terms import RESERVED_NAMES
from ctds_dask.errors import InputError, listing
from ctds_dask.study.json_schema import schema_text
from ctds_dask.study.schema import Catalog, Study

STUDY, CATALOG = "study.yaml", "data_catalog.yaml"
_STUDY_SCHEMA, _CATALOG_SCHEMA = "study.schema.json", "data_catalog.schema.json"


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


def _grid(cells: Cells) -> list[str]:
    about = f"The cells between which animals move. The mean move between fixes is {cells.move:,.0f} m."
    if cells.finer:
        about += f" On cells of {cells.finer:g} m, `exact` would be slow."
    if cells.like:
        setting = f"{{like: {_scalar(cells.like)}}}  # the finest raster, {cells.size:g} m"
    else:
        setting = f"{{resolution: {cells.size:.0f}}}  # metres"
    return [*_comment(about), f"grid: {setting}"]


def _methods(cells: Cells) -> list[str]:
    if cells.exact:
        about = "These fixes are sparse, which dilutes habitat effects under the other methods. `exact` avoids that."
        return [*_comment(about), "methods: [rubin, group_lasso, exact]"]
    about = (
        "Sparse fixes would dilute habitat effects under these methods. `ctds calibrate` measures how much."
    )
    return [*_comment(about), "methods: [rubin, group_lasso]"]


def _drivers(found: DetectedFiles, cells: Cells) -> list[str]:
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
    lines = [f"  {_scalar(name)}: {{{keys}}}  # {meaning}" for name, (keys, meaning) in drivers.items()]
    if cells.exact and len(lines) > 1:
        lines[0] = (
            "  # persistence: {kind: persistence}  # sparse fixes hardly show it, and it makes `exact` slow"
        )
    return lines


def _study_lines(found: DetectedFiles) -> list[str]:
    times, cells = found.fixes.frame["time"], choose_cells(found)
    return [
        f"# yaml-language-server: $schema={_STUDY_SCHEMA}",
        "# What to ask of the data. These are first guesses: edit them, then `ctds check` and `ctds run` this file.",
        f"catalog: {CATALOG}",
        f"telemetry: {_scalar(found.telemetry[0].name)}",
        f"# animals: [{', '.join(map(_scalar, found.fixes.animals[:2]))}]  # by default, all",
        f"# start: {times.min():%Y-%m-%d}",
        f"# end: {times.max() + np.timedelta64(1, 'D'):%Y-%m-%d}",
        "",
        *_grid(cells),
        "",
        "imputation:",
        "  draws: 25  # paths drawn between each animal's fixes",
        "  error_sd: 10  # metres per axis, for fixes whose file gives no error",
        "  # step: 6min  # between a path's points. By default each animal gets its own, which `ctds check` shows",
        "",
        "# Beside each driver is what a positive coefficient means.",
        "# For an effect that follows the time of day, add `varying: {period: 24h, knots: 6h}` to it.",
        "drivers:",
        *_drivers(found, cells),
        "",
        *_methods(cells),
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

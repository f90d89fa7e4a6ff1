"""A first study and catalog, with comments, for the files that were detected."""

import json
import re
import textwrap
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ctds_dask.commands.init.choose_cells import Cells, choose_cells
from ctds_dask.commands.init.choose_drivers import Proposal, choose_drivers
from ctds_dask.commands.init.detect_files import DetectedFiles, detect_files
from ctds_dask.errors import InputError, listing
from ctds_dask.storage.paths import relative
from ctds_dask.study.json_schema import schema_text
from ctds_dask.study.schema import Catalog, Study

STUDY, CATALOG = "study.yaml", "data_catalog.yaml"
_STUDY_SCHEMA, _CATALOG_SCHEMA = "study.schema.json", "data_catalog.schema.json"


@cache
def _schema(model: type[Study] | type[Catalog]) -> str:
    """Making one takes longer than reading most users' files."""
    return schema_text(model)


def _inline(value: Any) -> str:
    """A value in YAML, on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_inline(key)}: {_inline(one)}" for key, one in value.items()) + "}"
    plain = isinstance(value, str) and re.fullmatch(r"(\.\./|[^\W\d])[\w./+-]*", value)
    if plain and value.lower() not in ("null", "true", "false", "yes", "no", "on", "off"):
        return str(value)
    return json.dumps(value, ensure_ascii=False)


def _comment(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, 110, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")


def _grid(cells: Cells) -> list[str]:
    about = f"The cells between which animals move. The mean move between fixes is {cells.move:,.0f} m."
    if cells.finer:
        about += f" On cells of {cells.finer:,.0f} m, `exact` would be slow."
    if cells.like:
        setting = f"{{like: {_inline(cells.like)}}}  # the finest raster, {cells.size:g} m"
    else:
        setting = f"{{resolution: {cells.size:.0f}}}  # metres"
    return [*_comment(about), f"grid: {setting}"]


def _methods(cells: Cells) -> list[str]:
    if cells.exact:
        about = (
            "A travelling animal crosses more than a cell between these fixes. That would dilute habitat effects "
            "under `rubin` and the lassos, and does not under `exact`. Its first run takes a minute more, to compile."
        )
        return [*_comment(about), "methods: [exact]"]
    about = "On these cells the fixes show which way the animals went. On smaller ones you may need `exact`."
    return [*_comment(about), "methods: [rubin, group_lasso]"]


def _draws(cells: Cells) -> str:
    if cells.exact:
        return "  draws: 3  # paths drawn between each animal's fixes, for the diagnostics. `rubin` would need 25"
    return "  draws: 25  # paths drawn between each animal's fixes"


def _persistence(cells: Cells, others: list[Proposal]) -> Proposal:
    proposal = Proposal(name="persistence", keys={"kind": "persistence"}, meaning="going on as it last moved")
    if cells.exact and others:
        proposal.doubt = "Sparse fixes hardly show it, and it makes `exact` slow."
    return proposal


def _drivers(proposals: list[Proposal]) -> list[str]:
    """Those in use, then the others as comments, under each reason."""
    by_doubt: dict[str, list[str]] = {"": []}
    for one in proposals:
        line = f"{_inline(one.name)}: {_inline(one.keys)}  # {one.meaning}"
        by_doubt.setdefault(one.doubt, []).append(line)
    lines = [f"  {line}" for line in by_doubt.pop("")]
    for doubt, doubted in by_doubt.items():
        lines += ["", *_comment(f"Not used. {doubt}", "  "), *(f"  # {line}" for line in doubted)]
    return lines


def _study_lines(found: DetectedFiles, proposals: list[Proposal], cells: Cells) -> list[str]:
    times = found.fixes.frame["time"]
    return [
        f"# yaml-language-server: $schema={_STUDY_SCHEMA}",
        "# What to ask of the data. These are first guesses: edit them, then `ctds check` and `ctds run` this file.",
        f"catalog: {CATALOG}",
        f"telemetry: {_inline(found.telemetry[0].name)}",
        f"# animals: [{', '.join(map(_inline, found.fixes.animals[:2]))}]  # by default, all",
        f"# start: {times.min():%Y-%m-%d}",
        f"# end: {times.max() + np.timedelta64(1, 'D'):%Y-%m-%d}",
        "",
        *_grid(cells),
        "",
        "imputation:",
        _draws(cells),
        "  error_sd: 10  # metres per axis, for fixes whose file gives no error",
        "  # step: 6min  # between a path's points. By default each animal gets its own, which `ctds check` shows",
        "",
        "# Beside each driver is what a positive coefficient means. To use one that is a comment, remove its `# `.",
        "# `location` and `selection` of one raster add up to its relative use, which the report gives.",
        "# For a hump or a threshold in an amount, add `shape: smooth` to its driver.",
        "# For an effect that follows the time of day, add `varying: {period: 24h, knots: 6h}` to it.",
        "drivers:",
        *_drivers(proposals),
        "",
        *_methods(cells),
        "seed: 1",
    ]


def _catalog_lines(found: DetectedFiles, folder: Path) -> list[str]:
    lines = [
        f"# yaml-language-server: $schema={_CATALOG_SCHEMA}",
        "# Where the data is. Paths are relative to this file.",
    ]
    for section, entries in found.sections.items():
        if entries:
            lines += ["", f"{section}:"]
        for entry in entries:
            lines += [*_comment(" ".join(entry.notes), "  "), f"  {_inline(entry.name)}:"]
            for key, value in entry.keys.items():
                shown = relative(value, folder) if key in ("path", "deployments") else value
                lines.append(f"    {key}: {_inline(shown)}")
    return lines


def _messages(found: DetectedFiles, proposals: list[Proposal], cells: Cells) -> list[str]:
    here, messages = Path.cwd(), []
    for section, entries in found.sections.items():
        for entry in entries:
            path = relative(entry.keys["path"], here)
            messages.append(" ".join([f"{section}: {entry.name} ({path}).", *entry.notes]))
    for reason, files in found.left_out.items():
        messages.append(f"left out: {', '.join(relative(file, here) for file in files)}: {reason}")
    messages.append(f"drivers: {', '.join(one.name for one in proposals if not one.doubt)}.")
    if doubted := [one.name for one in proposals if one.doubt]:
        messages.append(f"as comments, with the reasons: {', '.join(doubted)}.")
    methods = "exact, since the fixes are sparse" if cells.exact else "rubin and group_lasso"
    return [*messages, f"cells: {cells.size:,.0f} m. Methods: {methods}."]


def _is_taken(file: Path) -> bool:
    return file.exists() or file.is_symlink()


def write_study(paths: list[str], folder: Path, options: dict[str, Any]) -> list[str]:
    """Write a study, a catalog and their schemas into `folder`, and return what the user should be told."""
    if taken := [str(folder / name) for name in (STUDY, CATALOG) if _is_taken(folder / name)]:
        raise InputError(
            f"{listing(taken)}: already there. Nothing was changed. Give `--out` another folder."
        )
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give `--out` a folder.")
    found = detect_files(paths, options)
    proposals = choose_drivers(found)
    used = [proposal for proposal in proposals if not proposal.doubt]
    cells = choose_cells(found.fixes, used)
    proposals.insert(0, _persistence(cells, used))
    messages = _messages(found, proposals, cells)
    texts = {
        CATALOG: "\n".join([*_catalog_lines(found, folder), ""]),
        STUDY: "\n".join([*_study_lines(found, proposals, cells), ""]),
        _CATALOG_SCHEMA: _schema(Catalog),
        _STUDY_SCHEMA: _schema(Study),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        if name in (_CATALOG_SCHEMA, _STUDY_SCHEMA) and _is_taken(folder / name):
            messages.append(f"kept: {folder / name}, which was already there.")
            continue
        with open(folder / name, "x", encoding="utf-8") as file:
            file.write(text)
    return messages

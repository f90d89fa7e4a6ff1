"""The catalog's telemetry entries, from the tables that were chosen."""

import re
from dataclasses import dataclass

from ctds_dask.commands.init.catalog_entries import Entry, EntryReader, as_flags
from ctds_dask.commands.init.choose_fixes import ChosenFixes
from ctds_dask.commands.init.fix_tables import FixTable
from ctds_dask.commands.init.list_files import one_path
from ctds_dask.commands.init.name_hints import name_for, words_of
from ctds_dask.errors import InputError, listing
from ctds_dask.storage.paths import name_of
from ctds_dask.study.telemetry import TelemetrySource
from ctds_dask.telemetry.fixes import Fixes
from ctds_dask.telemetry.read import read_fixes

_VERSION = "another version of fixes that are in the catalog."
_NAMESAKES = (
    "Another file has the same ids at the same times, but elsewhere. To analyse them together, give the animals "
    "different ids."
)


@dataclass(frozen=True)
class _Files:
    """The `tables` that one `path` stands for."""

    path: str
    tables: list[FixTable]
    note: str = ""


def _together(tables: list[FixTable], versions: list[FixTable]) -> _Files | None:
    if path := one_path([table.url for table in tables]):
        return _Files(path, tables)
    twice = [version for version in versions if any(version.columns == table.columns for table in tables)]
    if twice and (path := one_path([table.url for table in tables + twice])):
        note = (
            f"No glob can leave out {listing([name_of(table.url) for table in twice], 3)}, whose tracks "
            "other files give again. Rows that are the same in both count once, but it is safer to move those "
            "files away."
        )
        return _Files(path, tables + twice, note)
    return None


def _gather(tables: list[FixTable], versions: list[FixTable]) -> list[_Files]:
    """One path for all the tables; or else one for those whose names end alike; or else one each."""
    if whole := _together(tables, versions):
        return [whole]
    endings: dict[tuple[str, ...], list[FixTable]] = {}
    for table in tables:
        words = [word for word in words_of(table.name) if not word.isdigit()]
        endings.setdefault(tuple(words[-1:]), []).append(table)
    note = (
        f"It is not all of the {len(tables)} files with the same columns, since no glob matches just those. To "
        "analyse them together, put them in a folder of their own."
    )
    found = []
    for alike in endings.values():
        if some := _together(alike, versions):
            found.append(_Files(some.path, some.tables, f"{some.note} {note}".strip()))
        else:
            found += [_Files(table.url, [table], note) for table in alike]
    return found


def _read_entry(files: _Files, deployments: list[str], reader: EntryReader) -> tuple[Entry, Fixes]:
    entry = Entry(name_for(files.path) or "fixes", {"path": files.path} | reader.options)
    if len(deployments) == 1:
        entry.keys["deployments"] = deployments[0]
    fixes = reader.read(entry, lambda own: read_fixes(TelemetrySource(**own.keys)))
    where = f", in {len(files.tables)} files" if len(files.tables) > 1 else ""
    entry.notes.append(f"{len(fixes.frame):,} usable fixes of {listing(fixes.animals, 6)}{where}.")
    if len(deployments) == 1:
        lost = sum(n for counts in fixes.ledger.values() for why, n in counts.items() if "deploy" in why)
        entry.notes.append(f"{lost:,} rows lie outside the deployments in {name_of(deployments[0])}.")
    if re.search(r"\d\W?\*", name_of(files.path)):
        entry.notes.append("Later files are read only if they match this glob too.")
    if files.note:
        entry.notes.append(files.note)
    if "timezone" not in reader.options and not files.tables[0].layout.in_utc:
        entry.notes.append("Times that carry no zone are taken as UTC. If not, set `timezone`.")
    return entry, fixes


def telemetry_entries(
    chosen: ChosenFixes, deployments: list[str], reader: EntryReader
) -> tuple[list[Entry], Fixes]:
    """An entry for each set of files that are read alike, the study's first, and that one's fixes."""
    groups: dict[tuple[object, ...], list[FixTable]] = {}
    for table in chosen.tables:
        if table in chosen.namesakes:
            continue
        layout = table.layout
        groups.setdefault((layout.animal, layout.time, layout.x, layout.y, table.is_side_table), []).append(
            table
        )
    paths = [files for tables in groups.values() for files in _gather(tables, chosen.versions)]
    paths += [_Files(table.url, [table], _NAMESAKES) for table in chosen.namesakes]
    # A name may say which table of an animal is meant, but of different animals the study takes the most.
    paths.sort(key=lambda files: -sum(min(table.weight, 1) * table.positions for table in files.tables))
    paths.sort(key=lambda files: set(files.tables).isdisjoint(chosen.unread[:1]))
    for version in chosen.versions:
        if not any(version in files.tables for files in paths):
            reader.leave_out(version.url, _VERSION)
    try:
        first, fixes = _read_entry(paths[0], deployments, reader)
    except InputError as error:
        raise InputError(as_flags(str(error))) from None
    if fixes.frame.empty:
        raise InputError(f"{first.keys['path']}: no fix is usable. `ctds read` shows why.")
    entries = [first]
    for files in paths[1:]:
        try:
            entry, _ = _read_entry(files, deployments, reader)
        except InputError as error:
            reader.leave_out(files.path, as_flags(str(error)))
            continue
        entry.notes.append(
            "It is not used: a study takes one entry. If these are places, move it under `features`."
        )
        entries.append(entry)
    if len(deployments) > 1:
        for file in deployments:
            reader.leave_out(file, "name one as the telemetry's `deployments`.")
    return entries, fixes

"""How the headline estimates moved from run to run."""

from contextlib import suppress
from typing import Any

import pandas as pd

from ctds_dask.errors import CtdsError
from ctds_dask.runs.columns import HISTORY_COLUMNS, conform
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.manifests import last_run, whole_manifest
from ctds_dask.runs.publish import read_published, table_name
from ctds_dask.runs.reader import parse_table


def earlier_rows(folder: RunFolder, table: str, manifest: dict[str, Any]) -> list[pd.DataFrame]:
    """The last run's `table`, if it has one. If it cannot be read, `manifest` gets a warning instead."""
    before = last_run(folder)
    if table_name(table) in before["files"]:
        with suppress(CtdsError):
            return [read_published(folder, before, table_name(table), parse_table)]
    elif not (before.get("salvaged") and folder.exists(table_name(table))):
        return []
    note = f"The {table} of earlier runs was damaged, so it starts again here."
    with suppress(FileNotFoundError):
        folder.write(copy := f"{table}.csv.{before['generation']}", folder.read(f"{table}.csv"))
        note += f" Its CSV is kept as {copy}."
    manifest["warnings"].append(note)
    return []


def moved_grid_notes(folder: RunFolder, manifest: dict[str, Any]) -> list[str]:
    """A warning if the same settings now give another grid, as when new fixes move a projection's centre."""
    before = whole_manifest(folder)
    if not before or before["study"]["grid"] != manifest["study"]["grid"]:
        return []
    note = (
        "The grid's projection or cell size is not that of the last run, so estimates may have jumped, above all the "
        "intercept and persistence. To hold it still, give `grid: {resolution: METRES, crs: CODE}`."
    )
    moved = any(before["grid"][key] != manifest["grid"][key] for key in ("crs", "resolution"))
    return [note] if moved else []


def extend_history(
    folder: RunFolder, estimates: pd.DataFrame, animals: pd.DataFrame, manifest: dict[str, Any]
) -> pd.DataFrame:
    """The folder's history, and this run's rows for the population or the only animal, less the splines."""
    earlier = [conform(table, HISTORY_COLUMNS) for table in earlier_rows(folder, "history", manifest)]
    fitted = animals[animals["animal"].isin(estimates["animal"])]
    splines = [term["name"] for term in manifest["terms"] if term["varies"]]
    rows = estimates[
        ((estimates["level"] == "population") | (len(fitted) == 1)) & ~estimates["term"].isin(splines)
    ]
    rows = rows.assign(
        run=max((number for table in earlier for number in table["run"]), default=0) + 1,
        finished=manifest["finished"],
        n_animals=rows["n_animals"].fillna(len(fitted)),
        fixes=fitted["fixes_used"].sum(),
    )
    return pd.concat([*earlier, conform(rows[list(HISTORY_COLUMNS)], HISTORY_COLUMNS)], ignore_index=True)

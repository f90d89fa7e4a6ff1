"""How the headline estimates moved from run to run."""

from contextlib import suppress
from typing import Any

import pandas as pd

from ctds_dask.errors import CtdsError
from ctds_dask.runs.columns import HISTORY_COLUMNS, conform
from ctds_dask.runs.folder import RunStore
from ctds_dask.runs.publish import read_manifest, read_published, table_name
from ctds_dask.runs.reader import parse_table


def earlier_rows(store: RunStore, table: str, manifest: dict[str, Any]) -> list[pd.DataFrame]:
    """The last run's `table`, if it has one. If it cannot be read, `manifest` gets a warning instead."""
    if (before := read_manifest(store, even_deleted=True)) and table_name(table) in before["files"]:
        try:
            return [read_published(store, before, table_name(table), parse_table)]
        except CtdsError:
            note = f"The {table} of earlier runs was damaged, so it starts again here."
            with suppress(FileNotFoundError):
                store.write(copy := f"{table}.csv.{before['generation']}", store.read(f"{table}.csv"))
                note += f" Its CSV is kept as {copy}."
            manifest["warnings"].append(note)
    return []


def moved_grid_notes(store: RunStore, manifest: dict[str, Any]) -> list[str]:
    """A warning if the same settings now give another grid, as when new fixes move a projection's centre."""
    before = read_manifest(store)
    if not before or before["study"]["grid"] != manifest["study"]["grid"]:
        return []
    note = (
        "The grid's projection or cell size is not that of the last run, so estimates may have jumped, above all the "
        "intercept and persistence. To hold it still, give `grid: {resolution: METRES, crs: CODE}`."
    )
    return [note] * any(before["grid"][key] != manifest["grid"][key] for key in ("crs", "resolution"))


def extend_history(
    store: RunStore, estimates: pd.DataFrame, animals: pd.DataFrame, manifest: dict[str, Any]
) -> pd.DataFrame:
    """The folder's history, and this run's rows for the population or the only animal, less the splines."""
    earlier = [conform(table, HISTORY_COLUMNS) for table in earlier_rows(store, "history", manifest)]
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

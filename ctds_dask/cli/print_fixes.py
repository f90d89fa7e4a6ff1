"""`ctds read`: the fixes as understood, and the account of the rows."""

import os
from collections import Counter
from typing import Any

import numpy as np
import typer

from ctds_dask.cli.describe_columns import describe_columns
from ctds_dask.cli.streams import data_output
from ctds_dask.config.validation import validate
from ctds_dask.redaction import redact
from ctds_dask.storage.paths import resolve_path
from ctds_dask.study.telemetry import TelemetrySource
from ctds_dask.table_files.files import Several
from ctds_dask.telemetry.fixes import Fixes
from ctds_dask.telemetry.read import read_fixes

_BLOCK = 200_000


def print_fixes(files: list[str], options: dict[str, Any]) -> None:
    """Read `files` as one catalog entry with the keys `options`. CSV goes to stdout, the rest to stderr."""
    entry = {"path": files[0]} | {key: value for key, value in options.items() if value not in (None, {}, [])}
    source = validate(TelemetrySource, entry, "options").resolved(os.getcwd())
    paths = Several([resolve_path(file, os.getcwd()) for file in files])
    fixes = read_fixes(source.model_copy(update={"path": paths}))
    _write_csv(fixes)
    counts: Counter[str] = Counter()
    for account in fixes.ledger.values():
        counts.update(account)
    read = counts.pop("read")
    dropped = ", ".join(f"{reason} {count:,}" for reason, count in counts.items())
    usable = f"{len(fixes.frame):,} usable of {read:,}"
    if dropped:
        usable += f" (dropped: {dropped})"
    typer.echo(f"Animals: {len(fixes.animals):,}. Fixes: {usable}. Coordinates: {fixes.crs:.80}.", err=True)
    for line in describe_columns(fixes.columns):
        typer.echo(line, err=True)
    for note in map(redact, fixes.notes):
        typer.echo(f"warning: {note}", err=True)


def _write_csv(fixes: Fixes) -> None:
    first = ["animal", "time", "x", "y"]
    frame = fixes.frame[first + [name for name in fixes.frame if name not in first]]
    micros = fixes.micros
    unit: Any = "s"
    if (micros % 1000).any():
        unit = "us"
    elif (micros % 10**6).any():
        unit = "ms"
    output = data_output()
    for start in range(0, max(len(frame), 1), _BLOCK):
        rows = slice(start, start + _BLOCK)
        times = np.datetime_as_string(micros[rows].view("datetime64[us]"), unit, "UTC")
        frame.iloc[rows].assign(time=times).to_csv(output, index=False, header=not start, lineterminator="\n")
    output.flush()

"""`ctds pull`: check the options, pull, and say what changed."""

from datetime import timedelta
from pathlib import Path

import typer

from ctds_dask.core.settings import parse_duration
from ctds_dask.errors import InputError, suggest
from ctds_dask.movebank.pull import SENSORS, pull
from ctds_dask.storage.paths import absolute, is_local

_CENTURY = 100 * 365 * 24.0


def pull_and_print(
    study_id: int,
    archive: str,
    *,
    sensor: str | None,
    refresh: str,
    full: bool,
    accept_license: bool,
    allow_deletions: bool,
    timeout: str,
) -> None:
    place = absolute(archive)
    path = Path(place).resolve()
    if not is_local(place) or not archive.lower().endswith(".parquet") or path.is_dir():
        raise InputError(f"{archive}: the archive must be a local file, named like herd.parquet.")
    interval = _duration("--refresh", refresh)
    pulled = pull(
        study_id,
        path,
        sensor=None if sensor is None else _sensor_id(sensor),
        refresh=timedelta(0) if full else interval,
        timeout=min(_duration("--timeout", timeout), timedelta(days=1)).total_seconds(),
        accept_license=accept_license,
        allow_deletions=allow_deletions,
    )
    if pulled.terms:
        typer.echo(f"Accepted these licence terms:\n\n{pulled.terms}\n")
    typer.echo(
        f"Pulled {'all of' if pulled.full else 'the changes to'} study {study_id}: {pulled.added:,} added, "
        f"{pulled.edited:,} edited, {pulled.deleted:,} deleted. {archive} holds {pulled.events:,} events."
    )


def _duration(option: str, text: str) -> timedelta:
    try:
        return timedelta(hours=min(parse_duration(text), _CENTURY))
    except ValueError as error:
        raise InputError(f"{option}: {error}.") from None


def _sensor_id(text: str) -> int:
    if text.isdecimal() and int(text):
        return int(text)
    if text.lower() not in SENSORS:
        raise InputError(f'--sensor: "{text}" is not a sensor type or its id. {suggest(text, SENSORS)}')
    return SENSORS[text.lower()]

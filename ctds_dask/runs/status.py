"""What is done, running or failed in a run folder."""

import os
from datetime import UTC, datetime, timedelta
from typing import Any

from ctds_dask.core.settings import parse_duration
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.redaction import redact_url
from ctds_dask.runs.attempts import read_attempt
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.lease import holder
from ctds_dask.runs.manifests import DamagedManifestError, read_manifest
from ctds_dask.runs.reader import RunReader

_DIED = "the run died without a word: it was killed, its machine went down, or the disk was full."


def _summary(results: RunReader) -> dict[str, Any]:
    animals, manifest = results.animals, results.manifest
    failed = animals[animals["status"] == "failed"]
    return {
        "finished": manifest["finished"],
        "methods": manifest["study"]["methods"],
        "animals": {name: int((animals["status"] == name).sum()) for name in ("ok", "skipped", "failed")},
        "computed": len(manifest["animals_computed"]),
        "reused": len(manifest["animals_reused"]),
        "failures": dict(zip(failed["animal"], failed["reason"], strict=True)),
        "warnings": results.warnings,
    }


def _is_stale(results: dict[str, Any] | None, most_hours: float) -> bool:
    if results is None:
        return True
    age = datetime.now(UTC) - datetime.fromisoformat(results["finished"])
    return age / timedelta(hours=1) > most_hours


def status(out: str | os.PathLike[str], max_age: str | timedelta | None = None) -> dict[str, Any]:
    """The latest run on a folder, and its last complete `results`, as `ctds status --json` prints them.

    `state` is "running", "done", "failed" or "interrupted"; or "prepared" where only `delayed` has worked.
    Given a `max_age` such as "26h", `stale` says whether the results are older than that, or there are none.
    This changes nothing, and never waits for a run.
    """
    try:
        most_hours = None if max_age is None else parse_duration(max_age)
    except ValueError as error:
        raise InputError(f"--max-age: {error}.") from None
    folder = RunFolder.to_read(out)
    # The lease is read first: a run records its end before it lets go.
    live, attempt = holder(folder), read_attempt(folder)
    manifest = results = damage = None
    try:
        manifest = read_manifest(folder)
    except DamagedManifestError as error:
        damage = str(error)
    if not (live or attempt or manifest or folder.has_our_files()):
        raise InputError(f"{folder.url} is not a run folder: no `ctds run` has written there.")
    if live:
        attempt = live | {"state": "running"}
    elif attempt is None and (manifest or damage):
        attempt = {"state": "done"}
    elif attempt is None or attempt["state"] == "running":
        attempt = (attempt or {}) | {"state": "failed", "error": _DIED}
    try:
        results = _summary(RunReader(folder, manifest)) if manifest else None
    except CtdsError as error:
        damage = str(error)
    keys = ("state", "error", "started", "ended", "user", "host", "pid")
    return {key: attempt.get(key) for key in keys} | {
        "error": attempt.get("error") or damage,
        "out": redact_url(folder.url),
        "stages": attempt.get("stages", []),
        "results": results,
        "stale": None if most_hours is None else _is_stale(results, most_hours),
    }

"""What is done, running or failed in a run folder."""

import os
from typing import Any

from ctds_dask.errors import CtdsError, InputError
from ctds_dask.runs.folder import MARKER, RunFolder
from ctds_dask.runs.lease import ATTEMPT, holder
from ctds_dask.runs.publish import read_manifest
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


def status(out: str | os.PathLike[str]) -> dict[str, Any]:
    """The latest run on a folder, and its last complete `results`, as `ctds status --json` prints them.

    `state` is "running", "done", "failed" or "interrupted"; or "prepared" where only `delayed` has worked.
    This changes nothing, and never waits for a run.
    """
    folder = RunFolder.at(out)
    # The lease is read first: a run records its end before it lets go.
    live, attempt, manifest = holder(folder), folder.read_json(ATTEMPT), read_manifest(folder)
    if not (live or attempt or manifest or folder.read_json(MARKER)):
        raise InputError(f"{folder.url} is not a run folder: no `ctds run` has written there.")
    if live:
        attempt = live | {"state": "running"}
    elif attempt is None and manifest:
        attempt = {"state": "done"}
    elif attempt is None or attempt.get("state") == "running":
        attempt = (attempt or {}) | {"state": "failed", "error": _DIED}
    keys = ("state", "error", "started", "ended", "user", "host", "pid")
    try:
        results = _summary(RunReader(folder, manifest)) if manifest else None
    except CtdsError as error:
        results, attempt = None, attempt | {"error": attempt.get("error") or str(error)}
    return {key: attempt.get(key) for key in keys} | {
        "out": folder.url,
        "stages": attempt.get("stages", []),
        "results": results,
    }

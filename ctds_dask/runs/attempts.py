"""The folder's account of its latest run, from which `ctds status` tells how that ended."""

import getpass
import os
import socket
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ctds_dask.redaction import redact
from ctds_dask.runs.checksums import decode_json
from ctds_dask.runs.folder import MANIFEST, RunFolder
from ctds_dask.storage import access

ATTEMPT = "work/last-attempt.json"
_STATES = ("prepared", "running", "done", "failed", "interrupted")
_UNWRITTEN = "the latest run could write nothing. The disk may be full, or the folder read-only."
_DAMAGED = "the record of the latest run is damaged, so how it ended is not known."


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return "an unnamed user"


def this_run() -> dict[str, Any]:
    return {"user": _user(), "host": socket.gethostname(), "pid": os.getpid(), "started": now()}


def has_whole_stages(record: dict[str, Any]) -> bool:
    """A check for a record from before checksums."""
    return all(stage.keys() >= {"name", "finished", "done", "total"} for stage in record.get("stages", []))


def read_attempt(folder: RunFolder) -> dict[str, Any] | None:
    """None if there is no account. One that cannot be read counts as a failure, and never as a success."""
    if (data := folder.read_if_there(ATTEMPT)) is None:
        return None
    attempt = decode_json(data)
    if attempt and attempt.get("state") in _STATES and has_whole_stages(attempt):
        return attempt
    return {"state": "failed", "error": _DAMAGED if data else _UNWRITTEN}


def note_prepared(folder: RunFolder) -> None:
    """Mark a folder on which no run has begun, which `ctds status` would otherwise take for that of a dead one."""
    if not (folder.exists(ATTEMPT) or folder.exists(MANIFEST)):
        folder.write_json(ATTEMPT, {"state": "prepared"})


def note_false_start(folder: RunFolder, error: Exception, named: list[str]) -> None:
    """Record a run that failed before it held the folder. If nothing can be written, empty the last one's account.

    Emptying a file takes no room, so it works on a full disk and over a quota.
    """
    failure = {"state": "failed", "ended": now(), "error": redact(str(error)), "named": named}
    try:
        folder.write_json(ATTEMPT, this_run() | failure)
    except OSError:
        if access.is_local(folder.url):
            with suppress(OSError):
                file = Path(folder.url_of(ATTEMPT))
                file.parent.mkdir(exist_ok=True)
                file.open("wb").close()

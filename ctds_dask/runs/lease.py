"""Who holds a run folder.

A run writes a lease of its own, then looks for others. Of two runs at least one sees the other, on any file system
that lists what was just written, and a dead run's lease is ignored rather than fought over.
"""

import os
import random
import re
import socket
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import psutil

from ctds_dask.compute.progress import Progress
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.redaction import redact
from ctds_dask.runs.attempts import ATTEMPT, has_whole_stages, now, this_run
from ctds_dask.runs.folder import RunFolder

_FOLDER = "work/leases"
_LEASE = re.compile(_FOLDER + r"/[0-9a-f]{32}\.json")
_LAPSE_SECONDS = 120
_LOOK_SECONDS, _RENEW_SECONDS = 1, 10
_TRIES = 3
_NEEDED = {"user": str, "host": str, "machine": str, "started": str, "pid": int, "renewed": float}
# No clock is this far ahead, so a lease that says so is damaged, and would otherwise hold the folder for years.
_MOST_AHEAD_SECONDS = 86_400


def _machine() -> str:
    """Equal only where process ids mean the same. Containers may share a host name."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks += [
            Path("/proc/sys/kernel/random/boot_id").read_text().strip(),
            os.readlink("/proc/self/ns/pid"),
        ]
    return " ".join(marks)


def _is_live(lease: dict[str, Any]) -> bool:
    """A damaged lease is taken for a dead run's. If its run lives and loses it, that run publishes nothing."""
    if not (
        all(isinstance(lease.get(key), kind) for key, kind in _NEEDED.items()) and has_whole_stages(lease)
    ):
        return False
    renewed = -_MOST_AHEAD_SECONDS < time.time() - lease["renewed"] < _LAPSE_SECONDS
    if lease["machine"] != _machine():
        return renewed
    try:
        process = psutil.Process(lease["pid"])
        # Ids are reused, and setting the clock shifts start times: either sign of being the same will do.
        same = renewed or abs(process.create_time() - lease.get("born", 0)) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE and not _ended_here(lease)
    except psutil.Error:
        return False


_held_here: set[str] = set()


def _ended_here(lease: dict[str, Any]) -> bool:
    """Whether this very process left the lease behind, as when the disk failed at the end of its last run."""
    return lease["pid"] == os.getpid() and lease.get("token") not in _held_here


def _leases(folder: RunFolder) -> dict[str, dict[str, Any]]:
    return {name: folder.read_json(name) or {} for name in folder.sizes(_FOLDER) if _LEASE.fullmatch(name)}


def holder(folder: RunFolder) -> dict[str, Any] | None:
    """The lease of the run that is under way, if one is."""
    return min(filter(_is_live, _leases(folder).values()), key=lambda lease: lease["started"], default=None)


def _held_by(rival: dict[str, Any], folder: RunFolder) -> CtdsError:
    message = (
        f"another run holds {folder.url}: process {rival['pid']} of {rival['user']} on {rival['host']}, "
        f"since {rival['started']}. Nothing was changed. Wait for it (`ctds status`), or use another `--out`."
    )
    if rival["machine"] != _machine():
        message += f" If it has died, its lock lapses within {_LAPSE_SECONDS} s."
    return CtdsError(message)


class Lease:
    """Holds a run folder while the `with` block runs, and tells `ctds status` how far the run has come.

    Unless it is `recorded`, the folder's account of its last run stays as it was. `named` goes into that account.
    """

    def __init__(
        self, folder: RunFolder, progress: Progress, *, recorded: bool = True, named: Sequence[str] = ()
    ) -> None:
        self.recorded, self.named = recorded, list(named)
        self._earlier_account: bytes | None = None
        self._mistyped = False
        self.folder, self.progress, self.token = folder, progress, uuid.uuid4().hex
        self.name = f"{_FOLDER}/{self.token}.json"
        self.who = this_run()
        self._over, self._lost = threading.Event(), False
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def _write(self) -> None:
        signs = {"token": self.token, "machine": _machine(), "born": psutil.Process().create_time()}
        state = {"renewed": time.time(), "stages": self.progress.stages()}
        self.folder.write_json(self.name, self.who | signs | state)

    def _rivals(self) -> list[dict[str, Any]]:
        """The other live leases. Dead ones are cleared away, which tells a run that was only asleep."""
        others = {name: lease for name, lease in _leases(self.folder).items() if name != self.name}
        dead = [name for name, lease in others.items() if not _is_live(lease)]
        self.folder.remove(dead)
        return [lease for name, lease in others.items() if name not in dead]

    def _release(self) -> None:
        with suppress(OSError):
            self.folder.remove([self.name])
        _held_here.discard(self.token)

    def _acquire(self) -> None:
        for _ in range(_TRIES):
            _held_here.add(self.token)
            self._write()
            if not (rivals := self._rivals()):
                return
            self._release()
            time.sleep(random.SystemRandom().uniform(0, 0.5))  # Two that start together both step back.
        raise _held_by(rivals[0], self.folder)

    def _renew(self) -> None:
        told, when = None, 0.0
        while not self._over.wait(_LOOK_SECONDS):
            if (stages := self.progress.stages()) != told or time.monotonic() - when > _RENEW_SECONDS:
                with suppress(OSError, CtdsError):
                    if self.folder.read_if_there(self.name) is None:
                        self._lost = True
                        return
                    self._write()
                    told, when = stages, time.monotonic()

    def confirm(self) -> None:
        """Raise unless the folder is still this run's."""
        self._lost = self._lost or self.folder.read_if_there(self.name) is None
        if self._lost:
            raise CtdsError(
                f"this run lost its lock on {self.folder.url}, and publishes nothing. Another run takes over "
                f"from one that is silent for {_LAPSE_SECONDS} s. Run again when that has ended."
            )

    @contextmanager
    def checking_options(self) -> Iterator[None]:
        """An option that the block refuses is no failure of the study, so the folder's account stays as it was."""
        try:
            yield
        except InputError:
            self._mistyped = True
            raise

    def _record(self, attempt: dict[str, Any]) -> None:
        if not self.recorded:
            return
        if not self._mistyped:
            self.folder.write_json(ATTEMPT, self.who | attempt | {"named": self.named})
        elif self._earlier_account is None:
            self.folder.remove([ATTEMPT])
        else:
            self.folder.write(ATTEMPT, self._earlier_account)

    def __enter__(self) -> Self:
        try:
            self._acquire()
            self._earlier_account = self.folder.read_if_there(ATTEMPT)
            self._record({"state": "running"})
        except BaseException:
            self._release()
            raise
        self._renewer.start()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        self._over.set()
        try:
            self._renewer.join()
            state = "done"
            if error is not None:
                state = "failed" if isinstance(error, Exception) else "interrupted"
            end = {"state": state, "ended": now(), "stages": self.progress.stages()}
            with suppress(OSError, CtdsError):
                self.confirm()
                self._record(end | {"error": redact(str(error or "")) or None})
        finally:
            self._release()

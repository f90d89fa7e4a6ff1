"""Workers as jobs of SLURM, PBS, SGE or LSF.

dask-jobqueue submits jobs but never asks what became of them, so a refused or crashed one would be awaited
for ever. `Jobs` keeps that account.
"""

import logging
import os
import shlex
import shutil
import subprocess
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctds_dask.compute.cluster_file import JobQueue
from ctds_dask.compute.job_script import cluster_class, job_class, job_options, refusal_in, write_keys
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.logs import log

_MOST_FAILURES = 3
_RETRY_SECONDS = 30.0
# An idle worker outlasts the pause between two stages, so that it need not queue again.
_IDLE_SECONDS = 60


def _ask(*command: str) -> str | None:
    """A queue command's output, or None if it fails. Ctrl-C at the terminal does not reach it."""
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=60, start_new_session=True
        ).stdout
    return None


@dataclass
class _Submission:
    worker: str
    log: Path
    at: float
    id: str | None = None
    refusal: str | None = None
    connected: bool = False

    def has_ended(self) -> bool:
        return os.access(f"{self.log}.ended", os.F_OK)

    def last_words(self) -> str:
        try:
            lines = self.log.read_text(errors="replace").splitlines()
        except OSError:
            return f"Job {self.id} left no log. Was it cancelled, or can its node not see {self.log.parent}?"
        return "\n  ".join([f"{self.log} ends:", *lines[-8:]])


class Jobs:
    """The jobs of one run. `folder` takes their logs."""

    def __init__(self, settings: JobQueue) -> None:
        self.kind, self.name = settings.kind, f"ctds-{uuid.uuid4().hex[:8]}"
        self.folder = Path(settings.logs or "", self.name)
        self.cluster: Any = None
        self.troubled = False
        self._base = job_class(settings.kind)
        self._open: dict[str, _Submission] = {}
        self._closing = self._ever_connected = False
        self._failures = 0
        self._ask_queue_at = time.monotonic() + 5

    def counted_job_class(self) -> type:
        jobs = self
        base: Any = self._base

        class Job(base):
            status: Any

            async def start(self) -> None:
                path = jobs.folder / f"worker-{uuid.uuid4().hex[:8]}.log"
                self.log_to(path)
                submission = _Submission(self.name, path, time.monotonic())
                try:
                    if not jobs._closing:
                        await super().start()
                except (OSError, RuntimeError, ValueError) as error:
                    submission.refusal = refusal_in(error)
                self.status = type(self.status).running
                submission.id = self.job_id
                jobs._open[self.name] = submission

            async def close(self) -> None:
                await super().close()
                jobs._open.pop(self.name, None)
                self.status = type(self.status).closed

        return Job

    def _queued(self) -> set[str] | None:
        """SLURM's own list, now and then: a job that never ran its script leaves no other sign."""
        if self.kind != "slurm" or time.monotonic() < self._ask_queue_at:
            return None
        self._ask_queue_at = time.monotonic() + _RETRY_SECONDS
        answer = _ask("squeue", "--noheader", "--all", "--format=%A", f"--name={self.name}")
        return None if answer is None else set(answer.split())

    def review(self) -> None:
        """Make room for successors to the jobs that have ended. Raises when no worker can be had."""
        submissions = list(self._open.values())
        workers = {worker.name for worker in list(self.cluster.scheduler.workers.values())}
        queued = self._queued() if any(s.id and s.worker not in workers for s in submissions) else None
        for job in submissions:
            if job.worker in workers:
                if not job.connected:
                    job.connected, self._ever_connected, self._failures = True, True, 0
                continue
            patient = time.monotonic() - job.at < _RETRY_SECONDS
            if job.refusal:
                problem = f"{self.kind} refused the job: {job.refusal}"
                if not self._ever_connected and not any(s.id for s in submissions):
                    raise CtdsError(problem)
                if patient:
                    continue
            elif not (job.has_ended() or (queued is not None and job.id not in queued)):
                continue
            elif job.connected:
                problem = ""
            elif patient and workers and self._failures >= _MOST_FAILURES:
                continue
            else:
                problem = f"{self.kind} jobs end before their workers connect. {job.last_words()}"
            if problem:
                self._failures, self.troubled = self._failures + 1, True
                hopeless = not workers and not (job.refusal and any(s.id for s in submissions))
                if self._failures >= _MOST_FAILURES and hopeless:
                    raise CtdsError(problem)
                if self._failures == 1:
                    log.warning("%s; trying again", problem.splitlines()[0].removesuffix(" ends:"))
            self._open.pop(job.worker, None)
            self.cluster.sync(self.cluster.scale_down, [job.worker])

    def cancel(self) -> None:
        self._closing = True
        if self.kind == "slurm":  # By name, which also finds a job whose submission was interrupted.
            _ask("scancel", f"--name={self.name}")
        elif ids := [job.id for job in list(self._open.values()) if job.id]:
            _ask(*shlex.split(self._base.cancel_command), *ids)


@contextmanager
def start_jobs(settings: JobQueue) -> Iterator[Jobs]:
    """An adaptive cluster, encrypted with keys made for this run. Leaving cancels all its jobs."""
    jobs = Jobs(settings)
    submit = jobs._base.submit_command.split()[0]
    if not shutil.which(submit):
        raise CtdsError(
            f"`kind: {settings.kind}` needs the command {submit}. Run ctds on a node that has it."
        )
    keys = jobs.folder / "keys"

    def tidy() -> None:
        shutil.rmtree(jobs.folder if not jobs.troubled else keys, ignore_errors=True)
        if jobs.folder.parent.name == "ctds-logs":
            with suppress(OSError):
                jobs.folder.parent.rmdir()

    with ExitStack() as exits:
        exits.callback(tidy)
        exits.callback(jobs.cancel)
        try:
            jobs.cluster = cluster_class(settings.kind)(
                job_cls=jobs.counted_job_class(),
                job_name=jobs.name,
                security=write_keys(keys),
                scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
                **job_options(settings, jobs.folder),
            )
        except (RuntimeError, ValueError) as error:
            raise InputError(f"the {settings.kind} cluster cannot start: {error}") from error
        exits.callback(jobs.cluster.close)
        exits.callback(jobs.cancel)  # At once, since closing takes time that a killed run may not have.
        jobs.cluster.adapt(
            minimum=settings.workers.min,
            maximum=settings.workers.max,
            interval="1s",
            wait_count=_IDLE_SECONDS,
        )
        log.info("submitting %s jobs named %s, with logs in %s", settings.kind, jobs.name, jobs.folder)
        yield jobs

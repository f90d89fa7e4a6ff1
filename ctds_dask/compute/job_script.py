"""The script of a worker's job, and how it is handed to SLURM, PBS, SGE or LSF.

dask-jobqueue writes every path into the script as it is. So it is given none, and they are quoted here.
"""

import math
import os
import re
import shlex
import signal
import sys
from pathlib import Path
from typing import Any
from unittest.mock import patch

from ctds_dask.compute.cluster_file import JobQueue

# Numba's cache is unsafe on a network disk, and holds code, so the folder must be this user's own.
_LOCAL_CACHE = (
    'export NUMBA_CACHE_DIR="${TMPDIR:-/tmp}/ctds-numba-$(id -u)"',
    'mkdir -p -m 700 "$NUMBA_CACHE_DIR"; [ -O "$NUMBA_CACHE_DIR" ] || NUMBA_CACHE_DIR=$(mktemp -d)',
)
# Each queue has its own rules for quotes, and for % $ , : in a header line. All take these characters as they are.
_PLAIN_PATH = re.compile(r"[\w./+-]+", re.ASCII)


def cluster_class(kind: str) -> Any:
    # On import it would make Ctrl-C exit with 0, and would raise in any thread but the main one.
    with patch.object(signal, "signal"):
        import dask_jobqueue

    return getattr(dask_jobqueue, f"{kind.upper()}Cluster")


def job_options(settings: JobQueue, folder: Path) -> dict[str, Any]:
    """The arguments of `job_class`, for jobs whose logs go in `folder`."""
    from dask.utils import parse_bytes

    hours, minutes = divmod(math.ceil(round(settings.walltime * 60, 6)), 60)
    lifetime = settings.lifetime_seconds
    # The script writes a log of its own. Only the queue's remarks, such as why it ended a job, need a header line.
    plain = _PLAIN_PATH.fullmatch(str(folder))
    directives = [] if plain else [f"-o {os.devnull}", f"-e {os.devnull}"]
    options = {
        "cores": settings.cores,
        "processes": 1,
        "memory": settings.memory,
        "walltime": f"{hours:02}:{minutes:02}" + ("" if settings.kind == "lsf" else ":00"),
        "queue": settings.queue,
        "account" if settings.kind in ("slurm", "pbs") else "project": settings.account,
        "interface": settings.interface,
        "python": settings.python or shlex.quote(sys.executable),
        "log_directory": str(folder) if plain else None,
        "job_script_prologue": [*_LOCAL_CACHE, f"export NUMBA_NUM_THREADS={settings.cores}", *settings.setup],
        "worker_extra_args": [
            *("--lifetime", f"{lifetime:.0f}s", "--lifetime-stagger", f"{lifetime / 20:.0f}s"),
            *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        ],
    }
    if settings.kind == "sge":  # Its job class requests no memory, and its default shell may be csh.
        options["resource_spec"] = f"mem_free={math.ceil(parse_bytes(settings.memory) / 2**20)}M"
        directives.append("-S /bin/bash")
    return options | {"job_extra_directives": [*directives, *settings.directives]}


def job_class(kind: str) -> Any:
    """dask-jobqueue's, with the paths of the keys quoted, and with nothing lost of the queue's answer."""
    base = cluster_class(kind).job_cls

    class Job(base):  # type: ignore[misc, valid-type]
        # A site's own lines may come first, and hold other numbers.
        job_id_regexp = r"Job <(?P<job_id>\d+)>" if kind == "lsf" else base.job_id_regexp

        def __init__(
            self, *arguments: Any, security: Any, worker_extra_args: list[str], **options: Any
        ) -> None:
            files = security.get_tls_config_for_role("worker")
            keys = ["--tls-ca-file", files["ca_file"], "--tls-cert", files["cert"], "--tls-key", files["key"]]
            super().__init__(*arguments, worker_extra_args=[*worker_extra_args, shlex.join(keys)], **options)

        def log_to(self, log: Path) -> None:
            """The script also leaves `log`.ended when it ends."""
            self._job_script_prologue: list[str] = [
                f"exec >{shlex.quote(str(log))} 2>&1",
                f"ended={shlex.quote(f'{log}.ended')}; trap 'touch \"$ended\"' EXIT",
                *self._job_script_prologue,
            ]

        async def _submit_job(self, script: str) -> str:
            if not getattr(self, "use_stdin", False):
                return await super()._submit_job(script)
            with open(script) as file:  # For LSF, dask-jobqueue would use a shell, and discard stderr.
                return await self._call(shlex.split(self.submit_command), stdin=file)

    return Job


def refusal_in(error: Exception) -> str:
    """What the queue said, out of dask-jobqueue's account of a failed submission."""
    streams = re.search(r"\nstdout:\n(.*)\nstderr:\n(.*)", str(error), re.DOTALL)
    said = "\n".join(text.strip() for text in reversed(streams.groups())).strip() if streams else ""
    return said or str(error)


def write_keys(folder: Path) -> Any:
    """A `Security` of new keys, which are files in `folder` for the jobs to read."""
    from distributed import Security

    made, files = Security.temporary(), {"cert": folder / "cert.pem", "key": folder / "key.pem"}
    folder.mkdir(mode=0o700, parents=True)
    for name, file in files.items():
        file.touch(mode=0o600)
        file.write_text(getattr(made, f"tls_worker_{name}"), encoding="ascii")
    roles = ("client", "scheduler", "worker")
    paths = {f"tls_{role}_{name}": str(file) for role in roles for name, file in files.items()}
    return Security(require_encryption=True, tls_ca_file=str(files["cert"]), **paths)

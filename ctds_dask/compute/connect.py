"""From a `--cluster` value to a distributed client."""

import logging
import os
import socket
import sys
import time
import types
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from ctds_dask import interrupts
from ctds_dask.compute.cluster_file import ADDRESS, JobQueue, Scheduler, load_cluster
from ctds_dask.compute.hosted import start_hosted
from ctds_dask.compute.lifetimes import OverlongTasks
from ctds_dask.compute.watch import watched
from ctds_dask.errors import CtdsError, InputError, suggest
from ctds_dask.logs import log

if TYPE_CHECKING:
    from distributed import Client

EMBEDDED = ("local", "threads", "processes", "sync")
_PATIENT_SECONDS, _RETRY_SECONDS = 10.0, 0.5
# Those that Dask gives a handler of their own, and the event loop's.
_DASK_LOGS = (
    "distributed",
    "distributed.client",
    "distributed.gc",
    "tornado",
    "tornado.application",
    "asyncio",
)


def _is_file(spec: str) -> bool:
    return spec.lower().endswith((".yaml", ".yml"))


def check_spec(spec: str | os.PathLike[str]) -> str:
    spec = os.fspath(spec)
    if _is_file(spec):
        load_cluster(spec)
    elif spec not in EMBEDDED and not ADDRESS.fullmatch(spec):
        raise InputError(
            f'--cluster: "{spec}" is neither a scheduler address, a .yaml cluster file nor a known name. '
            + suggest(spec, EMBEDDED)
        )
    return spec


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script again, so that it needs no `__main__` guard."""
    main = vars(sys.modules.get("__main__") or types.ModuleType("__main__"))
    hidden: dict[str, object] = {name: main.pop(name) for name in ("__file__", "__spec__") if name in main}
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)


def _embedded(exits: ExitStack) -> "Client":
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    exits.enter_context(_script_hidden())
    cluster = LocalCluster(
        n_workers=CPU_COUNT,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    )
    return Client(exits.enter_context(cluster), set_as_default=False)


def _await_listener(settings: Scheduler) -> None:
    """A scheduler that was started together with this run may not listen yet."""
    from distributed.comm import get_address_host_port

    place, began, told = get_address_host_port(settings.address), time.monotonic(), False
    while True:
        try:
            with socket.create_connection(place, timeout=_PATIENT_SECONDS):
                return
        except OSError as error:
            if (waited := time.monotonic() - began) >= settings.wait * 3600:
                raise CtdsError(
                    f"no Dask scheduler answers at {settings.address} after {waited:.0f} s ({error}). Start it, or "
                    "raise `wait` in a cluster file."
                ) from None
        if waited > _PATIENT_SECONDS and not told:
            told = True
            log.warning(
                "waiting for the scheduler at %s, for at most %.3g h", settings.address, settings.wait
            )
        time.sleep(_RETRY_SECONDS)


def _existing(settings: Scheduler, *, may_be_starting: bool) -> "Client":
    from distributed import Client, Security

    security = None
    if tls := settings.tls:
        security = Security(
            tls_ca_file=tls.ca, tls_client_cert=tls.cert, tls_client_key=tls.key, require_encryption=True
        )
    elif (
        settings.address.startswith("tls://") and not Security().get_tls_config_for_role("client")["ca_file"]
    ):
        raise InputError(f"{settings.address} needs certificates. Name them under `tls` in a cluster file.")
    if may_be_starting:
        _await_listener(settings)
    try:
        return Client(settings.address, security=security, set_as_default=False)
    except OSError as error:
        cause = f" ({error.__cause__})" if error.__cause__ else ""
        hint = " Check the files under `tls`." if tls else ""
        raise CtdsError(f"no Dask scheduler answers at {settings.address}: {error}{cause}.{hint}") from None


class _ToDebugLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log.debug("%s: %s", record.name, record.getMessage(), exc_info=record.exc_info)


@contextmanager
def _dask_quiet() -> Iterator[None]:
    """Dask logs a traceback for each broken connection. The run says what matters, and `--debug` shows the rest."""
    loggers = [logging.getLogger(name) for name in _DASK_LOGS]
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [_ToDebugLog()], False
    try:
        yield
    finally:
        for logger, (handlers, propagate) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate


@contextmanager
def connect(spec: str) -> Iterator["Client"]:
    """A client on the cluster that `spec` names. Leaving in any way stops whatever this started."""
    from distributed import Client

    with ExitStack() as exits:
        if spec in EMBEDDED:
            with interrupts.hidden_from_children():
                client = exits.enter_context(_embedded(exits))
            yield client
            return
        exits.enter_context(_dask_quiet())
        settings = load_cluster(spec) if _is_file(spec) else Scheduler(kind="scheduler", address=spec)
        reviews = []
        if isinstance(settings, JobQueue):
            from ctds_dask.compute.job_queue import start_jobs

            jobs = exits.enter_context(start_jobs(settings))
            client = Client(jobs.cluster, set_as_default=False)
            reviews = [jobs.review, OverlongTasks(client, settings.lifetime_seconds).review]
        elif isinstance(settings, Scheduler):
            # A typed address may be mistyped. Kubernetes' operator sets the variable, and starts all pods at once.
            may_be_starting = _is_file(spec) or spec == os.environ.get("DASK_SCHEDULER_ADDRESS")
            client = _existing(settings, may_be_starting=may_be_starting)
        else:
            client = start_hosted(settings, exits)
        exits.callback(client.close)
        exits.enter_context(watched(client, settings.wait, reviews))
        yield client

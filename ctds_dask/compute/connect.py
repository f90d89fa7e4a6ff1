"""From a `--cluster` value to a distributed client."""

import logging
import os
import sys
import threading
import time
import types
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from ctds_dask import interrupts
from ctds_dask.compute.cluster_file import ADDRESS, JobQueue, Scheduler, load_cluster
from ctds_dask.compute.hosted import start_hosted
from ctds_dask.errors import CtdsError, InputError, suggest
from ctds_dask.logs import log

if TYPE_CHECKING:
    from distributed import Client

EMBEDDED = ("local", "threads", "processes", "sync")
_WATCH_SECONDS = 0.5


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


def _existing(settings: Scheduler) -> "Client":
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
    try:
        return Client(settings.address, security=security, set_as_default=False)
    except OSError as error:
        cause = f" ({error.__cause__})" if error.__cause__ else ""
        hint = " Check the files under `tls`." if tls else ""
        raise CtdsError(f"no Dask scheduler answers at {settings.address}: {error}{cause}.{hint}") from None


@contextmanager
def _watched(client: "Client", wait_hours: float, review: Callable[[], None] | None) -> Iterator[None]:
    """End the client's waiting, and raise the reason on leaving, once no worker can be expected."""
    from distributed import Future

    leaving = threading.Event()
    problems: list[CtdsError] = []

    def watch() -> None:
        served, told, problem = time.monotonic(), False, None
        while not leaving.wait(_WATCH_SECONDS):
            try:
                if problem and (keys := list(client.futures)):
                    problems.append(problem)
                    client.cancel([Future(key, client) for key in keys])
                if problem:
                    continue
                if review:
                    review()
                if not client.futures or client.nthreads():
                    served, told = time.monotonic(), False
                elif (waited := time.monotonic() - served) > wait_hours * 3600:
                    raise CtdsError(
                        f"the cluster has had no worker for {waited:.0f} s. Start some, or raise `wait` in a "
                        "cluster file. Finished work is kept."
                    )
                elif waited > 10 and not told:
                    told = True
                    log.warning("waiting for a worker, for at most %.3g h", wait_hours)
            except CtdsError as error:
                problem = error
            except Exception:  # A lost scheduler ends the run by itself; anything else may pass.
                log.debug("the cluster could not be watched:", exc_info=True)

    thread = threading.Thread(target=watch, name="ctds-cluster-watch", daemon=True)
    thread.start()
    try:
        yield
    finally:
        leaving.set()
        thread.join(2)
        if problems:
            raise problems[0] from None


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
        settings = load_cluster(spec) if _is_file(spec) else Scheduler(kind="scheduler", address=spec)
        review = None
        if isinstance(settings, JobQueue):
            from ctds_dask.compute.job_queue import start_jobs

            jobs = exits.enter_context(start_jobs(settings))
            client, review = Client(jobs.cluster, set_as_default=False), jobs.review
        elif isinstance(settings, Scheduler):
            client = _existing(settings)
        else:
            client = start_hosted(settings, exits)
        exits.callback(client.close)
        exits.enter_context(_watched(client, settings.wait, review))
        yield client

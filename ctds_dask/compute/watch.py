"""Watching over a cluster that is not on this machine, so that a run on it never waits in vain."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ctds_dask.errors import CtdsError
from ctds_dask.logs import log

if TYPE_CHECKING:
    from distributed import Client

_WATCH_SECONDS = 0.5


@contextmanager
def watched(client: "Client", wait_hours: float, reviews: Sequence[Callable[[], None]]) -> Iterator[None]:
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
                for review in reviews:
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

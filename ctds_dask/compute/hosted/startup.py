"""The start of a hosted cluster: every step of it ends by one deadline, or at Ctrl-C.

The services' own cluster classes wait without limit, and do not say for what.
"""

import asyncio
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent import futures
from contextlib import ExitStack
from typing import Any, TypeVar

from distributed import Client, Security, comm

from ctds_dask import interrupts
from ctds_dask.errors import CtdsError
from ctds_dask.logs import log

T = TypeVar("T")

_QUIET_SECONDS = 10.0
_CONNECT_SECONDS = 10.0
_TIDY_SECONDS = 30.0
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 3.0


def describe(error: BaseException) -> str:
    """Some errors of the network have no text."""
    return str(error) or type(error).__name__


class Startup:
    """Runs requests to a service on a thread of their own, which lasts until `exits` closes."""

    def __init__(self, kind: str, wait_hours: float, exits: ExitStack) -> None:
        self._kind, self._exits = kind, exits
        self._began, self._allowed = time.monotonic(), wait_hours * 3600
        self._obstacle = "the service does not answer"
        self._told: set[str] = set()
        ready: futures.Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = futures.Future()

        async def serve() -> None:
            leaving = asyncio.Event()
            ready.set_result((asyncio.get_running_loop(), leaving))
            await leaving.wait()

        thread = threading.Thread(target=asyncio.run, args=(serve(),), name=f"ctds-{kind}", daemon=True)
        thread.start()
        self._loop, leaving = ready.result()
        exits.callback(thread.join, 2)
        exits.callback(self._loop.call_soon_threadsafe, leaving.set)

    def failure(self, reason: str) -> CtdsError:
        return CtdsError(f"the {self._kind} cluster cannot start: {reason}")

    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    def _seconds_left(self) -> float:
        left = self._allowed - self._elapsed()
        if left <= 0:
            raise CtdsError(
                f"the {self._kind} cluster has not started in {self._allowed:g} s, the limit that `wait` sets "
                f"in the cluster file: {self._obstacle}"
            )
        return left

    def _begin(self, request: Coroutine[Any, Any, T]) -> futures.Future[T]:
        return asyncio.run_coroutine_threadsafe(request, self._loop)

    def _answer(self, request: futures.Future[T]) -> T:
        while not request.done():
            futures.wait([request], min(self._seconds_left(), 0.5))  # On Windows a wait holds Ctrl-C back.
        return request.result()

    def ask(self, request: Coroutine[Any, Any, T]) -> T:
        running = self._begin(request)
        try:
            return self._answer(running)
        finally:
            running.cancel()

    def create(self, request: Coroutine[Any, Any, T], remove: Callable[[futures.Future[T]], None]) -> T:
        """As `ask`, but the request is never cut short: on leaving, `remove` is given its outcome."""

        def leave() -> None:
            futures.wait([running], _TIDY_SECONDS)
            remove(running)

        with interrupts.deferred():
            running = self._begin(request)
            self._exits.callback(leave)
        return self._answer(running)

    def tidy(self, request: Coroutine[Any, Any, T]) -> T:
        """A request on leaving, when the deadline may be long past."""
        return self._begin(request).result(_TIDY_SECONDS)

    def until(self, obstacle: Callable[[], str | None]) -> None:
        """Wait until `obstacle` names none. The last that it named is the reason if time runs out."""
        while found := obstacle():
            self._obstacle, headline = found, found.splitlines()[0]
            if self._elapsed() > _QUIET_SECONDS and headline not in self._told:
                self._told.add(headline)
                log.warning("waiting, for at most %.3g h: %s", self._allowed / 3600, found)
            pause = min(max(self._elapsed() / 20, _SHORTEST_PAUSE), _LONGEST_PAUSE)
            time.sleep(min(pause, self._seconds_left()))
            self._seconds_left()
        self._obstacle = "the service does not answer"

    def connect(self, address: str, advice: str, security: Security | None = None) -> Client:
        """A new scheduler's address may take a while to lead anywhere."""
        arguments = (security or Security()).get_connection_args("client")

        async def obstacle() -> str | None:
            # Not by making a client: each one that fails leaves a thread behind.
            try:
                await (await comm.connect(address, timeout=_CONNECT_SECONDS, **arguments)).close()
            except OSError:
                return unanswered
            return None

        self._obstacle = unanswered = f"its scheduler runs, but does not answer at {address}. {advice}"
        self.until(lambda: self.ask(obstacle()))
        client = Client(address, security=security, set_as_default=False)
        self._exits.callback(client.close)
        return client

    def has_worker(self, client: Client) -> bool:
        seconds = min(self._seconds_left(), _LONGEST_PAUSE)
        try:
            return client.status == "running" and bool(client.nthreads(callback_timeout=seconds))
        except OSError:  # The service knows why the scheduler is gone.
            return False

"""Independent tasks on a distributed client, whose workers may retire, die or be cut off at any time.

Each result is fetched as soon as it exists, and then released. Dask computes a result again if it is still held
when its worker leaves, so a stage that outlasts its workers would otherwise never end.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, cast

from ctds_dask.compute.batches import Failure, worker_of
from ctds_dask.errors import CtdsError
from ctds_dask.logs import log

if TYPE_CHECKING:
    from distributed import Client, Future

Key = tuple[str, int]
Graph = dict[Key, tuple[Any, ...]]

WORKER_DIED = Failure("its worker died repeatedly, most likely out of memory")
LOST = "the Dask scheduler was lost, or cancelled the work. Finished work is kept; run again to resume."
# This marks the message, since older versions of Dask lose a cancellation's `reason`.
_GIVEN_UP = "given up: "
_MOST_STORAGE_FAILURES = 3
_LOOK_SECONDS = 0.5


def give_up(client: "Client", keys: Iterable[Key], reason: str) -> None:
    """From any thread, end some of the tasks that are being gathered. Their result is a `Failure`."""
    from distributed import Future

    client.cancel([Future(key, client) for key in keys], msg=_GIVEN_UP + reason)


@dataclass
class _Task:
    """`failed_on` are the workers on which it could not read or write."""

    place: int
    key: Key
    call: tuple[Any, ...]
    failed_on: list[str] = field(default_factory=list)


class _Gathering:
    def __init__(self, client: "Client") -> None:
        self.client = client
        self.awaited: dict[Future, _Task] = {}
        self.arrived: SimpleQueue[tuple[Future, Any]] = SimpleQueue()

    async def _fetch(self, future: "Future") -> None:
        """Dask's `as_completed` would wait for ever if the scheduler were lost during a fetch."""
        try:
            outcome = await future
        except BaseException as error:
            outcome = error
        self.arrived.put((future, outcome))

    def submit(self, tasks: list[_Task], **placing: Any) -> None:
        graph = {task.key: task.call for task in tasks}
        futures = self.client.get(graph, list(graph), sync=False, **placing)
        for future, task in zip(futures, tasks, strict=True):
            self.awaited[future] = task
            cast(Any, self.client.loop).add_callback(self._fetch, future)

    def _next(self) -> tuple["Future", Any]:
        while self.client.status == "running":
            with suppress(Empty):
                return self.arrived.get(timeout=_LOOK_SECONDS)
        raise CtdsError(LOST)

    def _try_elsewhere(self, task: _Task, error: BaseException, worker: str) -> None:
        """One node may have lost its disk or its route to the store, while the others have not."""
        task.failed_on.append(worker)
        if len(task.failed_on) == _MOST_STORAGE_FAILURES:
            raise error
        log.info("trying a task again that failed on the worker at %s: %s", worker, error)
        task.key = (f"{task.key[0]}-again", task.key[1])
        others = [address for address in self.client.nthreads() if address not in task.failed_on]
        self.submit([task], workers=others or None, allow_other_workers=bool(others), priority=1)

    def deliver(self, done: Callable[[int, Any], None]) -> None:
        from distributed import KilledWorker

        while self.awaited:
            future, outcome = self._next()
            task, raised_by_task = self.awaited.pop(future), future.status == "error"
            future.release()
            if not isinstance(outcome, BaseException):
                done(task.place, outcome)
            elif isinstance(outcome, KilledWorker):
                done(task.place, WORKER_DIED)
            elif isinstance(outcome, CancelledError) and _GIVEN_UP in str(outcome):
                done(task.place, Failure(str(outcome).partition(_GIVEN_UP)[2]))
            elif worker := worker_of(outcome):
                self._try_elsewhere(task, outcome, worker)
            elif not raised_by_task and isinstance(outcome, CancelledError | OSError):
                raise CtdsError(LOST) from outcome
            else:
                raise outcome


def gather(client: "Client", graph: Graph, done: Callable[[int, Any], None]) -> None:
    """Call `done` with each task's place in `graph` and its result, or its `Failure`, as they arrive."""
    gathering = _Gathering(client)
    try:
        if client.status != "running":
            raise CtdsError(LOST)
        gathering.submit([_Task(place, key, call) for place, (key, call) in enumerate(graph.items())])
        gathering.deliver(done)
    finally:
        if gathering.awaited and client.status == "running":
            client.cancel(list(gathering.awaited))

"""Task graphs over batches of work, on Dask's local schedulers or a distributed client."""

import re
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from ctds_dask import interrupts
from ctds_dask.compute.batches import Batch, Failure, OrderedSum, split
from ctds_dask.compute.connect import EMBEDDED, check_spec, connect
from ctds_dask.compute.gather import WORKER_DIED, Graph, Key, gather
from ctds_dask.compute.preflight import Expected, Verifying, preflight
from ctds_dask.compute.progress import Progress
from ctds_dask.errors import CtdsError, InputError

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
R = TypeVar("R")

# Below this much work, `local` stays in threads: starting worker processes would take longer than they save.
_WORTH_PROCESSES_SECONDS = 8.0


class Runner:
    """Runs functions over items. A cluster is started only once there is work for it."""

    def __init__(
        self,
        cluster: str = "local",
        *,
        client: "Client | None" = None,
        progress: Progress | None = None,
        folder: str | None = None,
    ) -> None:
        if client is not None and not hasattr(client, "compute"):
            raise InputError(
                f"`client` takes a distributed.Client, not {client!r:.60}. A name or an address goes in `cluster`."
            )
        self.spec = check_spec(cluster)
        self.progress = progress or Progress()
        self._client = client
        self._folder, self._foreign = folder, client is not None or self.spec not in EMBEDDED
        self._expected: Expected | None = None
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        self._exits.enter_context(threadpool_limits(1))
        return self

    def __exit__(self, *error: Any) -> None:
        self._exits.close()

    @property
    def serial(self) -> bool:
        return self.spec == "sync" and self._client is None

    @property
    def foreign(self) -> bool:
        """Whether its workers may be on other machines."""
        return self._foreign

    def _client_for(self, seconds: float) -> "Client | None":
        small = seconds < _WORTH_PROCESSES_SECONDS or CPU_COUNT == 1
        in_this_process = self.spec in ("sync", "threads") or (self.spec == "local" and small)
        if self._client is None and not in_this_process:
            self._client = self._exits.enter_context(connect(self.spec))
        if self._client is not None and self._foreign and self._expected is None:
            self._expected = self._exits.enter_context(preflight(self._client, self._folder))
        return self._client

    def start(self) -> None:
        """Connect now to any cluster that `each` would use, so that several threads may then call that."""
        self._client_for(0.0)

    def _graph(
        self,
        method: Callable[..., Any],
        function: Callable[..., Any],
        batches: list[list[Any]],
        label: str,
    ) -> Graph:
        """A task for each batch. Dask's `delayed` would take half a millisecond over each."""
        name = re.sub(r"\W+", "_", label) + f"-{uuid.uuid4().hex}"
        call = Verifying(method, self._expected) if self._expected else method
        on_worker = self._client is not None
        return {(name, i): (call, Batch(function, batch, on_worker)) for i, batch in enumerate(batches)}

    def _compute(self, graph: Graph, done: Callable[[int, Any], None]) -> None:
        """Call `done` with each task's number and its result, or the `Failure` of one that no worker could finish."""
        if self._client is not None:
            gather(self._client, graph, done)
            return

        def hand_over(key: Key, result: Any, _: Any, state: dict[str, Any], __: Any) -> None:
            state["cache"][key] = None  # Dask would hold every result to the end.
            done(key[1], result)

        callbacks = [Callback(posttask=hand_over)._callback]
        if self.spec == "sync":
            dask.local.get_sync(graph, list(graph), callbacks=callbacks)
            return
        pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
        try:
            dask.threaded.get(graph, list(graph), pool=pool, callbacks=callbacks)
        except Exception:
            pool.shutdown()  # The caller may clear a folder that other tasks are still writing to.
            raise
        finally:
            pool.shutdown(wait=False)

    def _results(self, graph: Graph, finished: Callable[[int], None] = lambda _: None) -> list[Any]:
        results: list[Any] = [None] * len(graph)

        def keep(number: int, result: Any) -> None:
            results[number] = result
            finished(number)

        self._compute(graph, keep)
        return results

    def _map(
        self,
        method: Callable[..., Any],
        function: Callable[[T], R],
        items: Sequence[T],
        *,
        seconds: Sequence[float],
        label: str,
    ) -> list[Any]:
        if not items:
            return []
        self._client_for(sum(seconds))
        batches = split(items, seconds)
        found: list[Any] = []
        with self.progress.stage(label, len(items)) as advance:
            graph = self._graph(method, function, batches, label)
            results = self._results(graph, lambda number: advance(len(batches[number])))
            for batch, result in zip(batches, results, strict=True):
                if not isinstance(result, Failure):
                    found += result
                elif len(batch) == 1 and result != WORKER_DIED:
                    found.append(result)
                else:
                    # Dask blames every task that a dead worker held. So each item gets a turn with no other about.
                    for item in batch:
                        (alone,) = self._results(self._graph(method, function, [[item]], label))
                        found += [alone] if isinstance(alone, Failure) else alone
        return found

    def attempt(
        self, function: Callable[[T], R], items: Sequence[T], seconds: Sequence[float], label: str
    ) -> list[R | Failure]:
        """`function` of each item, or why it failed. `seconds` are rough costs, which decide the batches."""
        return self._map(Batch.each, function, items, seconds=seconds, label=label)

    def map(
        self, function: Callable[[T], R], items: Sequence[T], seconds: Sequence[float], label: str
    ) -> list[R]:
        """Like `attempt`, but any error stops the run."""
        return [
            _required(result, label)
            for result in self._map(Batch.all, function, items, seconds=seconds, label=label)
        ]

    def each(self, function: Callable[[T], R], items: Sequence[T], label: str) -> list[R]:
        """Like `map`, for one of many rounds of compiled work, which threads serve: a task an item, and no stage."""
        interrupts.check()
        self._client_for(0.0)
        graph = self._graph(Batch.all, function, [[item] for item in items], label)
        return [_required(result, label)[0] for result in self._results(graph)]

    def total(
        self,
        function: Callable[[T, Any], R],
        items: Sequence[T],
        shared: Any,
        *,
        seconds: Sequence[float],
        label: str,
    ) -> R:
        """The sum of `function(item, shared)`. It is kept here: a part kept on a worker could leave with it."""
        self._client_for(sum(seconds) * 5)  # One pass of several.
        graph = self._graph(Batch.total, partial(_with_last, function, shared), split(items, seconds), label)
        running = OrderedSum(len(graph))
        self._compute(graph, lambda number, part: running.add(number, _required(part, label)))
        return running.total


def _with_last(function: Callable[[T, Any], R], last: Any, item: T) -> R:
    return function(item, last)


def _required(result: Any, label: str) -> Any:
    if isinstance(result, Failure):
        raise CtdsError(f"{label}: {result.reason}.")
    return result

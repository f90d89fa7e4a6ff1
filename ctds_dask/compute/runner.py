"""Task graphs over batches of work, on Dask's local schedulers or a distributed client."""

import re
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from ctds_dask import interrupts
from ctds_dask.compute.batches import Batch, Failure, add_up, split
from ctds_dask.compute.connect import EMBEDDED, check_spec, connect
from ctds_dask.compute.preflight import Expected, Verifying, preflight
from ctds_dask.compute.progress import Progress
from ctds_dask.errors import CtdsError, InputError

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
R = TypeVar("R")
Key = tuple[str, int]
Graph = dict[Key, tuple[Any, ...]]

# Below this much work, `local` stays in threads: starting worker processes would take longer than they save.
_WORTH_PROCESSES_SECONDS = 8.0
_FAN_IN = 8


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
        *,
        label: str,
        shared: Sequence[Key] = (),
    ) -> Graph:
        """A task for each batch. Dask's `delayed` would take half a millisecond over each."""
        name = re.sub(r"\W+", "_", label) + f"-{uuid.uuid4().hex}"
        call = Verifying(method, self._expected) if self._expected else method
        on_worker = self._client is not None
        return {
            (name, i): (call, Batch(function, batch, on_worker), *shared) for i, batch in enumerate(batches)
        }

    def _compute(
        self, graph: Graph, keys: list[Key] | None = None, done: Callable[[int], None] = lambda _: None
    ) -> list[Any]:
        """The result of each of `keys`, by default all; or the `Failure` of one that kept killing its worker."""
        place = {key: i for i, key in enumerate(keys or graph)}
        if self._client is not None:
            return _compute_on(self._client, graph, place, done)
        report = Callback(posttask=lambda key, *_: done(place[key]) if key in place else None)
        if self.spec == "sync":
            return list(dask.local.get_sync(graph, list(place), callbacks=[report._callback]))
        pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
        try:
            return list(dask.threaded.get(graph, list(place), pool=pool, callbacks=[report._callback]))
        except Exception:
            pool.shutdown()  # The caller may clear a folder that other tasks are still writing to.
            raise
        finally:
            pool.shutdown(wait=False)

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
            graph = self._graph(method, function, batches, label=label)
            results = self._compute(graph, done=lambda i: advance(len(batches[i])))
            for batch, result in zip(batches, results, strict=True):
                if not isinstance(result, Failure):
                    found += result
                    continue
                # Dask blames every task that a dead worker held. So each item gets a turn with no other about.
                for item in batch:
                    alone = self._compute(self._graph(method, function, [[item]], label=label))[0]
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
        graph = self._graph(Batch.all, function, [[item] for item in items], label=label)
        return [_required(result, label)[0] for result in self._compute(graph)]

    def total(
        self,
        function: Callable[[T, Any], R],
        items: Sequence[T],
        shared: Any,
        *,
        seconds: Sequence[float],
        label: str,
    ) -> R:
        """The sum of `function(item, shared)`, added up in a tree so that only one result reaches the client."""
        self._client_for(sum(seconds) * 5)  # One pass of several.
        token = uuid.uuid4().hex
        shared_key = (f"shared-{token}", 0)
        graph = self._graph(Batch.total, function, split(items, seconds), label=label, shared=[shared_key])
        level = list(graph)
        graph[shared_key] = (partial(copy, shared),)
        while len(level) > 1:
            starts = range(0, len(level), _FAN_IN)
            sums: Graph = {
                ("add-" + token, len(graph) + n): (add_up, *level[i : i + _FAN_IN])
                for n, i in enumerate(starts)
            }
            graph, level = graph | sums, list(sums)
        return _required(self._compute(graph, level)[0], label)


def _compute_on(
    client: "Client", graph: Graph, place: dict[Key, int], done: Callable[[int], None]
) -> list[Any]:
    from distributed import KilledWorker, as_completed

    results: list[Any] = [None] * len(place)
    futures = client.get(graph, list(place), sync=False)
    try:
        for finished in as_completed(futures, loop=client.loop).batches():
            for future in finished:
                try:
                    results[place[future.key]] = future.result()
                except KilledWorker:
                    results[place[future.key]] = Failure(
                        "its worker died repeatedly, most likely out of memory"
                    )
                done(place[future.key])
    except CancelledError:
        raise CtdsError(
            "the Dask scheduler was lost, or cancelled the work. Finished work is kept; run again to resume."
        ) from None
    except BaseException:
        client.cancel(futures)
        raise
    return results


def _required(result: Any, label: str) -> Any:
    if isinstance(result, Failure):
        raise CtdsError(f"{label}: {result.reason}.")
    return result

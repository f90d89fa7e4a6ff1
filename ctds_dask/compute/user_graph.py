"""A graph that a user computes, on a scheduler that we neither start nor see."""

import os
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull

from ctds_dask.compute.preflight import Expected, verify_worker, versions
from ctds_dask.compute.runner import Runner
from ctds_dask.compute.tuning import one_blas_thread, tune_worker
from ctds_dask.errors import CtdsError, DamagedFileError
from ctds_dask.storage.retries import retried

Key = str


def _on_worker() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


class _Task:
    """A function with its first arguments. Dask adds the results of the tasks that it depends on.

    A plain class with a token of its own, so that Dask neither searches nor hashes the arguments.
    """

    def __init__(self, expected: Expected, function: Callable[..., Any], *arguments: Any) -> None:
        self.expected, self.function, self.arguments = expected, function, arguments
        self._token, self._users_process = uuid.uuid4().hex, os.getpid()

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self, *results: Any) -> Any:
        if _on_worker():
            verify_worker(self.expected)
            if os.getpid() != self._users_process:
                tune_worker()
        try:
            with one_blas_thread():
                return retried(self.function)(*self.arguments, *results)
        except (FileNotFoundError, DamagedFileError) as error:
            raise CtdsError(
                f"a file that this graph needs is gone or damaged ({error}). If a run of another study has cleared "
                f"it from {self.expected.folder}, call `ctds_dask.delayed` again."
            ) from error


class UserGraph:
    """Tasks in a plain mapping. Nested `delayed` calls would take time in the square of their number.

    A worker that runs one must have this process's code, and be able to read and write `probe`, a file in `folder`.
    """

    def __init__(self, *, folder: str, probe: str) -> None:
        self._expected = Expected(tuple(versions().items()), folder, probe)
        self._tasks: dict[Key, tuple[Any, ...]] = {}

    def add(
        self, label: str, function: Callable[..., Any], *fixed: Any, after: Sequence[Key | list[Key]] = ()
    ) -> Key:
        """A task that calls `function` with the `fixed` arguments, then the results of the keys in `after`."""
        key = f"{label}-{uuid.uuid4().hex}"
        self._tasks[key] = (_Task(self._expected, function, *fixed), *after)
        return key

    def delayed(self, key: Key) -> Delayed:
        """With only the tasks that it needs, so that it draws and ships no others."""
        needed, _ = cull(self._tasks, [key])
        return Delayed(key, HighLevelGraph.from_collections(key, needed))


@contextmanager
def runner_within_task() -> Iterator[Runner]:
    """For a task that learns only as it goes how much work to fan out: to its own cluster, or else to threads."""
    if not _on_worker():
        with Runner("threads") as runner:
            yield runner
        return
    from distributed import worker_client

    # This gives up the task's thread, so even a cluster of one thread can run what it submits.
    with worker_client() as client, Runner(client=client) as runner:
        yield runner

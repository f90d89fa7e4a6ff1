"""What one Dask task does: a batch of items, each of which may fail alone."""

import traceback
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, TypeVar

from ctds_dask.compute.tuning import tune_worker
from ctds_dask.errors import CtdsError
from ctds_dask.redaction import redact
from ctds_dask.storage.retries import retried

R = TypeVar("R")

# Long enough to hide the scheduler's millisecond or so a task, short enough to keep every worker busy.
_TASK_SECONDS = 0.5


@dataclass(frozen=True)
class Failure:
    """Why an item has no result. `details` is the traceback of an error that nobody foresaw."""

    reason: str
    details: str = ""

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        if isinstance(error, CtdsError):
            return cls(str(error))
        return cls(
            redact(f"{type(error).__name__}: {error}"), redact("".join(traceback.format_exception(error)))
        )


def attempt(function: Callable[..., R], *arguments: Any) -> R | Failure:
    """The function's result, or why it has none. Trouble with storage is no item's fault, and is raised."""
    try:
        return function(*arguments)
    except OSError:
        raise
    except Exception as error:
        return Failure.of(error)


class Batch:
    """Items for one task. A plain class, so that Dask does not search it for other tasks."""

    def __init__(self, function: Callable[..., Any], items: Sequence[Any], on_worker: bool) -> None:
        self.function, self.items, self.on_worker = function, items, on_worker
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        """Otherwise Dask pickles it until two attempts agree, which for a user's class they may never do."""
        return self._token

    def _call(self, *arguments: Any) -> Any:
        if self.on_worker:
            tune_worker()
        return retried(self.function)(*arguments)

    def each(self) -> list[Any]:
        """Every item's result or `Failure`."""
        return [attempt(self._call, item) for item in self.items]

    def all(self) -> list[Any]:
        return [self._call(item) for item in self.items]

    def total(self, shared: Any) -> Any:
        return reduce(add, (self._call(item, shared) for item in self.items))


def add_up(*parts: Any) -> Any:
    return reduce(add, parts)


def split(items: Sequence[Any], seconds: Sequence[float]) -> list[list[Any]]:
    """Consecutive items in batches, given roughly how long each takes. The cluster's size plays no part."""
    batches: list[list[Any]] = []
    filled = 0.0
    for item, cost in zip(items, seconds, strict=True):
        if not batches or filled + cost > _TASK_SECONDS:
            batches.append([])
            filled = 0.0
        batches[-1].append(item)
        filled += cost
    return batches

"""What one Dask task does: a batch of items, each of which may fail alone."""

import math
import traceback
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, TypeVar

from ctds_dask.compute.tuning import tune_worker
from ctds_dask.errors import CtdsError
from ctds_dask.redaction import redact
from ctds_dask.storage.retries import retried

R = TypeVar("R")

# Long enough to hide the scheduler's millisecond or so a task, short enough to keep every worker busy.
_TASK_SECONDS = 0.5
_FAN_IN = 8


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


def _leave_if_retiring() -> None:
    """A retiring worker's task starts afresh elsewhere, so going on with it here would do its items twice."""
    from distributed import Reschedule, get_worker

    if get_worker().status.name in ("closing_gracefully", "closing", "closed"):
        raise Reschedule


def worker_of(error: BaseException) -> str | None:
    """The address of the worker that could not read or write, if that is what `error` tells."""
    return getattr(error, "ctds_worker", None)


class Batch:
    """Items for one task. A plain class, so that Dask does not search it for other tasks."""

    def __init__(self, function: Callable[[Any], Any], items: Sequence[Any], on_worker: bool) -> None:
        self.function, self.items, self.on_worker = function, items, on_worker
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        """Otherwise Dask pickles it until two attempts agree, which for a user's class they may never do."""
        return self._token

    def _results(self, call: Callable[[Any], Any]) -> Iterator[Any]:
        if not self.on_worker:
            yield from map(call, self.items)
            return
        from distributed import get_worker

        tune_worker()
        for item in self.items:
            _leave_if_retiring()
            try:
                yield call(item)
            except OSError as error:
                if not isinstance(error, CtdsError):
                    vars(error)["ctds_worker"] = get_worker().address
                raise

    def each(self) -> list[Any]:
        """Every item's result or `Failure`."""
        return list(self._results(partial(attempt, retried(self.function))))

    def all(self) -> list[Any]:
        return list(self._results(retried(self.function)))

    def total(self) -> Any:
        return reduce(add, self._results(retried(self.function)))


class OrderedSum:
    """Adds `count` parts in a fixed tree, so that the order of their arrival changes no digit, and few are held."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.total: Any = None
        self._groups: dict[tuple[int, int], dict[int, Any]] = {}

    def add(self, place: int, part: Any) -> None:
        count = self.count
        while count > 1:
            number = place // _FAN_IN
            group = self._groups.setdefault((count, number), {})
            group[place] = part
            if len(group) < min(_FAN_IN, count - number * _FAN_IN):
                return
            del self._groups[count, number]
            part = reduce(add, (group[i] for i in sorted(group)))
            place, count = number, math.ceil(count / _FAN_IN)
        self.total = part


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

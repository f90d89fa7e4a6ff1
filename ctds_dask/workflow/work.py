"""Work named by content: find what the run folder already holds, and compute the rest."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from ctds_dask.compute.batches import Failure
from ctds_dask.compute.runner import Runner
from ctds_dask.runs.folder import RunFolder, record_key

T = TypeVar("T")
R = TypeVar("R")


def _stored_or_computed(folder: RunFolder, function: Callable[[T], R], keyed: tuple[str | None, T]) -> R:
    """A task runs again if its worker leaves before the result is fetched, by when the result is stored."""
    key, item = keyed
    if key and (stored := folder.find([key])):
        return stored[key]
    return function(item)


class Work:
    """One run's view of its folder. `kept` is every record that the run uses; the rest is superseded."""

    def __init__(self, folder: RunFolder, runner: Runner) -> None:
        self.folder, self.runner = folder, runner
        self.sizes = folder.sizes()
        self.stored = {key for name in self.sizes if (key := record_key(name))}
        self.kept: set[str] = set()
        self.computed: set[str] = set()

    def find(self, keys: Sequence[str]) -> dict[str, Any]:
        return self.folder.find(key for key in keys if key in self.stored)

    def save(self, values: Mapping[str, Any]) -> None:
        """Put inputs where the workers can read them."""
        self.kept.update(values)
        whole = self.find(list(values))
        self.folder.put_all({key: value for key, value in values.items() if key not in whole})

    def obtain(
        self,
        function: Callable[[T], R],
        items: Mapping[str, T],
        *,
        seconds: Callable[[T], float],
        label: str,
        found: Mapping[str, R] | None = None,
    ) -> dict[str, R | Failure]:
        """The result under each key: from the folder, or else from `function`, which must store it there."""
        self.kept.update(items)
        results: dict[str, R | Failure] = dict(self.find(list(items)) if found is None else found)
        missing = {key: item for key, item in items.items() if key not in results}
        # A record that is there already has been found wanting, so its task must not return it.
        rejected = {key for key in missing if key in self.stored or key in self.computed}
        self.computed.update(missing)
        fresh = self.runner.attempt(
            partial(_stored_or_computed, self.folder, function),
            [(None if key in rejected else key, item) for key, item in missing.items()],
            [seconds(item) for item in missing.values()],
            label,
        )
        return results | dict(zip(missing, fresh, strict=True))

    def once(self, key: str, compute: Callable[[], R], sound: Callable[[R], bool] = lambda _: True) -> R:
        """Like `obtain`, for one result that the client computes. It is stored only if it is `sound`."""
        self.kept.add(key)
        if found := self.find([key]):
            return found[key]
        value = compute()
        self.computed.add(key)
        if sound(value):
            self.folder.put(key, value)
        return value

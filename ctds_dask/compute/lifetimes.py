"""Tasks that need longer than a worker lives. Dask would start such a task again for ever."""

from collections import Counter
from typing import TYPE_CHECKING

from ctds_dask.compute.gather import Key, give_up

if TYPE_CHECKING:
    from distributed import Client

# A task that is cut off sooner than this may only have been given to an old worker.
_SHARE_OF_LIFE = 0.75
_MOST_CUTS = 3


class OverlongTasks:
    """For a client whose scheduler is in this process, and whose workers retire after `lifetime` seconds."""

    def __init__(self, client: "Client", lifetime: float) -> None:
        self.client, self.lifetime = client, lifetime
        self._long_by_worker: dict[str, list[Key]] = {}
        self._cuts: Counter[Key] = Counter()

    def review(self) -> None:
        """Give up on each task that has filled the lives of several workers."""
        long = _SHARE_OF_LIFE * self.lifetime
        now = {
            address: [task.key for task, seconds in dict(worker.executing).items() if seconds > long]
            for address, worker in dict(self.client.cluster.scheduler.workers).items()
        }
        for gone in self._long_by_worker.keys() - now.keys():
            self._cuts.update(self._long_by_worker[gone])
        self._long_by_worker = now
        hopeless = [
            key for key, cuts in self._cuts.items() if cuts >= _MOST_CUTS and key in self.client.futures
        ]
        if hopeless:
            reason = (
                f"it needs longer than a worker's lifetime of {self.lifetime / 60:.3g} min. Raise `walltime` in the "
                "cluster file, and `lifetime` if it is set"
            )
            give_up(self.client, hopeless, reason)

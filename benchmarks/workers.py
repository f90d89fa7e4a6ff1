"""Runs on warmed-up worker processes, with their peak memory."""

import logging
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psutil
from distributed import Client

import ctds_dask


@contextmanager
def peak_memory(children: bool = True) -> Iterator[list[float]]:
    """A list whose one item is the most that this process, or else any one below it, has held, in GB."""
    peak, done = [0.0], threading.Event()

    def watch() -> None:
        while not done.wait(0.25):
            for process in psutil.Process().children(recursive=True) if children else [psutil.Process()]:
                with suppress(psutil.Error):
                    peak[0] = max(peak[0], process.memory_info().rss / 1e9)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def start_workers(count: int) -> Client:
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    return Client(
        n_workers=count, threads_per_worker=1, host="127.0.0.1", silence_logs=logging.ERROR, **quiet
    )


@dataclass(frozen=True)
class Measured:
    seconds: float
    worker_gb: float


def measure_run(study: dict[str, Any], client: Client) -> Measured:
    """Without the report and maps, whose fixed cost would flatter any ratio."""
    with tempfile.TemporaryDirectory() as out, peak_memory() as peak:
        began = time.perf_counter()
        ctds_dask.run(study | {"report": False, "maps": False}, out, client, progress=False)
        return Measured(time.perf_counter() - began, peak[0])

"""Progress: bars on a terminal or in a notebook, and log lines everywhere."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ctds_dask import interrupts
from ctds_dask.logs import log, printable

_LOG_SECONDS, _FIRST_LOG_SECONDS, _NOTE_SECONDS = 60, 10, 2.0


class Progress:
    """Times each stage, and shows how far it has come."""

    def __init__(self, bars: bool = False, silent: bool = False) -> None:
        self.bars, self._level = bars, logging.NOTSET if silent else logging.INFO
        self.seconds: dict[str, float] = {}
        self._stages: dict[str, dict[str, Any]] = {}
        self._show_note: Callable[[str], None] = lambda _: None

    def stages(self) -> list[dict[str, Any]]:
        """Each stage so far: its `name`, whether it has `finished`, the items `done` of its `total`, and any `note`."""
        return [dict(stage) for stage in list(self._stages.values())]

    @contextmanager
    def stage(self, label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """Yields a function that counts finished items toward `total`."""
        interrupts.check()
        began = told = time.monotonic()
        stage: dict[str, Any] = {"name": label, "finished": False, "done": 0, "total": total}
        self._stages[label] = stage

        def count(items: int) -> None:
            nonlocal told
            interrupts.check()
            advance(items)
            stage["done"] += items
            if time.monotonic() - told > _LOG_SECONDS:
                told = time.monotonic()
                log.log(self._level, "%s: %s of %s", label, stage["done"], total)

        with self._bar(label, total) as advance:
            yield count
        stage["finished"] = True
        seconds = time.monotonic() - began
        self.seconds[label] = round(self.seconds.get(label, 0.0) + seconds, 3)
        log.log(self._level, "%s: done in %.1f s", label, seconds)

    @contextmanager
    def noting(self, describe: Callable[[], str]) -> Iterator[None]:
        """Meanwhile, the stage under way shows what `describe` says of the items that have not yet finished."""
        over = threading.Event()

        def watch() -> None:
            told = time.monotonic() - _LOG_SECONDS + _FIRST_LOG_SECONDS
            while not over.wait(_NOTE_SECONDS):
                note = describe()
                self._show_note(note)
                for stage in [stage for stage in list(self._stages.values()) if not stage["finished"]][-1:]:
                    stage["note"] = note
                    if note and time.monotonic() - told > _LOG_SECONDS:
                        told = time.monotonic()
                        log.log(
                            self._level,
                            "%s: %s of %s; %s",
                            stage["name"],
                            stage["done"],
                            stage["total"],
                            note,
                        )

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            over.set()
            watcher.join()
            for stage in self._stages.values():
                stage.pop("note", None)

    @contextmanager
    def _bar(self, label: str, total: int | None) -> Iterator[Callable[[int], None]]:
        if not self.bars:
            yield lambda _: None
            return
        from rich import progress
        from rich.console import Console

        console = Console(stderr=True)
        columns = (
            progress.TextColumn("{task.description:<28}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[note]}", markup=False),
        )
        shown = console.is_terminal or console.is_jupyter
        # Rich would obey the escape codes in whatever it redirects.
        with progress.Progress(
            *columns, console=console, disable=not shown, redirect_stdout=False, redirect_stderr=False
        ) as bar:
            task = bar.add_task(printable(label), total=total, note="")
            self._show_note = lambda note: bar.update(task, note=printable(note))
            yield lambda count: bar.advance(task, count)
            bar.update(task, total=1, completed=1, note="")

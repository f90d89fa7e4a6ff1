"""Exact fits say how far they have come through the run folder, wherever they run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict

from ctds_dask.core.times import describe_hours
from ctds_dask.inference.exact.budget import FitProgress, Watcher
from ctds_dask.runs.folder import RunFolder

_FOLDER = "work/fitting"
_EVERY_SECONDS = 3.0
_MOST_NAMED = 3


@contextmanager
def reporting(folder: RunFolder, key: str, animal: str) -> Iterator[Watcher]:
    """A watcher for one fit. A quick fit writes nothing, and a report that cannot be written is no loss."""
    name, began = f"{_FOLDER}/{key}.json", time.monotonic()
    told, doing = began, ""

    def tell(progress: FitProgress) -> None:
        nonlocal told, doing
        if time.monotonic() - (told if progress.doing == doing else began) > _EVERY_SECONDS:
            told, doing = time.monotonic(), progress.doing
            # By the clock, on all its cores.
            left = progress.left * (told - began) / max(progress.used, 1e-3)
            with suppress(OSError):
                folder.write_json(name, asdict(progress) | {"animal": animal, "left": left})

    try:
        yield tell
    finally:
        if told > began:
            with suppress(OSError):
                folder.remove([name])


def clear_reports(folder: RunFolder) -> None:
    """Those of a run that was killed."""
    folder.remove(folder.sizes(_FOLDER))


def _roughly(seconds: float) -> str:
    if seconds < 90:
        return f"{max(round(seconds / 5), 1) * 5}s"
    return describe_hours(round(seconds / 60) / 60)


def describe_fits(folder: RunFolder) -> str:
    """The fits under way that have longest to go."""
    reports = []
    with suppress(OSError):
        reports = [
            report
            for name in folder.sizes(_FOLDER)
            if name.endswith(".json") and (report := folder.read_json(name))
        ]
    reports.sort(key=lambda report: -report["left"])
    said = [
        f"{own['animal']}: {own['doing']}, about {_roughly(own['left'])} to go"
        for own in reports[:_MOST_NAMED]
    ]
    if more := len(reports[_MOST_NAMED:]):
        said.append(f"and {more:,} more")
    return "; ".join(said)

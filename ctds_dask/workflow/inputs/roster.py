"""What has become of each of a study's animals."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ctds_dask.compute.batches import Failure
from ctds_dask.core.arrays import Floats
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.logs import log

MIN_FIXES = 5


class NoUsableDataError(CtdsError):
    """Every animal was skipped."""


@dataclass
class Animal:
    """One animal's standing in a run. `facts` fills its row of `animals.csv`."""

    id: str
    status: str = "ok"
    reason: str = ""
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    fixes_on_rasters: int = 0
    time_quantiles: Floats = field(default_factory=lambda: np.empty(0))
    """Of those fixes: the edges of the lassos' folds. A user's graph carries these, and not every fix's time."""
    computed: bool = False
    estimated: bool = False
    """By some method. One that failed under another still counts in this one's population."""
    over_limit: bool = False
    given: bool = False

    def skip(self, reason: str) -> None:
        self.status, self.reason = "skipped", reason

    def fail(self, stage: str, failure: Failure) -> None:
        if self.status != "failed":
            self.status, self.reason = "failed", f"{stage}: {failure.reason}"
            log.debug("%s failed. %s", self.id, failure.details or self.reason)


def list_reasons(animals: list[Animal]) -> str:
    more = f"\n  and {len(animals) - 10} more" if len(animals) > 10 else ""
    return "".join(f"\n  {animal.id}: {animal.reason}" for animal in animals[:10]) + more


def require_some(roster: dict[str, Animal], fitted: int) -> None:
    """Stop, giving the animals' reasons, if none of them could be fitted."""
    if fitted:
        return
    hint = ""
    if all(animal.reason.startswith("off the rasters") for animal in roster.values()):
        hint = "\nCheck the telemetry's `crs`, that x and y are not swapped, and `grid.resolution`."
    error: type[CtdsError] = CtdsError
    if any(animal.over_limit for animal in roster.values()):
        error = InputError
    elif all(animal.status == "skipped" for animal in roster.values()):
        error = NoUsableDataError
    raise error(f"no animal could be fitted.{list_reasons(list(roster.values()))}{hint}")

"""The time that a fit has used, and what it still needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctds_dask.errors import InputError

_FEWEST_LEFT, _FEW_TERMS = 3, 5
_REFINING_ON_CELLS, _REFINING_ON_BLOCKS = 40, 80
_SECONDS_OF_WORK, _SPARE = 2e-8, 0.05


class OutOfTimeError(InputError):
    """The fit has used all the time that it was given."""


@dataclass(frozen=True)
class FitProgress:
    """What a fit is `doing`, and the seconds of one core that it has `used`, and should have `left`."""

    doing: str
    used: float
    left: float


Watcher = Callable[[FitProgress], None]


class Effort(NamedTuple):
    """Each phase of a fit, as so many evaluations in its working windows."""

    search: float
    maximum: float
    intervals: float
    robust: float


def expect_effort(terms: int, size: int, *, rough: bool, persists: bool) -> Effort:
    """For β's `terms` among `size` parameters in all, as real animals take."""
    profiled = terms if size == terms and not rough else terms / 3 * (terms > _FEW_TERMS) + 2 * persists
    return Effort(
        search=10 + size / 2,
        maximum=10 + 1.3 * size + rough * (_REFINING_ON_CELLS if persists else _REFINING_ON_BLOCKS),
        intervals=profiled * (10 if persists else 5),
        robust=0.6 * size + 3,
    )


class Budget:
    """Counts a fit's evaluations and their seconds, tells the `watcher`, and stops the fit at the `limit`."""

    def __init__(self, limit: float = np.inf, watcher: Watcher | None = None) -> None:
        self.limit, self.watcher = limit, watcher
        self.evaluations, self.seconds = 0, 0.0
        self._doing, self._now, self._later, self._seconds_each = "starting", 0.0, 0.0, 0.0

    def _tell(self) -> None:
        if self.watcher and self._seconds_each:
            left = (max(self._now, _FEWEST_LEFT) + self._later) * self._seconds_each
            self.watcher(FitProgress(self._doing, self.seconds, left))

    def begin(self, doing: str, phases: Sequence[float]) -> None:
        """The first of the `phases` that are left, as in `Effort`."""
        self._doing, self._now, self._later = doing, phases[0], sum(phases[1:])
        self._tell()

    def begin_seconds(self, doing: str, seconds: float) -> None:
        """In place of what is left of this phase."""
        self.begin(doing, [seconds / max(self._seconds_each, 1e-9), self._later])

    def spares(self, work: float) -> bool:
        """Whether so much `work` is a small share of the limit. The answer is the same on any machine."""
        return work * _SECONDS_OF_WORK < _SPARE * self.limit

    def spend(self, evaluations: int, seconds: float, *, usual: bool) -> None:
        """The `usual` ones give a gradient in the working windows."""
        self.evaluations += evaluations
        self.seconds += seconds
        if self.seconds > self.limit:
            raise OutOfTimeError(
                "the fit has taken twice `exact.max_time`, and was stopped. Its rates run far above the animal's "
                "usual pace. Use a coarser grid or fewer classes, or raise that."
            )
        if usual or not self._seconds_each:
            self._seconds_each = seconds / evaluations
        self._now -= seconds / max(self._seconds_each, 1e-9)
        self._tell()

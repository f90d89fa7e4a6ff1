"""A prediction's 95 % limits, from its answers to draws of the coefficients."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.errors import CtdsError

T = TypeVar("T")
BEFORE, AFTER, DIFFERENCE = "before", "after", "difference"
Answer = dict[tuple[str, str], Floats]
"""Arrays by their case and their name. Without a scenario the case is ""."""
TAIL = 0.025


class Estimate(NamedTuple):
    """Values, with any lower and upper `limits` (2, …)."""

    value: Floats
    limits: Floats | None = None

    def part(self, *index: Any) -> "Estimate":
        return Estimate(self.value[index], None if self.limits is None else self.limits[:, *index])

    def columns(self, name: str = "estimate", prefix: str = "") -> dict[str, Floats]:
        """For a table, with a row for each value."""
        lower, upper = np.full((2, *self.value.shape), np.nan) if self.limits is None else self.limits
        return {name: self.value.ravel(), f"{prefix}lower": lower.ravel(), f"{prefix}upper": upper.ravel()}


def shown(by_case: Mapping[str, T]) -> T:
    """That of the scenario, or of the only case."""
    return by_case[AFTER if AFTER in by_case else ""]


def with_difference(answer: Answer) -> Answer:
    """Also after less before, for whatever has both."""
    with np.errstate(invalid="ignore"):
        return answer | {
            (DIFFERENCE, name): values - answer[BEFORE, name]
            for (case, name), values in answer.items()
            if case == AFTER and (BEFORE, name) in answer
        }


def _keep_least(ranked: Floats, values: Floats) -> None:
    for rank in range(len(ranked)):
        ranked[rank], values = np.minimum(ranked[rank], values), np.maximum(ranked[rank], values)


def _between(ranked: Floats, place: float) -> Floats:
    low, high = ranked[int(place)], ranked[int(np.ceil(place))]
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(low), low, low + (high - low) * (place % 1))


class Limits:
    """Takes the answers to `count` draws one by one, and keeps only the extremes that the limits lie among."""

    def __init__(self, count: int) -> None:
        self._count, self._done = count, 0
        self._failures: list[CtdsError] = []
        self._least: Answer = {}
        self._greatest: Answer = {}

    @staticmethod
    def kept(count: int) -> int:
        """How many draws each tail takes."""
        return int(TAIL * (count + 1)) + 1

    @property
    def hopeless(self) -> bool:
        """The draws that fail are the extreme ones, so limits without many of them would be too narrow."""
        return len(self._failures) > TAIL * self._count

    def add(self, answer: Answer | CtdsError) -> None:
        if isinstance(answer, CtdsError):
            self._failures.append(answer)
            return
        self._done += 1
        for key, values in answer.items():
            for tail, sign in ((self._least, 1), (self._greatest, -1)):
                if key not in tail:
                    tail[key] = np.full((self.kept(self._count), *np.shape(values)), np.inf)
                _keep_least(tail[key], sign * values)

    def around(self, answer: Answer) -> Mapping[tuple[str, str], Estimate]:
        """The `answer` for the estimates, with whatever limits there are."""
        found = {key: Estimate(values) for key, values in answer.items()}
        if self._done and not self.hopeless:
            # These order statistics enclose 95 % on average even with few draws; NumPy's default encloses less.
            place = max(TAIL * (self._done + 1) - 1, 0.0)
            for key, least in self._least.items():
                limits = np.array([_between(least, place), -_between(self._greatest[key], place)])
                found[key] = Estimate(answer[key], limits + 0.0)  # Or a zero would have a sign.
        return found

    def notes(self) -> list[str]:
        if self.hopeless:
            return [
                f"There are no limits: the coefficients are so uncertain that over {TAIL:.1%} of their "
                f"draws have no map. In one, {self._failures[0]}"
            ]
        if not self._done:
            return []
        note = f"The limits are each value's 2.5 and 97.5 % points over {self._done:,} draws of the coefficients."
        if any(case == DIFFERENCE for case, _ in self._least):
            note += " Before and after take the same draws."
        if self._failures:
            note += f" {len(self._failures)} more were too extreme to map."
        return [note]

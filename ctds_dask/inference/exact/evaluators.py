"""Where a part's likelihood is evaluated. The fit asks through an `Evaluator`, and does not know."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.inference.exact.likelihood import Likelihood
from ctds_dask.inference.exact.windows import TrackPart


class PartCall(NamedTuple):
    """A call on one part's likelihood, which an evaluator may keep in `slot` for later calls."""

    slot: int
    part: TrackPart
    arguments: tuple[Any, ...] = ()


class Evaluator(Protocol):
    def __call__(self, function: Callable[..., Any], calls: Sequence[PartCall]) -> list[Any]:
        """For each call, `function(its part's Likelihood, *its arguments)`, wherever that runs."""


class LocalEvaluator:
    """An `Evaluator` in this process, which keeps each part's likelihood until its windows change."""

    def __init__(self, drivers: Mapping[str, Driver], imputations: Sequence[Surroundings]) -> None:
        self.drivers, self.imputations = drivers, imputations
        self._kept: dict[int, Likelihood] = {}

    def likelihood(self, slot: int, part: TrackPart) -> Likelihood:
        kept = self._kept.get(slot)
        if (
            kept
            and np.array_equal(kept.part.margin, part.margin)
            and np.array_equal(kept.part.joined, part.joined)
        ):
            return kept
        self._kept[slot] = Likelihood(part, self.drivers, self.imputations)
        return self._kept[slot]

    def __call__(self, function: Callable[..., Any], calls: Sequence[PartCall]) -> list[Any]:
        return [function(self.likelihood(call.slot, call.part), *call.arguments) for call in calls]

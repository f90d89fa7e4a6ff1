"""Where a part's likelihood is evaluated. The fit asks through an `Evaluator`, and does not know."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.inference.exact.likelihood import Likelihood
from ctds_dask.inference.exact.windows import Stretch


class PartCall(NamedTuple):
    """A call on one part's likelihood, which an evaluator may keep in `slot` for later calls."""

    slot: int
    stretch: Stretch
    arguments: tuple[Any, ...] = ()


class Evaluator(Protocol):
    def __call__(self, function: Callable[..., Any], calls: Sequence[PartCall]) -> list[Any]:
        """For each call, `function(its part's Likelihood, its windows, *its arguments)`, wherever that runs."""


class LocalEvaluator:
    """An `Evaluator` in this process, which keeps each part's likelihood until it must be laid out again."""

    def __init__(self, drivers: Mapping[str, Driver], imputations: Sequence[Surroundings]) -> None:
        self.drivers, self.imputations = drivers, imputations
        self._kept: dict[int, Likelihood] = {}

    def likelihood(self, slot: int, stretch: Stretch) -> Likelihood:
        kept, reach = self._kept.pop(slot, None), stretch.reach
        if not (
            kept
            and kept.reach.side == reach.side
            and np.array_equal(kept.reach.margin, reach.margin)
            and np.array_equal(kept.part.joined, stretch.part.joined)
        ):
            kept = None  # So that its memory is free.
            kept = Likelihood(stretch.part, reach, self.drivers, self.imputations)
        self._kept[slot] = kept
        return kept

    def __call__(self, function: Callable[..., Any], calls: Sequence[PartCall]) -> list[Any]:
        return [
            function(self.likelihood(call.slot, call.stretch), call.stretch.windows, *call.arguments)
            for call in calls
        ]

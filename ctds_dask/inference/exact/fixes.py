"""All of an animal's parts together: their likelihoods, in windows that follow the fit."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ctds_dask.core.arrays import Bools, Floats
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import StateModel
from ctds_dask.inference.exact.budget import Budget
from ctds_dask.inference.exact.drivers import largest_block, remembers_moves
from ctds_dask.inference.exact.evaluators import Evaluator, PartCall
from ctds_dask.inference.exact.gaits import Gaits
from ctds_dask.inference.exact.kernels.lattice import Windows
from ctds_dask.inference.exact.likelihood import GRADIENT, VALUE, Coefficients, Evaluation, Likelihood, Wanted
from ctds_dask.inference.exact.parts import TrackPart, costly_intervals, split_track
from ctds_dask.inference.exact.windows import (
    ROUGH_LOSS,
    Fineness,
    Stretch,
    any_wider,
    plan_windows,
    widest_margin,
)

# A window's loss is measured against one that is this much wider, and by one of its largest blocks.
_WIDER = 1.3
# The wider one loses a little too.
_BEYOND = 1.1
_MOST_WIDENINGS = 8
_NARROWER = (0.7, 0.4)


@dataclass(frozen=True)
class Losses:
    """Of some windows: the `total` log likelihood that they lose, and how many are too `cramped` but cannot grow."""

    total: float = 0.0
    cramped: int = 0


def _describe(likelihood: Likelihood, windows: Windows) -> tuple[TrackPart, Floats, Bools]:
    return likelihood.part, *likelihood.sample_columns(windows)


class Fixes:
    """An animal's likelihood, wherever the `evaluator` works it out. Lists have an entry for each part.

    Attributes:
        stretches: with the windows that are used unless others are given.
        impossible: how many intervals have been left out because no path could join their fixes.
        cells, is_open: as `Likelihood.sample_columns` gives them.
    """

    def __init__(
        self,
        model: StateModel,
        surroundings: Surroundings,
        evaluator: Evaluator,
        budget: Budget,
        *,
        fineness: Fineness,
        loss: float,
    ) -> None:
        self.grid, self.evaluator, self.budget, self.impossible = surroundings.grid, evaluator, budget, 0
        self.persists = remembers_moves(model.all_drivers)
        self._largest = largest_block(model.all_drivers, surroundings)
        parts = split_track(surroundings, anywhere=fineness.blocks)
        self._costly = [own & self.persists & fineness.thrifty for own in costly_intervals(parts, self.grid)]
        self._loose = [ROUGH_LOSS * costly for costly in self._costly]
        plan = partial(plan_windows, grid=self.grid, fineness=fineness, loss=loss, largest=self._largest)
        self.stretches = [Stretch.of(part, plan(part, gaits=Gaits.steady(part.pace))) for part in parts]
        described = evaluator(_describe, [PartCall(*numbered) for numbered in enumerate(self.stretches)])
        self.stretches = [
            replace(own, part=found[0]) for own, found in zip(self.stretches, described, strict=True)
        ]
        self._densities = [np.zeros(len(part.joined)) for part in parts]
        self.cells = np.hstack([values for _, values, _ in described])
        self.is_open = np.vstack([moves for _, _, moves in described])

    @property
    def parts(self) -> list[TrackPart]:
        return [stretch.part for stretch in self.stretches]

    @property
    def windows(self) -> list[Windows]:
        return [stretch.windows for stretch in self.stretches]

    @property
    def intervals(self) -> int:
        return sum(int(part.joined.sum()) for part in self.parts)

    def use(self, windows: Sequence[Windows]) -> None:
        self.stretches = [stretch.within(own) for stretch, own in zip(self.stretches, windows, strict=True)]

    @contextmanager
    def using(self, windows: Sequence[Windows]) -> Iterator[None]:
        """For a while. What is laid out for them stays so."""
        working = self.windows
        self.use(windows)
        try:
            yield
        finally:
            self.use(working)

    def plan(self, gaits: Gaits, fineness: Fineness, loss: float) -> list[Windows]:
        """New windows, given each interval's likelihood at the last evaluation."""
        plan = partial(plan_windows, grid=self.grid, gaits=gaits, fineness=fineness, largest=self._largest)
        planned = []
        for slot, part in enumerate(self.parts):
            own = plan(part, loss=np.maximum(loss, self._loose[slot]), density=self._densities[slot])
            planned.append(own._replace(margin=own.margin * ~(self._costly[slot] & fineness.thrifty)))
        return planned

    def narrow(self, point: Coefficients, most: float) -> None:
        """Narrow the working windows, as far as loses under `most` of each one's likelihood."""
        wide, windows = self.make_possible(point, VALUE), self.windows
        margins, fit = [own.margin.copy() for own in windows], [own.margin > 0 for own in windows]
        for factor in _NARROWER:
            narrow = [own._replace(margin=own.margin * factor) for own in windows]
            for slot, loss in enumerate(_losses(self.evaluate([point], VALUE, narrow)[0], wide)):
                fit[slot] &= loss < most
                margins[slot][fit[slot]] = narrow[slot].margin[fit[slot]]
        self.use([own._replace(margin=margin) for own, margin in zip(windows, margins, strict=True)])

    def evaluate(
        self,
        points: Sequence[Coefficients],
        wanted: Wanted = GRADIENT,
        windows: Sequence[Windows] | None = None,
    ) -> list[list[Evaluation]]:
        """For each of the `points`, each part's evaluation."""
        with self.using(windows or self.windows):
            stretches, count = self.stretches, len(self.stretches)
        calls = [
            PartCall(*numbered, (point, wanted)) for point in points for numbered in enumerate(stretches)
        ]
        found = self.evaluator(Likelihood.evaluate, calls)
        usual = not windows and wanted.gradient and not wanted.scores
        self.budget.spend(len(points), sum(own.seconds for own in found), usual=usual)
        if not windows:
            self._densities = [own.density for own in found[-count:]]
        return [found[i : i + count] for i in range(0, len(found), count)]

    def _widened(
        self, windows: Sequence[Windows], factors: Sequence[Floats], *, capped: bool = True
    ) -> list[Windows]:
        """By `factors` and a block, where those are over one."""
        wider = []
        for part, own, factor in zip(self.parts, windows, factors, strict=True):
            margin = own.margin * factor + own.coarsest
            if capped:
                margin = np.minimum(margin, widest_margin(part, self.grid, own.coarsest))
            grows = (factor > 1) & (own.margin > 0) & (margin > own.margin)
            wider.append(own._replace(margin=np.where(grows, margin, own.margin)))
        return wider

    def make_possible(self, point: Coefficients, wanted: Wanted = GRADIENT) -> list[Evaluation]:
        """Evaluate, after widening the windows that no path can cross, and leaving out those that stay so."""
        [found] = self.evaluate([point], wanted)
        while any(own.impossible.any() for own in found):
            wider = self._widened(self.windows, [1.0 + own.impossible for own in found])
            if any_wider(wider, self.windows):
                self.use(wider)
            else:
                self.impossible += sum(int(own.impossible.sum()) for own in found)
                self.stretches = [
                    replace(stretch, part=replace(stretch.part, joined=stretch.part.joined & ~own.impossible))
                    for stretch, own in zip(self.stretches, found, strict=True)
                ]
            [found] = self.evaluate([point], wanted)
        return found

    def _against_wider(
        self, point: Coefficients, windows: list[Windows], narrow: list[Evaluation]
    ) -> list[Floats]:
        """Each window's loss. Those that are allowed the most keep their margins, for they cost the most too."""
        wider = self._widened(
            windows, [np.where(loose > 0, 1.0, _WIDER) for loose in self._loose], capped=False
        )
        return _losses(narrow, self.evaluate([point], VALUE, wider)[0])

    def widen(self, point: Coefficients, most: float) -> Losses:
        """Widen the working windows until none loses over `most` of its likelihood."""
        narrow = self.make_possible(point, VALUE)
        losses = self._against_wider(point, self.windows, narrow)
        allowed = [np.maximum(most, own) for own in self._loose]
        for _ in range(_MOST_WIDENINGS):
            wider = self._widened(self.windows, list(map(_widening, losses, allowed)))
            if not any_wider(wider, self.windows):
                break
            grown = [new.margin > old.margin for new, old in zip(wider, self.windows, strict=True)]
            again = [own._replace(margin=own.margin * some) for own, some in zip(wider, grown, strict=True)]
            self.use(wider)
            measured = self._against_wider(point, again, self.evaluate([point], VALUE, again)[0])
            losses = list(map(np.where, grown, measured, losses))
        loss = np.concatenate(losses)
        return Losses(
            float(_BEYOND * loss.sum() + np.concatenate(self._loose).sum()),
            int((loss > np.concatenate(allowed)).sum()),
        )


def _widening(loss: Floats, most: Floats) -> Floats:
    """The factor on each margin that loses over `most`, or else 0. A loss falls as exp(−margin²)."""
    aim = most / 2
    return np.sqrt(np.log(aim) / np.log(loss.clip(aim, aim**0.25))) * (loss > most)


def _losses(narrow: Sequence[Evaluation], wide: Sequence[Evaluation]) -> list[Floats]:
    return [
        np.abs(np.log(np.maximum(after.density, 1e-300) / np.maximum(before.density, 1e-300)))
        for before, after in zip(narrow, wide, strict=True)
    ]

"""The density of each fix of one part given those before it, in windows and blocks refined until it settles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW, NO_MOVE
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.places import shortest_lag
from ctds_dask.design.states import count_states, steady_shares
from ctds_dask.inference.exact.drivers import largest_block
from ctds_dask.inference.exact.evaluators import LocalEvaluator
from ctds_dask.inference.exact.gaits import Gaits
from ctds_dask.inference.exact.kernels.lattice import Windows
from ctds_dask.inference.exact.likelihood import VALUE, Coefficients, Likelihood
from ctds_dask.inference.exact.parts import TrackPart
from ctds_dask.inference.exact.scoring.floor import log_floor, with_floor
from ctds_dask.inference.exact.windows import FINE, Stretch, halved, on_cells, plan_windows, widest_margin

# A window may lose this much of its fix's log density, against one that is so much wider.
_LOSS, _WIDER, _MOST_WIDENINGS = 0.002, 1.3, 8
# Blocks are halved twice at least, and then until the mean log density moves by less than this, or that would
# take more work than this for each interval.
_SETTLED, _MOST_WORK, _FINER_COSTS = 0.002, 5e6, 8
# As in `refine`, the error is taken to fall with the square of a block's side.
_EXTRAPOLATED = 1 / 3
_LOG_RATES = (-30.0, 12.0)
_MOST_PERSISTENCE = 0.9
_STRAIGHT_ON = np.outer(MOVE_ROW, MOVE_ROW) + np.outer(MOVE_COL, MOVE_COL)


@dataclass(frozen=True, kw_only=True)
class FittedChain:
    """A model with all its numbers.

    Attributes:
        drivers: of moving, then of switching.
        values: (kinds of rate, columns) the coefficients, as in `design.states`.
        pace, centred: as in `TrackPart`, of the fixes that it was fitted to.
    """

    drivers: Mapping[str, Driver]
    values: Floats
    pace: float
    centred: bool

    @property
    def states(self) -> int:
        return count_states(len(self.values))

    @property
    def coefficients(self) -> Coefficients:
        moving = self.values[1 : self.states, 1:]
        return Coefficients(self.values.ravel(), tied=self.states > 1 and bool((moving == moving[0]).all()))


class _Pass(NamedTuple):
    """One run of the filter: each interval's `log_density`, the `work` of them all, and the filter's `alpha`."""

    log_density: Floats
    work: float
    alpha: Floats


class PartDensities:
    """Of a part's intervals. Unless `blocks` are allowed, the animal is followed cell by cell.

    Attributes:
        known: the intervals in which every driver is known, without looking at their last fix.
    """

    def __init__(
        self, chain: FittedChain, part: TrackPart, surroundings: Surroundings, *, blocks: bool = True
    ) -> None:
        self.chain, self.grid = chain, surroundings.grid
        self._evaluator = LocalEvaluator(chain.drivers, [surroundings])
        self._largest = largest_block(chain.drivers, surroundings) if blocks else 1
        self._stretch = Stretch.of(part, self._plan(part, Gaits.steady(part.pace)))
        self.part, pieces = self._likelihood.part, self._likelihood.pieces
        # A memory that reaches past an interval's first fix points toward its last.
        peeks = pieces.middle - shortest_lag(chain.drivers.values()) > part.time[pieces.interval]
        self.known: Bools = self.part.joined.copy()
        self.known[pieces.interval[peeks]] = False
        self._stretch = Stretch(self.part, self._stretch.windows, self._stretch.reach)

    @property
    def _likelihood(self) -> Likelihood:
        return self._evaluator.likelihood(0, self._stretch)

    def _plan(self, part: TrackPart, gaits: Gaits, density: Floats | None = None) -> Windows:
        return plan_windows(part, self.grid, gaits, FINE, loss=_LOSS, largest=self._largest, density=density)

    def _gaits(self) -> Gaits:
        """From the median rates round the fixes."""
        columns, _ = self._likelihood.sample_columns(self._stretch.windows)
        logs = np.median(np.tensordot(self.chain.values, columns, 1), axis=1)
        rates, count = np.exp(logs.clip(*_LOG_RATES)).reshape(len(logs), -1, 4), self.chain.states
        moves = rates[:count].sum(axis=2).mean(axis=1)
        if rates.shape[1] > 1:  # An animal that keeps its course spreads like a faster one that does not.
            onward = (rates[:count] * _STRAIGHT_ON).sum(axis=2).mean(axis=1) / moves
            onward = onward.clip(0.0, _MOST_PERSISTENCE)
            moves *= (1 + onward) / (1 - onward)
        rousing, settling = rates[count:, 0, 0].reshape(2, -1)
        return Gaits(
            moves=moves,
            ending=np.append(rousing, 0.0) + np.append(0.0, settling),
            share=steady_shares(rousing, settling),
        )

    def _run(self, windows: Windows) -> _Pass:
        self._stretch = self._stretch.within(windows)
        likelihood = self._likelihood
        _, filtered, _ = likelihood.run(windows, self.chain.coefficients, VALUE)
        with np.errstate(divide="ignore"):
            log_density = np.log(filtered.chance) + likelihood.layout.log_peak
        return _Pass(np.where(self.part.joined, log_density, -np.inf), filtered.work.sum(), filtered.alpha)

    def _floor(self) -> Floats:
        """A density far below this need not be known well."""
        hours = np.diff(self.part.time)
        timed, floor = self.part.joined & (hours > 0), np.full(len(hours), -100.0)
        if timed.any():
            floor[timed] = log_floor(self.part.steps(self.grid)[timed] * self.grid.resolution, hours[timed])
        return floor

    def _widen(self, windows: Windows, floor: Floats) -> tuple[Windows, _Pass, Floats]:
        """Windows that are wide enough, their pass, and what each still loses."""
        widest, found = widest_margin(self.part, self.grid, windows.coarsest), self._run(windows)
        for attempt in range(_MOST_WIDENINGS + 1):
            margin = (windows.margin * _WIDER + windows.coarsest) * self.part.joined
            wider = self._run(windows._replace(margin=margin))
            loss = with_floor(wider.log_density, floor) - with_floor(found.log_density, floor)
            # A way round a barrier may lie far outside a window that shows no sign of it.
            grows = self.part.joined & ((loss > _LOSS) | np.isinf(found.log_density)) & (margin <= widest)
            if attempt == _MOST_WIDENINGS or not grows.any():
                break
            windows = windows._replace(margin=np.where(grows, margin, windows.margin))
            found = self._run(windows)
        return windows, found, loss

    def compute(self) -> tuple[Floats, Floats]:
        """Each interval's log density per square metre, −∞ if it is impossible; and roughly that figure's error.

        That is what the last halving of the blocks changed. It has a sign, so that the errors of a mean can cancel.
        """
        gaits, floor, area = self._gaits(), self._floor(), self.grid.resolution**2
        density = np.exp(with_floor(self._run(self._plan(self.part, gaits)).log_density, floor)) * area
        windows, found, loss = self._widen(self._plan(self.part, gaits, density.clip(max=1.0)), floor)
        change, halvings, joined = np.zeros(len(loss)), 0, self.part.joined
        while not on_cells([windows]):
            coarser, windows = found, halved(windows)
            found, halvings = self._run(windows), halvings + 1
            change = with_floor(found.log_density, floor) - with_floor(coarser.log_density, floor)
            change *= windows.coarsest > 1
            costly = _FINER_COSTS * found.work > _MOST_WORK * joined.sum()
            if halvings > 1 and (abs(change[joined].mean()) < _SETTLED or costly):
                break
        self._alpha = found.alpha
        return found.log_density + _EXTRAPOLATED * change + loss, change

    def draw_starts(self, count: int, rng: np.random.Generator) -> Ints:
        """After `compute`: (intervals, count, 4) the state, last move, row and column at each one's first fix."""
        lattice = self._likelihood.lattice
        starts = np.zeros((len(self.known), count, 4), np.int32)
        for k in np.flatnonzero(self.known):
            patch = slice(lattice.patch_start[k], lattice.patch_start[k + 1])
            chances = self._alpha[:, :, patch] * (lattice.patch[patch] >= 0)
            drawn = rng.choice(chances.size, count, p=chances.ravel() / chances.sum())
            state, last, place = np.unravel_index(drawn, chances.shape)
            cell = lattice.patch[patch][place]
            last = last if lattice.turns > 1 else np.full(count, NO_MOVE)
            starts[k] = np.column_stack([state, last, lattice.blocks.row[cell], lattice.blocks.col[cell]])
        return starts

"""One part of a track with its drivers laid out: the log likelihood at any coefficients, in any windows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from time import thread_time
from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.states import count_states
from ctds_dask.design.terms import INTERCEPT, list_terms
from ctds_dask.design.visits import visits_at
from ctds_dask.inference.exact.kernels.lattice import MOVES, Rates, Tables, Tallies, Windows
from ctds_dask.inference.exact.kernels.mesh import tiles_in_use
from ctds_dask.inference.exact.kernels.passes import Chain, Filtered, run_passes
from ctds_dask.inference.exact.kernels.tables import fill_tables, score_tables
from ctds_dask.inference.exact.layout import lay_out
from ctds_dask.inference.exact.parts import TrackPart
from ctds_dask.inference.exact.samples import sample_features, typical_values
from ctds_dask.inference.exact.windows import Reach, window_boxes

# An animal that mostly rests travels far above its usual pace, so with states the ceiling is this much higher.
# With persistence, high rates cost far more.
_HEADROOM, _HEADROOM_WITH_PERSISTENCE = 16.0, 4.0
_LARGEST_LOG = 200.0
ROOM = 18_000_000
"""The most numbers that one evaluation keeps from its forward pass. Memory is taken only as they are written."""


class Coefficients(NamedTuple):
    """`values` are β, for one state. For several they are a matrix (kinds of rate, columns), as in `design.states`.

    If `tied`, the moving states differ only in the columns that are the same in every cell. The derivatives by the
    other columns are then summed in the slowest one's.
    """

    values: Floats
    tied: bool = False


class ResidualMap(NamedTuple):
    """Residuals weighted in time by a `column`'s spline, if it has one, and summed over some `kinds` of rate."""

    column: int
    kinds: tuple[float, ...]


class Wanted(NamedTuple):
    """What to find beside the value: the `gradient`; with it, each interval's `scores`, and some residual `maps`."""

    gradient: bool = True
    scores: bool = False
    maps: tuple[ResidualMap, ...] = ()


VALUE, GRADIENT, SCORES = Wanted(gradient=False), Wanted(), Wanted(scores=True)


class Residuals(NamedTuple):
    """In n cells: their `maps` (maps, n, 4), events less those that the rates predict, with switches in column 0."""

    row: Ints
    col: Ints
    maps: Floats
    moving_hours: Floats


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """The log likelihood, less any interval that is `impossible`. What was not `Wanted` is empty.

    Attributes:
        density: (intervals,) each one's likelihood, as the chance of one cell; or 0 if it was taken for a gap.
        work: as in `Filtered`, in all.
        scores: (intervals, coefficients) each one's part of the gradient.
        level_scores: (intervals, kinds of rate) those of the intercepts, which come with any gradient.
        behaving, totals: as in `Tallies`, likewise.
    """

    value: float
    density: Floats
    impossible: Bools
    work: float
    seconds: float
    gradient: Floats
    scores: Floats
    level_scores: Floats
    behaving: Floats
    totals: Floats
    residuals: Residuals


def _kinds_of(behaviours: int) -> Ints:
    """(B, 3) each behaviour's kinds of rate, of moving, rousing and settling; or −1 where it has none."""
    b = np.arange(behaviours)
    rousing = np.where(b < behaviours - 1, behaviours + b, -1)
    settling = np.where(b > 0, 2 * behaviours - 2 + b, -1)
    return np.column_stack([b, rousing, settling])


def _loaded(maps: Sequence[ResidualMap]) -> list[int]:
    return sorted({own.column for own in maps})


def _by_kind(values: Floats, behaviours: int) -> Floats:
    """From (rows, behaviours or tables, 3, …) to (rows, kinds of rate, …)."""
    kinds = _kinds_of(behaviours)[: values.shape[1]]
    found = np.zeros((len(values), 3 * behaviours - 2, *values.shape[3:]))
    found[:, kinds[kinds >= 0]] = values[:, kinds >= 0]
    return found


class Likelihood:
    """`imputations` are the animal's surroundings, under one or more draws of the paths that drivers follow.

    Column j is feature `feature[j]` times `basis[piece, j]`. The features are numbered among the lattice's, and the
    columns that are `uniform` are their basis alone.

    Attributes:
        part: without the intervals that cannot be used.
    """

    def __init__(
        self,
        part: TrackPart,
        reach: Reach,
        drivers: Mapping[str, Driver],
        imputations: Sequence[Surroundings],
    ) -> None:
        self.layout = lay_out(part, reach, drivers, imputations)
        self.reach, self.grid = reach, imputations[0].grid
        self.part, self.pieces, self.lattice = self.layout.part, self.layout.pieces, self.layout.lattice
        self._typical = typical_values(self.lattice.features)
        self._link_columns(drivers, imputations[0])

    def _link_columns(self, drivers: Mapping[str, Driver], surroundings: Surroundings) -> None:
        features = []
        for group in self.layout.groups:
            for name, driver in group.items():
                features += driver.terms(name, surroundings)
        terms, pieces, uniform = list_terms(drivers, surroundings), self.pieces, self.layout.uniform
        number = np.array(
            [features.index(name) for name in [INTERCEPT, *(t.varies or t.name for t in terms)]]
        )
        self.uniform, self.feature = number < uniform.shape[1], number - uniform.shape[1]
        self._to_features = np.eye(len(features))[number, uniform.shape[1] :]

        self.basis = np.ones((len(pieces.tau), len(number)))
        visits = visits_at(pieces.middle, *self.grid.cell_of(*self.part.xy[pieces.interval].T))
        for mean, name in {term.varies: term.driver for term in terms if term.varies}.items():
            if varying := drivers[name].varying:
                splines = [j for j, term in enumerate(terms, 1) if term.varies == mean]
                self.basis[:, splines] = varying.values(visits, surroundings.clock, self.grid)
        self.basis[:, self.uniform] *= uniform[:, number[self.uniform]]

    def sample_columns(self, windows: Windows) -> tuple[Floats, Bools]:
        """Their values (p, n, 4 S) at some cells, each feature's extremes among them, and which moves are open."""
        piece, features, is_open = sample_features(
            self.layout, window_boxes(self.part, windows.margin, self.grid)
        )
        values = np.ones((len(piece), len(self.feature), is_open.shape[1]))
        values[:, ~self.uniform] = features[:, self.feature[~self.uniform]]
        return (values * self.basis[piece, :, None]).transpose(1, 0, 2), is_open

    def _rates(self, coefficients: Coefficients) -> Rates:
        values = coefficients.values.reshape(-1, len(self.feature))
        behaviours = count_states(len(values))
        table_of = np.minimum(np.arange(behaviours), 1 if coefficients.tied else behaviours)
        values = np.vstack([values, np.zeros(values.shape[1])])[_kinds_of(behaviours)]
        basis = self.basis if self.layout.groups.changing else np.ones((1, len(self.feature)))
        weights = (basis[:, None, None] * values[: table_of[-1] + 1]) @ self._to_features
        headroom = _HEADROOM if self.lattice.turns == 1 else _HEADROOM_WITH_PERSISTENCE
        # Air pressure, say, and the intercept are both huge and cancel. No factor of a rate may be so.
        typical = weights @ self._typical
        log_scale = np.einsum("pj,bkj->pbk", self.basis[:, self.uniform], values[:, :, self.uniform])
        return Rates(
            scale=np.ascontiguousarray(np.exp(np.minimum(log_scale + typical[:, table_of], _LARGEST_LOG))),
            table_of=table_of,
            weights=np.ascontiguousarray(weights),
            offsets=np.ascontiguousarray(-typical),
            changing=self.layout.groups.changing,
            ceiling=self.lattice.ceiling * (1.0 if behaviours == 1 else headroom),
        )

    def _chain(self, windows: Windows, coefficients: Coefficients) -> Chain:
        lattice, rates = self.lattice, self._rates(coefficients)
        blocks = len(lattice.blocks.size)
        shape = rates.weights.shape[1], blocks, 4 * lattice.turns + 4
        tables = Tables(
            factors=np.empty(shape),
            derivatives=np.zeros(shape),
            drag=np.empty((shape[0], lattice.blocks.first_cell, 4)),
            filled=np.zeros(blocks, bool),
            marks=np.full(blocks, -1, np.int32),
            spare=np.empty((2, len(rates.table_of) * blocks), np.int32),
            room=np.empty(ROOM),
        )
        if not rates.changing:
            fill_tables(lattice, rates, tables, 0, tiles_in_use(lattice, windows))
        return Chain(lattice, windows, rates, tables)

    def _tallies(self, rates: Rates, wanted: Wanted) -> Tallies:
        lattice, behaviours = self.lattice, len(rates.table_of)
        _, tables, _, features = rates.weights.shape
        rows, columns = len(lattice.tau) if wanted.scores or rates.changing else 1, _loaded(wanted.maps)
        cells = len(lattice.features.lasting) if columns else 0
        return Tallies(
            by_scale=np.zeros(rates.scale.shape),
            by_weight=np.zeros((rows, tables, 3, features)),
            behaving=np.zeros((len(lattice.point) if wanted.gradient else 0, behaviours)),
            totals=np.zeros((3, behaviours)),
            loadings=np.ascontiguousarray(self.basis[:rows, columns]),
            residuals=np.zeros((len(columns), tables, cells, 6)),
            hours=np.zeros((tables, cells)),
        )

    def run(
        self, windows: Windows, coefficients: Coefficients, wanted: Wanted, *, chebyshev: bool = True
    ) -> tuple[Chain, Filtered, Tallies]:
        chain, lattice, intervals = self._chain(windows, coefficients), self.lattice, len(self.part.joined)
        filtered = Filtered(
            alpha=np.empty((len(chain.rates.table_of), lattice.turns, len(lattice.emission))),
            chance=np.ones(intervals),
            tail=np.zeros(intervals),
            chebyshev=np.full(intervals, chebyshev),
            work=np.zeros(intervals),
        )
        tallies = self._tallies(chain.rates, wanted)
        run_passes(chain, filtered, tallies)
        if wanted.gradient and len(tallies.by_weight) == 1 and len(lattice.tau) and not chain.rates.changing:
            score_tables(lattice, chain.tables, tallies, 0, tiles_in_use(lattice, windows))
        return chain, filtered, tallies

    def _scores(self, tallies: Tallies) -> Floats:
        """(intervals, kinds of rate, columns). Unless they were `Wanted`, only their sum means anything."""
        behaviours, rows = tallies.by_scale.shape[1], len(tallies.by_weight)
        of_pieces = _by_kind(tallies.by_scale, behaviours)[:, :, None] * self.uniform
        of_pieces[:rows] += _by_kind(tallies.by_weight, behaviours) @ self._to_features.T
        return self._by_interval(of_pieces * self.basis[:, None])

    def _by_interval(self, of_pieces: Floats) -> Floats:
        sums, used = np.zeros((len(self.part.joined), *of_pieces.shape[1:])), self.part.joined
        if len(of_pieces):
            sums[used] = np.add.reduceat(of_pieces, self.lattice.piece_start[:-1][used])
        return sums

    def _residuals(self, chain: Chain, tallies: Tallies, maps: Sequence[ResidualMap]) -> Residuals:
        blocks, behaviours, area = self.lattice.blocks, len(chain.rates.table_of), self.reach.side**2
        tiles = tiles_in_use(self.lattice, chain.windows) if maps else np.empty(0)
        cells = (tiles.astype(np.int64)[:, None] * area + np.arange(area)).ravel()
        hours = tallies.hours[min(behaviours - 1, 1) :, cells].sum(axis=0)
        cells, hours = cells[hours != 0], hours[hours != 0]
        kinds = _kinds_of(behaviours)[: len(tallies.hours)]
        summed = np.zeros((len(maps), len(cells), 4), np.float32)
        for total, own in zip(summed, maps, strict=True):
            weights = np.append(own.kinds, 0.0)[kinds]
            for table, kind in zip(*np.nonzero(weights), strict=True):
                found = (
                    weights[table, kind] * tallies.residuals[_loaded(maps).index(own.column), table, cells]
                )
                if kind == MOVES:
                    total += found[:, :4]
                else:
                    total[:, 0] += found[:, 3 + kind]
        return Residuals(
            blocks.row[blocks.first_cell + cells], blocks.col[blocks.first_cell + cells], summed, hours
        )

    def evaluate(self, windows: Windows, coefficients: Coefficients, wanted: Wanted = GRADIENT) -> Evaluation:
        """The log density, per square metre, of each segment's fixes given its first."""
        began = thread_time()
        chain, filtered, tallies = self.run(windows, coefficients, wanted)
        scores: Floats = np.zeros((0, coefficients.values.size))
        levels: Floats = np.empty((0, 0))
        if wanted.gradient:
            scores = self._scores(tallies).reshape(len(self.part.joined), -1)
            levels = self._by_interval(_by_kind(tallies.by_scale, len(chain.rates.table_of)))
        followed = self.part.joined & (windows.margin > 0)
        counted = followed & (filtered.chance > 0)
        spread = np.add.reduceat(self.lattice.emission, self.lattice.patch_start[:-1])[1:]
        return Evaluation(
            value=float((np.log(filtered.chance[counted]) + self.layout.log_peak[counted]).sum()),
            density=followed * filtered.chance / spread,
            impossible=followed & ~counted,
            work=float(filtered.work.sum()),
            gradient=scores.sum(axis=0),
            scores=scores if wanted.scores else scores[:0],
            level_scores=levels,
            behaving=tallies.behaving / tallies.behaving.sum(axis=1, keepdims=True),
            totals=tallies.totals,
            residuals=self._residuals(chain, tallies, wanted.maps),
            seconds=thread_time() - began,
        )

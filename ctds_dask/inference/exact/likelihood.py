"""One part of a track with its drivers laid out on its windows: the log likelihood at any coefficients.

Those are β, for one state. For several they are a matrix (kinds of rate, columns), as in `design.states`, row by row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from time import thread_time

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import NO_MOVE
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.states import count_states
from ctds_dask.design.terms import INTERCEPT, list_terms
from ctds_dask.design.visits import Visits
from ctds_dask.inference.exact import kernels
from ctds_dask.inference.exact.drivers import DriverGroups
from ctds_dask.inference.exact.lattice import Rates, Tallies
from ctds_dask.inference.exact.layout import lay_out
from ctds_dask.inference.exact.windows import TrackPart

_TOLERANCE = 1e-6
_SAMPLED_CELLS = 600


@dataclass(frozen=True)
class Evaluation:
    """The log likelihood, less any interval that is `impossible`.

    Attributes:
        scores: (intervals, coefficients) each one's part of the gradient.
        edge: (intervals,) if asked for, bounds on the share of each one's likelihood that its window loses.
        chance: (intervals,) each one's likelihood, up to a factor that depends on neither β nor the window.
    """

    value: float
    gradient: Floats
    scores: Floats
    edge: Floats
    chance: Floats
    seconds: float

    @property
    def impossible(self) -> Bools:
        return self.chance == 0


@dataclass(frozen=True, kw_only=True)
class Detail:
    """What the fixes imply, cell by cell and fix by fix.

    Attributes:
        row, col: of the cells in the `tallies`.
        scores: as in `Evaluation`.
        behaving: (fixes, B) the chance of each behaviour.
    """

    row: Ints
    col: Ints
    tallies: Tallies
    scores: Floats
    behaving: Floats


def _typical(values: Floats, is_open: Bools) -> Floats:
    """Each feature's mean over some of the cells whose moves are all open."""
    rows = np.flatnonzero(is_open.all(axis=1))
    some = values[rows[:: len(rows) // _SAMPLED_CELLS + 1]]
    return some.mean(axis=(0, 2), dtype=float) if some.size else np.zeros(values.shape[1])


def _locate(index: Ints, starts: Ints) -> tuple[Ints, Ints]:
    """The run that each index falls in, and how far into it."""
    run = np.searchsorted(starts, index, side="right") - 1
    return run, index - starts[run]


def _extremes(values: Floats, is_open: Bools) -> Ints:
    """The rows at which each feature is highest and lowest, among the open moves."""
    _, features, moves = values.shape
    is_open, rows = np.tile(is_open, moves // 4), []
    for feature in range(features):
        for sign in (1, -1):
            rows.append(np.where(is_open, sign * values[:, feature], -np.inf).argmax() // moves)
    return np.array(rows, np.int64)


class Likelihood:
    """`imputations` are the animal's surroundings, under one or more draws of the paths that drivers follow.

    Attributes:
        part: without the intervals that cannot be used.
    """

    def __init__(
        self,
        part: TrackPart,
        drivers: Mapping[str, Driver],
        imputations: Sequence[Surroundings],
        tolerance: float = _TOLERANCE,
    ) -> None:
        layout = lay_out(part, drivers, imputations, tolerance)
        self.part, self.pieces, self.lattice = layout.part, layout.pieces, layout.lattice
        self._row, self._col = layout.row, layout.col
        self._open, self._log_peak = layout.steady_open, layout.log_peak
        self._typical_varying = _typical(self.lattice.varying, self._open)
        self._typical_transient = _typical(self.lattice.transient, self.lattice.transient_open)
        self._link_terms(drivers, layout.groups, imputations[0])

    def _link_terms(
        self, drivers: Mapping[str, Driver], groups: DriverGroups, surroundings: Surroundings
    ) -> None:
        """Term j is feature `_feature[j]` times `_basis[piece, j]`: one, or a spline."""
        features = []
        for group in groups:
            for name, driver in group.items():
                features += driver.terms(name, surroundings)
        terms, pieces = list_terms(drivers, surroundings), self.pieces
        own_features = [INTERCEPT, *(term.varies or term.name for term in terms)]
        self._feature = np.array([features.index(name) for name in own_features])
        self._to_features = np.eye(len(features))[self._feature]

        self._basis = np.ones((len(pieces.tau), len(self._feature)))
        row, col = surroundings.grid.cell_of(*self.part.xy[pieces.interval].T)
        no_move = np.full(len(row), NO_MOVE, np.int8)
        visits = Visits(time=pieces.middle, tau=pieces.tau, row=row, col=col, move=no_move, previous=no_move)
        for mean, name in {term.varies: term.driver for term in terms if term.varies}.items():
            if varying := drivers[name].varying:
                splines = [j for j, term in enumerate(terms, 1) if term.varies == mean]
                self._basis[:, splines] = varying.values(visits, surroundings.clock, surroundings.grid)

    def _factors(self, beta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """One kind of rate's part of each field of `Rates`, with every move open."""
        lattice = self.lattice
        first_varying = lattice.steady.shape[1]
        first_transient = first_varying + lattice.varying.shape[1]
        weights = (self._basis * beta) @ self._to_features
        varying, transient = weights[:, first_varying:first_transient], weights[:, first_transient:]
        # Air pressure, say, and the intercept are both huge and cancel. No factor of a rate may be so.
        of_varying, of_transient = varying @ self._typical_varying, transient @ self._typical_transient
        level = (of_varying + of_transient).sum() / max(len(weights), 1)
        moved = of_transient if varying.shape[1] else np.full(len(weights), level)
        log_steady = (
            np.einsum("ufm,f->um", lattice.steady, (beta @ self._to_features)[:first_varying]) + level
        )
        steady = np.exp(np.minimum(log_steady, 200.0))
        steady = np.tile(steady, 4 * lattice.states // steady.shape[1])
        return steady, varying, transient, np.column_stack([moved - level, -moved])

    def rates(self, coefficients: Floats) -> Rates:
        kinds = coefficients.reshape(-1, len(self._feature))
        steady, *changing = zip(*map(self._factors, kinds), strict=True)
        varying, transient, offsets = (np.ascontiguousarray(np.stack(own, axis=1)) for own in changing)
        behaviours, stacked = count_states(len(kinds)), np.array(steady)
        stacked[:behaviours] *= np.tile(self._open, self.lattice.states)
        return Rates(behaviours, steady=stacked, varying=varying, transient=transient, offsets=offsets)

    def _tallies(self, rates: Rates, *, bounded: bool, columns: Sequence[int]) -> Tallies:
        cells = len(self._open) if len(columns) else 0
        return Tallies(
            edge=np.zeros(len(self.part.joined) if bounded else 0),
            loadings=np.ascontiguousarray(self._basis[:, list(columns)]),
            residuals=np.zeros((len(columns), len(rates.steady), cells, 4)),
            moves=np.zeros(rates.behaviours),
            hours=np.zeros((rates.behaviours, cells)),
            switches=np.zeros(rates.behaviours),
        )

    def _both_passes(self, rates: Rates, tallies: Tallies) -> tuple[Floats, Floats, Floats]:
        """Each interval's chance and scores, and each fix's chance of each behaviour."""
        alpha, chance, tails = kernels.filter_fixes(self.lattice, rates)
        by_feature, behaving = kernels.score_fixes(
            self.lattice, rates, alpha=alpha, chance=chance, tails=tails, tallies=tallies
        )
        scores = np.zeros((len(chance), len(rates.steady), len(self._feature)))
        np.add.at(scores, self.pieces.interval, by_feature[:, :, self._feature] * self._basis[:, None])
        return chance, scores.reshape(len(chance), -1), behaving

    def evaluate(self, coefficients: Floats, bounded: bool = False) -> Evaluation:
        """The log density, per square metre, of each segment's fixes given its first."""
        began, rates = thread_time(), self.rates(coefficients)
        tallies = self._tallies(rates, bounded=bounded, columns=())
        chance, scores, _ = self._both_passes(rates, tallies)
        counted = self.part.joined & (chance > 0)
        return Evaluation(
            value=float((np.log(chance[counted]) + self._log_peak[counted]).sum()),
            gradient=scores.sum(axis=0),
            scores=scores,
            edge=tallies.edge,
            chance=chance,
            seconds=thread_time() - began,
        )

    def detail(self, coefficients: Floats, columns: Sequence[int]) -> Detail:
        """With a map of residuals for each of the `columns`, weighted in time by its spline if it has one."""
        rates = self.rates(coefficients)
        tallies = self._tallies(rates, bounded=False, columns=columns)
        _, scores, behaving = self._both_passes(rates, tallies)
        behaving /= behaving.sum(axis=1, keepdims=True)
        return Detail(row=self._row, col=self._col, tallies=tallies, scores=scores, behaving=behaving)

    def _sample_places(self) -> tuple[Ints, Ints]:
        """Pieces, and a place in each one's window: some at random, then each feature's extremes."""
        lattice, rng = self.lattice, np.random.default_rng(0)
        spaced = np.linspace(0, len(lattice.tau) - 1, _SAMPLED_CELLS).round().astype(np.int64)
        pieces: list[Ints] = [spaced]
        places: list[Ints] = [rng.integers(np.diff(lattice.window_start)[self.pieces.interval[spaced]])]
        some_place = np.empty(len(self._open), np.int64)
        some_place[lattice.cells] = np.arange(len(lattice.cells))
        for values in (lattice.steady, lattice.varying):
            interval, place = _locate(some_place[_extremes(values, self._open)], lattice.window_start)
            pieces.append(lattice.piece_start[interval])
            places.append(place)
        piece, place = _locate(_extremes(lattice.transient, lattice.transient_open), lattice.transient_start)
        return np.concatenate([*pieces, piece]), np.concatenate([*places, place])

    def sample_cells(self) -> tuple[Floats, Bools]:
        """The terms' values (p, n, 4 S) at some cells, each feature's extremes among them, and which are open."""
        lattice, moves = self.lattice, 4 * self.lattice.states
        if not len(lattice.tau):
            return np.empty((len(self._feature), 0, moves)), np.empty((0, moves), bool)
        piece, place = self._sample_places()
        cell = lattice.cells[lattice.window_start[self.pieces.interval[piece]] + place]
        groups, is_open = [lattice.steady[cell], lattice.varying[cell]], self._open[cell]
        if len(lattice.transient_open):
            rows = lattice.transient_start[piece] + place
            groups.append(lattice.transient[rows])
            is_open = is_open & lattice.transient_open[rows]
        features = np.hstack([np.tile(values, moves // values.shape[2]) for values in groups])
        terms = features[:, self._feature] * self._basis[piece, :, None]
        return terms.transpose(1, 0, 2), np.tile(is_open, lattice.states)

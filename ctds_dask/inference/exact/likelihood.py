"""One part of a track with its drivers laid out on its windows: the log likelihood at any β."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from time import thread_time

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW, NO_MOVE
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.base import changes_in_time
from ctds_dask.design.drivers.places import LAG_SLACK, shortest_lag
from ctds_dask.design.habitat import habitable
from ctds_dask.design.rows import change_times
from ctds_dask.design.terms import INTERCEPT, Intercept, list_terms
from ctds_dask.design.visits import Visits
from ctds_dask.inference.exact import kernels
from ctds_dask.inference.exact.emission import boxed_cells, cell_chances, centre_chances, patches
from ctds_dask.inference.exact.lattice import Lattice, Rates
from ctds_dask.inference.exact.windows import Part

VIEWS = 16
"""How many imputations a driver that follows paths is averaged over."""
_CELLS_AT_ONCE = 1 << 15
_TOLERANCE = 1e-6
# No cell is left faster than this many times the animal's usual pace, or this many times between two fixes.
_CEILING_PACES, _CEILING_MOVES = 25.0, 50.0
_MOST_PIECES = 2
_SAMPLED_CELLS = 600


@dataclass(frozen=True)
class Evaluation:
    """The log likelihood, less any interval that is `impossible`.

    Attributes:
        outer: (p, p) the sum of the outer products of each interval's part of the gradient.
        edge: (intervals,) if asked for, bounds on the share of each one's likelihood that its window loses.
        chance: (intervals,) each one's likelihood, up to a factor that depends on neither β nor the window.
    """

    value: float
    gradient: Floats
    outer: Floats
    edge: Floats
    chance: Floats
    seconds: float

    @property
    def impossible(self) -> Bools:
        return self.chance == 0


def follows_paths(driver: Driver) -> bool:
    """Whether the driver reads an animal's path, which is known only through imputations."""
    return bool(driver.needs().animals) or "own_path" in driver.depends_on()


def _values(
    drivers: Sequence[Driver], views: Sequence[Surroundings], time: Floats, row: Ints, col: Ints
) -> Floats:
    """(cells, features, 4 or 16) float32. A driver that follows paths is averaged over the `views`."""
    turns = any("previous" in driver.depends_on() for driver in drivers)
    widths = [len(driver.terms("x", views[0])) for driver in drivers]
    table = np.empty((len(row), sum(widths), 4 if turns else 1, 4), np.float32)
    for start in range(0, len(row), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        none = np.full(len(row[part]), NO_MOVE, np.int8)
        at = Visits(time[part], np.zeros(len(none)), row[part], col[part], none, none)
        for driver, width, stop in zip(drivers, widths, np.cumsum(widths), strict=True):
            own = views if follows_paths(driver) else views[:1]
            lasts = range(4) if "previous" in driver.depends_on() else [NO_MOVE]
            for last in lasts:
                here = replace(at, previous=np.full_like(none, last))
                values = np.mean([driver.values(here, seen) for seen in own], axis=0)
                into = slice(None) if last == NO_MOVE else slice(last, last + 1)
                table[part, stop - width : stop, into] = values.transpose(1, 0, 2)[:, :, None]
    return table.reshape(len(row), sum(widths), 16 if turns else 4)


def _known(table: Floats) -> Bools:
    """Which moves (cells, 4) have every value. The unknown values become zero."""
    finite = np.isfinite(table)
    table[~finite] = 0.0
    return np.asarray(finite.reshape(len(table), table.shape[1] * table.shape[2] // 4, 4).all(axis=1))


def _typical(table: Floats, usable: Bools) -> Floats:
    """Each feature's mean over some of the cells whose moves are all usable."""
    rows = np.flatnonzero(usable.all(axis=1))
    some = table[rows[:: len(rows) // _SAMPLED_CELLS + 1]]
    return some.mean(axis=(0, 2), dtype=float) if some.size else np.zeros(table.shape[1])


def cut_pieces(part: Part, drivers: Mapping[str, Driver], seen: Surroundings) -> tuple[Ints, Floats, Floats]:
    """The interval, start and hours of each piece of time over which the rates are held still."""
    used, hours = np.flatnonzero(part.joined), np.diff(part.time)
    each = np.ones(len(used), np.int64)
    if any(map(follows_paths, drivers.values())):
        each = np.clip(np.ceil(hours[used] * part.pace / 2), 1, _MOST_PIECES).astype(np.int64)
    interval = used.repeat(each)
    share = (np.arange(len(interval)) - (each.cumsum() - each).repeat(each)) / each.repeat(each)
    cuts = change_times(part.time[0], part.time[-1], drivers, seen)
    within = np.clip(np.searchsorted(part.time, cuts, side="right") - 1, 0, len(hours) - 1)
    inner = part.joined[within] & (cuts > part.time[within]) & (cuts < part.time[within + 1])
    start = np.append(part.time[interval] + share * hours[interval], cuts[inner])
    interval = np.append(interval, within[inner])
    order = np.lexsort((start, interval))
    interval, start = interval[order], start[order]
    last = np.diff(interval, append=-1) != 0
    return interval, start, np.where(last, part.time[interval + 1], np.roll(start, -1)) - start


def group_drivers(drivers: Mapping[str, Driver], seen: Surroundings) -> list[dict[str, Driver]]:
    """The intercept and the drivers as the lattice's steady, varying and passing ones."""
    groups: list[dict[str, Driver]] = [{}, {}, {}]
    for name, driver in {INTERCEPT: Intercept(kind=INTERCEPT), **drivers}.items():
        passing = driver.depends_within(seen) & {"time", "own_path"}
        groups[2 if passing else int(driver.varying is not None)][name] = driver
    return groups


def _starts(sizes: Ints) -> Ints:
    return np.append(0, np.cumsum(sizes)).astype(np.int64)


def _locate(index: Ints, starts: Ints) -> tuple[Ints, Ints]:
    """The run that each index falls in, and how far into it."""
    run = np.searchsorted(starts, index, side="right") - 1
    return run, index - starts[run]


def _extremes(table: Floats, usable: Bools) -> Ints:
    """The rows at which each feature is highest and lowest, among the usable moves."""
    usable = np.tile(usable, table.shape[2] // 4)
    signed = (
        np.where(usable, sign * table[:, f], -np.inf) for f in range(table.shape[1]) for sign in (1, -1)
    )
    return np.array([values.argmax() // table.shape[2] for values in signed], np.int64)


class Likelihood:
    """`views` are the animal's surroundings, under one or more imputations of the paths that drivers follow.

    Moves onto barriers, no-data and off the grid have no rate. An interval is left out of `part.joined` if a
    driver is unknown at its first fix at any time within it; or if it is longer than a memory's lag, which
    would then point at where the interval ends.
    """

    def __init__(
        self,
        part: Part,
        drivers: Mapping[str, Driver],
        views: Sequence[Surroundings],
        tolerance: float = _TOLERANCE,
    ) -> None:
        seen, grid = views[0], views[0].grid
        groups = group_drivers(drivers, seen)
        steady, varying, passing = (list(group.values()) for group in groups)
        home = np.column_stack(grid.cell_of(*part.xy.T))
        if passing:
            interval, start, tau = cut_pieces(part, drivers, seen)
            unknown = ~_known(_values(passing, views, start + tau / 2, *home[interval].T)).any(axis=1)
            joined = part.joined & (np.diff(part.time) <= LAG_SLACK * shortest_lag(passing))
            part = replace(part, joined=joined & ~np.isin(np.arange(len(joined)), interval[unknown]))
        interval, self.piece_time, tau = cut_pieces(part, drivers, seen)
        self.part, self.time, self._interval = part, part.time, interval
        middle, window = self.piece_time + tau / 2, part.windows(grid)

        _, row, col = boxed_cells(window)
        corner, span = (row.min(initial=0), col.min(initial=0)), col.max(initial=0) - col.min(initial=0) + 1
        keys, cells = np.unique((row - corner[0]) * span + col - corner[1], return_inverse=True)
        row, col = keys // span + corner[0], keys % span + corner[1]
        still = replace(seen, rasters={n: r for n, r in seen.rasters.items() if not changes_in_time(r)})
        when = np.full(len(keys), part.time[0])
        tables = [_values(group, views, when, row, col) for group in (steady, varying)]
        self._open = _known(tables[0]) & _known(tables[1]) & habitable(row, col, when, still)[:, None]
        self._open &= habitable(row[:, None] + MOVE_ROW, col[:, None] + MOVE_COL, when[:, None], still)

        piece, row, col = boxed_cells(window[interval if passing else interval[:0]])
        tables.append(_values(passing, views, middle[piece], row, col))
        passable = _known(tables[2])
        if changing := {name: raster for name, raster in seen.rasters.items() if name not in still.rasters}:
            beside = row[:, None] + MOVE_ROW, col[:, None] + MOVE_COL, middle[piece, None]
            passable &= habitable(*beside, replace(seen, rasters=changing, barriers=None))

        patch = patches(part.xy, part.error, grid)
        fix, row, col = boxed_cells(patch)
        chance = (centre_chances if part.centred else cell_chances)(part.xy, part.error, patch, grid)
        chance *= habitable(row, col, part.time[fix], seen)
        patch_start = _starts(patch[:, 2] * patch[:, 3])
        peak = np.maximum.reduceat(chance, patch_start[:-1])
        self._log_peak = np.log(peak[1:] / grid.resolution**2)
        sizes, usual = window[:, 2] * window[:, 3], np.median(np.diff(part.time)[np.diff(part.time) > 0])
        self.lattice = Lattice(
            max(table.shape[2] for table in tables) // 4,
            patch,
            patch_start,
            chance / peak[fix],
            window,
            _starts(sizes),
            cells.astype(np.uint32),
            _starts(np.bincount(interval, minlength=len(window))),
            tau,
            tables[0],
            tables[1],
            tables[2],
            _starts(sizes[interval] * bool(passing)),
            passable,
            max(_CEILING_PACES * part.pace, _CEILING_MOVES / float(usual)),
            tolerance,
        )
        self._typical = _typical(tables[1], self._open), _typical(tables[2], passable)
        self._link_terms(drivers, groups, seen, home[interval])

    def _link_terms(
        self, drivers: Mapping[str, Driver], groups: list[dict[str, Driver]], seen: Surroundings, home: Ints
    ) -> None:
        """Term j is feature `_feature[j]` times `_basis[piece, j]`: one, or a spline."""
        features = [
            term for group in groups for name, driver in group.items() for term in driver.terms(name, seen)
        ]
        terms = list_terms(drivers, seen)
        self._feature = np.array(
            [features.index(n) for n in (INTERCEPT, *(t.varies or t.name for t in terms))]
        )
        self._basis = np.ones((len(home), len(self._feature)))
        none = np.full(len(home), NO_MOVE, np.int8)
        at = Visits(
            self.piece_time + self.lattice.tau / 2, self.lattice.tau, home[:, 0], home[:, 1], none, none
        )
        for mean, name in {term.varies: term.driver for term in terms if term.varies}.items():
            if varying := drivers[name].varying:
                own = [j for j, term in enumerate(terms, 1) if term.varies == mean]
                self._basis[:, own] = varying.values(at, seen.clock, seen.grid)
        self._sum = np.eye(len(features))[self._feature]

    def rates(self, beta: Floats) -> Rates:
        on = self.lattice
        first, second = on.steady.shape[1], on.steady.shape[1] + on.varying.shape[1]
        weights = (self._basis * beta) @ self._sum
        varying, passing = weights[:, first:second].copy(), weights[:, second:].copy()
        # Air pressure, say, and the intercept are both huge and cancel. No factor of a rate may be so.
        of_varying, of_passing = varying @ self._typical[0], passing @ self._typical[1]
        level = (of_varying + of_passing).sum() / max(len(weights), 1)
        moved = of_passing if second > first else np.full(len(weights), level)
        steady = np.einsum("ufm,f->um", on.steady, (beta @ self._sum)[:first]) + level
        steady = np.exp(np.minimum(steady, 200.0))
        steady = np.tile(steady, 4 * on.states // steady.shape[1]) * np.tile(self._open, on.states)
        return Rates(steady, varying, passing, np.column_stack([moved - level, -moved]))

    def evaluate(self, beta: Floats, bounded: bool = False) -> Evaluation:
        """The log density, per square metre, of each segment's fixes given its first."""
        began, given = thread_time(), self.rates(beta)
        alpha, chance, tails = kernels.filter_fixes(self.lattice, given)
        by_feature, edge = kernels.score_fixes(self.lattice, given, alpha, chance, tails, bounded)
        scores = np.zeros((len(chance), len(beta)))
        np.add.at(scores, self._interval, by_feature[:, self._feature] * self._basis)
        counted = self.part.joined & (chance > 0)
        value = float((np.log(chance[counted]) + self._log_peak[counted]).sum())
        return Evaluation(value, scores.sum(axis=0), scores.T @ scores, edge, chance, thread_time() - began)

    def sample_cells(self) -> tuple[Floats, Bools]:
        """The terms' values (p, n, 4 S) at some cells, each feature's extremes among them, and which are open."""
        on, rng = self.lattice, np.random.default_rng(0)
        if not len(on.tau):
            return np.empty((len(self._feature), 0, 4 * on.states)), np.empty((0, 4 * on.states), bool)
        spaced = np.linspace(0, len(on.tau) - 1, _SAMPLED_CELLS).round().astype(np.int64)
        pieces: list[Ints] = [spaced]
        places: list[Ints] = [rng.integers(np.diff(on.window_start)[self._interval[spaced]])]
        some_place = np.empty(len(self._open), np.int64)
        some_place[on.cells] = np.arange(len(on.cells))
        for table in (on.steady, on.varying):
            k, place = _locate(some_place[_extremes(table, self._open)], on.window_start)
            pieces, places = [*pieces, on.piece_start[k]], [*places, place]
        piece, place = _locate(_extremes(on.passing, on.passable), on.passing_start)
        piece, place = np.concatenate([*pieces, piece]), np.concatenate([*places, place])
        cell = on.cells[on.window_start[self._interval[piece]] + place]
        tables, usable = [on.steady[cell], on.varying[cell]], self._open[cell]
        if len(on.passable):
            tables.append(on.passing[on.passing_start[piece] + place])
            usable = usable & on.passable[on.passing_start[piece] + place]
        values = np.hstack([np.tile(table, 4 * on.states // table.shape[2]) for table in tables])
        values = values[:, self._feature] * self._basis[piece, :, None]
        return values.transpose(1, 0, 2), np.tile(usable, on.states)

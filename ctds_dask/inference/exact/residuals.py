"""The robust covariance of an exact fit, from the residuals that its backward pass leaves in each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.design.drivers import Surroundings
from ctds_dask.inference.exact.likelihood import Evaluation, ResidualMap, Wanted
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.search import Point
from ctds_dask.inference.exact.windows import window_boxes
from ctds_dask.inference.robust.features import Features
from ctds_dask.inference.robust.sandwich import Robustness, Shifted, robustness
from ctds_dask.inference.robust.sharing import sum_by
from ctds_dask.inference.robust.shifts import Sheet

# The most that a log rate is changed to find how the residuals follow a parameter.
_NUDGE = 0.02
_MOST_PROBED_NUMBERS = 5e7


@dataclass(frozen=True)
class _Parameter:
    """Its `number` among all of them in their own units, its `column`, and its weight in each kind of rate."""

    number: int
    column: int
    kinds: tuple[float, ...]


class _Slopes(NamedTuple):
    """Of the plain `maps` (maps, cells, 4), and of the intercepts' scores in the bins of time (bins, kinds of rate)."""

    maps: Floats
    levels: Floats


class ResidualPlan:
    """Which residuals the parameters need, for the objective's present number of states.

    Attributes:
        placed, map_of: the parameters that read the landscape, and each one's map.
        wanted: of the evaluation at the maximum.
        is_small: whether there is room for the `plain_maps` at every point where the curvature is measured.
    """

    def __init__(self, objective: Objective, surroundings: Surroundings) -> None:
        coordinates, terms, self.grid = objective.coordinates, objective.terms, surroundings.grid
        self.features = Features(objective.model.all_drivers, terms, surroundings)
        moving = np.zeros(3 * coordinates.count - 2)
        moving[coordinates.moving] = 1.0
        self.parameters = [_Parameter(j, j, tuple(moving)) for j in range(len(objective.rows))]
        first = len(coordinates.effects) - len(coordinates.slopes)
        self.parameters += [
            _Parameter(j, s.column, tuple(s.kinds)) for j, s in enumerate(coordinates.slopes, first)
        ]
        # Splines have maps of their own, weighted in time. Every other column shares the intercept's.
        self.placed = [one for one in self.parameters if one.column in self.features.in_space]
        self.map_of = [
            ResidualMap(one.column if terms[one.column - 1].varies else 0, one.kinds) for one in self.placed
        ]
        maps = sorted(dict.fromkeys(self.map_of), key=lambda own: own.column > 0)
        self.wanted = Wanted(scores=True, maps=tuple(maps))
        self.plain_maps = tuple(own for own in maps if not own.column)
        cells = sum(
            window_boxes(own.part, own.windows.margin, self.grid)[:, 2:].prod(axis=1).sum()
            for own in objective.fixes.stretches
        )
        cells = min(cells, len(objective.fixes.stretches) * self.grid.rows * self.grid.cols)
        self.is_small = 4 * cells * len(self.plain_maps) * coordinates.size < _MOST_PROBED_NUMBERS


class Sheets:
    """Gathers the parts' residuals into sheets. How they follow a parameter is found in the working windows."""

    def __init__(
        self, objective: Objective, plan: ResidualPlan, peak: Point, found: list[Evaluation]
    ) -> None:
        self.objective, self.plan, self.peak, self.found = objective, plan, peak, found
        self.features, self.plain_maps = plan.features, plan.plain_maps
        middles = np.concatenate([(part.time[1:] + part.time[:-1]) / 2 for part in objective.fixes.parts])
        self.used = np.concatenate([part.joined for part in objective.fixes.parts])
        self.bin_of = self.features.bins.number(middles[self.used])
        self.cells = np.unique(np.concatenate(list(map(self._cell_numbers, found))))
        self._slopes: dict[int, _Slopes] = {}
        self._probes: list[tuple[Floats, _Slopes]] = [
            (at - peak.theta, self._summed(own)) for at, own in objective.probes
        ]
        if self._probes:
            _, self._unmoved = self._probes.pop()
        else:
            self._unmoved = self._summed(self._evaluate(peak.theta) if objective.rough else found)

    def move_to(self, peak: Point, changed: Bools) -> None:
        """To a nearby maximum, at which the residuals follow all but some `changed` terms as they did."""
        self.peak, (_, self.found) = peak, self.objective.evaluate_in(None, peak.theta, self.plan.wanted)
        self._unmoved, self._probes = self._summed(self.found), []
        for number in np.flatnonzero(changed).tolist():
            self._slopes.pop(number, None)

    @property
    def _natural(self) -> Floats:
        return self.objective.coordinates.natural_slope(self.peak.theta)

    def _evaluate(self, theta: Floats) -> list[Evaluation]:
        return self.objective.evaluate_in(None, theta, Wanted(maps=self.plain_maps))[1]

    def _summed(self, evaluations: list[Evaluation]) -> _Slopes:
        maps = self._by_cell(
            evaluations, [found.residuals.maps[: len(self.plain_maps)] for found in evaluations]
        )
        return _Slopes(maps, self.by_bin([found.level_scores for found in evaluations])[1])

    def _change(self, step: Floats) -> list[Floats]:
        """In the residuals, over a small `step`: from the probes, which span every direction, or else by taking it."""
        probes = self._probes or [(step, self._summed(self._evaluate(self.peak.theta + step)))]
        shares = np.linalg.lstsq(np.array([own for own, _ in probes]).T, step, rcond=None)[0].tolist()
        changes = [np.zeros_like(before) for before in self._unmoved]
        for share, (_, probed) in zip(shares, probes, strict=True):
            for change, after, before in zip(changes, probed, self._unmoved, strict=True):
                change += share * (after - before)
        return changes

    def _follow(self, parameter: _Parameter) -> _Slopes:
        """How the residuals change along the parameter's profile, as it rises by one."""
        if parameter.number not in self._slopes:
            weights = self._natural[parameter.number]
            along = self.peak.inverse @ weights
            step = along * _NUDGE / max(self.objective.largest_change(along), 1e-300)
            moved = float(weights @ step) or np.inf
            changes = (change / moved for change in self._change(step))
            self._slopes[parameter.number] = _Slopes(*changes)
        return self._slopes[parameter.number]

    def _stacked(self, parameters: list[_Parameter]) -> Floats:
        """Their slopes' maps, which can be large, and so are held only once."""
        stack = np.empty((len(parameters), *self._unmoved.maps.shape), np.float32)
        for own, one in zip(stack, parameters, strict=True):
            own[:] = self._follow(one).maps
            self._slopes[one.number] = self._follow(one)._replace(maps=own)
        return stack

    def by_bin(self, of_intervals: list[Floats]) -> tuple[Ints, Floats]:
        """The bins of time, and the sums in them of the parts' values."""
        return sum_by(self.bin_of, np.vstack(of_intervals)[self.used])

    def _cell_numbers(self, found: Evaluation) -> Ints:
        return found.residuals.row.astype(np.int64) * self.plan.grid.cols + found.residuals.col

    def _by_cell(self, evaluations: Sequence[Evaluation], values: Sequence[Floats]) -> Floats:
        """The sums (maps, cells, channels) of each part's `values` in its own cells."""
        sums = np.zeros((len(values[0]), len(self.cells), values[0].shape[2]), np.float32)
        for found, own in zip(evaluations, values, strict=True):
            numbers = self._cell_numbers(found)
            place = np.searchsorted(self.cells, numbers).clip(max=len(self.cells) - 1)
            among = self.cells[place] == numbers
            sums[:, place[among]] += own[:, among]
        return sums

    def _in_space(self) -> Shifted | None:
        plan, found = self.plan, self.found
        if not plan.placed:
            return None
        # Fixes tell of a place by how often they find the animal there, so its hours count rather than its moves.
        [hours] = self._by_cell(found, [own.residuals.moving_hours[None, :, None] for own in found])
        plain = [one for one, own in zip(plan.placed, plan.map_of, strict=True) if not own.column]
        row, col = np.divmod(self.cells, plan.grid.cols)
        sheet = Sheet(
            row=row,
            col=col,
            weight=hours.astype(float).clip(0.0).repeat(4, axis=1),
            residuals=self._by_cell(found, [own.residuals.maps for own in found]),
            slopes=self._stacked(plain),
            map_of=np.array([plan.wanted.maps.index(own) for own in plan.map_of]),
            feature_of=np.array([self.features.in_space[one.column] for one in plan.placed]),
            own=self.features.space_samples(row, col),
            field=self.features.space_field,
        )
        return Shifted(sheet, [one.number for one in plan.placed], self.features.responses)

    def _in_time(self) -> Shifted | None:
        chosen = [one for one in self.plan.parameters if one.column in self.features.in_time]
        if not chosen:
            return None
        distinct = list(dict.fromkeys(one.kinds for one in chosen))

        def series(levels: Floats) -> Floats:
            return (np.array(distinct) @ levels.T)[..., None]

        bins, weight = self.by_bin([np.diff(part.time)[:, None] for part in self.objective.fixes.parts])
        sheet = Sheet(
            row=np.zeros_like(bins),
            col=bins,
            weight=weight,
            residuals=series(self.by_bin([found.level_scores for found in self.found])[1]),
            slopes=np.array([series(self._follow(one).levels) for one in chosen]),
            map_of=np.array([distinct.index(one.kinds) for one in chosen]),
            feature_of=np.array([self.features.in_time[one.column] for one in chosen]),
            own=self.features.time_field(np.zeros_like(bins), bins)[None],
            field=self.features.time_field,
        )
        return Shifted(sheet, [one.number for one in chosen], self.features.responses)

    def robustness(self) -> Robustness:
        """Of all the parameters in their own units."""
        coordinates, peak, natural = self.objective.coordinates, self.peak, self._natural
        bins, scores = self.by_bin([own.scores for own in self.found])
        settled = [one.number for one in self.plan.parameters if one.column in self.features.settled]
        return robustness(
            coordinates.natural(peak.theta),
            natural @ peak.inverse @ natural.T,
            space=self._in_space(),
            time=self._in_time(),
            settled=np.isin(np.arange(len(natural)), settled),
            influence=scores @ coordinates.jacobian(peak.theta) @ peak.inverse @ natural.T,
            influence_time=self.features.bins.middle(bins),
        )

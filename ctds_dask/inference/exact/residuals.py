"""The robust covariance of an exact fit, from the residuals that its backward pass leaves in each cell."""

from dataclasses import dataclass

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.design.drivers import Surroundings
from ctds_dask.inference.exact.likelihood import Detail
from ctds_dask.inference.exact.objective import Objective
from ctds_dask.inference.exact.search import Point
from ctds_dask.inference.robust.features import Features
from ctds_dask.inference.robust.sandwich import Robustness, Shifted, robustness
from ctds_dask.inference.robust.sharing import sum_by
from ctds_dask.inference.robust.shifts import Sheet

# The most that a log rate is changed to find how the residuals follow a parameter.
_NUDGE = 0.02


@dataclass(frozen=True)
class _Parameter:
    """Its `number` among all of them in their own units, its `column`, and its weight in each kind of rate."""

    number: int
    column: int
    kinds: tuple[float, ...]


class _Sheets:
    """Gathers the parts' details into sheets."""

    def __init__(self, objective: Objective, peak: Point, surroundings: Surroundings) -> None:
        self.objective, self.peak, self.grid = objective, peak, surroundings.grid
        coordinates, terms, drivers = objective.coordinates, objective.terms, objective.model.all_drivers
        self.features = Features(drivers, terms, surroundings)
        self.natural = coordinates.natural_slope(peak.theta)
        moving = np.zeros(3 * coordinates.count - 2)
        moving[coordinates.moving] = 1.0
        self.parameters = [_Parameter(j, j, tuple(moving)) for j in range(len(objective.rows))]
        first = len(self.natural) - len(coordinates.slopes)
        self.parameters += [
            _Parameter(j, s.column, tuple(s.kinds)) for j, s in enumerate(coordinates.slopes, first)
        ]
        # Splines have maps of their own, weighted in time. Every other column shares the intercept's.
        self.loaded = [0, *(column for column in self.features.in_space if terms[column - 1].varies)]
        self.details = objective.details(peak.theta, self.loaded)
        middles = np.concatenate([(part.time[1:] + part.time[:-1]) / 2 for part in objective.parts])
        self.used = np.concatenate([part.joined for part in objective.parts])
        self.bin_of = self.features.bins.number(middles[self.used])

    def _nudged(self, parameter: _Parameter) -> tuple[list[Detail], float]:
        """The details a little way along the parameter's profile, and how far that is."""
        along = self.peak.inverse @ self.natural[parameter.number]
        step = along * _NUDGE / max(self.objective.largest_change(along), 1e-300)
        moved = float(self.natural[parameter.number] @ step)
        return self.objective.details(self.peak.theta + step, self.loaded), moved or np.inf

    def scores(self, details: list[Detail]) -> tuple[Ints, Floats]:
        """The bins of time, and their scores by the likelihood's coefficients."""
        return sum_by(self.bin_of, np.vstack([detail.scores for detail in details])[self.used])

    def _by_cell(self, values: list[Floats]) -> tuple[Ints, Floats]:
        """From each part's values (cells, …): the grid's cells by number, and the sums in them."""
        row, col = (np.concatenate([getattr(d, axis) for d in self.details]) for axis in ("row", "col"))
        on_grid = self.grid.holds(row, col)
        return sum_by((row * self.grid.cols + col)[on_grid], np.concatenate(values)[on_grid])

    def in_space(self) -> Shifted | None:
        chosen = [one for one in self.parameters if one.column in self.features.in_space]
        if not chosen:
            return None
        keys = [(self.loaded.index(p.column) if p.column in self.loaded else 0, p.kinds) for p in chosen]
        distinct = sorted(dict.fromkeys(keys), key=lambda key: key[0] > 0)
        plain_maps = sum(loading == 0 for loading, _ in distinct)
        nudged = map(self._nudged, (one for one in chosen if one.column not in self.loaded))

        def maps(details: list[Detail]) -> Floats:
            _, summed = self._by_cell([detail.tallies.residuals.transpose(2, 0, 1, 3) for detail in details])
            return np.array(
                [np.einsum("nkd,k->nd", summed[:, loading], kinds) for loading, kinds in distinct]
            )

        moving, residuals = self.objective.coordinates.moving, maps(self.details)
        # Fixes tell of a place by how often they find the animal there, so its hours count rather than its moves.
        cells, hours = self._by_cell([detail.tallies.hours[moving].sum(axis=0) for detail in self.details])
        row, col = np.divmod(cells, self.grid.cols)
        sheet = Sheet(
            row=row,
            col=col,
            weight=hours[:, None].repeat(4, axis=1),
            residuals=residuals,
            slopes=np.array([(maps(details) - residuals)[:plain_maps] / moved for details, moved in nudged]),
            map_of=np.array([distinct.index(key) for key in keys]),
            feature_of=np.array([self.features.in_space[one.column] for one in chosen]),
            own=self.features.space_samples(row, col),
            field=self.features.space_field,
        )
        return Shifted(sheet, [one.number for one in chosen])

    def in_time(self) -> Shifted | None:
        chosen = [one for one in self.parameters if one.column in self.features.in_time]
        if not chosen:
            return None
        distinct = list(dict.fromkeys(one.kinds for one in chosen))

        def series(details: list[Detail]) -> Floats:
            of_intercepts = self.scores(details)[1][:, :: self.objective.coordinates.columns]
            return (np.array(distinct) @ of_intercepts.T)[..., None]

        hours = np.concatenate([np.diff(part.time) for part in self.objective.parts])[self.used]
        (bins, weight), residuals = sum_by(self.bin_of, hours[:, None]), series(self.details)
        sheet = Sheet(
            row=np.zeros_like(bins),
            col=bins,
            weight=weight,
            residuals=residuals,
            slopes=np.array(
                [(series(details) - residuals) / moved for details, moved in map(self._nudged, chosen)]
            ),
            map_of=np.array([distinct.index(one.kinds) for one in chosen]),
            feature_of=np.array([self.features.in_time[one.column] for one in chosen]),
            own=self.features.time_field(np.zeros_like(bins), bins)[None],
            field=self.features.time_field,
        )
        return Shifted(sheet, [one.number for one in chosen])


def exact_robustness(objective: Objective, peak: Point, surroundings: Surroundings) -> Robustness:
    """Of all the parameters in their own units, as `StateCoordinates.natural_slope` orders them."""
    sheets = _Sheets(objective, peak, surroundings)
    natural, (bins, scores) = sheets.natural, sheets.scores(sheets.details)
    settled = [one.number for one in sheets.parameters if one.column in sheets.features.settled]
    return robustness(
        objective.coordinates.natural(peak.theta),
        natural @ peak.inverse @ natural.T,
        space=sheets.in_space(),
        time=sheets.in_time(),
        settled=np.isin(np.arange(len(natural)), settled),
        influence=scores @ objective.coordinates.jacobian(peak.theta) @ peak.inverse @ natural.T,
        influence_time=sheets.features.bins.middle(bins),
    )

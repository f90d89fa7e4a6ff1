"""The robust covariance of GLMs on imputed paths, from their mean residuals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.terms import Term
from ctds_dask.design.visits import visits_at
from ctds_dask.inference.contrasts import estimable
from ctds_dask.inference.glm import Solved, Trouble
from ctds_dask.inference.robust.features import Features
from ctds_dask.inference.robust.sandwich import Robustness, Shifted, robustness
from ctds_dask.inference.robust.shifts import Sheet

AVERAGED_PATHS = 10
"""The residuals of so many imputations are averaged. What is left of their noise is far under Rubin's own variance."""
_SLOPES_TOGETHER = 32


@dataclass(frozen=True, kw_only=True)
class Rows:
    """A design's rows, with their `time` in hours, the `move` that each stands for, and `x` (terms, rows)."""

    time: Floats
    row: Ints
    col: Ints
    move: Ints
    z: Floats
    tau: Floats
    x: Floats


def _expected_moves(rows: Rows, fits: Solved, k: int) -> Floats:
    beta = fits.solution[k]
    expected = rows.tau * np.exp(np.minimum(beta[0] + beta[1:] @ rows.x, 200.0))
    if (fits.trouble[k] == Trouble.SEPARATED).any():  # The rates that have run to zero.
        expected *= estimable(np.vstack([np.ones(len(rows.z)), rows.x]).T, fits.blind[k])
    return expected


class _Residuals:
    """Those of some imputations together, each weighted so that they sum to the mean."""

    def __init__(self, paths: Mapping[int, Rows], fits: Solved) -> None:
        self.rows = Rows(
            **{
                f.name: np.concatenate([getattr(r, f.name) for r in paths.values()], axis=-1)
                for f in fields(Rows)
            }
        )
        self.expected = np.concatenate([_expected_moves(r, fits, k) for k, r in paths.items()]) / len(paths)
        self.residual = self.rows.z / len(paths) - self.expected
        self.dispersion = fits.dispersion[list(paths)].mean(axis=0)

    def slopes(self, columns: list[int]) -> Iterator[Floats]:
        """How each residual changes as each of these coefficients rises by one."""
        along = self.dispersion[columns] / np.maximum(np.diag(self.dispersion)[columns, None], 1e-300)
        for first in range(0, len(columns), _SLOPES_TOGETHER):
            some = along[first : first + _SLOPES_TOGETHER]
            yield from -self.expected * (some[:, :1] + some[:, 1:] @ self.rows.x)

    def maps(
        self, slot: Ints, shape: tuple[int, int], plain: list[int], splines: Sequence[Floats]
    ) -> tuple[Floats, Floats, Floats]:
        """A sheet's `weight`, `residuals` and `slopes`, where each row has a `slot` in an array of `shape`."""

        def summed(values: Floats) -> Floats:
            return np.bincount(slot, values, shape[0] * shape[1]).astype(float).reshape(shape)

        residuals = np.array([summed(self.residual), *(summed(self.residual * spline) for spline in splines)])
        return summed(self.expected), residuals, np.array([[summed(slope)] for slope in self.slopes(plain)])


def _in_space(
    found: _Residuals,
    features: Features,
    drivers: Mapping[str, Driver],
    terms: Sequence[Term],
    seen: Surroundings,
) -> Shifted:
    rows, columns = found.rows, list(features.in_space)
    cells, which = np.unique(rows.row.astype(np.int64) * seen.grid.cols + rows.col, return_inverse=True)
    row, col = np.divmod(cells, seen.grid.cols)
    # Map 0 is plain. Then each `varying` has one for each of its splines.
    splines: list[Floats] = []
    first, map_of = {}, []
    for term in (terms[column - 1] for column in columns):
        varying = drivers[term.driver].varying if term.varies else None
        if varying and varying not in first:
            first[varying] = len(splines)
            splines += list(varying.values(visits_at(rows.time, rows.row, rows.col), seen.clock, seen.grid).T)
        map_of.append(first[varying] + int(term.name.rpartition(":s")[2]) if varying else 0)
    plain = [column for column in columns if not terms[column - 1].varies]
    weight, residuals, slopes = found.maps(4 * which + rows.move, (len(cells), 4), plain, splines)
    sheet = Sheet(
        row=row,
        col=col,
        weight=weight,
        residuals=residuals,
        slopes=slopes,
        map_of=np.array(map_of),
        feature_of=np.array(list(features.in_space.values())),
        own=features.space_samples(row, col),
        field=features.space_field,
    )
    return Shifted(sheet, columns, features.responses)


def _in_time(found: _Residuals, features: Features, bins: Ints, which: Ints) -> Shifted:
    columns, row = list(features.in_time), np.zeros_like(bins)
    weight, residuals, slopes = found.maps(which, (len(bins), 1), columns, ())
    sheet = Sheet(
        row=row,
        col=bins,
        weight=weight,
        residuals=residuals,
        slopes=slopes,
        map_of=np.zeros(len(columns), np.int64),
        feature_of=np.array(list(features.in_time.values())),
        own=features.time_field(row, bins)[None],
        field=features.time_field,
    )
    return Shifted(sheet, columns, features.responses)


def path_robustness(
    paths: Mapping[int, Rows],
    fits: Solved,
    drivers: Mapping[str, Driver],
    terms: Sequence[Term],
    surroundings: Surroundings,
) -> Robustness:
    """The excess over the mean dispersion of some `paths`, which are numbered as in the stacked `fits`."""
    found, features = _Residuals(paths, fits), Features(drivers, terms, surroundings)
    bins, which = np.unique(features.bins.number(found.rows.time), return_inverse=True)
    scores = [np.bincount(which, found.residual * values) for values in (1.0, *found.rows.x)]
    return robustness(
        fits.solution[list(paths)].mean(axis=0),
        found.dispersion,
        space=_in_space(found, features, drivers, terms, surroundings) if features.in_space else None,
        time=_in_time(found, features, bins, which) if features.in_time else None,
        settled=np.isin(np.arange(len(scores)), list(features.settled)),
        influence=np.column_stack(scores) @ found.dispersion,
        influence_time=features.bins.middle(bins),
    )

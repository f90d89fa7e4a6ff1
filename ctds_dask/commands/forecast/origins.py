"""Where, when and in what state a forecast begins."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ctds_dask.commands.maps.places import cells_of
from ctds_dask.commands.maps.subject import Subject
from ctds_dask.commands.results import Results
from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.grid import Grid
from ctds_dask.core.times import to_micros
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.states import STATE_NAMES, steady_shares
from ctds_dask.design.visits import visits_at
from ctds_dask.errors import InputError
from ctds_dask.prediction.box import box_around
from ctds_dask.prediction.chain import Chain
from ctds_dask.prediction.switching import switch_rates

_QUANTILES, _TRAIL = 128, 10
# A fix on a barrier or on no-data starts from the nearest cells within this many that are neither.
_NEAR, _LAST_RESORT = 2, 1e-12


@dataclass(frozen=True)
class Origin:
    """Cells of the grid, each with a weight.

    Attributes:
        shares: the behavioural states' chances, if they are known.
        trail: (2, n) the rows and columns of the fix that it is and of those before, the latest first.
    """

    name: str
    subject: Subject
    time: float
    row: Ints
    col: Ints
    weight: Floats
    shares: Floats | None = None
    trail: Ints | None = None

    def is_displaced(self, chain: Chain) -> bool:
        return self.trail is not None and _patches(chain, *self.trail[:, :1])[0] < 0

    def _weights(self, chain: Chain) -> Floats:
        patch = _patches(chain, self.row, self.col)
        if self.trail is not None and self.is_displaced(chain):
            # Its own cell does not say which side of the barrier it is on.
            earlier = _patches(chain, *self.trail)
            patch = np.where(np.isin(patch, earlier[earlier >= 0][:1]) | (earlier < 0).all(), patch, -1)
            if len(np.unique(patch[patch >= 0])) > 1:
                raise InputError(
                    "its last fix is on a barrier, and no earlier one nearby says on which side it is."
                )
        if not (weight := self.weight * (patch >= 0)).any():
            raise InputError("the start is on a barrier, on no-data or in a class with no estimate.")
        return weight / weight.sum()

    def start_on(self, chain: Chain, subject: Subject, surroundings: Surroundings) -> Floats:
        """Its chances (behaviours, rows, cols), under the coefficients of `subject`."""
        box, shares = chain.box, np.ones((1, 1)) if self.shares is None else self.shares[:, None]
        if subject.switching and self.shares is None:
            at = visits_at(np.full(len(self.row), self.time), self.row, self.col)
            with np.errstate(invalid="ignore"):
                shares = steady_shares(*switch_rates(at, subject.switching, surroundings))
            shares = np.nan_to_num(shares, nan=1 / len(shares))
        start = np.zeros((len(shares), box.size))
        start[:, box.number(self.row, self.col)] = shares * self._weights(chain)
        return start.reshape(-1, box.rows, box.cols)


def _patches(chain: Chain, row: Ints, col: Ints) -> Ints:
    """That of each of the grid's cells, or −1 where the chain has no state."""
    by_cell = np.full(chain.box.size + 1, -1)
    by_cell[chain.cell] = chain.patch
    return by_cell[chain.box.number(row, col)]


def _on_grid(name: str, grid: Grid, row: Ints, col: Ints, weight: Floats) -> tuple[Ints, Ints, Floats]:
    if not (held := grid.holds(row, col)).any():
        raise InputError(f"{name} is off the grid.")
    cells, which = np.unique(row[held] * grid.cols + col[held], return_inverse=True)
    return cells // grid.cols, cells % grid.cols, np.bincount(which, weight[held]).astype(float)


def at_place(name: str, shapes: list[Any], subject: Subject, time: float, grid: Grid) -> Origin:
    """Equally likely in each of its cells."""
    west, south, east, north = np.array([shape.bounds for shape in shapes]).T
    box = box_around(*grid.cell_of(np.append(west, east), np.append(north, south))).grown(1, grid)
    inside = cells_of(shapes, box.on(grid))
    row, col = (axis[inside] for axis in box.cells())
    return Origin(name, subject, time, *_on_grid("the place", grid, row, col, np.ones(len(row))))


def at_fix(track: Track, fix: int, subject: Subject, grid: Grid, shares: Floats | None) -> Origin:
    """Spread by the fix's error."""
    from scipy.special import ndtri

    variances, axes = np.linalg.eigh(track.error[fix])
    steps = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    normal = np.array(np.meshgrid(steps, steps)).reshape(2, -1)
    row, col = grid.cell_of(*(track.xy[fix, :, None] + axes * np.sqrt(np.maximum(variances, 0)) @ normal))
    own_row, own_col = grid.cell_of(*track.xy[fix, :, None])
    down, across = np.mgrid[-_NEAR : _NEAR + 1, -_NEAR : _NEAR + 1].reshape(2, -1)
    weight = np.append(np.ones(len(row)), _LAST_RESORT * 100.0 ** -(down**2 + across**2))
    cells = _on_grid(
        "its last fix", grid, np.append(row, own_row + down), np.append(col, own_col + across), weight
    )
    trail = np.array(grid.cell_of(*track.xy[fix::-1][:_TRAIL].T))
    return Origin(track.animal, subject, float(track.time[fix]), *cells, shares, trail)


def last_states(run: Results) -> Mapping[str, Any]:
    """Each animal's last row of `fix_states`."""
    if "tables/fix_states.parquet" not in run.manifest["files"]:
        return {}
    rows = run.table("fix_states").sort_values("time").drop_duplicates("animal", keep="last")
    return {row["animal"]: row for row in rows.to_dict("records")}


def at_last_fix(track: Track, subject: Subject, grid: Grid, states: Mapping[str, Any]) -> Origin:
    """In the behavioural states that the fit gave it there, if it used that fix."""
    last, shares = int(track.time.argmax()), None
    if subject.switching and (row := states.get(track.animal)):
        chances = np.array(
            [row[f"p_{name}"] for name in STATE_NAMES[subject.switching.behaviour.count]], float
        )
        if pd.Timestamp(row["time"]).value // 1000 == to_micros(track.time)[last] and chances.sum() > 0:
            shares = chances / chances.sum()
    return at_fix(track, last, subject, grid, shares)

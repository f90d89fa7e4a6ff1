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
from ctds_dask.design.states import STATE_NAMES
from ctds_dask.errors import InputError
from ctds_dask.prediction.box import box_around

_QUANTILES = 128
# A fix on a barrier or on no-data starts from the nearest cells within this many that are neither.
_NEAR, _LAST_RESORT = 2, 1e-12


@dataclass(frozen=True)
class Origin:
    """Cells of the grid, each with a weight. `shares` are the behavioural states' chances, if they are known."""

    name: str
    subject: Subject
    time: float
    row: Ints
    col: Ints
    weight: Floats
    shares: Floats | None = None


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
    return Origin(track.animal, subject, float(track.time[fix]), *cells, shares)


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

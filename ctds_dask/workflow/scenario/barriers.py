"""The barriers that a scenario adds, and those that it opens."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from ctds_dask.core.arrays import Bools, Ints
from ctds_dask.core.formats import counted
from ctds_dask.design.habitat import blocked
from ctds_dask.errors import InputError
from ctds_dask.landscape.features.cells import touched_cells
from ctds_dask.landscape.features.read import read_parts
from ctds_dask.landscape.layers.layer import Layer
from ctds_dask.landscape.layers.series import Series
from ctds_dask.storage.paths import name_of
from ctds_dask.study.landscape import FeatureSource
from ctds_dask.study.scenario import Scenario
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.scenario.crossings import Opening, find_opening
from ctds_dask.workflow.scenario.edited import EditedBarriers, borrowing, no_cells
from ctds_dask.workflow.scenario.met import classes_met

_CELLS_AT_ONCE = 1 << 20


@dataclass
class Account:
    """Notes for the user, and the SHA-256 of each file read, as they are gathered."""

    notes: list[str] = field(default_factory=list)
    digests: dict[str, str] = field(default_factory=dict)


def edit_barriers(fitted: Inputs, inputs: Inputs, scenario: Scenario, account: Account) -> Inputs:
    """`inputs` with the scenario's barriers added and then its openings made."""
    grid = inputs.grid
    closed = no_cells()
    for source in scenario.add_barriers:
        closed = np.union1d(closed, _close(source, inputs, account))
    fenced = replace(inputs, barriers=EditedBarriers(grid, inputs.barriers, closed, no_cells()))
    openings = [opening for source in scenario.open_barriers for opening in _open(source, fenced, account)]
    if not openings:
        return fenced
    opened = np.unique(np.concatenate([opening.cells for opening in openings]))
    layers = {name: _surfaced(name, fitted, inputs, openings, account) for name in inputs.layers}
    barriers = EditedBarriers(grid, inputs.barriers, closed, opened)
    return replace(inputs, layers=layers, barriers=barriers)


def _lacks_data(layer: Layer, row: Ints, col: Ints) -> Bools:
    """In a raster in time, throughout."""
    if not isinstance(layer, Series):
        return ~layer.covers(row, col)
    lacking = np.ones(row.shape, dtype=bool)
    for time in layer.periods.start:
        if lacking.any():
            lacking[lacking] = ~layer.covers(row[lacking], col[lacking], time)
    return lacking


def _is_closed(inputs: Inputs, row: Ints, col: Ints) -> Bools:
    closed = blocked(row, col, inputs.surroundings())
    for layer in inputs.layers.values():
        closed |= _lacks_data(layer, row, col)
    return closed


def _read(source: FeatureSource, inputs: Inputs, account: Account) -> list[Any]:
    parts, notes, digests = read_parts(source, inputs.grid)
    account.notes.extend(notes)
    account.digests.update(digests)
    return list(parts)


def _close(source: FeatureSource, inputs: Inputs, account: Account) -> Ints:
    where, grid = f"add_barriers: {source.path}", inputs.grid
    parts = _read(source, inputs, account)
    if (shapely.get_dimensions(parts) == 0).any():
        raise InputError(
            f"{where} holds points, and an animal would walk between them. Give lines or polygons; in a table, "
            "as a column `wkt`."
        )
    try:
        cells = np.unique(np.concatenate([touched_cells(part, grid) for part in parts]))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if not len(cells):
        raise InputError(f"{where} closes nothing: it lies off the grid. Check its `crs`.")
    count = 0
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        row, col = np.divmod(cells[start : start + _CELLS_AT_ONCE], grid.cols)
        count += int((~_is_closed(inputs, row, col)).sum())
    if not count:
        raise InputError(f"{where} closes nothing: all its cells are barriers or no-data already.")
    account.notes.append(f"The barrier {name_of(source.path)} closes {counted(count, 'cell')}.")
    return cells


def _whole_lines(parts: list[Any]) -> list[Any]:
    """With lines that meet end to end as one, since no piece of a bridge need cross alone."""
    lines = [part for part in parts if shapely.get_dimensions(part) == 1 and part.length]
    others = [part for part in parts if shapely.get_dimensions(part) != 1]
    dots = [part.centroid for part in parts if shapely.get_dimensions(part) == 1 and not part.length]
    merged = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(lines)))
    return [*others, *dots, *merged]


def _open(source: FeatureSource, inputs: Inputs, account: Account) -> list[Opening]:
    where, name, grid = f"open_barriers: {source.path}", name_of(source.path), inputs.grid
    parts, openings = _whole_lines(_read(source, inputs, account)), []
    for part in parts:
        try:
            if len(touched := touched_cells(part, grid)):
                openings.append(find_opening(part, touched, grid, partial(_is_closed, inputs)))
        except InputError as error:
            x, y = shapely.get_coordinates(part)[0]
            raise InputError(f"{where}: the opening at x {x:.0f}, y {y:.0f} on the grid {error}") from None
    if not openings:
        raise InputError(f"{where} opens nothing: it lies off the grid. Check its `crs`.")
    count = len(np.unique(np.concatenate([opening.cells for opening in openings])))
    note = f"The opening {name} opens {counted(count, 'cell')}."
    if added := sum(opening.added for opening in openings):
        note += f" To reach open ground on both sides, it is lengthened by {counted(added, 'cell')}."
    if idle := sum(not opening.joins for opening in openings):
        note += f" Of its {len(parts):,} features, {idle:,} join no two sides of a barrier."
    if off := len(parts) - len(openings):
        note += f" Of its {len(parts):,} features, {off:,} lie off the grid and are left out."
    account.notes.append(note)
    return openings


def _surfaced(
    name: str, fitted: Inputs, inputs: Inputs, openings: Sequence[Opening], account: Account
) -> Layer:
    """A driver's layer, in which opened cells with no usable value take that of the nearest open cell."""
    layer = inputs.layers[name]
    cells, first = np.unique(np.concatenate([opening.cells for opening in openings]), return_index=True)
    nearest = np.concatenate([opening.nearest for opening in openings])[first]
    row, col = np.divmod(cells, inputs.grid.cols)
    unusable = _lacks_data(layer, row, col)
    for barrier in inputs.study.barriers:
        if barrier.raster == name:
            unusable |= barrier.in_raster(inputs.barrier_layers[name], row, col)
    if layer.classes and not isinstance(layer, Series):
        # A class that lay only under barriers has no estimate, and would close a crossing again.
        crossings = [no_cells(), *(opening.cells for opening in openings if not opening.is_area)]
        bridged = np.isin(cells, np.concatenate(crossings)) & _is_closed(inputs, row, col)
        if bridged.any():
            unusable |= bridged & ~np.isin(layer.at(row, col), classes_met(fitted, name))
    if not unusable.any():
        return layer
    account.notes.append(
        f'"{name}" has no value that an animal could use in {counted(int(unusable.sum()), "cell")} of those opened. '
        "There it takes that of the nearest open cell."
    )
    return borrowing(layer, cells[unusable], nearest[unusable])

"""Lay a part of a track out as a lattice: its windows, with the drivers' values in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import MOVE_COL, MOVE_ROW
from ctds_dask.design.drivers import Driver, Surroundings
from ctds_dask.design.drivers.base import changes_in_time
from ctds_dask.design.drivers.places import LAG_SLACK, shortest_lag
from ctds_dask.design.habitat import habitable
from ctds_dask.inference.exact.drivers import (
    DriverGroups,
    Pieces,
    cell_values,
    cut_pieces,
    group_drivers,
    remembers_moves,
)
from ctds_dask.inference.exact.emission import boxed_cells, cell_chances, centre_chances, patch_boxes
from ctds_dask.inference.exact.kernels.lattice import Blocks, Features, Lattice
from ctds_dask.inference.exact.parts import TrackPart
from ctds_dask.inference.exact.tiles import Tiles, block_status
from ctds_dask.inference.exact.windows import Reach, window_boxes

# Rates of leaving a cell level off above this many times the animal's usual pace, or this many between two fixes.
_CEILING_PACES, _CEILING_MOVES = 25.0, 50.0


@dataclass(frozen=True, kw_only=True)
class Layout:
    """A lattice, and what the likelihood needs beside it.

    Attributes:
        part: without the intervals that cannot be used.
        uniform: (pieces, features) the values of those that are the same in every cell.
        log_peak: (intervals,) the log of what the emission of each one's last fix was divided by, per square metre.
    """

    part: TrackPart
    groups: DriverGroups
    pieces: Pieces
    tiles: Tiles
    lattice: Lattice
    uniform: Floats
    log_peak: Floats


def _starts(sizes: Ints) -> Ints:
    return np.append(0, np.cumsum(sizes)).astype(np.int64)


def _usable_intervals(
    part: TrackPart, pieces: Pieces, transient: Mapping[str, Driver], imputations: Sequence[Surroundings]
) -> Bools:
    row, col = imputations[0].grid.cell_of(*part.xy[pieces.interval].T)
    _, known = cell_values(transient, imputations, time=pieces.middle, row=row, col=col)
    usable = part.joined & (np.diff(part.time) <= LAG_SLACK * shortest_lag(transient.values()))
    usable[pieces.interval[~known.any(axis=1)]] = False
    return usable


def _neighbours_habitable(row: Ints, col: Ints, time: Floats, surroundings: Surroundings) -> Bools:
    return habitable(row[:, None] + MOVE_ROW, col[:, None] + MOVE_COL, time[:, None], surroundings)


def _emissions(
    part: TrackPart, tiles: Tiles, surroundings: Surroundings
) -> tuple[Ints, Ints, Floats, Floats]:
    """The cells that each fix may be in, where each fix's start, their chances over its largest, and that largest."""
    boxes = patch_boxes(part.xy, part.error, surroundings.grid)
    fix, row, col = boxed_cells(boxes)
    chances = centre_chances if part.centred else cell_chances
    chance = chances(part.xy, part.error, boxes, surroundings.grid)
    chance *= habitable(row, col, part.time[fix], surroundings)
    peak, kept = np.maximum.reduceat(chance, _starts(boxes[:, 2] * boxes[:, 3])[:-1]), chance > 0
    patch_start = _starts(np.bincount(fix[kept], minlength=len(boxes)))
    return tiles.cell_at(row[kept], col[kept]), patch_start, (chance / peak[fix])[kept], peak


def _read_features(
    blocks: Blocks, boxes: Ints, pieces: Pieces, groups: DriverGroups, imputations: Sequence[Surroundings]
) -> tuple[Features, Bools]:
    """With the transient ones in the pieces' `boxes`; and which cells are ever habitable."""
    surroundings = imputations[0]
    assert surroundings.track is not None
    changing = {name: raster for name, raster in surroundings.rasters.items() if changes_in_time(raster)}
    unchanging = {name: raster for name, raster in surroundings.rasters.items() if name not in changing}

    # What does not change is read once for each cell, however many windows hold it.
    row, col = blocks.row[blocks.first_cell :], blocks.col[blocks.first_cell :]
    time, still = np.full(len(row), surroundings.track.time[0]), replace(surroundings, rasters=unchanging)
    lasting, lasting_open = cell_values(groups.lasting, imputations, time=time, row=row, col=col)
    is_habitable = habitable(row, col, time, still)
    lasting_open &= is_habitable[:, None] & _neighbours_habitable(row, col, time, still)

    boxes = boxes if groups.transient else np.zeros_like(boxes)
    piece, row, col = boxed_cells(boxes)
    time = pieces.middle[piece]
    transient, transient_open = cell_values(groups.transient, imputations, time=time, row=row, col=col)
    if changing:
        transient_open &= _neighbours_habitable(
            row, col, time, replace(surroundings, rasters=changing, barriers=None)
        )
    features = Features(
        lasting=lasting,
        lasting_open=lasting_open,
        transient=transient,
        transient_open=transient_open,
        box=boxes,
        box_start=_starts(boxes[:, 2] * boxes[:, 3]),
    )
    return features, is_habitable


def lay_out(
    part: TrackPart, reach: Reach, drivers: Mapping[str, Driver], imputations: Sequence[Surroundings]
) -> Layout:
    """Moves onto barriers, no-data and off the grid are closed.

    An interval is left out if a driver is unknown at its first fix at any time within it; or if it is longer than a
    memory's lag, which would then point at where the interval ends.
    """
    surroundings, grid = imputations[0], imputations[0].grid
    groups, pieces = group_drivers(drivers, surroundings), cut_pieces(part, drivers, surroundings)
    part = replace(
        part, joined=_usable_intervals(part, pieces, groups.uniform | groups.transient, imputations)
    )
    pieces = cut_pieces(part, drivers, surroundings)
    row, col = grid.cell_of(*part.xy[pieces.interval].T)
    uniform, _ = cell_values(groups.uniform, imputations, time=pieces.middle, row=row, col=col)

    boxes = window_boxes(part, reach.margin, grid, reach.side)
    tiles, tiles_of_boxes = Tiles.within(boxes, reach.side)
    blocks = tiles.blocks()
    features, is_habitable = _read_features(
        blocks, reach.side * boxes[pieces.interval], pieces, groups, imputations
    )
    patch, patch_start, emission, peak = _emissions(part, tiles, surroundings)
    hours = np.diff(part.time)
    lattice = Lattice(
        blocks=blocks._replace(status=block_status(blocks.tiles, is_habitable, features.lasting_open)),
        features=features,
        turns=4 if remembers_moves(drivers) else 1,
        point=part.points(grid),
        blur=part.blur(grid),
        patch=patch,
        patch_start=patch_start,
        emission=emission,
        tiles=tiles_of_boxes,
        tile_start=_starts(boxes[:, 2] * boxes[:, 3]),
        piece_start=_starts(np.bincount(pieces.interval, minlength=len(boxes))),
        tau=pieces.tau,
        ceiling=max(_CEILING_PACES * part.pace, _CEILING_MOVES / float(np.median(hours[hours > 0]))),
    )
    return Layout(
        part=part,
        groups=groups,
        pieces=pieces,
        tiles=tiles,
        lattice=lattice,
        uniform=uniform[:, :, 0].astype(float),
        log_peak=np.log(peak[1:] / grid.resolution**2),
    )

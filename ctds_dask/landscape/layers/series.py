"""Rasters in time: which slices there are, when each holds, and those that a study needs on its grid."""

import hashlib
import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctds_dask.core.arrays import Bools, Floats, Ints
from ctds_dask.core.grid import Grid
from ctds_dask.core.periods import Match, Periods, describe_time, periods_of
from ctds_dask.core.times import describe_hours, to_micros
from ctds_dask.errors import InputError
from ctds_dask.landscape.layers import chunk_cache
from ctds_dask.landscape.layers.layer import Layer
from ctds_dask.landscape.layers.warp import Derivation, MapBlocks, Slice, prepare_layer, warp_slices
from ctds_dask.landscape.rasters.cf_times import Dates
from ctds_dask.landscape.rasters.cf_variable import Cube, cube_engine
from ctds_dask.landscape.rasters.dated_files import date_in_name, is_glob, list_rasters
from ctds_dask.landscape.rasters.source import open_pixels
from ctds_dask.study.landscape import RasterSource

MAX_SERIES_CELLS = 100_000_000_000


@dataclass(frozen=True)
class Series(Layer):
    """A prepared raster in time, summarised over its slices. `url` is the folder of their stores."""

    keys: tuple[str, ...]
    periods: Periods

    def at(self, row: Ints, col: Ints, time: Floats | None = None) -> Floats:
        """As `Layer.at`, from the slice that holds at each time; NaN where none does."""
        if time is None:
            raise InputError(f'the raster "{self.name}" changes in time, and a fixed one is needed here.')
        row, col, index = np.broadcast_arrays(row, col, self.periods.index(np.asarray(time)))
        shape, index = index.shape, index.ravel()
        row, col = row.astype(np.int64).ravel(), col.astype(np.int64).ravel()
        values = np.full(len(index), np.nan)
        order = np.argsort(index, kind="stable")
        for cells in np.split(order, np.flatnonzero(np.diff(index[order])) + 1):
            if len(cells) and index[cells[0]] >= 0:
                url = f"{self.url}/{self.keys[index[cells[0]]]}.zarr"
                values[cells] = chunk_cache.CACHE.values(url, self.grid, row[cells], col[cells])
        return values.reshape(shape)

    def covers(self, row: Ints, col: Ints, time: Floats | None = None) -> Bools:
        return ~np.isnan(self.at(row, col, time))

    def changes(self, start: float, end: float) -> Floats:
        return self.periods.changes(start, end)

    def slices(self, folder: str) -> list[dict[str, str]]:
        """Each slice's `store` under `folder`, and the `start` and `end` of its period in UTC."""
        start, end = (to_micros(t).view("M8[us]") for t in (self.periods.start, self.periods.end))
        return [
            {"store": f"{folder}/{key}.zarr", "start": f"{first}Z", "end": f"{last}Z"}
            for key, first, last in zip(self.keys, start, end, strict=True)
        ]


class _Dated(NamedTuple):
    """A slice, its time, the period that its file declares, and the rule that suits such a time."""

    time: float
    bounds: tuple[float, float] | None
    match: Match
    slice: Slice


def prepare_raster(
    name: str,
    source: RasterSource,
    grid: Grid,
    folder: str,
    map_blocks: MapBlocks,
    spans: Floats | None,
    derive: Derivation = None,
) -> tuple[Layer, list[str]]:
    """A fixed raster or one in time on `grid`, and notes for the user.

    Only slices that hold within one of the (n, 2) `spans` of hours since 1970 are warped; with None, all.
    """
    timed = _is_timed(source)
    listed, origins = _list_slices(source, timed)
    dated = _in_order(listed)
    if unreal := len(listed) - len(dated):
        origins.append(f"Slices left out because there is no such day, as on 30 February: {unreal:,}.")
    if not timed and len(listed) < 2:
        notes = [
            f'The raster "{name}" has one time, {describe_time(one.time)}, and is used at all times. Set its '
            "`span` to limit that."
            for one in dated
        ]
        layer = prepare_layer(name, source, grid, folder, map_blocks, derive)
        return layer, [*notes, *layer.notes]
    periods, rule = _periods(dated, source)
    needed = np.full(len(dated), spans is None or not len(spans))
    if spans is not None:
        for first, last in spans:
            needed |= (periods.start <= last) & (periods.end > first)
    if spans is not None and not needed.any():
        raise InputError(
            f'the raster "{name}" covers {periods.describe()}, and has no slice for the fixes, which run from '
            f"{describe_time(spans.min())} to {describe_time(spans.max())}. Check its dates and `span`."
        )
    if int(needed.sum()) * grid.rows * grid.cols > MAX_SERIES_CELLS:
        raise InputError(
            f'the raster "{name}" needs {needed.sum():,} slices of {grid.rows:,} × {grid.cols:,} cells, and '
            f"the limit is {MAX_SERIES_CELLS:,} in all. Give a coarser `grid.resolution` or a shorter period."
        )
    slices = [one.slice for one, used in zip(dated, needed, strict=True) if used]
    keys, figures = warp_slices(name, slices, grid, folder, map_blocks, derive)
    used = Periods(periods.start[needed], periods.end[needed])
    key = hashlib.sha256(json.dumps([keys, used.start.tolist(), used.end.tolist()]).encode()).hexdigest()[:32]
    series = Series(name, folder.rstrip("/"), key, grid, **figures, keys=tuple(keys), periods=used)
    coverage = (
        f'The raster "{name}" covers {periods.describe()}, and {len(keys):,} of its {len(dated):,} slices are '
        f"used. A time takes {rule}."
    )
    return series, [" ".join([coverage, *origins]), *series.notes]


def slices_in_time(source: RasterSource) -> tuple[list[Slice], Periods | None]:
    """The slices in order of time, and when each holds. A fixed raster has one slice, and no periods."""
    timed = _is_timed(source)
    listed, _ = _list_slices(source, timed)
    if not timed and len(listed) < 2:
        return [Slice(source, 0, True)], None
    dated = _in_order(listed)
    return [one.slice for one in dated], _periods(dated, source)[0]


def _is_timed(source: RasterSource) -> bool:
    return is_glob(source.path) or any((source.match, source.span, source.date_format))


def _in_order(listed: list[_Dated]) -> list[_Dated]:
    return sorted((one for one in listed if not np.isnan(one.time)), key=lambda one: one.time)


def _list_slices(source: RasterSource, timed: bool) -> tuple[list[_Dated], list[str]]:
    """The slices of every file, and what to say of how they were dated."""
    found, origins = [], []
    files = [source.model_copy(update={"path": url}) for url in list_rasters(source.path)]
    with open_pixels(files[0]) as pixels:
        stacked = not isinstance(pixels, Cube) and pixels.is_stack
    for file in files:
        # Of a long series of single bands, only the files that are needed are ever opened.
        dates = _own_dates(file) if stacked or cube_engine(file.path) else None
        alone = dates is None or bool(source.date_format and len(dates.times) == 1)
        if alone and timed:
            dates = _one_date(file, source.path)
        if dates is None:
            continue
        if dates.origin and dates.origin not in origins:
            origins.append(dates.origin)
        for step, time in enumerate(dates.times.tolist()):
            ends = None if dates.bounds is None else dates.bounds[step]
            own = None if ends is None else (float(ends.min()), float(ends.max()))
            found.append(_Dated(time, own, dates.match, Slice(file, step, alone)))
    return found, origins


def _own_dates(file: RasterSource) -> Dates | None:
    with open_pixels(file) as pixels:
        return pixels.dates()


def _one_date(file: RasterSource, glob: str) -> Dates:
    """By a file's name or, failing that, by what it says of its only band."""
    try:
        time, end = date_in_name(file.path, glob, file.date_format)
    except InputError:
        dates = None if file.date_format else _own_dates(file)
        if dates is None or len(dates.times) > 1:
            raise
        return dates
    return Dates(np.array([time]), None if end is None else np.array([[time, end]]), "previous")


def _periods(dated: list[_Dated], source: RasterSource) -> tuple[Periods, str]:
    """When each slice holds, and the rule in words."""
    if not dated:
        raise InputError(f"{source.path}: its time dimension is empty.")
    time = np.array([one.time for one in dated])
    for k in np.flatnonzero(np.diff(time) == 0):
        raise InputError(
            f"{dated[k].slice.source.path} and {dated[k + 1].slice.source.path} both have a slice dated "
            f"{describe_time(time[k])}. Remove one, join tiles in a VRT, or set `date_format`."
        )
    if source.match is None and source.span is None and all(one.bounds for one in dated):
        start, end = np.array([one.bounds for one in dated]).T
        if (start < end).all() and (end[:-1] <= start[1:]).all():
            return Periods(start, end), "the slice whose stated period holds it"
    if len(dated) < 2 and source.span is None:
        raise InputError(
            f"{source.path}: there is one slice, so how long it holds is unknown. Set `span`, as in "
            "`span: 16d`, or name the file itself to use it at all times."
        )
    match = source.match or dated[0].match
    periods = periods_of(time, match, source.span)
    longest = describe_hours(float((periods.end - periods.start).max()))
    return periods, f"the {match} slice (`match`), and none holds for over {longest} (`span`)"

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
from ctds_dask.landscape.layers.warp import MapBlocks, Slice, layer_figures, prepare_layer, warp_slices
from ctds_dask.landscape.rasters.cf_variable import cube_engine, open_cube
from ctds_dask.landscape.rasters.dated_files import date_in_name, is_glob, list_rasters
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
    name: str, source: RasterSource, grid: Grid, folder: str, map_blocks: MapBlocks, spans: Floats | None
) -> tuple[Layer, list[str]]:
    """A fixed raster or one in time on `grid`, and notes for the user.

    Only slices that hold within one of the (n, 2) `spans` of hours since 1970 are warped; with None, all.
    """
    timed = is_glob(source.path) or any((source.match, source.span, source.date_format))
    dated = sorted(_list_slices(source, timed), key=lambda one: one.time)
    if not timed and len(dated) < 2:
        notes = [
            f'The raster "{name}" has one time, {describe_time(one.time)}, and is used at all times. Set its '
            "`span` to limit that."
            for one in dated
        ]
        return prepare_layer(name, source, grid, folder, map_blocks), notes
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
    keys, digests, summaries = warp_slices(slices, grid, folder, map_blocks)
    used = Periods(periods.start[needed], periods.end[needed])
    key = hashlib.sha256(json.dumps([keys, used.start.tolist(), used.end.tolist()]).encode()).hexdigest()[:32]
    figures = layer_figures(source, summaries)
    series = Series(name, folder.rstrip("/"), key, grid, digests, **figures, keys=tuple(keys), periods=used)
    return series, [
        f'The raster "{name}" covers {periods.describe()}, and {len(keys):,} of its {len(dated):,} slices are '
        f"used. A time takes {rule}."
    ]


def _list_slices(source: RasterSource, timed: bool) -> list[_Dated]:
    """Dated by a file's time dimension or else, if the entry is `timed`, by its name."""
    found = []
    for url in list_rasters(source.path):
        one, dates = source.model_copy(update={"path": url}), None
        if engine := cube_engine(url):
            with open_cube(one, engine) as cube:
                dates = cube.dates()
        if dates is not None and not (source.date_format and len(dates[0]) == 1):
            times, bounds = dates
            for step, time in enumerate(times.tolist()):
                own = None if bounds is None else (float(bounds[step].min()), float(bounds[step].max()))
                found.append(_Dated(time, own, "nearest", Slice(one, step)))
        elif timed:
            time, end = date_in_name(url, source.path, source.date_format)
            found.append(_Dated(time, None if end is None else (time, end), "previous", Slice(one)))
    return found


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

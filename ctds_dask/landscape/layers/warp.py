"""Warp a raster to the grid once, block by block, and keep the result under a key made from its content."""

import hashlib
import json
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import astuple, dataclass, field
from functools import partial
from itertools import groupby, product
from typing import Any, NamedTuple

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.grid import Grid
from ctds_dask.landscape.grid.extent import check_size
from ctds_dask.landscape.layers import zarr_store
from ctds_dask.landscape.layers.layer import Layer
from ctds_dask.landscape.layers.resample import check_class_count, resample
from ctds_dask.landscape.rasters.source import open_raster, slice_digests
from ctds_dask.study.landscape import RasterSource

# Raise this whenever the same inputs would give other values.
ALGORITHM_VERSION = 1
# A block is part of one row of chunks, which suits files stored in strips as well as in tiles.
_CHUNKS_PER_BLOCK = 40

MapBlocks = Callable[[Callable[[Any], Any], list[Any]], list[Any]]
"""Applies a picklable function to each of a list of picklable items, and returns the results in order."""


class Slice(NamedTuple):
    """One file, and which of its times."""

    source: RasterSource
    step: int = 0


@dataclass
class _Tally:
    """What some chunks hold. `squares` is the sum of squares about `mean`."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    minimum: float = math.inf
    maximum: float = -math.inf
    classes: Counter[int] = field(default_factory=Counter)
    checksums: dict[str, int] = field(default_factory=dict)

    def add(self, other: "_Tally") -> None:
        if other.count:
            share, gap = other.count / (self.count + other.count), other.mean - self.mean
            self.squares += other.squares + gap**2 * self.count * share
            self.mean += gap * share
            self.count += other.count
        self.minimum, self.maximum = min(self.minimum, other.minimum), max(self.maximum, other.maximum)
        self.classes.update(other.classes)
        self.checksums.update(other.checksums)

    def summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"valid_cells": self.count, "class_cells": sorted(self.classes.items())}
        if self.count:
            sd = math.sqrt(self.squares / self.count)
            summary |= {"minimum": self.minimum, "maximum": self.maximum, "mean": self.mean, "sd": sd}
        return summary


def prepare_layer(name: str, source: RasterSource, grid: Grid, folder: str, map_blocks: MapBlocks) -> Layer:
    """The raster on `grid`, stored in `{folder}/{key}.zarr`. A complete store is reused as it is."""
    [key], digests, summaries = warp_slices([Slice(source)], grid, folder, map_blocks)
    return Layer(
        name, f"{folder.rstrip('/')}/{key}.zarr", key, grid, digests, **layer_figures(source, summaries)
    )


def warp_slices(
    slices: list[Slice], grid: Grid, folder: str, map_blocks: MapBlocks
) -> tuple[list[str], dict[str, str], list[dict[str, Any]]]:
    """Store each slice that is not yet in `folder`. Returns their keys, the digests read, and their summaries."""
    check_size(grid, "grid.resolution")
    keys = []
    digests: dict[str, str] = {}
    for source, group in groupby(slices, key=lambda one: one.source):
        for found in slice_digests(source, [one.step for one in group]):
            keys.append(_key(source, grid, list(found.values())))
            digests |= found
    urls = [f"{folder.rstrip('/')}/{key}.zarr" for key in keys]
    summaries = {url: summary for url in set(urls) if (summary := zarr_store.read_summary(url))}
    if missing := {url: one for url, one in zip(urls, slices, strict=True) if url not in summaries}:
        summaries |= _build(missing, grid, map_blocks)
    return keys, digests, [summaries[url] for url in urls]


def layer_figures(source: RasterSource, summaries: list[dict[str, Any]]) -> dict[str, Any]:
    """The fields of a `Layer` that summarise its stores."""
    total = _Tally()
    for one in summaries:
        if count := one["valid_cells"]:
            classes = Counter(dict(one["class_cells"]))
            total.add(
                _Tally(count, one["mean"], count * one["sd"] ** 2, one["minimum"], one["maximum"], classes)
            )
    check_class_count(len(total.classes), source.path)
    summary, labels = total.summary(), source.labels()
    cells = dict(summary["class_cells"])
    return {figure: summary.get(figure, math.nan) for figure in ("minimum", "maximum", "mean", "sd")} | {
        "valid_cells": total.count,
        "classes": {code: labels.get(code, str(code)) for code in cells},
        "ranking": tuple(sorted(cells, key=lambda code: -cells[code])),
    }


def _key(source: RasterSource, grid: Grid, digests: list[str]) -> str:
    settings = source.model_dump(
        mode="json", exclude={"path", "match", "span", "date_format"}, exclude_defaults=True
    )
    crs, *numbers = astuple(grid)
    identity = [zarr_store.FORMAT_VERSION, ALGORITHM_VERSION, digests, settings, crs, *map(float, numbers)]
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]


def _build(slices: dict[str, Slice], grid: Grid, map_blocks: MapBlocks) -> dict[str, dict[str, Any]]:
    """Warp each slice into the store at its URL, and return their summaries."""
    with open_raster(*next(iter(slices.values()))):
        pass  # A faulty header is reported from here, before any work is sent out.
    for url in slices:
        zarr_store.mark_incomplete(url)
    rows, cols = zarr_store.chunk_counts(grid)
    blocks = [
        (url, slices[url], row, range(col, min(col + _CHUNKS_PER_BLOCK, cols)))
        for url, row, col in product(slices, range(rows), range(0, cols, _CHUNKS_PER_BLOCK))
    ]
    totals = {url: _Tally() for url in slices}
    for (url, *_), tally in zip(blocks, map_blocks(partial(_warp_block, grid), blocks), strict=True):
        totals[url].add(tally)
    for url, total in totals.items():
        check_class_count(len(total.classes), slices[url].source.path)
        zarr_store.mark_complete(url, grid, total.summary(), total.checksums)
    return {url: total.summary() for url, total in totals.items()}


def _warp_block(grid: Grid, block: tuple[str, Slice, int, range]) -> _Tally:
    """Write one slice's chunks in one row and a range of columns."""
    url, (source, step), row, cols = block
    total = _Tally()
    with open_raster(source, step) as raster:
        for col in cols:
            values = resample(raster, grid, _cells_of(row, grid.rows), _cells_of(col, grid.cols))
            total.add(_tally(values, source.categorical))
            check_class_count(len(total.classes), source.path)
            total.checksums[zarr_store.chunk_name(row, col)] = zarr_store.write_chunk(url, row, col, values)
    return total


def _cells_of(chunk: int, count: int) -> range:
    return range(chunk * zarr_store.CHUNK, min((chunk + 1) * zarr_store.CHUNK, count))


def _tally(values: Floats, categorical: bool) -> _Tally:
    values = values[~np.isnan(values)]
    if not values.size:
        return _Tally()
    mean = float(values.mean(dtype=np.float64))
    gaps = np.subtract(values, mean, dtype=np.float64)
    tally = _Tally(values.size, mean, float(np.square(gaps, out=gaps).sum()))
    tally.minimum, tally.maximum = float(values.min()), float(values.max())
    if categorical:
        codes, counts = np.unique(values, return_counts=True)
        tally.classes.update(dict(zip(map(int, codes), map(int, counts), strict=True)))
    return tally

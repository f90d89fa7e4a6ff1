"""Warp a raster to the grid once, block by block, and keep the result under a key made from its content."""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import astuple
from functools import partial
from itertools import groupby, product, zip_longest
from typing import Any, NamedTuple

from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError
from ctds_dask.landscape.derived.checks import plan_recipes, sighting_notes
from ctds_dask.landscape.derived.computed import Recipe
from ctds_dask.landscape.grid.extent import check_size
from ctds_dask.landscape.layers import meaning, zarr_store
from ctds_dask.landscape.layers.layer import Layer
from ctds_dask.landscape.layers.resample import check_class_count, resample
from ctds_dask.landscape.layers.tally import Tally
from ctds_dask.landscape.rasters.gdal_files import is_in_memory, slice_digests
from ctds_dask.landscape.rasters.reading import Reading
from ctds_dask.landscape.rasters.source import open_raster, slice_readings
from ctds_dask.study.derived import DerivedRaster
from ctds_dask.study.landscape import RasterSource

# Raise this whenever the same inputs and reading would give other values.
ALGORITHM_VERSION = 1
# A block is part of one row of chunks, which suits files stored in strips as well as in tiles.
_CHUNKS_PER_BLOCK = 40

MapBlocks = Callable[[Callable[[Any], Any], list[Any]], list[Any]]
"""Applies a picklable function to each of a list of picklable items, and returns the results in order."""
Derivation = dict[str, DerivedRaster] | None
"""The steps from a file to a raster that is derived from it, by name and in order."""


class Slice(NamedTuple):
    """One file, and which of its times. `alone` says that the file is taken to have no other."""

    source: RasterSource
    step: int = 0
    alone: bool = False


class _Job(NamedTuple):
    """A slice, and its store. If that is complete but has no census, its pixels are only counted."""

    url: str
    step: int
    reading: Reading
    source: RasterSource
    recipe: Recipe | None
    only_count: bool


def prepare_layer(
    name: str, source: RasterSource, grid: Grid, folder: str, map_blocks: MapBlocks, derive: Derivation = None
) -> Layer:
    """The raster on `grid`, stored in `{folder}/{key}.zarr`. A complete store is reused as it is."""
    [key], figures = warp_slices(name, [Slice(source)], grid, folder, map_blocks, derive)
    return Layer(name, f"{folder.rstrip('/')}/{key}.zarr", key, grid, **figures)


def warp_slices(
    name: str, slices: list[Slice], grid: Grid, folder: str, map_blocks: MapBlocks, derive: Derivation = None
) -> tuple[list[str], dict[str, Any]]:
    """Store each slice that is not yet in `folder`. Returns their keys, and the fields of a `Layer` of them all."""
    check_size(grid, "grid.resolution")
    if derive:  # The file is read as under its own name, which may say that it holds directions.
        name = next(iter(derive.values())).origin
    keys, readings = [], []
    digests: dict[str, str] = {}
    for source, group in groupby(slices, key=lambda one: one.source):
        steps = [one.step for one in group]
        for found, reading in zip(
            slice_digests(source, steps), slice_readings(source, steps, name), strict=True
        ):
            keys.append(_key(reading, grid, list(found.values())))
            readings.append(reading)
            digests |= found | reading.digests
    for one, reading in zip(slices, readings, strict=True):
        if one.alone and reading.in_stack:
            raise InputError(
                f"{one.source.path}: it has several bands, and the glob's first file has one. Set `band`."
            )
    meaning.require_one_kind(readings)
    recipes: list[Recipe] = []
    if derive:
        with open_raster(slices[0].source, slices[0].step, readings[0]) as raster:
            recipes, notes = plan_recipes(derive, raster, readings, grid)
        keys = [_hash([key, recipe.identity()]) for key, recipe in zip(keys, recipes, strict=True)]
    urls = [f"{folder.rstrip('/')}/{key}.zarr" for key in keys]
    summaries = {url: zarr_store.read_summary(url) or {} for url in set(urls)}
    jobs = {
        url: _Job(url, one.step, reading, one.source, recipe, only_count=bool(summaries[url]))
        for url, one, reading, recipe in zip_longest(urls, slices, readings, recipes)
        if "census" not in summaries[url]
    }
    if jobs:
        summaries |= _build(list(jobs.values()), grid, map_blocks)
    tallies = [Tally.from_summary(summaries[url]) for url in urls]
    figures = _figures(name, slices[0].source, readings, tallies)
    if derive:
        notes += sighting_notes(recipes, [tally.sightings for tally in tallies])
        figures |= {"circular": "", "notes": (*figures["notes"], *notes)}
    return keys, figures | {"digests": digests}


def _figures(
    name: str, source: RasterSource, readings: list[Reading], tallies: list[Tally]
) -> dict[str, Any]:
    total = Tally()
    for tally in tallies:
        total.add(tally)
    check_class_count(len(total.classes), source.path)
    meaning.check_flags(readings, total.census)
    summary = total.summary()
    cells = dict(summary["class_cells"])
    stated = bool(source.categorical or source.circular)
    labels = meaning.class_labels(readings, list(cells), stated=stated)
    return {figure: summary.get(figure, math.nan) for figure in ("minimum", "maximum", "mean", "sd")} | {
        "valid_cells": total.count,
        "classes": labels,
        "ranking": tuple(sorted(cells, key=lambda code: -cells[code])),
        "circular": readings[0].circular,
        "notes": tuple(meaning.reading_notes(name, readings, total.census, labels, stated)),
    }


def _key(reading: Reading, grid: Grid, digests: list[str]) -> str:
    """The same as in every earlier version that read the raster alike: a run folder knows its data by it."""
    unused = {"path", "match", "span", "date_format", "legend", "circular"}
    if not reading.categorical:
        unused.add("categorical")
    settings = (
        reading.source.model_dump(mode="json", exclude=unused, exclude_defaults=True) | reading.identity
    )
    crs, *numbers = astuple(grid)
    return _hash([zarr_store.FORMAT_VERSION, ALGORITHM_VERSION, digests, settings, crs, *map(float, numbers)])


def _hash(identity: list[Any]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]


def _build(jobs: list[_Job], grid: Grid, map_blocks: MapBlocks) -> dict[str, dict[str, Any]]:
    """Warp each slice into its store, and return their summaries by URL."""
    for job in jobs:
        if not job.only_count:
            zarr_store.mark_incomplete(job.url)
    rows, cols = zarr_store.chunk_counts(grid)
    blocks = [
        (job, row, range(col, min(col + _CHUNKS_PER_BLOCK, cols)))
        for job, row, col in product(jobs, range(rows), range(0, cols, _CHUNKS_PER_BLOCK))
    ]
    work = partial(_warp_block, grid)
    tallies = map(work, blocks) if is_in_memory(jobs[0].source.path) else map_blocks(work, blocks)
    totals = {job.url: Tally() for job in jobs}
    for (job, *_), tally in zip(blocks, tallies, strict=True):
        totals[job.url].add(tally)
    for job in jobs:
        total = totals[job.url]
        check_class_count(len(total.classes), job.source.path)
        if job.only_count:
            zarr_store.replace_summary(job.url, total.summary())
        else:
            zarr_store.mark_complete(job.url, grid, total.summary(), total.checksums)
    return {url: total.summary() for url, total in totals.items()}


def _warp_block(grid: Grid, block: tuple[_Job, int, range]) -> Tally:
    """Write one slice's chunks in one row and a range of columns."""
    job, row, cols = block
    total = Tally()
    with open_raster(job.source, job.step, job.reading) as file:
        raster = job.recipe.apply(file, grid, total.sightings) if job.recipe else file
        for col in cols:
            values = resample(raster, grid, _cells_of(row, grid.rows), _cells_of(col, grid.cols))
            total.add(Tally.of(values, raster.reading.categorical))
            check_class_count(len(total.classes), job.source.path)
            if not job.only_count:
                checksum = zarr_store.write_chunk(job.url, row, col, values)
                total.checksums[zarr_store.chunk_name(row, col)] = checksum
        total.census = file.census
    return total


def _cells_of(chunk: int, count: int) -> range:
    return range(chunk * zarr_store.CHUNK, min((chunk + 1) * zarr_store.CHUNK, count))

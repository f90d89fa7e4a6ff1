"""Whether a raster can give what is to be derived from it, and what to tell the user."""

import re
from collections.abc import Sequence

import pyproj

from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError, listing
from ctds_dask.landscape.derived.classes import Sightings, class_codes
from ctds_dask.landscape.derived.computed import Recipe
from ctds_dask.landscape.derived.discs import disc_reach
from ctds_dask.landscape.derived.ground import Ground, pixels_under
from ctds_dask.landscape.projection import parse
from ctds_dask.landscape.rasters.reading import Reading
from ctds_dask.landscape.rasters.source import Raster
from ctds_dask.study.derived import OF_CLASSES, OF_TERRAIN, DerivedRaster

MOST_ROWS_IN_RADIUS = 2000
_FOOT = 0.3048
_METRES_IN = {
    r"m|met(re|er)s?": 1.0,
    r".*(\b|_)(ft(us)?|foot|feet)(\b|_).*": _FOOT,
    r"km|kilomet(re|er)s?": 1000.0,
    r"dm|decimet(re|er)s?": 0.1,
    r"cm|centimet(re|er)s?": 0.01,
    r"mm|millimet(re|er)s?": 0.001,
}


def plan_recipes(
    steps: dict[str, DerivedRaster], raster: Raster, readings: Sequence[Reading], grid: Grid
) -> tuple[list[Recipe], list[str]]:
    """A recipe for each slice's reading, and notes. `raster` is the first slice."""
    (name, first), *later = steps.items()
    _check_kind_of_value(name, first, readings[0])
    for other, step in later:
        if step.derive in OF_CLASSES and not step.has_threshold:
            raise InputError(
                f'rasters.{other}: "{step.origin}" holds amounts, not classes. Say which pixels count with '
                "`above` or `below`."
            )
    # A mean keeps the file's unit, and every other step has its own.
    unsmoothed = [other for other, step in steps.items() if step.derive != "mean"]
    if unsmoothed and steps[unsmoothed[0]].derive in ("slope", "ruggedness"):
        _require_metres(unsmoothed[0], first.origin, raster)
    ground = Ground.under(raster, grid)
    notes = [note for other, step in steps.items() for note in _radius_notes(other, step, ground, grid)]
    if first.derive in OF_CLASSES and not first.has_threshold:
        return [Recipe(steps, codes) for codes in class_codes(name, first, readings)], notes
    return [Recipe(steps, {})] * len(readings), notes


def _check_kind_of_value(name: str, entry: DerivedRaster, reading: Reading) -> None:
    where = f'rasters.{name}: "{entry.origin}" holds'
    if reading.circular and entry.derive not in ("northness", "eastness"):
        raise InputError(
            f"{where} compass directions, which have no {entry.derive.replace('_', ' ')}. Derive `northness` or "
            "`eastness` first, or set `circular: false` on it if they are amounts."
        )
    if reading.categorical and entry.derive in ("mean", *OF_TERRAIN):
        raise InputError(
            f"{where} classes, which have no {entry.derive}. Derive a class's `share` or `distance`, or set "
            "`categorical: false` on it if they are amounts."
        )
    if reading.categorical and entry.has_threshold:
        raise InputError(f"{where} classes. Name them under `class`, instead of `above` or `below`.")


def _require_metres(name: str, origin: str, raster: Raster) -> None:
    """Refuse heights that are, or may well be, in another unit, unless the entry's `scale` settles it."""
    if raster.source.scale is not None:
        return
    upward = [axis.unit_name for axis in pyproj.CRS(raster.crs).axis_info if axis.direction == "up"]
    stated = [str(raster.pixels.about.get("units", "")), *upward]
    across = parse(raster.crs).axis_info[0].unit_name
    for unit in (*stated, across):
        for spelling, metres in _METRES_IN.items():
            if not re.fullmatch(spelling, unit.strip().lower()):
                continue
            if metres == 1 or (unit not in stated and metres != _FOOT):
                return
            packing = raster.pixels.packing[0]
            raise InputError(
                f'rasters.{name}: heights must be in metres, and "{origin}" has the unit "{unit}". On that entry '
                f"set `scale: {packing * metres:.9g}` to convert them, or `scale: {packing:.9g}` to take them "
                "as they are."
            )


def _radius_notes(name: str, entry: DerivedRaster, ground: Ground, grid: Grid) -> list[str]:
    if entry.radius is None:
        return []
    pixels = pixels_under(ground.raster, grid)
    reaches = [disc_reach(ground, ground.steps(*pixel), entry.radius) for pixel in pixels]
    if (rows := max(rows for rows, _ in reaches)) > MOST_ROWS_IN_RADIUS:
        raise InputError(
            f'rasters.{name}: a radius of {entry.radius:,.0f} m spans {rows:,} pixels of "{entry.origin}", and '
            f"the limit is {MOST_ROWS_IN_RADIUS:,}. Give a smaller `radius`, or a coarser raster."
        )
    if all(reach == (0, 0) for reach in reaches):
        return [
            f'The radius of "{name}", {entry.radius:g} m, is less than a pixel of "{entry.origin}", so each '
            "pixel stands for itself alone. `radius` is in metres."
        ]
    return []


def sighting_notes(recipes: Sequence[Recipe], sightings: Sequence[Sightings]) -> list[str]:
    """Of each slice. Refuses a class that was nowhere or everywhere, and names the parts of it that were absent."""
    name, entry = next(iter(recipes[0].steps.items()))
    absent = [
        wanted
        for wanted in recipes[0].codes
        if not any(
            seen.codes.intersection(recipe.codes[wanted])
            for recipe, seen in zip(recipes, sightings, strict=True)
        )
    ]
    if recipes[0].codes and not any(seen.codes for seen in sightings):
        raise InputError(
            f'rasters.{name}: "{entry.origin}" has no pixel of the class {listing(absent)} on or near the grid. '
            "Check `class`."
        )
    if recipes[0].codes and not any(seen.others for seen in sightings):
        raise InputError(
            f'rasters.{name}: every pixel of "{entry.origin}" with data on or near the grid is in the class. If '
            "its no-data is ground without the class, set `nodata: absent`."
        )
    if absent:
        return [f'For "{name}", no pixel of the class {listing(absent)} was found on or near the grid.']
    return []

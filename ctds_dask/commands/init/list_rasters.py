"""A catalog entry for each raster in a user's files: each band, each variable, and each series of dates."""

import re
import warnings
from typing import Any

from ctds_dask.commands.init.catalog_entries import Entry
from ctds_dask.commands.init.name_hints import name_for
from ctds_dask.errors import InputError
from ctds_dask.landscape.rasters.cf_variable import cube_engine, open_cube, open_variables
from ctds_dask.landscape.rasters.gdal_band import Band
from ctds_dask.landscape.rasters.source import open_pixels
from ctds_dask.storage.globs import escape, find_matches
from ctds_dask.storage.paths import folder_of, join, name_of
from ctds_dask.study.landscape import RasterSource
from ctds_dask.table_files.files import is_hidden

_DATE = re.compile(r"(?<!\d)(19|20)\d\d([-_]?\d\d[-_]?\d{0,2})?(?!\d)")
_UNNAMED = re.compile(r"(band|layer|lyr|b)?[\W_]*\d*", re.I)


def _numbered(whole: Entry, number: int) -> Entry:
    return Entry(
        f"{whole.name}_{number}",
        whole.keys | {"band": number},
        list(whole.notes),
        doubt="The file does not say what this band holds.",
    )


def _is_dated_stack(file: str) -> bool:
    try:
        with open_pixels(RasterSource(path=file)) as pixels:
            return isinstance(pixels, Band) and pixels.is_stack
    except InputError:  # As with bands that have no dates.
        return False


def _bands(whole: Entry, file: str) -> list[Entry]:
    import rasterio

    with warnings.catch_warnings(action="ignore"), rasterio.open(file) as dataset:
        descriptions = [description or "" for description in dataset.descriptions]
        numbers = [number for number, use in enumerate(dataset.colorinterp, 1) if use.name != "alpha"]
    if len(numbers) < 2 or _is_dated_stack(file):
        return [whole]
    entries = []
    for number in numbers:
        description = descriptions[number - 1]
        if _UNNAMED.fullmatch(description):
            entries.append(_numbered(whole, number))
        else:
            band = description if descriptions.count(description) == 1 else number
            name = re.sub(r"\W+", "_", description).strip("_")
            entries.append(Entry(name, whole.keys | {"band": band}, list(whole.notes)))
    return entries


def _why_unopened(file: str, engine: str, **keys: Any) -> str:
    try:
        with open_cube(RasterSource(path=file, **keys), engine):
            return ""
    except InputError as error:
        return str(error)


def _variables(whole: Entry, file: str, engine: str) -> list[Entry]:
    """Of NetCDF or Zarr. Only the reader knows which variables are maps, so it is asked of each."""
    variables = [whole]
    if "several variables" in _why_unopened(file, engine):
        with warnings.catch_warnings(action="ignore"), open_variables(file, engine) as dataset:
            names = [str(name) for name in dataset.data_vars]
        variables = [
            Entry(re.sub(r"\W+", "_", name), whole.keys | {"variable": name}, list(whole.notes))
            for name in names
            if "there is no variable" not in _why_unopened(file, engine, variable=name)
        ]
    entries = []
    for entry in variables:
        problem = _why_unopened(file, engine, variable=entry.keys.get("variable"))
        if levels := re.search(r"has (\d+) levels", problem):
            entries += [_numbered(entry, level + 1) for level in range(int(levels[1]))]
        else:
            entries.append(entry)
    return entries


def _parts(whole: Entry, file: str) -> list[Entry]:
    engine = cube_engine(file)
    return _variables(whole, file, engine) if engine else _bands(whole, file)


def _matches(pattern: str) -> list[str]:
    return sorted(file for file in find_matches(pattern) if not is_hidden(file))


def raster_entries(files: list[str]) -> list[Entry]:
    """Files whose names differ only in a date are one raster in time."""
    series: dict[str, list[str]] = {}
    for file in files:
        name = _DATE.sub("*", escape(name_of(file)), count=1)
        series.setdefault(join(escape(folder_of(file)), name), []).append(file)
    entries = []
    for pattern, members in series.items():
        if len(members) > 1 and _matches(pattern) == sorted(members):
            note = f"Guessed to be one raster in time, from the dates in the names of {len(members)} files."
            entries += _parts(Entry(name_for(pattern), {"path": pattern}, [note]), members[0])
        else:
            for file in members:
                entries += _parts(Entry(name_for(file), {"path": file}), file)
    return entries

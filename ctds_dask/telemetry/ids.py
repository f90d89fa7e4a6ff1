"""Whose fix each row is."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ctds_dask.core.arrays import Bools, Ints
from ctds_dask.errors import InputError, listing
from ctds_dask.storage.paths import name_of
from ctds_dask.table_files.table import Table, as_mask
from ctds_dask.table_files.words import encode
from ctds_dask.telemetry.layout import Layout

_SUFFIXES = (
    r"(\.(csv|tsv|txt|parquet|pq|xls[xmb]?|ods|gpkg|gpx|geojson[ls]?|shp|dbf|fgb|km[lz]|rds|rda|rdata"
    r"|gz|bz2|xz|zip))+$"
)
_LIKE_AN_ID = r"(?i:(^|[\W_])id|name|animal|indiv|subject|collar|serial)|[a-z]I[Dd]$"
_MOST_IDS = 1000


def name_of_file(url: str) -> str:
    """A file's name, without its folder and extensions."""
    return re.sub(_SUFFIXES, "", name_of(url).rpartition("\\")[2], flags=re.IGNORECASE)


def read_ids(table: Table, layout: Layout) -> tuple[list[str], Ints, tuple[str, ...]]:
    """The distinct ids, each row's index into them, and notes. Unnamed tags must not merge into one animal."""
    if layout.animal is None:
        return [name_of_file(table.url)][: len(table)], np.zeros(len(table), dtype=np.int32), ()
    ids = table.text(layout.animal)
    names, index = encode(ids)
    if layout.tag is None or {"", "NA", "N/A"}.isdisjoint(names):
        return names, index, ()
    # `NA` may be a name, so it is only doubted. `N/A` is what collar software writes for no name.
    if "NA" in names:
        is_na = pc.equal(ids, "NA")
        tags = pc.unique(table.text(layout.tag).filter(is_na)).to_pylist()
        if len(tags) > 1:
            raise table.error(
                int(as_mask(is_na).argmax()),
                layout.animal,
                f"stands for several tags ({listing(tags)}). Fill in the ids or leave them empty. "
                f"If it is one animal's name, set `columns: {{animal: {layout.animal}}}`.",
            )
    unnamed = "" if names == [""] else "N/A"
    if unnamed not in names:
        return names, index, ()
    note = (
        f'{table.url}: where "{layout.animal}" is {unnamed or "empty"}, each "{layout.tag}" is taken as one '
        "animal."
    )
    return *encode(pc.if_else(pc.equal(ids, unnamed), table.text(layout.tag), ids)), (note,)


def refuse_hidden_ids(table: Table, layout: Layout, micros: Ints, needed: Bools) -> None:
    """Refuse to take a file for one animal if an unrecognised column seems to tell several apart."""
    micros = micros[needed]
    step = np.diff(micros)
    repeated = len(micros) - len(np.unique(micros))
    for name in table.plain_names():
        if name in (layout.x, layout.y, layout.time, layout.clock):
            continue
        values, index = encode(table.text(name).filter(pa.array(needed)))
        if not 2 <= len(values) <= min(len(micros) / 2, _MOST_IDS):
            continue
        order = np.argsort(index, kind="stable")
        within = np.diff(micros[order])[np.diff(index[order]) == 0]
        # One animal's file is in order of time. Several animals' are so only within each.
        in_order = (within > 0).all() or (within < 0).all()
        disordered = repeated > len(micros) / 5 or ((step > 0).any() and (step < 0).any())
        if re.search(_LIKE_AN_ID, name) or (in_order and disordered):
            raise InputError(
                f'{table.url}: no column is recognised as the animal\'s id, but "{name}" may be it '
                f"({listing(values, 4)}). If so, set `columns: {{animal: {name}}}`. If the file holds one "
                "animal, add a column `animal`."
            )

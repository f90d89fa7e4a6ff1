"""Read a catalog's table of values by time, or by animal and time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ctds_dask.core.periods import Periods, periods_of
from ctds_dask.core.times import to_hours
from ctds_dask.design.drivers.tables import EVERY_ANIMAL, Column
from ctds_dask.errors import InputError, listing
from ctds_dask.study.landscape import TableSource
from ctds_dask.tables.read import read_table
from ctds_dask.tables.table import Table, has_column
from ctds_dask.tables.times import NO_TIME, read_times

_TIME = ("timestamp", "datetime", "date", "time")
_ANIMAL = ("animal", "animal_id", "individual_local_identifier", "individual", "id")


def read_columns(source: TableSource, names: Sequence[str]) -> tuple[dict[str, Column], str, list[str]]:
    """The named columns, the file's SHA-256, and notes for the user."""
    table = read_table(source.path, is_header=lambda cells: has_column(cells, names))
    values = {name: table.floats(table.require(name)) for name in names}
    rows = _whose_and_when(table, source)
    repeated = rows.duplicated().to_numpy()
    copies = rows.assign(**{f"value {k}": v for k, v in enumerate(values.values())}).duplicated().to_numpy()
    if (clash := repeated & ~copies).any():
        raise InputError(
            f"{table.where(int(clash.argmax()))}: an earlier row has another value for the same time. "
            "Remove one or, if they belong to different animals, set `animal_column`."
        )
    notes = list(table.notes)
    if copies.any():
        notes.append(f"{source.path}: {copies.sum():,} rows repeat another, and are left out.")
    dated = {}
    for animal, own in rows[~copies].sort_values("time").groupby("animal"):
        if len(own) < 2 and source.span is None:
            raise InputError(
                f"{table.where(own.index[0])}: this is the only row{f' of {animal}' * bool(animal)}, so how "
                "long it holds is unknown. Say so in the catalog, as in `span: 30d`."
            )
        periods = periods_of(to_hours(own["time"].to_numpy()), source.match, source.span)
        dated[str(animal)] = own.index.to_numpy(), periods
    columns = {}
    for name, value in values.items():
        known_values, known_periods = {}, {}
        for animal, (index, periods) in dated.items():
            if (known := ~np.isnan(value[index])).any():
                known_values[animal] = value[index][known]
                known_periods[animal] = Periods(periods.start[known], periods.end[known])
        if not known_values:
            raise InputError(f'{source.path}: the column "{name}" holds no number.')
        pooled = np.concatenate(list(known_values.values()))
        columns[name] = Column(known_values, known_periods, float(pooled.mean()), float(pooled.std()))
    return columns, table.digest, notes


def _whose_and_when(table: Table, source: TableSource) -> pd.DataFrame:
    time = table.require(source.time_column) if source.time_column else table.find(*_TIME)
    if time is None:
        raise InputError(
            f"{table.url}: no column of times is known. Set `time_column` to one of {listing(table.names)}."
        )
    clock = table.find("time") if time == table.find("date") and not source.time_column else None
    micros = read_times(table, time, clock=clock, timezone=source.timezone, date_order=source.date_order)
    table.refuse(micros == NO_TIME, time, "is not a time. Fill it in or remove the row.")
    rows = pd.DataFrame({"animal": EVERY_ANIMAL, "time": micros})
    if source.animal_column is not False:
        animal = table.require(source.animal_column) if source.animal_column else table.find(*_ANIMAL)
        if animal is not None:
            rows["animal"] = table.text(animal).to_pylist()
            table.refuse(
                (rows["animal"] == "").to_numpy(), animal, "is not an id. Fill it in or remove the row."
            )
    return rows

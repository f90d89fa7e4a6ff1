"""What a study reads that changes in time, and how much of the tracks it covers."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ctds_dask.core.arrays import Floats
from ctds_dask.core.periods import Periods
from ctds_dask.core.track import Track
from ctds_dask.design.drivers.column import Column
from ctds_dask.errors import listing
from ctds_dask.imputation.given import paths_of
from ctds_dask.landscape.layers.layer import Layer
from ctds_dask.landscape.layers.series import Series
from ctds_dask.landscape.value_tables import read_columns
from ctds_dask.study.schema import Study

Columns = dict[tuple[str, str], Column]


def tracked_spans(tracks: Sequence[Track]) -> Floats:
    """(n, 2) the first and last time of each path."""
    spans = [path.time[[0, -1]] for track in tracks for path in paths_of(track) if len(path.time)]
    return np.unique(np.reshape(spans, (-1, 2)), axis=0)


def read_tables(study: Study, animals: Collection[str]) -> tuple[Columns, dict[str, str], list[str]]:
    """The columns that the drivers use, by table and name; the files' digests; and notes."""
    columns: Columns = {}
    digests, notes, wanted = {}, [], study.needs().columns
    for table in dict(wanted):
        source = study.catalog.tables[table]
        found, digests[source.path], more = read_columns(
            source, [c for t, c in wanted if t == table], animals
        )
        columns |= {(table, name): column for name, column in found.items()}
        notes += more
        if study.zone != "UTC" and "timezone" not in source.model_fields_set:
            notes.append(
                f'In the table "{table}", times without a zone are read as UTC, not {study.zone}. Set its '
                "`timezone` to confirm or change that."
            )
    return columns, digests, notes


def uncovered_notes(tracks: Sequence[Track], layers: Mapping[str, Layer], columns: Columns) -> list[str]:
    """A note for each raster in time, and each column, that has no value for some of the tracked time."""
    sources: dict[str, list[Periods | None]] = {
        f'The raster "{name}"': [layer.periods] * len(tracks)
        for name, layer in layers.items()
        if isinstance(layer, Series)
    }
    for (table, name), column in columns.items():
        sources[f'The column "{name}" of "{table}"'] = [column.periods_for(track.animal) for track in tracks]
    notes = []
    for source, periods in sources.items():
        lost = {track.animal: _hours_outside(track, own) for track, own in zip(tracks, periods, strict=True)}
        if animals := [animal for animal, hours in lost.items() if hours > 1e-6]:
            notes.append(
                f"{source} has no value for {sum(lost.values()):,.6g} h of tracked time ({listing(animals, 6)}), "
                "which is left out. Add the missing dates, or let each value hold longer with `span`."
            )
    return notes


def _hours_outside(track: Track, periods: Periods | None) -> float:
    if not len(track.time):
        return 0.0
    start, end = track.time[track.bounds[:-1]], track.time[track.bounds[1:] - 1]
    return float((end - start).sum()) - (periods.hours_within(start, end) if periods else 0.0)

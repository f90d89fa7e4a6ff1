"""A run's fixes and imputed paths as a GeoPackage, and the time that the paths spend in each cell."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from ctds_dask.commands.maps.geopackage import Rows, encode_geopackage
from ctds_dask.commands.results import Results
from ctds_dask.core.arrays import Floats
from ctds_dask.core.times import to_micros
from ctds_dask.core.track import Path, Track
from ctds_dask.design.visits import discretise
from ctds_dask.errors import InputError
from ctds_dask.prediction.box import Box
from ctds_dask.runs import design_files
from ctds_dask.runs.folder import RunFolder
from ctds_dask.workflow.fan_out import FanOut
from ctds_dask.workflow.inputs.read import Inputs
from ctds_dask.workflow.inputs.screening import screen_animals
from ctds_dask.workflow.tasks import draw_paths
from ctds_dask.workflow.work import Work


def occurrence(run: Results, animals: Sequence[str], box: Box) -> tuple[Floats, float]:
    """Hours in each cell of the box, and outside it: the mean over imputations, summed over animals."""
    hours = np.zeros(box.size + 1)
    for animal in animals:
        parts = run.manifest["design"][animal]
        for part in parts:
            names = ("imputation", "visit", "time", "row", "col", "tau")
            table = design_files.read_table(
                RunFolder(run.out), part["file"], names, checksum=part.get("sha256")
            )
            *stay, row, col, tau = (table[name].to_numpy() for name in names)
            first = np.ones(len(tau), dtype=bool)  # A stay has a row for each neighbour.
            first[1:] = np.any([column[1:] != column[:-1] for column in stay], axis=0)
            cell = box.number(row[first], col[first]) + 1
            hours += np.bincount(cell, tau[first], len(hours)) / (parts[-1]["last"] + 1)
    return hours[1:].reshape(box.rows, box.cols), float(hours[0])


def _require_as_fitted(path: Path, rows: Any, inputs: Inputs, animal: str) -> None:
    visits, number = discretise(path, inputs.grid), rows["visit"].to_numpy()
    if (number >= len(visits.row)).any() or not (
        np.array_equal(visits.row[number], rows["row"]) and np.array_equal(visits.col[number], rows["col"])
    ):
        raise InputError(
            f"this version of ctds or NumPy draws other paths for {animal} than the run did. Run the study "
            "again, or give `--paths 0`."
        )


def _redraw(
    run: Results, inputs: Inputs, animals: Sequence[str], *, count: int, work: Work
) -> Iterator[tuple[str, int, Path]]:
    """A run keeps no paths, but its random streams give the same ones again."""
    if not count:
        return
    roster = {name: animal for name, animal in screen_animals(inputs).items() if name in animals}
    fan_out = FanOut(inputs, roster, work)
    fan_out.fit_paths()
    for animal in animals:
        numbers = range(min(count, run.manifest["design"][animal][-1]["last"] + 1))
        drawn = draw_paths(fan_out.context, fan_out.path_keys(animal), fan_out.others_of(animal), numbers)
        for k, surroundings in enumerate(drawn):
            path = cast(Path, surroundings.paths[animal])
            _require_as_fitted(path, run.design(animal, k), inputs, animal)
            yield animal, k, path


def _times(hours: Floats) -> pa.Array:
    return pa.array((to_micros(hours) + 500) // 1000, pa.timestamp("ms", "UTC"))


def _state_columns(states: pd.DataFrame, track: Track) -> dict[str, pa.Array]:
    """Of the table `fix_states`, for each of the track's fixes. They are null where the fit did not use one."""
    own = states[states["animal"] == track.animal].drop_duplicates("time")
    rows = own.set_index(pd.DatetimeIndex(own["time"]).as_unit("us").asi8).reindex(to_micros(track.time))
    chances = [name for name in states if str(name).startswith("p_") and states[name].notna().any()]
    columns = {name: pa.array(rows[name], pa.float64(), from_pandas=True) for name in chances}
    return {"state": pa.array(rows["state"].astype(object), pa.string(), from_pandas=True)} | columns


def encode_tracks(run: Results, inputs: Inputs, animals: Sequence[str], *, count: int, work: Work) -> bytes:
    """The layers `fixes` and `paths`: a line for each segment of each animal's first `count` imputations."""
    states = run.table("fix_states") if "tables/fix_states.parquet" in run.manifest["files"] else None

    def layers() -> Iterator[Rows]:
        for track in (inputs.tracks[animal] for animal in animals):
            of_fixes = {"animal": [track.animal] * len(track.time), "time": _times(track.time)}
            yield Rows(
                "fixes",
                "Point",
                shapely.points(track.xy),
                of_fixes | ({} if states is None else _state_columns(states, track)),
            )
        for animal, k, path in _redraw(run, inputs, animals, count=count, work=work):
            if spans := [(start, stop) for start, stop in pairwise(path.bounds) if stop - start > 1]:
                first, after = np.array(spans).T
                columns = {"animal": [animal] * len(spans), "imputation": [k] * len(spans)}
                times = {"start": _times(path.time[first]), "end": _times(path.time[after - 1])}
                yield Rows(
                    "paths",
                    "LineString",
                    [shapely.linestrings(path.xy[a:b]) for a, b in spans],
                    columns | times,
                )

    return encode_geopackage(layers(), inputs.grid.crs)

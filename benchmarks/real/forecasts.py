"""How many held-out fixes of real animals lie in the forecast's 50 % and 95 % regions.

`python -m benchmarks.real.forecasts [FOLDER [NAME ...]]` keeps its fits in the folder, and tries only some data sets.
A track is dealt into alternate fortnights. Each half is fitted, and forecasts are made from fixes of the other.
"""

import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ctds_dask
from benchmarks.measure import heading
from benchmarks.real.held_out import TRIALS, Trial, write_study
from benchmarks.real.tracks import DATA
from ctds_dask.commands.forecast.origins import at_fix
from ctds_dask.commands.forecast.outlook import Outlook
from ctds_dask.commands.maps.basis import opening
from ctds_dask.commands.maps.world import World
from ctds_dask.core.track import Track
from ctds_dask.prediction.ranges import densest
from ctds_dask.study.load import load_study
from ctds_dask.study.maps import PredictionOptions
from ctds_dask.workflow.inputs.read import read_inputs

_FORTNIGHT, _LATE = 336.0, 0.1


@dataclass(frozen=True)
class Test:
    """For each time ahead in hours, the most forecasts that are made from each half."""

    trial: Trial
    starts: dict[float, int]


TESTS = {
    "deer": Test(replace(TRIALS["deer"], resolution=200), {6: 400, 24: 100, 96: 25}),
    "buffalo": Test(replace(TRIALS["buffalo"], resolution=200, fixes=4032), {6: 200, 24: 60}),
    "buffalo-fine": Test(replace(TRIALS["buffalo"], resolution=50, fixes=1344), {1: 150}),
}


def _fit(study: dict[str, Any], fixes: pd.DataFrame, home: bool, folder: Path) -> ctds_dask.Results:
    """`home` adds a pull toward the mean of the `fixes`."""
    folder.mkdir(exist_ok=True)
    fixes.to_csv(folder / "fixes.csv", index=False)
    source = study["catalog"]["telemetry"]["fixes"]
    catalog = study["catalog"] | {"telemetry": {"fixes": source | {"path": str(folder / "fixes.csv")}}}
    drivers = study["drivers"]
    if home:
        fixes.groupby("animal")[["x", "y"]].mean().to_csv(folder / "home.csv")
        entry = {"path": str(folder / "home.csv"), "crs": source["crs"], "animal_column": "animal"}
        catalog["features"] = {"home": entry}
        drivers = drivers | {"home": {"kind": "toward_home", "features": "home"}}
    own = study | {"catalog": catalog, "drivers": drivers, "maps": False, "report": False}
    return ctds_dask.run(own, folder / "run", cluster="sync", progress=False)


def _pairs(track: Track, held: Any, hours: float, most: int) -> list[tuple[int, int]]:
    """Fixes that are about `hours` apart in one held-out fortnight, spread evenly."""
    later = np.minimum(np.searchsorted(track.time, track.time + hours * (1 - _LATE)), len(track.time) - 1)
    later += np.abs(track.time[np.minimum(later + 1, later.max())] - track.time - hours) < np.abs(
        track.time[later] - track.time - hours
    )
    near = np.abs(track.time[later] - track.time - hours) < _LATE * hours
    first = np.flatnonzero(near & held & held[later])
    chosen = first[np.unique(np.linspace(0, len(first) - 1, most).astype(int))]
    return list(zip(chosen, later[chosen], strict=True))


def _score(
    run: ctds_dask.Results, track: Track, held: Any, starts: dict[float, int]
) -> list[dict[str, float]]:
    options, rows = PredictionOptions(animal=track.animal, method=None, draws=0), []
    with opening(
        "forecast", run, None, options, scenario=None, cluster="sync", client=None, progress=False
    ) as basis:
        subject, grid = basis.subject(track.animal), basis.inputs.grid
        worlds = {"": World.of(basis.inputs, subject, "forecast")}
        for hours, most in starts.items():
            for first, last in _pairs(track, held, hours, most):
                after = [track.time[last] - track.time[first]]
                outlook, answer, _ = Outlook(
                    at_fix(track, first, subject, grid, None), worlds, after, None
                ).estimate()
                chances = answer["", "chances"][0].ravel()
                [cell] = outlook.box.number(*grid.cell_of(*track.xy[last, :, None]))
                half, most_of = densest(chances)
                rows.append(
                    {"hours": hours, "in 50": cell >= 0 and half[cell], "in 95": cell >= 0 and most_of[cell]}
                    | {"50 has": chances[half].sum(), "95 has": chances[most_of].sum()}
                    | {"km² of 95": answer["", "area"][0, 1]}
                )
    return rows


def coverage(test: Test, home: bool, folder: Path) -> pd.DataFrame:
    """By the time ahead: the share of fixes in each region, and the chance that its whole cells have."""
    study = write_study(test.trial, folder)
    [track] = read_inputs(load_study(study), str(folder / "landscape")).tracks.values()
    fixes = pd.read_csv(folder / "fixes.csv", parse_dates=["time"])
    hours = (fixes["time"] - pd.Timestamp(0)) / pd.Timedelta("1h")
    rows = []
    for half in (0, 1):
        fitted = fixes[(hours - track.time[0] + 0.01) // _FORTNIGHT % 2 != half]
        run = _fit(study, fitted, home, folder / f"{'home' if home else 'free'}-{half}")
        rows += _score(run, track, (track.time - track.time[0] + 0.01) // _FORTNIGHT % 2 == half, test.starts)
    by_time = pd.DataFrame(rows).astype(float).groupby("hours")
    return by_time.mean().assign(forecasts=by_time.size())


if __name__ == "__main__":
    if not DATA.is_dir():
        sys.exit(print(f"skipped: there is no {DATA}; set CTDS_DATA"))
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[2:] or TESTS:
            for pulled in (False, True):
                heading(f"{name}, {'with' if pulled else 'without'} a pull toward home")
                found = coverage(TESTS[name], pulled, Path(sys.argv[1] if sys.argv[1:] else scratch, name))
                print(found.round(3).to_string(), flush=True)

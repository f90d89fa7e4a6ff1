"""Reading fixes into tracks, beside pyarrow's CSV reader with a projection and a sort.

`python -m benchmarks.reading 1000000` takes fewer rows.
"""

import sys
import tempfile
import time

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyproj

from benchmarks.measure import heading, seconds, show
from ctds_dask.study.telemetry import TelemetrySource
from ctds_dask.telemetry.read import read_fixes
from ctds_dask.telemetry.tracks import make_tracks

ANIMALS, GRID = 100, "EPSG:32613"


def write_fixes(path: str, rows: int) -> None:
    """Random walks with a fix every 15 minutes, in time order, so that the animals are interleaved."""
    each = rows // ANIMALS
    lon, lat = np.random.default_rng(1).normal(0, 5e-4, (2, each, ANIMALS)).cumsum(axis=1).reshape(2, -1)
    columns = {
        "animal": pa.array([f"deer{n}" for n in range(ANIMALS)]).take(np.tile(np.arange(ANIMALS), each)),
        "timestamp": np.datetime64("2015-01-01T00:00:00") + 900 * np.arange(each).repeat(ANIMALS),
        "longitude": (lon - 105).round(6),
        "latitude": (lat + 40).round(6),
    }
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))


def baseline(path: str) -> int:
    table = pyarrow.csv.read_csv(path).sort_by([("animal", "ascending"), ("timestamp", "ascending")])
    project = pyproj.Transformer.from_crs("EPSG:4326", GRID, always_xy=True)
    return len(project.transform(table["longitude"].to_numpy(), table["latitude"].to_numpy())[0])


def ours(path: str) -> int:
    tracks, _ = make_tracks(read_fixes(TelemetrySource(path=path)), GRID, error_sd=10, max_gap=None)
    return sum(len(track.time) for track in tracks.values())


def main(rows: int = 10_000_000) -> None:
    heading(f"Reading {rows:,} fixes of {ANIMALS} animals")
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/fixes.csv"
        write_fixes(path, rows)
        if baseline(path) != ours(path):
            sys.exit("the two readers kept different numbers of fixes")
        for label, clock in (("processor time", time.process_time), ("wall time", time.perf_counter)):
            plain = seconds(lambda: baseline(path), 1, clock)
            whole = seconds(lambda: ours(path), 1, clock)
            show(f"pyarrow, sort and projection, {label}", plain, "s")
            show(f"files to tracks, {label}", whole, "s", f"{whole / plain:.2f} times; the target is 2")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

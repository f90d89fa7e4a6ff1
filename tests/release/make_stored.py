"""Make the run folder and the archive that later versions must open.

    python -m tests.release.make_stored tests/release/format-1

Run it once for each new format version. What it made for a released version is never made again.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import ctds_dask
from ctds_dask.runs.folder import RunFolder
from tests.movebank.server import PASSWORD, STUDY, USER, Movebank
from tests.support import ctds, make_fixes, write_study


def write_small_study(folder, **changes):
    """Two animals and two terms, on a grid coarse enough to keep the files small."""
    settings = {
        "grid": {"resolution": 200},
        "imputation": {"draws": 2, "step": "10min"},
        "drivers": {"cover": {"kind": "location", "raster": "cover"}},
        "methods": ["rubin", "lasso", "bayes"],
        "lasso": {"folds": 3, "penalties": 3},
        "bayes": {"draws": 40},
    }
    return write_study(folder, make_fixes(("007", "b"), 40), **settings | changes)


def make_run(out):
    with tempfile.TemporaryDirectory() as scratch:
        study, made = write_small_study(Path(scratch)), Path(scratch, "run")
        ctds_dask.calibrate(study, made, method="rubin", replicates=2, cluster="sync", progress=False)
        shutil.copytree(made, out, ignore=shutil.ignore_patterns("work"))
        text = (out / "manifest.json").read_text().replace(scratch, "/study")
        RunFolder.at(out).write_json("manifest.json", json.loads(text))
        assert json.loads(text)["format_version"] == int(out.parent.name.removeprefix("format-"))


def serve_events():
    """A stand-in for Movebank with six events, and the environment that points `ctds pull` at it."""
    server = Movebank()
    for at in range(6):
        place = {"location_long": -105.5 + at / 1000, "location_lat": 39.75 - at / 1000}
        when = f"2024-06-01 0{at % 3}:00:00.000"
        server.put(at, 30, individual_local_identifier=("007", "b")[at // 3], timestamp=when, **place)
    return server, {"MOVEBANK_URL": server.url, "MOVEBANK_USERNAME": USER, "MOVEBANK_PASSWORD": PASSWORD}


def make_archive(file):
    server, settings = serve_events()
    with server, tempfile.TemporaryDirectory() as scratch:
        with patch.dict(os.environ, settings, XDG_CACHE_HOME=scratch):
            call = ctds("pull", STUDY, Path(scratch, file.name))
        server.shutdown()
        assert call.code == 0, call.err
        shutil.copy(Path(scratch, file.name), file)


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    make_run(target / "run")
    make_archive(target / "archive.parquet")

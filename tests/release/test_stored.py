"""What version 0.1.0 stored opens whole, and can be carried on. `make_stored.py` made the files."""

import hashlib
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import ctds_dask
from ctds_dask.movebank.archive import read_archive
from tests.movebank.server import STUDY
from tests.release.make_stored import serve_events, write_small_study
from tests.support import ctds, snapshot

STORED = Path(__file__).parent / "format-1"
WHOSE = ["method", "animal", "term"]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED / "run", tmp_path / "run")


def test_the_tables_open_with_their_values_and_nothing_is_written(folder):
    results = ctds_dask.open_results(folder)
    assert results.terms == ["intercept", "cover"]
    assert results.animals[["animal", "status", "fixes_used"]].values.tolist() == [
        ["007", "ok", 40],
        ["b", "ok", 40],
    ]
    estimates = results.estimates.set_index(WHOSE)
    assert_allclose(
        estimates.loc[("rubin", "007", "cover"), ["estimate", "se"]].tolist(), [0.31063735, 0.52784697]
    )
    assert_allclose(estimates.loc[("bayes", "", "intercept"), "estimate"], -1.92247193)
    assert not estimates.loc[("lasso", "b", "cover"), "selected"]
    assert results.curves.empty
    assert results.table("history")["run"].tolist() == [1] * 6
    assert_allclose(results.table("calibration")["bias"][:2], [0.52812225, -0.2739025])
    tables = [file.stem for file in (folder / "tables").iterdir()]
    assert len(tables) == 19
    assert {name for name in tables if results.table(name).empty} == {"curves", "dropped"}
    assert ctds("status", folder).code == 0
    assert snapshot(folder) == snapshot(STORED / "run")


def test_the_design_landscape_and_draws_open_and_agree_with_the_tables(folder):
    results = ctds_dask.open_results(folder)
    design = results.design("007")
    assert (design["z"].sum(), set(design["imputation"])) == (54, {0, 1})
    assert set(pd.read_parquet(folder / "design")["animal"]) == {"007", "b"}
    fits = results.imputations.sel(animal="007")["estimate"]
    assert_allclose(results.glm("007", 1).params, fits.sel(imputation=1), atol=1e-5)
    assert_allclose(fits.mean("imputation"), [-1.75938689, 0.31063735])

    cover = results.landscape["cover"]
    assert cover.rio.crs.to_epsg() == 32613
    assert_allclose(cover.values[design["row"], design["col"]], design["cover"])

    beta = results.posterior("bayes")["beta"]
    assert dict(beta.sizes) == {"chain": 4, "draw": 10, "animal": 2, "term": 2}
    assert_allclose(beta.sel(animal="b").mean(["chain", "draw"]), [-1.9758395, -0.05352257], rtol=1e-6)


@pytest.mark.slow
def test_a_study_runs_into_the_folder_and_extends_its_history(folder, tmp_path):
    before = ctds_dask.open_results(folder)
    history, calibration = before.table("history"), before.table("calibration")
    study = write_small_study(tmp_path / "study", methods=["rubin"], seed=2, report=True)
    after = ctds_dask.run(study, folder, cluster="sync", progress=False)
    assert after.manifest["animals_computed"] == ["007", "b"]
    assert after.table("history")["run"].tolist() == [1] * 6 + [2] * 2
    assert_allclose(after.table("history")["estimate"][:6], history["estimate"])
    assert_allclose(after.table("calibration")["bias"], calibration["bias"])
    assert (folder / "report.html").exists()
    assert not (folder / "posterior").exists()
    assert len(pd.read_parquet(folder / "design")) == sum(len(after.design(name)) for name in ("007", "b"))


def test_the_archive_reads_as_fixes():
    call = ctds("read", STORED / "archive.parquet")
    assert call.code == 0, call.err
    rows = [line.split(",") for line in call.out.splitlines()[1:]]
    assert [row[0] for row in rows] == ["007"] * 3 + ["b"] * 3
    assert rows[4][1].startswith("2024-06-01T01:00:00")
    assert_allclose(np.array(rows[4][2:4], float), [-105.496, 39.746])


def test_a_pull_carries_the_archive_on(tmp_path, monkeypatch):
    archive = Path(shutil.copy(STORED / "archive.parquet", tmp_path))
    _, state = read_archive(archive)
    assert (state.study_id, state.sensor_type_id) == (STUDY, 653)
    server, settings = serve_events()
    for name, value in (settings | {"XDG_CACHE_HOME": str(tmp_path)}).items():
        monkeypatch.setenv(name, value)
    # Edited a day after the archive was made, whatever today's date is.
    server.events[5] |= {
        "location_lat": 39.7,
        "update_ts": f"{state.pulled + pd.Timedelta('1D'):%Y%m%d%H%M%S}000",
    }
    with server:
        call = ctds("pull", STUDY, archive, "--refresh", "1000y")
        server.shutdown()
    assert call.code == 0, call.err
    assert read_archive(archive)[1].refreshed == state.refreshed
    found = pd.read_parquet(archive).sort_values("event_id")["location_lat"].astype(float)
    assert_allclose(found, [39.75, 39.749, 39.748, 39.747, 39.746, 39.7])


def test_the_stored_files_are_as_released_and_name_no_machine():
    files = {Path(name).as_posix(): data for name, data in snapshot(STORED).items() if data is not None}
    digest = hashlib.sha256(b"".join(name.encode() + files[name] for name in sorted(files))).hexdigest()
    assert digest[:16] == "6b589527f91e2f0d", (
        "A released format's files never change. Add a folder for a new one."
    )
    for name, data in files.items():
        if name.endswith(".parquet"):
            table = pq.ParquetFile(STORED / name).read()
            data = repr((table.schema.metadata, table.to_pydict())).encode()
        assert not [top for top in (b"/tmp/", b"/home/", b"/root/", b"/work/", b"/Users/") if top in data], (
            name
        )

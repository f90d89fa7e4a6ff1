"""Studies whose inputs and results are on an S3 server, or behind signed URLs, on loopback."""

# ruff: noqa: F811

import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import ctds_dask
from ctds_dask.landscape.rasters.source import open_raster
from ctds_dask.runs.folder import MARKER, RunFolder
from ctds_dask.storage import access
from ctds_dask.storage.remote import TransportError
from ctds_dask.study.landscape import RasterSource
from tests.storage.s3 import forget_clients, s3, s3_server  # noqa: F401
from tests.support import CELL, CELLS, CRS, NORTH, WEST, ctds, make_fixes, snapshot, write_study

pytestmark = pytest.mark.slow


def edit(file, change):
    content = yaml.safe_load(file.read_text())
    change(content)
    file.write_text(yaml.safe_dump(content, sort_keys=False))


def write_varied_study(folder, **changes):
    """With a glob of fixes, rasters as GeoTIFF, NetCDF and Zarr, features, and a table."""
    study = write_study(folder, **changes)
    (folder / "collars").mkdir()
    for animal, rows in make_fixes().groupby("animal"):
        rows.to_csv(folder / "collars" / f"{animal}.csv", index=False)
    centres, rng = CELL * (np.arange(CELLS) + 0.5), np.random.default_rng(1)
    coords = {"y": NORTH - centres, "x": WEST + centres}
    cubes = [xr.Dataset({"v": (("y", "x"), rng.normal(size=(CELLS, CELLS)))}, coords) for _ in "ab"]
    cubes[0].to_netcdf(folder / "snow.nc", engine="h5netcdf")
    cubes[1].to_zarr(folder / "green.zarr", consolidated=False)
    times = pd.date_range("2024-05-31", periods=120, freq="h")
    pd.DataFrame({"time": times, "heat": rng.normal(size=120)}).to_csv(folder / "weather.csv", index=False)

    def add_entries(catalog):
        catalog["telemetry"]["herd"]["path"] = "collars/*.csv"
        catalog["rasters"] |= {
            "snow": {"path": "snow.nc", "crs": CRS},
            "green": {"path": "green.zarr", "crs": CRS},
        }
        catalog["tables"] = {"weather": {"path": "weather.csv"}}

    drivers = {name: {"kind": "location", "raster": name} for name in ("snow", "green")}
    drivers["heat"] = {"kind": "table", "table": "weather", "column": "heat"}
    edit(folder / "catalog.yaml", add_entries)
    edit(study, lambda content: content["drivers"].update(drivers))
    return study


@pytest.fixture
def scheduler(s3, tmp_path):
    """The address of a `dask scheduler` with two `dask worker` processes, and their log."""
    from distributed import Client

    file, log = tmp_path / "scheduler.json", tmp_path / "cluster.log"
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", file]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path]
    with ExitStack() as stack:
        sink = stack.enter_context(log.open("w"))
        for command in (["scheduler", "--port", "0"], worker, worker):
            process = subprocess.Popen([sys.executable, "-m", "dask", *command, *shared], stderr=sink)
            stack.enter_context(process)
            stack.callback(process.kill)
        deadline = time.monotonic() + 120
        while not file.exists():
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        client = stack.enter_context(Client(scheduler_file=str(file), set_as_default=False, timeout=120))
        client.wait_for_workers(2, timeout=120)
        yield client


def test_separate_workers_on_s3_give_the_local_results(s3, scheduler, tmp_path):
    study = write_varied_study(tmp_path / "in")
    remote = s3.upload(tmp_path / "in", "in")
    local = ctds_dask.run(study, tmp_path / "out", cluster="sync")
    (tmp_path / "in").rename(tmp_path / "gone")

    call = ctds(
        "run", f"{remote}/study.yaml", "--out", f"{s3.url}/out", "--cluster", scheduler.scheduler.address
    )
    assert call.code == 0, call.err
    results = ctds_dask.open_results(f"{s3.url}/out")
    pd.testing.assert_frame_equal(results.estimates, local.estimates, check_exact=True)
    pd.testing.assert_frame_equal(results.design("a"), local.design("a"), check_exact=True)
    xr.testing.assert_identical(results.landscape.load(), local.landscape.load())
    done = scheduler.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(done) == 2
    assert all(done.values())


def test_check_report_maps_and_an_unchanged_rerun_work_on_s3(s3, tmp_path):
    write_study(tmp_path, report=True, maps=True)
    (tmp_path / "collars").mkdir()
    (tmp_path / "fixes.csv").rename(tmp_path / "collars" / "fixes.csv")
    edit(tmp_path / "catalog.yaml", lambda c: c["telemetry"]["herd"].update(path="collars"))
    study, out = f"{s3.upload(tmp_path, 'in')}/study.yaml", f"{s3.url}/out"
    assert ctds("check", study).code == 0
    first = ctds_dask.run(study, out, cluster="sync")
    assert not [warning for warning in first.warnings if "could not" in warning]
    assert ctds("map", out, "--out", f"{s3.url}/maps").code == 0
    files = s3.download("")
    assert {"out/report.html", "out/maps/utilisation.tif", "maps/utilisation.tif"} <= set(files)
    assert not [name for name, data in files.items() if b"dummy-secret-key" in data]

    edit(tmp_path / "study.yaml", lambda content: content.update(report=False))
    s3.upload(tmp_path, "in")
    again = ctds_dask.run(study, out, cluster="sync")
    assert again.manifest["animals_computed"] == []
    pd.testing.assert_frame_equal(again.estimates, first.estimates)


@pytest.mark.parametrize("side", ["study", "out"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("bucket", "the bucket does not exist"),
        ("credentials", "no credentials were found"),
        ("denied", "access is denied"),
        ("endpoint", "cannot be reached"),
    ],
)
def test_a_store_that_cannot_be_used_gives_one_message(s3, tmp_path, monkeypatch, side, fault, words):
    study, url = write_study(tmp_path / "in"), "s3://ctds-absent" if fault == "bucket" else s3.url
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        if fault == "endpoint":
            monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
            monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
        elif fault == "credentials":
            monkeypatch.delenv("AWS_ACCESS_KEY_ID")
            monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
        elif fault == "denied":  # The server now checks keys, and knows none.
            monkeypatch.setattr("moto.settings.INITIAL_NO_AUTH_ACTION_COUNT", 0)
        forget_clients()
        places = (f"{url}/study.yaml", tmp_path / "out") if side == "study" else (study, f"{url}/out")
        call = ctds("run", places[0], "--out", places[1], "--cluster", "sync")
    assert call.code == (1 if fault == "endpoint" else 2), call.err
    assert call.err.count("error:") == 1
    assert words in call.err
    assert url in call.err
    assert "Traceback" not in call.err


@pytest.mark.parametrize("name", ["cover.tif", "snow.nc", "green.zarr"])
def test_a_dropped_connection_is_no_damaged_raster(s3, tmp_path, monkeypatch, name):
    from botocore.exceptions import EndpointConnectionError
    from s3fs import S3FileSystem

    write_varied_study(tmp_path)
    source = RasterSource(path=f"{s3.upload(tmp_path, 'in')}/{name}", crs=CRS)
    real = S3FileSystem._call_s3

    async def flaky(self, method, *arguments, **options):
        if method == "get_object" and options.get("Range") != "bytes=0-3":
            raise EndpointConnectionError(endpoint_url=s3.endpoint)
        return await real(self, method, *arguments, **options)

    monkeypatch.setattr(S3FileSystem, "_call_s3", flaky)
    with pytest.raises(TransportError, match="cannot be reached"), open_raster(source) as raster:
        raster.read(0, 0, CELLS, CELLS)


def test_a_folder_made_in_a_console_is_empty(s3):
    s3.client.put_object(Bucket=s3.name, Key="out/", Body=b"")
    store = RunFolder.at(f"{s3.url}/out")
    store.claim()
    assert list(store.sizes()) == [MARKER]


def test_a_listing_is_never_stale(s3):
    access.write_bytes(f"{s3.url}/in/a.csv", b"a")
    fs, path = access.filesystem(f"{s3.url}/in")
    assert len(fs.ls(path)) == 1
    s3.client.put_object(Bucket=s3.name, Key="in/b.csv", Body=b"b")
    assert len(fs.ls(path)) == 2


def test_signatures_are_kept_nowhere_and_may_rotate(s3, tmp_path, monkeypatch):
    study, out = (
        write_study(tmp_path / "in", make_fixes("a").drop(columns="animal"), report=True),
        tmp_path / "out",
    )
    s3.upload(tmp_path / "in", "in")

    def signed(name, seconds):
        place = {"Bucket": s3.name, "Key": f"in/{name}"}
        return s3.client.generate_presigned_url("get_object", place, ExpiresIn=seconds)

    def point_at(fixes, cover, water):
        def change(catalog):
            catalog["telemetry"]["herd"]["path"] = fixes
            catalog["rasters"]["cover"]["path"] = cover
            catalog["features"]["water"]["path"] = water

        edit(tmp_path / "in" / "catalog.yaml", change)

    names = ("fixes.csv", "cover.tif", "water.csv")
    urls = [signed(name, 1000) for name in names]
    point_at(*urls)
    calls = [ctds("--debug", "run", study, "--out", out, "--cluster", "sync"), ctds("check", study)]
    assert [call.code for call in calls] == [0, 0], calls
    assert ctds_dask.open_results(out).animals["animal"].tolist() == ["fixes"]
    calls.append(ctds("--debug", "map", out))
    assert "did not keep the credentials or query of telemetry.herd.path" in calls[-1].err
    written = [*snapshot(out).values()]

    for number, name in enumerate(names):
        urls.append(signed(name, 2000))
        monkeypatch.setenv(f"URL{number}", urls[-1])
    point_at("${URL0}", "${URL1}", "${URL2}")
    edit(study, lambda content: content.update(report=False))
    calls.append(ctds("--debug", "run", study, "--out", out, "--cluster", "sync"))
    assert json.loads((out / "manifest.json").read_text())["animals_reused"] == ["fixes"]
    monkeypatch.setenv("URL1", signed("cover.tif", 3000))
    calls.append(ctds("map", out))
    assert calls[-1].code == 0, calls[-1].err
    monkeypatch.delenv("URL1")
    assert "the environment variable URL1 is not set" in ctds("map", out).err
    for wrong in ("absent.tif", "water.csv"):
        urls.append(signed(wrong, 4000))
        monkeypatch.setenv("URL1", urls[-1])
        calls.append(ctds("--debug", "check", study))
        assert calls[-1].code == 2

    written += [*snapshot(out).values(), *((call.out + call.err).encode() for call in calls)]
    everything = b"".join(filter(None, written))
    for secret in ("dummy-key-id", *(url.split("Signature=")[1].split("&")[0] for url in urls)):
        assert secret.encode() not in everything

import json

import geopandas
import jsonschema
import numpy as np
import pytest
import yaml

import ctds_dask
from ctds_dask.study.load import load_study
from tests.support import CELLS, CRS, ctds, make_fixes, snapshot, write_raster, write_study

pytestmark = pytest.mark.slow


@pytest.fixture
def data(tmp_path):
    folder = tmp_path / "my data"
    write_study(folder)
    return folder


def started(data, *options):
    call = ctds("init", data, "--out", data.parent / "new", *options)
    assert call.code == 0, call.err
    return call, load_study(data.parent / "new/study.yaml")


def test_a_folder_becomes_a_study_that_checks_after_a_move(data, tmp_path):
    write_raster(data / "dem.tif", np.arange(CELLS**2).reshape(CELLS, CELLS) // 400)
    write_raster(data / "flat.tif", np.ones((CELLS, CELLS)))
    (data / "cover.tif").rename(data / "time.dat")  # A reserved name, and no telling suffix.
    (data / "notes.docx").write_bytes(b"\0\1\2")
    call, study = started(data, "--crs", CRS, "--timezone", "America/Denver")
    assert {name: driver.kind for name, driver in study.drivers.items()} == {
        "uphill": "gradient",
        "habitat": "location",
        "time_2": "location",
        "select_habitat": "selection",
        "select_time_2": "selection",
        "distance_to_water": "selection",
    }
    assert [name for name, raster in study.catalog.rasters.items() if raster.categorical] == ["habitat"]
    assert study.source.timezone == "America/Denver"
    for said in ("Guessed to be classes", "does not vary", "notes.docx"):
        assert said in call.out
    for name in ("study", "data_catalog"):
        text = (tmp_path / f"new/{name}.yaml").read_text()
        schema = text.splitlines()[0].removeprefix("# yaml-language-server: $schema=")
        jsonschema.validate(yaml.safe_load(text), json.loads((tmp_path / "new" / schema).read_text()))
    (tmp_path / "moved").mkdir()
    for folder in (data, tmp_path / "new"):
        folder.rename(tmp_path / "moved" / folder.name)
    assert ctds("check", tmp_path / "moved/new/study.yaml").code == 0


def test_nothing_is_overwritten(data):
    before = snapshot(data)
    call = ctds("init", data, "--out", data, "--crs", CRS)
    assert (call.code, snapshot(data)) == (2, before)
    assert "already there" in call.err


def test_each_question_names_its_flag_and_writes_nothing(data, tmp_path):
    fixes = make_fixes().rename(columns={"time": "when"})
    fixes.to_csv(data / "fixes.csv", index=False, date_format="%d/%m/%Y %H:%M")
    options = []
    for asked, answer in [
        ('--columns "time=NAME"', ["--columns", "time=when"]),
        (f"--crs {CRS}", ["--crs", CRS]),
        ("--date-order dmy", ["--date-order", "dmy"]),
    ]:
        call = ctds("init", data, "--out", tmp_path / "new", *options)
        assert call.code == 2
        assert asked in call.err
        assert not (tmp_path / "new").exists()
        options += answer
    _, study = started(data, *options)
    assert (study.source.date_order, study.source.columns.time) == ("dmy", "when")


def test_crs_goes_only_to_files_that_lack_one(data):
    (data / "water.csv").write_text("lon,lat\n-105.5,39.7\n")
    write_raster(data / "bare.tif", np.random.default_rng(1).normal(size=(CELLS, CELLS)), crs=None)
    _, study = started(data, "--crs", CRS)
    entries = study.catalog.telemetry | study.catalog.rasters | study.catalog.features
    assert {name for name, entry in entries.items() if entry.crs} == {"fixes", "bare"}


def test_files_of_a_kind_become_one_entry(data, tmp_path):
    (data / "fixes.csv").unlink()
    for day, animal in enumerate("ab", 1):
        make_fixes([animal]).to_csv(data / f"collar_{animal}.csv", index=False)
        write_raster(
            data / f"snow_2024-06-0{day}.tif", np.random.default_rng(day).normal(size=(CELLS, CELLS))
        )
    _, study = started(data, "--crs", CRS)
    assert study.source.path == str(data / "collar_*.csv")
    assert study.catalog.rasters["snow"].path == str(data / "snow_*.tif")
    assert ctds("check", tmp_path / "new/study.yaml").code == 0


@pytest.mark.parametrize(("name", "said"), [("cover.tif", "no telemetry"), ("absent.csv", "no such file")])
def test_without_fixes_there_is_no_study(data, tmp_path, name, said):
    call = ctds("init", data / name, "--out", tmp_path / "new")
    assert call.code == 2
    assert said in call.err


def test_the_glob_takes_later_downloads(data):
    (data / "fixes.csv").unlink()
    for day, animal in (("01", "a"), ("08", "b")):
        make_fixes([animal]).to_csv(data / f"dl_2024-06-{day}.csv", index=False)
    assert started(data, "--crs", CRS)[1].source.path == str(data / "dl_*.csv")


def test_files_that_no_glob_matches_are_pointed_out(data):
    (data / "fixes.csv").unlink()
    for name in ("Bella", "Max"):
        make_fixes([name]).to_csv(data / f"{name}.csv", index=False)
    assert "a folder of their own" in started(data, "--crs", CRS)[0].out


def test_a_geopackage_holds_fixes_and_features_beside_plain_deployments(data):
    (data / "fixes.csv").unlink()
    fixes = make_fixes(["101", "102"]).rename(columns={"animal": "tag"})
    points = geopandas.points_from_xy(fixes.pop("x"), fixes.pop("y"), crs=CRS)
    geopandas.GeoDataFrame(fixes, geometry=points).to_file(data / "map.gpkg", layer="gps")
    geopandas.GeoDataFrame(geometry=points[:2]).to_file(data / "map.gpkg", layer="dens")
    (data / "worn.csv").write_text("tag,animal,start,end\n101,Bella,2024-06-02,\n102,Max,2024-06-01,\n")
    _, study = started(data, "--crs", CRS)
    assert (study.source.path, set(study.catalog.features)) == (f"{data}/map.gpkg/gps", {"dens", "water"})
    used = ctds_dask.check(study).animals.set_index("animal")["fixes_used"]
    assert used.to_dict() == {"Bella": 36, "Max": 60}


def test_dated_places_stay_features_and_a_placeholder_is_guessed(data):
    (data / "kills.csv").write_text("animal,collar,start,x,y\na,1,2024-06-02,453000,4396000\n")
    (data / "wells.csv").write_text("date,x,y\n01/05/2019,453000,4396000\n")
    write_raster(data / "habitat.tif", np.random.default_rng(0).choice([1, 2, 3, 255], (CELLS, CELLS)))
    _, study = started(data, "--crs", CRS)
    assert (study.source.deployments, set(study.catalog.features)) == (None, {"kills", "water", "wells"})
    assert (study.catalog.rasters["habitat"].nodata, study.catalog.rasters["habitat"].categorical) == (
        255,
        True,
    )


def test_files_named_only_by_their_month_stay_together(data):
    (data / "fixes.csv").unlink()
    for month, animal in (("06", "a"), ("07", "b")):
        make_fixes([animal]).to_csv(data / f"2024-{month}.csv", index=False)
    call, study = started(data, "--crs", CRS)
    assert (study.source.path, "only if they match" in call.out) == (str(data / "2024-*.csv"), True)

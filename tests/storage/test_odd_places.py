"""The real readers and commands on a simulated Windows, and in folders whose names a library may misread."""

import shutil
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
import yaml
from pyogrio.raw import write

import ctds_dask
from ctds_dask.commands.init.write_study import write_study as init
from ctds_dask.landscape.features.shapes import read_shapes
from ctds_dask.storage.access import write_bytes
from ctds_dask.study.landscape import FeatureSource
from ctds_dask.study.telemetry import TelemetrySource
from ctds_dask.table_files.archives import split_member
from ctds_dask.telemetry.read import read_fixes
from tests.support import CELL, CELLS, CRS, NORTH, WEST, assert_same_results, make_fixes, write_raster

CATALOG = rf"""
telemetry:
  herd: {{path: 'data\study.zip\gps\*.csv', crs: {CRS}}}
rasters:
  green: {{path: 'data\green\*\ndvi.tif'}}
  snow: {{path: data\snow.zarr, crs: {CRS}}}
features:
  water: {{path: data\water.shp}}
tables:
  weather: {{path: data\book.xlsx\Weather}}
"""
STUDY = """
catalog: catalog.yaml
telemetry: herd
grid: {like: snow}
imputation: {draws: 2, step: 20min}
drivers:
  green: {kind: location, raster: green}
  snow: {kind: location, raster: snow}
  water: {kind: toward_features, features: water}
  heat: {kind: table, table: weather, column: heat}
methods: [rubin]
maps: false
report: false
"""
WATER = shapely.points([[WEST + 3010, NORTH - 4020], [WEST + 5030, NORTH - 3540]])


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr("ctds_dask.telemetry.incoming.QUIET", 0)


def write_water(file):
    write(str(file), shapely.to_wkb(WATER), [np.arange(2)], ["n"], geometry_type="Point", crs=CRS)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The folder of a study written on Windows: a glob in a zip, a sheet, dated folders, Zarr and a shapefile."""
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    data = folder / "data"
    for day in ("2024-05-31", "2024-06-02", "2024-06-04"):
        (data / "green" / day).mkdir(parents=True)
        write_raster(data / "green" / day / "ndvi.tif", rng.normal(size=(CELLS, CELLS)))
    with zipfile.ZipFile(data / "study.zip", "w") as archive:
        archive.writestr("gps/a.csv", make_fixes("a").to_csv(index=False))
        archive.writestr("gps\\b.csv", make_fixes("b").to_csv(index=False))
    with pd.ExcelWriter(data / "book.xlsx") as book:
        for sheet in ("Old", "Weather"):
            times = pd.date_range("2024-05-31", periods=100, freq="h")
            weather = pd.DataFrame({"time": times, "heat": rng.normal(size=100)})
            weather.to_excel(book, sheet_name=sheet, index=False)
    centres = CELL * (np.arange(CELLS) + 0.5)
    snow = {"v": (("y", "x"), rng.normal(size=(CELLS, CELLS)))}
    xr.Dataset(snow, {"y": NORTH - centres, "x": WEST + centres}).to_zarr(
        data / "snow.zarr", consolidated=False
    )
    write_water(data / "water.shp")
    (folder / "catalog.yaml").write_text(CATALOG, newline="\r\n")
    (folder / "study.yaml").write_text(STUDY, newline="\r\n")
    return folder


@pytest.fixture(scope="module")
def expected(study, tmp_path_factory):
    """The results of the same catalog with forward slashes, in a plain folder."""
    plain = shutil.copytree(study, tmp_path_factory.mktemp("plain") / "in")
    (plain / "catalog.yaml").write_text(CATALOG.replace("\\", "/"))
    results = ctds_dask.run(plain / "study.yaml", plain.parent / "out", cluster="sync")
    assert results.animals["status"].tolist() == ["ok", "ok"]
    assert len(results.manifest["landscape"]["green"]["slices"]) > 1
    return results


@pytest.mark.slow
def test_a_study_on_windows(study, expected, windows):
    shutil.copytree(study, windows.real(r"D:\my deer"))
    results = ctds_dask.run(r"D:\my deer\study.yaml", r"runs\one", cluster="sync")
    assert_same_results(results, expected)
    assert "D:/my deer/data/study.zip/gps/b.csv" in results.manifest["inputs"]
    assert windows.real(r"C:\work\runs\one\estimates.csv").is_file()


@pytest.mark.slow
def test_a_remote_catalog_on_windows(study, expected, windows):
    for file in filter(Path.is_file, study.rglob("*")):
        write_bytes(f"memory://lab/deer/{file.relative_to(study)}", file.read_bytes())
    try:
        assert_same_results(ctds_dask.run("memory://lab/deer/study.yaml", "out", cluster="sync"), expected)
    finally:
        fsspec.filesystem("memory").rm("/lab", recursive=True)


@pytest.mark.slow
def test_folders_named_like_a_chain_or_a_glob(study, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(study, "zip::in [1999]!")
    results = ctds_dask.run("zip::in [1999]!/study.yaml", "o::x", cluster="sync")
    assert_same_results(results, expected)
    assert len(list(Path("o::x").glob("design/*/*.parquet"))) == 2
    assert results.landscape["snow"].equals(expected.landscape["snow"])


@pytest.mark.slow
def test_init_on_windows_writes_paths_for_any_system(windows):
    data = windows.real(r"C:\work\data")
    for animal in "ab":
        write_bytes(str(data / "gps" / f"deer_{animal}.csv"), make_fixes(animal).to_csv(index=False).encode())
    for day in ("2024-05-31", "2024-06-04"):
        write_raster(data / f"ndvi_{day}.tif", np.random.default_rng(0).normal(size=(CELLS, CELLS)))
    windows.real("D:\\").mkdir()
    write_water(windows.real(r"D:\water.shp"))
    init([r"data\gps\*.CSV", "data\\", r"D:\water.shp"], Path("C:/work/new"), {"crs": CRS})
    catalog = yaml.safe_load(windows.real(r"C:\work\new\data_catalog.yaml").read_text())
    written = [entry["path"] for section in catalog.values() for entry in section.values()]
    assert written == ["../data/gps/deer_*.csv", "../data/ndvi_*.tif", "D:/water.shp"]


def fixes_of(folder, **keys):
    return read_fixes(TelemetrySource(crs=CRS, **keys).resolved(folder))


def test_deployments_in_the_folder_of_fixes_are_known_in_any_case(windows):
    fixes = make_fixes(["t1"]).rename(columns={"animal": "tag"})
    write_bytes("//server/share/gps/fixes.csv", fixes.to_csv(index=False).encode())
    write_bytes("//server/share/gps/Collars.csv", b"tag,animal,start\nt1,doe,2024-06-02\n")
    write_bytes("//server/share/gps/more.csv.crdownload", b"")
    found = fixes_of(r"\\server\share", path="GPS", deployments=r"gps\collars.csv")
    assert (list(found.animals), len(found.frame)) == (["doe"], 36)
    assert any("more.csv.crdownload: not read, as it seems unfinished" in note for note in found.notes)


def test_features_on_a_share(study, windows):
    shutil.copytree(study / "data", windows.real(r"\\server\share"))
    shapes = read_shapes(FeatureSource(path=r"\\server\share\water.shp").resolved("C:/work"))
    assert shapely.equals(shapes.geometries, WATER).all()


def test_each_file_of_a_chain_names_its_own_animal(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for animal in "ab":
            archive.writestr(f"{animal}.csv", make_fixes(animal).drop(columns="animal").to_csv(index=False))
    assert list(fixes_of("/", path=f"zip://a.csv::{tmp_path}/all.zip").animals) == ["a"]
    assert list(fixes_of("/", path=f"zip://*.csv::{tmp_path}/all.zip").animals) == ["a", "b"]


def test_a_sheet_is_found_in_a_folder_named_like_an_archive_and_in_a_chain(root):
    write_bytes(f"{root}/old.zip/book.xlsx", b"")
    assert split_member(f"{root}/old.zip/book.xlsx/Fixes") == (f"{root}/old.zip/book.xlsx", "Fixes")
    with zipfile.ZipFile(f"{root}/all.zip", "w") as archive:
        archive.writestr("book.xlsx", b"")
    assert split_member(f"zip://book.xlsx/Old::{root}/all.zip") == (f"zip://book.xlsx::{root}/all.zip", "Old")

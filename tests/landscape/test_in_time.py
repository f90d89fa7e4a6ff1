"""Rasters in time and tables of values."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
import yaml
from numpy.testing import assert_array_equal

import ctds_dask
from ctds_dask.core.grid import Grid
from ctds_dask.core.periods import periods_of
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.given import as_driver
from ctds_dask.design.rows import build_design
from ctds_dask.design.visits import Visits
from ctds_dask.errors import InputError
from ctds_dask.landscape.layers.series import prepare_raster
from ctds_dask.landscape.rasters.dated_files import date_in_name
from ctds_dask.prediction.simulate import simulate_visits
from ctds_dask.study.landscape import RasterSource
from tests.support import CELLS, CRS, NORTH, WEST, write_raster, write_study

GRID = Grid(pyproj.CRS(CRS).to_wkt(), WEST, NORTH, 100.0, CELLS, CELLS)


def hours(text):
    return pd.Timestamp(text).timestamp() / 3600


JUNE = hours("2024-06-01")


def write_cube(path, values, every="D"):
    centres = 50 + 100 * np.arange(CELLS)
    time = pd.date_range("2024-06-01", periods=len(values), freq=every)
    cube = xr.Dataset(
        {"v": (("time", "y", "x"), values)}, {"time": time, "x": WEST + centres, "y": NORTH - centres}
    )
    cube.to_netcdf(path, engine="h5netcdf")
    return RasterSource(path=path, crs=CRS)


def series(source, folder, spans=None, warped=None):
    def each(work, blocks):
        ([] if warped is None else warped).extend(blocks)
        return [work(block) for block in blocks]

    return prepare_raster("r", source, GRID, str(folder / "layers"), each, spans)[0]


def study_with(folder, section, entry, drivers):
    study = write_study(folder, drivers=drivers)
    catalog = yaml.safe_load((folder / "catalog.yaml").read_text())
    catalog.setdefault(section, {})["it"] = entry
    (folder / "catalog.yaml").write_text(yaml.safe_dump(catalog))
    return study


@pytest.mark.parametrize(
    ("match", "span", "start", "end"),
    [
        ("previous", None, [0, 10, 22, 52], [10, 22, 34, 64]),
        ("nearest", None, [-6, 5, 16, 46], [5, 16, 28, 58]),
        ("next", 11, [-11, 0, 11, 41], [0, 10, 22, 52]),
    ],
)
def test_periods(match, span, start, end):
    periods = periods_of(np.array([0.0, 10, 22, 52]), match, span)
    assert (periods.start.tolist(), periods.end.tolist()) == (start, end)


def test_dates_in_names():
    for name, date in {
        "ndvi_2024-02-03.tif": "2024-02-03",
        "s20240203T0630Z.tif": "2024-02-03 06:30",
        "ndvi_20240203_10m.tif": "2024-02-03",
        "MOD13Q1.A2024061.h09v05.061.2024328102345.tif": "2024-03-01",
    }.items():
        assert date_in_name(f"/1999/{name}", "/1999/*.tif", None) == (hours(date), None)
    assert date_in_name("/a_2024_12.tif", "/*.tif", None) == (hours("2024-12-01"), hours("2025-01-01"))
    assert date_in_name("/a_03-02-2024.tif", "/*.tif", "%d-%m-%Y")[0] == hours("2024-02-03")
    for name in ("03-02-2024", "03022024", "2023366", "20240101_20240116", "2024-02-30"):
        with pytest.raises(InputError, match="date_format"):
            date_in_name(f"/a_{name}.tif", "/*.tif", None)


def test_only_needed_and_new_slices_are_warped(tmp_path):
    values, warped = np.arange(6.0)[:, None, None] + np.zeros((CELLS, CELLS)), []
    layer = series(write_cube(tmp_path / "a.nc", values[:4]), tmp_path, JUNE + np.array([[20, 200]]), warped)
    assert_array_equal(layer.at(0, 0, JUNE + np.array([12, 35.9, 36, 83.9, 84])), [1, 1, 2, 3, np.nan])
    assert (len(warped), layer.mean) == (3, 2)
    series(write_cube(tmp_path / "a.nc", values[:5]), tmp_path, JUNE + np.array([[20, 200]]), warped)
    assert len(warped) == 4


@pytest.mark.parametrize(
    ("driver", "east"),
    [
        ({"kind": "location", "raster": "r"}, [5, 10]),
        ({"kind": "destination", "raster": "r"}, [6, 12]),
        ({"kind": "gradient", "raster": "r", "unit_length": False}, [0.01, 0.02]),
        ({"kind": "vector_field", "east": "r", "north": "r", "axes": "grid"}, [5, 10]),
    ],
)
def test_a_visit_is_split_where_slices_change(tmp_path, driver, east):
    for day in (1, 2):
        write_raster(tmp_path / f"r_2024060{day}.tif", day * np.indices((CELLS, CELLS))[1])
    world = Surroundings(GRID, {"r": series(RasterSource(path=tmp_path / "r_*.tif"), tmp_path)})
    cell, none = np.array([5]), np.array([-1], np.int8)
    stay = Visits(np.array([JUNE + 20]), np.array([40.0]), cell, cell, none, none)
    design = build_design(stay, {"d": as_driver(driver)}, world)
    assert design.tau[::4].tolist() == [4, 24]
    assert design.x[0, ::4] == pytest.approx(east)
    assert as_driver(driver).depends_within(world) == {"time"}


@pytest.mark.slow
def test_the_effect_of_a_raster_in_time_is_recovered(tmp_path):
    from ctds_dask.inference.glm import fit_glm

    rng = np.random.default_rng(1)
    values = rng.normal(size=(12, CELLS, CELLS))
    layer = series(write_cube(tmp_path / "a.nc", values, "2h"), tmp_path)

    class Truth:
        def at(self, row, col, time):
            return values[((time - JUNE + 1) // 2).astype(int), row, col]

        def changes(self, start, end):
            return JUNE + np.arange(1.0, 22, 2)

        classes = ()

    drivers, middle = {"r": as_driver({"kind": "location", "raster": "r"})}, np.full(100, 40)
    true, seen = Surroundings(GRID, {"r": Truth()}), Surroundings(GRID, {"r": layer})
    walks = simulate_visits(drivers, np.array([-1.5, 0.7]), true, (middle, middle), (JUNE, JUNE + 22), rng)
    designs = [build_design(walk, drivers, seen) for walk in walks]
    fit = fit_glm(
        *(np.concatenate([getattr(d, part) for d in designs], axis=-1) for part in ("x", "z", "tau"))
    )
    se = np.sqrt(np.diag(fit.covariance))
    assert (np.abs(fit.estimate - [-1.5, 0.7]) < 3 * se).all()
    assert se.max() < 0.03


@pytest.mark.slow
def test_a_run_reports_uncovered_time_and_keeps_its_slices(tmp_path):
    maps = np.random.default_rng(0).integers(1, 4, (3, CELLS, CELLS))
    entry = {"path": "snow_*.tif", "classes": {1: "bare", 2: "snow", 3: "snow"}}
    study = study_with(
        tmp_path, "rasters", entry, {"s": {"kind": "location", "raster": "it", "reference": "bare"}}
    )
    for day in (0, 1):
        write_raster(tmp_path / f"snow_2024{153 + day}.tif", maps[day])
    run = ctds_dask.run(study, tmp_path / "out", cluster="sync")
    assert set(run.estimates["term"]) == {"intercept", "s[snow]"}
    assert run.animals["hours_censored"].tolist() == [11, 11]
    assert any("no value for 22 h" in note for note in run.manifest["warnings"])
    write_raster(tmp_path / "snow_2024155.tif", maps[2])
    write_raster(tmp_path / "snow_2024153.tif", maps[0].T)
    run = ctds_dask.run(study, tmp_path / "out", cluster="sync")
    assert_array_equal(run.landscape["it"], np.minimum([maps[0].T, maps[1], maps[2]], 2))
    assert run.landscape["it_time"][2] == np.datetime64("2024-06-03")
    assert len(list((tmp_path / "out/landscape").iterdir())) == 3


@pytest.mark.slow
def test_a_table_by_animal_and_time(tmp_path):
    drivers = {
        "heat": {"kind": "table", "table": "it", "column": "heat"},
        "both": {"kind": "product", "of": ["heat", {"kind": "persistence"}]},
    }
    study = study_with(tmp_path, "tables", {"path": "t.csv", "timezone": "Etc/GMT+2"}, drivers)
    text = (
        "animal,date,heat\na,2024-06-01,1\na,2024-06-02,NA\na,2024-06-03,3\nb,2024-06-02,2\nb,2024-06-01,-1\n"
    )
    (tmp_path / "t.csv").write_text(text)
    run = ctds_dask.run(study, tmp_path / "out", cluster="sync")
    for animal, expected in {"a": {1: 24, 3: 9}, "b": {-1: 24, 2: 24}}.items():
        assert (run.design(animal, 0).groupby("heat")["tau"].sum() / 4).to_dict() == pytest.approx(expected)
    assert any("no value for 37 h" in note for note in run.manifest["warnings"])
    made = ctds_dask.simulate(study, tmp_path / "sim", fitted=run.out, cluster="sync")
    assert ctds_dask.Stages(made.studies[0]).terms == ["intercept", "heat", "both"]
    (tmp_path / "t.csv").write_text(text.replace(",3\n", ",4\n"))
    assert set(ctds_dask.run(study, tmp_path / "out", cluster="sync").design("a")["heat"]) == {1, 4}
    (tmp_path / "t.csv").write_text(text + "b,2024-06-01,7\n")
    with pytest.raises(InputError, match="line 7: an earlier row"):
        ctds_dask.Stages(study)

"""The drivers, cells and methods of the study that `ctds init` writes."""

import re

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray
import yaml

import ctds_dask
from ctds_dask.commands.init.choose_drivers import MOST_TERMS, choose_drivers
from ctds_dask.commands.init.detect_files import detect_files
from ctds_dask.commands.init.try_cells import is_diluted
from ctds_dask.commands.init.write_study import write_study
from ctds_dask.core.grid import Grid
from ctds_dask.study.load import load_study
from ctds_dask.telemetry.read import read_fixes
from ctds_dask.telemetry.tracks import make_tracks
from tests import support
from tests.support import CELL, CELLS, CRS, NORTH, WEST, make_fixes, write_raster

pytestmark = pytest.mark.slow
MIDDLE = np.array([WEST + CELL * CELLS / 2, NORTH - CELL * CELLS / 2])


@pytest.fixture
def data(tmp_path):
    (tmp_path / "data").mkdir()
    make_fixes(count=150).to_csv(tmp_path / "data/fixes.csv", index=False)
    return tmp_path / "data"


def noise(seed):
    return np.random.default_rng(seed).normal(size=(CELLS, CELLS))


def doubts(data):
    return {one.name: one.doubt for one in choose_drivers(detect_files([str(data)], {"crs": CRS}))}


def with_selection(*names):
    return [one for name in names for one in (name, f"select_{name}")]


def started(data):
    write_study([str(data)], data.parent / "new", {"crs": CRS})
    return data.parent / "new/study.yaml"


def write_bands(path, bands, descriptions):
    shape = {"width": CELLS, "height": CELLS, "count": len(bands), "dtype": "float32"}
    with rasterio.open(
        path, "w", crs=CRS, transform=rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH), **shape
    ) as file:
        file.write(np.array(bands, dtype=np.float32))
        file.descriptions = descriptions


def test_doubtful_features_are_comments_that_say_why_and_work(data):
    fixes = make_fixes(count=150)
    scattered = shapely.points(MIDDLE + np.random.default_rng(0).uniform(-900, 900, (5, 2)))
    hull = shapely.multipoints(fixes[["x", "y"]]).convex_hull
    lattice = MIDDLE + 300 * np.indices((4, 4)).reshape(2, -1).T
    layers = {
        "waterholes": (scattered, ""),
        "WaterQualityStations": (scattered, "fieldwork"),
        "Messpunkte": (scattered, "does not say"),
        "Bear_Lake": ([hull], "inside it"),
        "Elk_River": ([shapely.LineString(hull.buffer(200).exterior)], "round the fixes"),
        "Fangorte": (shapely.points(fixes.groupby("animal")[["x", "y"]].first()), "lie on the fixes"),
        "pond_squares": (shapely.buffer(shapely.points(lattice), 20), "regular grid"),
        "towns": ([shapely.Point(MIDDLE + 90_000)], "compass"),
    }
    for name, (shapes, _) in layers.items():
        geopandas.GeoDataFrame(geometry=list(shapes), crs=CRS).to_file(data / f"{name}.gpkg")
    found = doubts(data)
    for name, (_, why) in layers.items():
        assert why in found[f"distance_to_{name}"]
    study = started(data)
    assert set(load_study(study).drivers) == {"distance_to_waterholes"}
    study.write_text(
        re.sub(r"# (distance_to_\w+: \{)", r"\1", study.read_text()).replace("[exact]", "[rubin]")
    )
    assert set(ctds_dask.check(study, progress=False).terms[1:]) == {f"distance_to_{name}" for name in layers}


@pytest.mark.parametrize(
    ("shares", "labels"),
    [
        ((0.6, 0.25, 0.14), {"1_and_rare", "2", "3"}),
        ((0.5, 0.3), {"1", "2", "other"}),
        ((0.96,), {"1", "other"}),
    ],
)
def test_rare_classes_are_merged_so_that_every_term_is_well_used(data, shares, labels):
    rare = np.full(25 - len(shares), (1 - sum(shares)) / (25 - len(shares)))
    codes = np.random.default_rng(1).choice(np.arange(1, 26), (CELLS, CELLS), p=[*shares, *rare])
    codes[0, :25] = np.arange(1, 26)
    write_raster(data / "landcover.tif", codes)
    study = load_study(started(data))
    assert set(study.catalog.rasters["landcover"].labels().values()) == labels
    assert len(ctds_dask.check(study, progress=False).terms) == 1 + 2 * (len(labels) - 1)


def test_every_band_and_variable_is_in_the_catalog(data):
    write_bands(
        data / "stack.tif", [noise(seed) for seed in range(4)], ("NDVI", "elevation", "soil pH", None)
    )
    centres = CELL * (np.arange(CELLS) + 0.5)
    maps = {
        "rain": (("y", "x"), noise(4)),
        "salt": (("depth", "y", "x"), [noise(5), noise(6)]),
        "flag": ((), 1),
    }
    xarray.Dataset(maps, {"x": WEST + centres, "y": NORTH - centres}).to_netcdf(
        data / "model.nc", engine="scipy"
    )
    study = started(data)
    rasters = yaml.safe_load((study.parent / "data_catalog.yaml").read_text())["rasters"]
    assert {name: (keys.get("variable"), keys.get("band")) for name, keys in rasters.items()} == {
        "NDVI": (None, "NDVI"),
        "elevation": (None, "elevation"),
        "soil_pH": (None, "soil pH"),
        "stack_4": (None, 4),
        "rain": ("rain", None),
        "salt_1": ("salt", 1),
        "salt_2": ("salt", 2),
    }
    assert set(load_study(study).drivers) == {"uphill", *with_selection("NDVI", "soil_pH", "rain")}
    assert "nearly repeats uphill" in doubts(data)["select_elevation"]


def test_a_first_study_has_few_terms_and_none_that_repeats_or_cuts_the_others(data):
    rasters = {f"bio{letter}": noise(seed) for seed, letter in enumerate("abcdefgh")}
    rasters["bioa_in_feet"] = 3.3 * noise(0) + 0.1 * noise(20)
    rasters["biob_plus_a"] = noise(0) + noise(1)
    rasters["a_patch"] = np.where(np.indices((CELLS, CELLS))[1] < CELLS / 2, noise(21), np.nan)
    rasters["inside"] = np.pad(np.ones((CELLS - 2, CELLS - 2)), 1)
    for name, values in rasters.items():
        write_raster(data / f"{name}.tif", values)
    found = doubts(data)
    assert [name for name, doubt in found.items() if not doubt] == with_selection(
        *(f"bio{letter}" for letter in "abcdef")
    )
    assert found["select_a_patch"] == found["a_patch"]
    assert "repeats bioa " in found["bioa_in_feet"]
    assert "a mix of bioa and biob" in found["biob_plus_a"]
    assert "of the fixes could be used" in found["a_patch"]
    assert "one value at 100%" in found["inside"]
    assert f"kept to {MOST_TERMS} terms" in found["biog"]


def test_a_raster_of_other_years_gets_no_driver(data):
    for year in (2016, 2019):
        write_raster(data / f"greenness_{year}.tif", noise(year))
    (raster,) = detect_files([str(data)], {"crs": CRS}).rasters
    assert (raster.entry.usable, "no slice for 300 of 300 fixes" in " ".join(raster.entry.notes)) == (
        False,
        True,
    )


def test_sparse_fixes_get_only_exact_on_the_rasters_own_cells(data):
    write_raster(data / "cover.tif", noise(0))
    study = load_study(started(data))
    assert (list(study.methods), study.grid.like, study.dilutes) == (["exact"], "cover", False)


def test_cells_are_not_enlarged_to_pass_the_check(data):
    study = load_study(started(data))
    fixes = make_fixes(count=150).groupby("animal")[["x", "y"]].diff()
    assert (list(study.methods), list(study.drivers)) == (["exact"], ["persistence"])
    assert study.grid.resolution < 2 * np.hypot(fixes["x"], fixes["y"]).mean()


def test_dense_fixes_run_undiluted_on_imputed_paths(data, tmp_path):
    fixes = make_fixes(count=150)
    fixes[["x", "y"]] = MIDDLE + (fixes[["x", "y"]] - MIDDLE) / 3
    fixes.to_csv(data / "fixes.csv", index=False)
    write_raster(data / "cover.tif", noise(0))
    study = yaml.safe_load(started(data).read_text())
    assert (study["methods"], list(study["drivers"])) == (
        ["rubin", "group_lasso"],
        ["persistence", *with_selection("cover")],
    )
    quick = {"methods": ["rubin"], "imputation": {"draws": 3}, "report": False, "maps": False}
    study |= quick | {"catalog": str(tmp_path / "new/data_catalog.yaml")}
    results = ctds_dask.run(study, out=tmp_path / "run", cluster="sync", progress=False)
    assert results.relative_use["drivers"].tolist() == ["cover, select_cover"] * 3
    checks = results.table("diagnostics")
    assert checks.loc[checks["check"] == "cells_per_fix", "flagged"].tolist() == [False, False]


def test_dilution_is_foreseen_where_only_the_drawn_paths_show_it(tmp_path):
    """Straight lines between these fixes cross 0.7 cells each, but Brownian paths cross to and fro."""
    xy = MIDDLE + np.random.default_rng(0).normal(0, 47, (1200, 2)).cumsum(axis=0)
    times = pd.date_range("2024-06-01", periods=len(xy), freq="h")
    fixes = pd.DataFrame({"animal": "a", "time": times, "x": xy[:, 0], "y": xy[:, 1]})
    path = support.write_study(
        tmp_path,
        fixes,
        drivers={"persistence": {"kind": "persistence"}},
        grid={"resolution": CELL},
        imputation={"draws": 3},
    )
    checks = ctds_dask.run(path, out=tmp_path / "run", cluster="sync", progress=False).table("diagnostics")
    assert checks.loc[checks["check"] == "cells_per_fix", "flagged"].item()
    tracks, _ = make_tracks(read_fixes(load_study(path).source), CRS, error_sd=10, max_gap=None)
    assert is_diluted([tracks["a"]], Grid(CRS, WEST, NORTH, CELL, CELLS, CELLS))
    assert not is_diluted([tracks["a"]], Grid(CRS, WEST, NORTH, 3 * CELL, CELLS, CELLS))


def test_what_a_raster_says_of_its_values_is_heeded(data):
    rng = np.random.default_rng(0)
    write_raster(data / "aspect.tif", rng.uniform(0, 360, (CELLS, CELLS)))
    write_raster(data / "snow.tif", np.where(noise(1) > 1.5, 250, rng.integers(0, 101, (CELLS, CELLS))))
    write_bands(data / "green.tif", [noise(2), noise(3)], ["2024-05-20", "2024-06-04"])
    write_raster(data / "map.tif", rng.choice(5, (CELLS, CELLS), p=[0.1, 0.5, 0.38, 0.01, 0.01]))
    names = "".join(f"<Category>{name}</Category>" for name in ("No Data", "forest", "grass", "bog", "rock"))
    about = f'<PAMDataset><PAMRasterBand band="1"><CategoryNames>{names}</CategoryNames></PAMRasterBand></PAMDataset>'
    (data / "map.tif.aux.xml").write_text(about)
    study = load_study(started(data))
    rasters = study.catalog.rasters
    assert rasters["snow"].nodata == 250
    assert rasters["green"].band is None
    assert rasters["map"].classes == {0: None, 1: "forest_and_rare", 2: "grass"}
    terms = ctds_dask.check(study, progress=False).terms
    assert {"aspect[northness]", "aspect[eastness]", "map[grass]", "green", "snow"} <= set(terms)

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import ctds_dask
from ctds_dask.commands.maps.reread import reread_inputs
from ctds_dask.commands.maps.scene import Scene
from ctds_dask.commands.maps.subject import Subject
from ctds_dask.commands.ranges.roaming import Roaming
from ctds_dask.prediction.ranges import densest
from tests.commands.predictions.support import (
    COVER,
    QUIETLY,
    bands,
    fit,
    in_metres,
    layer,
    sample,
    write_places,
)
from tests.support import CELL, CRS, NORTH, WEST, ctds, make_fixes, write_raster

pytestmark = pytest.mark.slow

PARK = "POLYGON ((36 0, 40 0, 40 80, 36 80, 36 0))"
ROW, COL = np.mgrid[:80, :80]
X, Y = (WEST + CELL * (COL + 0.5)).ravel(), (NORTH - CELL * (ROW + 0.5)).ravel()


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """Use is then exp(−β cover), whatever the walls."""
    return fit(tmp_path_factory.mktemp("ranges"), drivers={"cover": COVER})


def slope(run, animal):
    return run.estimates.set_index(["animal", "term"])["estimate"][animal, "cover"]


def test_a_range_is_the_fewest_cells_and_all_that_tie():
    found = densest(np.array([0.03, 0.3, np.nan, 0.25, 0.25, 0.15, 0.02]))
    np.testing.assert_array_equal(found, [[0, 1, 0, 1, 1, 0, 0], [0, 1, 0, 1, 1, 1, 0]])


def test_areas_shares_and_overlap_by_hand(plain, tmp_path):
    write_places(tmp_path / "park.csv", park=PARK)
    options = ["--regions", tmp_path / "park.csv", "--crs", CRS, "--draws", 20, "--cluster", "threads"]
    call = ctds("ranges", plain.out, *options, "--out", tmp_path / "r")
    assert call.code == 0
    assert "is no home range" in call.out
    found = ctds_dask.ranges(plain, regions=tmp_path / "park.csv", crs=CRS, draws=20, **QUIETLY)
    assert (tmp_path / "r/overlap.csv").read_bytes() == Path(found.out, "overlap.csv").read_bytes()

    cover, use, within = bands(Path(plain.out).parent / "cover.tif").ravel().astype(float), {}, {}
    for animal, rows in layer(tmp_path / "r/ranges.gpkg", "ranges").groupby("animal"):
        mapped = sample(tmp_path / f"r/utilisation-{animal}.tif", X, Y)[:, 0] > 0
        use[animal] = mapped * np.exp(-slope(plain, animal) * cover)
        use[animal] /= use[animal].sum()
        for row in rows.itertuples():
            count = np.searchsorted(np.sort(use[animal])[::-1].cumsum(), row.level) + 1
            within[animal, row.level] = shapely.contains_xy(row.shape, X, Y)
            assert row.area_km2 == pytest.approx(count / 100) == row.shape.area / 1e6
            assert row.held == pytest.approx(use[animal][within[animal, row.level]].sum())
            assert row.reaches_edge
            assert row.lower > 0
            assert np.isnan(row.upper)
    shares = found.tables["regions"].set_index("animal")["share"]
    assert shares["b"] == pytest.approx(use["b"][shapely.contains_xy(in_metres(PARK), X, Y)].sum())
    overlap = found.tables["overlap"].set_index(["animal", "measure"]).loc["a"]
    exact = [
        np.sqrt(use["a"] * use["b"]).sum(),
        *(use["a"][within["b", level]].sum() for level in (0.5, 0.95)),
    ]
    np.testing.assert_allclose(overlap["estimate"], exact, rtol=1e-6)
    assert (overlap["lower"] < overlap["upper"]).all()


def test_a_range_that_is_not_said_to_reach_the_edge_does_not_depend_on_the_margin(tmp_path):
    run = fit(tmp_path, make_fixes(["a"]), drivers={"pull": {"kind": "toward_features", "features": "water"}})
    pulled = pd.DataFrame({"estimate": [0.0, 0.2]})
    subject, inputs, free = (
        Subject("rubin", "a", ["a"], pulled),
        reread_inputs(run, str(tmp_path / "again")),
        [],
    )
    for margin in range(0, 4000, 250):
        answer, _ = Roaming({"": Scene(inputs, subject, margin=margin)}, None).estimate()
        free.append(np.where(answer["", "at_edge"], np.nan, answer["", "area"])[1])
    assert np.isnan(free[0])
    assert np.nanmin(free) == pytest.approx(free[-1], rel=0.03)


def test_the_end_of_the_data_makes_no_home_range(plain, tmp_path, no_figures):
    cover = bands(Path(plain.out).parent / "cover.tif")[0]
    write_raster(tmp_path / "disc.tif", np.where(np.hypot(ROW - 40, COL - 40) < 12, cover, np.nan))
    asked = {
        "scenario": {"rasters": {"cover": {"path": str(tmp_path / "disc.tif")}}},
        "animal": "a",
        **QUIETLY,
    }
    found = ctds_dask.ranges(plain, margin=2000, regions=in_metres("POINT (2 2)"), crs=CRS, **asked)
    assert found.tables["after/ranges"]["reaches_edge"].all()
    assert any("beyond the map" in note for note in found.notes)
    assert found.tables["after/regions"]["share"].isna().all()
    ahead = ctds_dask.forecast(plain, after="1d", origin=in_metres("POINT (40 40)"), crs=CRS, **asked)
    assert any(note.startswith("(after) The forecast reaches the edge") for note in ahead.notes)


def test_a_map_under_a_scenario_marks_what_the_animals_never_met(plain, tmp_path):
    cover = bands(Path(plain.out).parent / "cover.tif")[0].astype(float)
    cover[38:41, 38:42] = 9
    write_raster(tmp_path / "new.tif", cover)
    scenario = {"rasters": {"cover": {"path": str(tmp_path / "new.tif")}}}
    maps = ctds_dask.make_maps(plain, tmp_path / "m", animal="a", paths=0, scenario=scenario)
    before, after, change = (
        sample(tmp_path / f"m/{case}/utilisation.tif", X, Y)[:, 0]
        for case in ("before", "after", "difference")
    )
    exact = (before > 0) * np.exp(-slope(plain, "a") * cover.ravel())
    np.testing.assert_allclose(after, exact / exact.sum(), rtol=1e-6)
    np.testing.assert_array_equal(change, after - before)
    outside = sample(tmp_path / "m/after/outside.tif", X, Y)[:, 0]
    assert outside[cover.ravel() == 9].all()
    assert not outside[np.abs(cover.ravel()) < 1].any()
    assert "report.html" in maps.files


def test_another_landscape_is_mapped_whole(plain, tmp_path, no_figures):
    cover, place = (
        np.random.default_rng(3).normal(size=(12, 9)).astype("f4"),
        rasterio.Affine(100, 0, 6e5, 0, -100, 4e6),
    )
    with rasterio.open(tmp_path / "far.tif", "w", "GTiff", 9, 12, 1, CRS, place, "float32") as file:
        file.write(cover, 1)
    scenario = {"grid": {"like": "cover"}, "rasters": {"cover": {"path": str(tmp_path / "far.tif")}}}
    asked = {"animal": "b", "scenario": scenario, **QUIETLY}
    maps, found = ctds_dask.make_maps(plain, paths=0, **asked), ctds_dask.ranges(plain, **asked)
    exact = np.exp(-slope(plain, "b") * cover.astype(float))
    for file in (f"{maps.out}/after/utilisation.tif", f"{found.out}/after/utilisation-b.tif"):
        np.testing.assert_allclose(bands(file)[0], exact / exact.sum(), rtol=1e-6)
    corner, middle = shapely.Point(600_050, 3_999_950), shapely.Point(600_450, 3_999_450)
    assert "after/corridor.tif" in ctds_dask.connect(plain, corner, middle, crs=CRS, **asked).files
    assert "after/forecast-1.tif" in ctds_dask.forecast(plain, origin=middle, crs=CRS, **asked).files
    with pytest.raises(ctds_dask.InputError, match="no fixes in the scenario's landscape"):
        ctds_dask.forecast(plain, **asked)

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import yaml
from scipy.sparse.linalg import spsolve

import ctds_dask
from ctds_dask.commands.maps import room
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
from tests.compute.clients import own_client
from tests.support import CRS, ctds, make_fixes, snapshot, write_raster

pytestmark = pytest.mark.slow

WEST_POINT, EAST_POINT = in_metres("POINT (35.2 40.7)"), in_metres("POINT (45.5 38.5)")
ROAD = "LINESTRING (40.5 0, 40.5 80)"


def connect(run, out, origin=WEST_POINT, goal=EAST_POINT, **asked):
    return ctds_dask.connect(run, origin, goal, out, crs=CRS, **QUIETLY | asked)


def fence(folder, gap=None):
    scenario = {"add_barriers": write_places(folder / "fence.csv", fence=ROAD)}
    return scenario | ({"open_barriers": write_places(folder / "gap.csv", gap=gap)} if gap else {})


def test_the_files_hold_what_the_maps_rate_matrix_implies(tmp_path, no_figures):
    run = fit(tmp_path, make_fixes(["a"]), drivers={"cover": COVER})
    found, maps = connect(run, tmp_path / "c", within="2d"), ctds_dask.make_maps(run, paths=0)
    x, y = maps.states["x"].to_numpy(), maps.states["y"].to_numpy()
    origin, goal = (np.hypot(x - point.x, y - point.y).argmin() for point in (WEST_POINT, EAST_POINT))
    free, hours = np.arange(len(x)) != goal, np.zeros(len(x))
    hours[free] = spsolve(-maps.rates[free][:, free].tocsc(), np.ones(free.sum()))
    np.testing.assert_allclose(sample(tmp_path / "c/travel_time.tif", x, y)[:, 0], hours, rtol=1e-9)
    passage = pd.read_csv(tmp_path / "c/passage.csv").set_index("measure")
    assert passage["estimate"]["mean_hours"] == pytest.approx(hours[origin])
    assert passage["within_hours"]["chance_within"] == 48

    corridor = tmp_path / "c/corridor.tif"
    own, west, south = sample(corridor, x[origin] - np.array([0, 100, 0]), y[origin] - np.array([0, 0, 100]))
    assert own[0] + own[1] - west[0] - south[1] == pytest.approx(1)
    east, north, size = bands(corridor)
    np.testing.assert_allclose(size, np.hypot(east, north))
    assert sorted(json.loads((tmp_path / "c/connect.json").read_text())["files"]) == found.files


def test_an_overpass_takes_every_crossing_from_the_command_line(results, tmp_path):
    (tmp_path / "new.yaml").write_text(yaml.safe_dump(fence(tmp_path, "POINT (40.5 43.5)")))
    write_places(tmp_path / "from.csv", herd="POLYGON ((33 38, 36 38, 36 42, 33 42, 33 38))")
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(EAST_POINT.x, EAST_POINT.y)
    (tmp_path / "to.geojson").write_text(json.dumps({"type": "Point", "coordinates": [lon, lat]}))
    files = {
        "--from": "from.csv",
        "--to": "to.geojson",
        "--along": "fence.csv",
        "--scenario": "new.yaml",
        "--out": "c",
    }
    options = [word for flag, name in files.items() for word in (flag, tmp_path / name)]
    call = ctds("connect", results.out, *options, "--crs", CRS, "--stretch", 200, "--cluster", "sync")
    assert call.code == 0
    assert "After, the journey takes a mean of" in call.out

    out, gap = tmp_path / "c", in_metres("POINT (40.5 43.5)")
    stretches = layer(out / "after/crossings.gpkg", "stretches")
    np.testing.assert_allclose(stretches["crossings"], np.eye(len(stretches))[0], atol=1e-9)
    assert stretches["shape"][0].distance(gap) < 1
    assert stretches["length_m"].max() <= 200.001
    assert layer(out / "after/crossings.gpkg", "pinch_points")["shape"][0].equals(gap)
    before = layer(out / "before/crossings.gpkg", "stretches")["crossings"]
    assert before.max() < 0.5
    assert before.sum() == pytest.approx(1, abs=0.05)
    for name in ("corridor.tif", "travel_time.tif"):
        np.testing.assert_array_equal(
            bands(out / "difference" / name), bands(out / "after" / name) - bands(out / "before" / name)
        )
    page = (out / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 2
    assert "does not aim for" in page


def test_before_and_after_take_the_same_draws_on_any_scheduler(results, tmp_path, no_figures):
    same = {"rasters": {"cover": {"path": str(Path(results.out).parent / "cover.tif")}}}
    asked = {"animal": "a", "draws": 20, "margin": 300, "within": "1d"}
    found = connect(results, tmp_path / "a", scenario=same, **asked).tables
    mean = found["before/passage"].iloc[0]
    assert mean["lower"] < mean["estimate"] < mean["upper"]
    assert not found["difference/passage"][["estimate", "lower", "upper"]].any(axis=None)
    assert not bands(tmp_path / "a/difference/corridor.tif").any()
    assert len(bands(tmp_path / "a/after/corridor.tif")) == 9

    with own_client() as client:
        there = connect(results, tmp_path / "b", client=client, **asked)
    pd.testing.assert_frame_equal(there.tables["passage"], found["before/passage"])
    assert {path.name for path in (tmp_path / "b").iterdir() if path.is_dir()} == {"figures"}


def test_places_that_no_path_joins(results, tmp_path, no_figures):
    shut = connect(results, tmp_path / "shut", scenario=fence(tmp_path))
    assert "After, the places are not joined by any path on the map." in shut.findings
    assert shut.tables["after/passage"]["estimate"].fillna(-1).tolist() == [np.inf] * 2 + [0] * 4 + [-1, 0]

    cover = np.random.default_rng(0).normal(size=(80, 80))
    run = fit(tmp_path / "river", make_fixes(["a"]), drivers={"cover": COVER})
    cover[:, 43] = np.nan
    write_raster(tmp_path / "river/cover.tif", cover)
    run = ctds_dask.run(tmp_path / "river/study.yaml", run.out, **QUIETLY)
    with pytest.raises(ctds_dask.InputError, match="no path on the map joins --from to --to"):
        connect(run, tmp_path / "none")
    with pytest.raises(ctds_dask.InputError, match="--to lies wholly on cells that the animal cannot be in"):
        connect(run, tmp_path / "none", goal=in_metres("POINT (43.5 40.5)"))
    assert not (tmp_path / "none").exists()
    bridge = {"open_barriers": write_places(tmp_path / "bridge.csv", bridge="POINT (43.5 40.5)")}
    opened = connect(run, tmp_path / "open", scenario=bridge).tables
    assert np.isinf(opened["before/passage"]["estimate"][0])
    assert (
        opened["difference/passage"]["estimate"].iloc[-1] == opened["after/passage"]["estimate"].iloc[-1] > 0
    )


def test_a_road_in_pieces_is_ranked_as_one_and_a_poor_fit_is_named_first(results, tmp_path, no_figures):
    pieces = [in_metres(f"LINESTRING (40.5 {row}, 40.5 {row + 1})") for row in range(80)]
    whole, cut = (connect(results, None, along=lines) for lines in (in_metres(ROAD), pieces))
    np.testing.assert_allclose(whole.tables["stretches"]["crossings"], cut.tables["stretches"]["crossings"])
    assert results.manifest["sparse_fixes"]
    assert whole.findings[0].startswith("Caution: the method does not suit these fixes")


def test_a_place_beyond_the_map_is_told_the_margin_that_reaches_it(results, tmp_path, no_figures):
    far = in_metres("POINT (3 3)")
    with pytest.raises(ctds_dask.InputError, match="--to lies beyond the map") as refusal:
        connect(results, tmp_path, goal=far)
    margin = float(str(refusal.value).split("--margin ")[1].rstrip("`."))
    assert connect(results, tmp_path, goal=far, margin=margin).tables["passage"]["estimate"][0] > 0


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"goal": WEST_POINT.buffer(300)}, "share 1 of their cells"),
        ({"goal": "nowhere.gpkg"}, "no such file. Give a file, or features of the study: water."),
        ({"goal": shapely.Point(12, 55)}, "is on the grid"),
        ({"crs": None}, "--crs EPSG:32613"),
        ({"along": "water"}, "holds only points"),
        ({"along": in_metres(ROAD), "stretch": 10}, "less than a cell"),
        ({"stretch": 500}, "Give that too"),
        ({"within": "5"}, "with a unit"),
        ({"scenario": {"rasters": {"covr": {"path": "x.tif"}}}}, 'Did you mean "cover"'),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(results, asked, words):
    before = snapshot(Path(results.out))
    with pytest.raises(ctds_dask.InputError, match=words):
        ctds_dask.connect(results, **{"origin": WEST_POINT, "goal": EAST_POINT, "crs": CRS} | QUIETLY | asked)
    assert snapshot(Path(results.out)) == before


def test_a_map_that_memory_cannot_hold_is_refused(results, tmp_path, monkeypatch):
    monkeypatch.setattr(room, "machine_bytes", lambda: 10**5)
    with pytest.raises(ctds_dask.InputError, match="GB of memory"):
        connect(results, tmp_path)

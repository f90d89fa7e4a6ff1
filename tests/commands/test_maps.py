import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

import ctds_dask
from ctds_dask.commands.maps import asking, default_maps
from tests.support import CELLS, CRS, ctds, make_fixes, snapshot, write_raster, write_study

pytestmark = pytest.mark.slow

COVER = {"kind": "location", "raster": "cover"}


def run(folder, fixes=None, **changes):
    study = write_study(folder, fixes, **{"maps": True} | changes)
    return ctds_dask.run(study, folder / "out", cluster="sync", progress=False)


def bands(file):
    with rasterio.open(file) as raster:
        return raster.read()


def notes(results):
    return " ".join(results.manifest["maps"]["notes"])


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run(tmp_path_factory.mktemp("maps"))


def test_the_default_map_lies_on_the_raster_that_it_came_from(tmp_path):
    results = run(tmp_path, make_fixes(["a"]), drivers={"cover": COVER})
    assert {"maps/utilisation.tif", "maps/residence.tif", "maps/drift.tif"} <= set(results.manifest["files"])
    with (
        rasterio.open(tmp_path / "out/maps/utilisation.tif") as ours,
        rasterio.open(tmp_path / "cover.tif") as theirs,
    ):
        assert ours.crs == CRS
        assert np.isnan(ours.nodata)
        assert ours.descriptions[0].startswith("utilisation")
        cover = theirs.read(1, window=theirs.window(*ours.bounds))
        exact = np.exp(-results.estimates["estimate"][1] * cover.astype(float))
        np.testing.assert_allclose(ours.read(1), exact / exact.sum(), rtol=1e-6)
    assert "for a, by rubin" in notes(results)


def test_default_maps_are_reused_then_swept_but_exports_stay(tmp_path, monkeypatch):
    first = run(tmp_path)
    usual, chosen = ctds_dask.make_maps(first, paths=0), tmp_path / "out" / "mine"
    ctds_dask.make_maps(first, chosen, paths=0)
    before = snapshot(chosen)
    monkeypatch.setattr(default_maps, "Scene", None)
    assert notes(run(tmp_path)) == notes(first)
    failed = run(tmp_path, seed=2)
    assert "drawing them failed" in notes(failed)
    assert not (tmp_path / "out/maps").exists()
    assert snapshot(chosen) == before
    assert ctds_dask.make_maps(failed, paths=0).out != usual.out


def test_a_large_default_map_is_cut(tmp_path, monkeypatch):
    monkeypatch.setattr(default_maps, "_QUICK_CELLS_WITH_PERSISTENCE", 100)
    assert "cut from" in notes(run(tmp_path))
    assert bands(tmp_path / "out/maps/drift.tif").shape == (2, 10, 10)


@pytest.mark.parametrize("animal", ["a", None])
def test_limits_paths_and_occurrence(results, tmp_path, animal):
    maps = ctds_dask.make_maps(results, tmp_path, animal=animal, draws=40, paths=2)
    estimate, lower, upper = bands(tmp_path / "residence.tif")
    assert (lower < estimate).all()
    assert (estimate < upper).all()
    assert maps.rates.shape[0] == len(maps.states)
    assert np.abs(maps.rates.sum(axis=1)).max() < 1e-12
    count = 1 if animal else 2
    assert bands(tmp_path / "occurrence.tif").sum() == pytest.approx(59 * count)
    about, fixes = pyogrio.read_arrow(tmp_path / "tracks.gpkg", layer="fixes")
    assert about["crs"] == CRS
    assert len(fixes) == 60 * count
    assert fixes["time"][1].as_py().isoformat() == "2024-06-01T01:00:00+00:00"
    about, paths = pyogrio.read_arrow(tmp_path / "tracks.gpkg", layer="paths")
    assert paths["imputation"].to_pylist() == [0, 1] * count
    line = shapely.from_wkb(paths[about["geometry_name"]][0].as_py())
    assert shapely.distance(line, shapely.points(make_fixes(["a"])[["x", "y"]])).max() < 60


def test_limits_match_the_interval_of_a_lone_intercept(tmp_path):
    results = run(tmp_path, make_fixes(["a"], 20), drivers={}, maps=False)
    ctds_dask.make_maps(results, tmp_path / "m", draws=500, margin=100, paths=0)
    row = results.estimates.iloc[0]
    logs = -np.log(4 * bands(tmp_path / "m/residence.tif")[:, 1, 1])
    np.testing.assert_allclose(logs, [row.estimate, row.upper, row.lower], atol=0.4 * row.se)


def test_a_varying_coefficient_is_frozen_at_the_stated_time(tmp_path):
    results = run(
        tmp_path, make_fixes(["a"]), drivers={}, intercept={"varying": {"period": "24h", "knots": "6h"}}
    )
    assert "Frozen at 2024-06-02 06:00" in notes(results)
    for hour in (3, 15):
        maps = ctds_dask.make_maps(results, at=f"2024-06-01 {hour:02}:00", paths=0)
        curve = results.curves.set_index("at")["estimate"]
        assert bands(f"{maps.out}/residence.tif")[0, 2, 2] == pytest.approx(np.exp(-curve[hour + 0.25]) / 4)


@pytest.mark.parametrize(
    ("driver", "reason", "code"),
    [({"kind": "memory", "lag": "3h"}, "has been", 2), ({"kind": "toward_clusters"}, "animal to animal", 0)],
)
def test_refusals_name_the_driver(tmp_path, driver, reason, code):
    results = run(tmp_path, drivers={"own": driver})
    assert '"own"' in notes(results)
    assert reason in notes(results)
    assert ctds("map", results.out, "--animal", "a", "--out", tmp_path / "m").code == code
    assert (tmp_path / "m/utilisation.tif").exists() == (not code)
    assert (tmp_path / "m/tracks.gpkg").exists()


def test_changed_inputs_are_refused(tmp_path):
    results = run(tmp_path, maps=False)
    write_raster(tmp_path / "cover.tif", np.random.default_rng(9).normal(size=(CELLS, CELLS)))
    before = snapshot(tmp_path)
    call = ctds("map", results.out)
    assert call.code == 2
    assert "cover.tif changed since the run" in call.err
    assert snapshot(tmp_path) == before


def test_draws_that_memory_cannot_hold_are_refused(results, tmp_path, monkeypatch):
    monkeypatch.setattr(asking, "machine_bytes", lambda: 10**5)
    with pytest.raises(ctds_dask.InputError, match="exhaust memory"):
        ctds_dask.make_maps(results, tmp_path, draws=20)


def test_bad_options(results):
    for option, value, words in [
        ("--animal", "z", '"z"'),
        ("--method", "bayes", '"bayes"'),
        ("--at", "noon", "not a time"),
        ("--draws", "3", "too few"),
        ("--out", results.out, "already holds"),
        ("--out", f"{results.out}/maps/new", "belongs to the run"),
    ]:
        call = ctds("map", results.out, option, value)
        assert call.code == 2
        assert words in call.err

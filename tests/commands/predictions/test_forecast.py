from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
import yaml
from scipy.sparse import diags_array
from scipy.sparse.linalg import expm_multiply

import ctds_dask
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
from tests.support import CRS, ctds, make_fixes, resting_fixes, write_raster, write_study

pytestmark = pytest.mark.slow

START, FARM = in_metres("POINT (40.5 40.5)"), "POLYGON ((42 36, 46 36, 46 42, 42 42, 42 36))"


def forecast(run, out=None, **asked):
    return ctds_dask.forecast(run, out, crs=CRS, **QUIETLY | asked)


def by_cell(states, chances):
    return states.assign(chance=chances).groupby(["x", "y"], as_index=False)["chance"].sum()


def test_agrees_with_the_exponential_of_the_maps_rates(results, tmp_path):
    farm = write_places(tmp_path / "areas.csv", farm=FARM, far="POINT (2 2)")
    found = forecast(results, tmp_path / "f", origin=START, after=["30h", "2h"], areas=farm)
    maps = ctds_dask.make_maps(results, margin=1e4, paths=0)
    start = 0.25 * ((maps.states["x"] == START.x) & (maps.states["y"] == START.y)).to_numpy()
    inside = shapely.contains_xy(in_metres(FARM), maps.states["x"], maps.states["y"])
    chances = found.tables["areas"].set_index(["area", "after_hours", "measure"])["chance"]
    regions = layer(tmp_path / "f/forecast.gpkg", "regions")
    for band, hours in enumerate((2, 30)):
        exact = expm_multiply(hours * maps.rates.T, start)
        cells = by_cell(maps.states, exact)
        ours = sample(tmp_path / "f/forecast-1.tif", cells["x"], cells["y"])[:, band]
        assert np.abs(ours - cells["chance"]).sum() < 2e-4
        held = expm_multiply(hours * (diags_array(1.0 * ~inside) @ maps.rates).T, start)
        assert chances["farm", hours, "inside"] == pytest.approx(exact[inside].sum(), abs=2e-4)
        assert chances["farm", hours, "entered"] == pytest.approx(held[inside].sum(), abs=2e-4)
        for row in regions[regions["after_hours"] == hours].itertuples():
            within = cells["chance"][shapely.contains_xy(row.shape, cells["x"], cells["y"])]
            assert within.sum() - within.min() - 2e-4 < row.level < within.sum() + 2e-4
            assert row.shape.area / 1e6 == pytest.approx(row.area_km2)
    assert not chances["far"].any()
    assert "the chance of entering farm within 30 hours" in (tmp_path / "f/report.html").read_text(
        encoding="utf-8"
    )


def test_it_follows_a_varying_coefficient_and_a_raster_beyond_the_tracks(tmp_path, no_figures):
    study = write_study(
        tmp_path,
        make_fixes(["a"]),
        drivers={"cover": COVER},
        intercept={"varying": {"period": "24h", "knots": "8h"}},
    )
    rng = np.random.default_rng(1)
    for day in range(1, 6):
        write_raster(tmp_path / f"cover_2024-06-0{day}.tif", rng.normal(3 * (day == 5), 1, (80, 80)))
    catalog = yaml.safe_load((tmp_path / "catalog.yaml").read_text())
    catalog["rasters"]["cover"] = {"path": "cover_*.tif", "span": "1d"}
    (tmp_path / "catalog.yaml").write_text(yaml.safe_dump(catalog))
    run = ctds_dask.run(study, tmp_path / "out", **QUIETLY)

    forecast(run, tmp_path / "f", origin=START, start="2024-06-04 23:20", after="2h")
    chances = None
    for at in (
        "2024-06-04 23:40",
        "2024-06-05 00:20",
        "2024-06-05 01:00",
    ):  # The curve steps every 40 minutes.
        maps = ctds_dask.make_maps(run, at=at, margin=2000, paths=0)
        x, y = maps.states["x"], maps.states["y"]
        chances = 1.0 * ((x == START.x) & (y == START.y)).to_numpy() if chances is None else chances
        chances = expm_multiply(maps.rates.T * 2 / 3, chances)
    assert np.abs(sample(tmp_path / "f/forecast-1.tif", x, y)[:, 0] - chances).sum() < 2e-4
    with pytest.raises(ctds_dask.InputError, match=r"has no cover for 2024-06-06.*every driver throughout"):
        forecast(run, after="3d")


def test_an_animal_at_rest_stays_longer_than_one_in_no_known_state(tmp_path, no_figures):
    fixes = resting_fixes("a", 178)  # The last is at 09:00.
    settings = {"grid": {"resolution": 200}, "methods": ["exact"], "exact": {"states": 2, "rhythm": None}}
    run = fit(tmp_path, fixes, drivers={}, imputation={"draws": 2, "error_sd": 5}, **settings)
    last = shapely.Point(fixes[["x", "y"]].to_numpy()[-1])
    own, anyone = forecast(run, after="1h", draws=20), forecast(run, after="1h", origin=last)
    assert own.tables["forecast"]["start"][0] == pd.Timestamp("2024-06-08 09:00", tz="UTC")
    stays, lower, upper = sample(f"{own.out}/forecast-a.tif", [last.x], [last.y])[0]
    assert lower < stays < upper
    assert stays > sample(f"{anyone.out}/forecast-1.tif", [last.x], [last.y])[0, 0] + 0.1


def test_a_fence_keeps_the_animal_out(results, tmp_path):
    scenario = {"add_barriers": write_places(tmp_path / "fence.csv", fence="LINESTRING (41.5 0, 41.5 80)")}
    origins = write_places(tmp_path / "from.csv", pen="POINT (40.5 40.5)", post="POINT (41.5 9.5)")
    found = forecast(results, tmp_path / "f", origin=origins, areas=in_metres(FARM), scenario=scenario)
    before, after, change = (
        found.tables[f"{case}/areas"]["chance"] for case in ("before", "after", "difference")
    )
    assert before.min() > 0.01
    assert not after.any()
    assert change.equals(-before)
    assert np.nansum(bands(tmp_path / "f/after/forecast-pen.tif")) == pytest.approx(1)
    assert any(
        note.startswith("post is left out: under the scenario, the start is on") for note in found.notes
    )


@pytest.mark.parametrize("side", [-1, 1])
def test_a_last_fix_in_a_fences_cell_starts_on_the_side_that_it_came_from(tmp_path, side, no_figures):
    fixes = make_fixes(["a"])
    fixes.loc[50:, "x"] = START.x + side * np.array([*[160] * 9, -45])  # The last is nearer the far side.
    run = fit(tmp_path, fixes, drivers={"cover": COVER})
    scenario = {"add_barriers": write_places(tmp_path / "fence.csv", fence="LINESTRING (40.5 0, 40.5 80)")}
    east = in_metres("POLYGON ((41 0, 80 0, 80 80, 41 80, 41 0))")
    found = forecast(run, after="1h", areas=east, scenario=scenario)
    assert found.tables["after/areas"]["chance"].tolist() == [side > 0] * 2
    assert any("closed cell" in note for note in found.notes)


def test_a_study_forecasts_on_every_run(tmp_path, no_figures):
    asked = {"after": ["6h", "1d"], "areas": "water"}
    run = fit(tmp_path, drivers={"cover": COVER}, forecast=asked, report=True)
    direct, folder = forecast(run, **asked), Path(run.out, "maps/forecast")
    assert {"forecast-a.tif", "forecast-b.tif", "report.html"} <= set(direct.files)
    for name in ("forecast.csv", "areas.csv"):
        assert (folder / name).read_bytes() == Path(direct.out, name).read_bytes()
    memory = {"memory": {"kind": "memory", "lag": "3h"}}
    failed = fit(tmp_path, drivers=memory, forecast={"after": "6h"})
    assert failed.warnings[0].startswith("There is no forecast")
    assert not folder.exists()


def test_refusals_on_the_command_line(results):
    for options, words in [
        (("--start", "2024-06-02"), "Give that too"),
        (("--after", "soon"), "not a positive duration"),
        (("--animal", "z"), '"z"'),
    ]:
        call = ctds("forecast", results.out, *options)
        assert (call.code, words in call.err) == (2, True)

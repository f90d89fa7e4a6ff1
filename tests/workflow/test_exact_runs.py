"""`exact`, `ctds` imputations and `ctds calibrate`, as a user runs them."""

import time

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import ctds_dask
from benchmarks import patches
from ctds_dask.cli.describe_status import describe_status
from ctds_dask.workflow import exact_fits
from tests.support import CELLS, NORTH, WEST, assert_same_results, ctds, make_fixes, write_raster, write_study

pytestmark = pytest.mark.slow

COVER = {"kind": "location", "raster": "cover"}
TRUTH = {"intercept": -0.5, "cover": 0.6}


def run(study, out="out", **options):
    return ctds_dask.run(study, study.parent / out, progress=False, **{"cluster": "sync"} | options)


def test_sparse_fixes_give_the_truth_where_imputation_does_not():
    """With 400 replicates, habitat's mean has an SE of 3 %. `benchmarks/sparse.py` has more scenarios."""
    rng = np.random.default_rng(7)
    tracks = [patches.thin(walk, 4, 0, rng) for walk in patches.walks(400, rng)]
    fits = [patches.exact(seen) for seen in tracks]
    estimate, lower, upper = np.array([[fit.estimate, fit.lower, fit.upper] for fit in fits]).transpose(
        1, 0, 2
    )
    covered = ((lower < patches.TRUTH) & (upper > patches.TRUTH)).mean(axis=0)
    assert_allclose(np.nanmean(estimate, axis=0), patches.TRUTH, rtol=0.1)
    assert ((covered >= 0.91) & (covered <= 0.98)).all(), covered

    # Rubin's rules on the chain's paths give the exact fit again, with the wider interval of a t with 9 df.
    drawn = np.array(
        [patches.rubin_on_ctds(fit, seen, rng) for fit, seen in zip(fits[:50], tracks, strict=False)]
    )
    se = np.sqrt([np.diag(fit.covariance) for fit in fits[:50]])
    assert_allclose(np.nanmean((drawn[:, 0] - estimate[:50]) / se, axis=0), 0, atol=0.15)
    assert_allclose(np.nanmedian((drawn[:, 2] - drawn[:, 0]) / se, axis=0), 2.26, rtol=0.15)

    estimate, _, upper = np.array([patches.rubin_on_ctcrw(seen, rng) for seen in tracks[:30]])[..., 1].T
    assert (estimate.mean() < 0.2, (upper > 0.6).mean() < 0.2) == (True, True)


def test_a_simulated_herd_is_recovered_and_the_disagreement_is_said(tmp_path):
    study = write_study(
        tmp_path, make_fixes("abcdef", 200), drivers={"cover": COVER}, methods=["rubin", "exact"], report=True
    )
    made = ctds_dask.simulate(
        study, tmp_path / "sim", coefficients=TRUTH, every="1h", error_sd=5, cluster="sync"
    )
    results = run(made.studies[0])
    rows = results.estimates.query("level == 'population'").set_index(["method", "term"])
    assert (abs(rows.loc["exact", "estimate"] - pd.Series(TRUTH)) < 3 * rows.loc["exact", "se"]).all()
    assert results.warnings[0].startswith("rubin and exact disagree on cover")
    fits = results.table("exact_fits")
    assert_allclose(fits["aic"], 2 * fits["parameters"] - 2 * fits["log_likelihood"])
    assert fits["aic"][0] == pytest.approx(fits["aic"][1:].sum())
    page = (made.studies[0].parent / "out/report.html").read_text()
    assert all(words in page for words in ("side by side", "the AIC is", "forward filter"))

    content = yaml.safe_load(made.studies[0].read_text())
    made.studies[0].write_text(yaml.safe_dump(content | {"drivers": {}, "report": False}))
    assert run(made.studies[0], "null").table("exact_fits")["aic"][0] > fits["aic"][0] + 10


def test_every_kind_of_driver_and_where_it_runs(tmp_path, monkeypatch):
    drivers = {
        "cover": COVER | {"varying": {"period": "24h", "knots": "12h"}},
        "habitat": {"kind": "destination", "raster": "habitat"},
        "to_b": {"kind": "toward_animal", "animal": "b"},
        "memory": {"kind": "memory", "lag": "6h"},
    }
    fixes = make_fixes("ab", 80)
    fixes = fixes[(fixes.index < 30) | (fixes.index > 45)]
    imputation = {"model": "ctds", "draws": 3}
    study = write_study(
        tmp_path,
        fixes,
        animals=["a"],
        drivers=drivers,
        methods=["exact", "rubin"],
        imputation=imputation,
        grid={"resolution": 200},
    )
    monkeypatch.setattr("ctds_dask.inference.exact.parts._PART_FIXES", 10)
    results = run(study)
    assert results.estimates["estimate"].notna().all()
    assert set(results.curves["method"]) == {"exact", "rubin"}
    assert_allclose(results.animals["hours_censored"], 0, atol=1e-5)
    assert_allclose(ctds_dask.Stages(study).design("a", 2).tau, results.design("a", 2)["tau"])
    assert "tracks.gpkg" in ctds_dask.make_maps(results, paths=1).files
    monkeypatch.setattr(exact_fits, "_LONG_SECONDS", 0)
    spread = run(study, "spread", cluster="threads")
    assert "exact fits, spread out" in spread.manifest["timings"]
    assert_same_results(spread, results)


@pytest.mark.parametrize(
    ("driver", "kept"), [(COVER, True), ({"kind": "toward_animal", "animal": "b"}, False)]
)
def test_another_imputation_model_keeps_the_exact_fit_unless_it_follows_paths(tmp_path, driver, kept):
    def write(model):
        imputation = {"model": model, "draws": 2}
        return write_study(
            tmp_path, animals=["a"], drivers={"x": driver}, methods=["exact"], imputation=imputation
        )

    run(write("brownian_bridge"))
    again = run(write("ctds"))
    assert ("exact fits" not in again.manifest["timings"]) == kept
    assert_same_results(again, run(write("ctds"), "fresh"))


def test_paths_keep_off_barriers_and_lost_intervals_are_counted(tmp_path):
    fixes = make_fixes("a")
    study = write_study(
        tmp_path,
        fixes,
        drivers={"cover": COVER},
        imputation={"model": "ctds", "draws": 4},
        barriers=[{"raster": "habitat", "classes": [2]}],
        methods=["rubin", "lasso"],
        lasso={"penalties": 4},
    )
    row, col = ((NORTH - fixes["y"]) // 100).astype(int), ((fixes["x"] - WEST) // 100).astype(int)
    wall = 1 + (np.random.default_rng(0).random((CELLS, CELLS)) < 0.2)
    wall[row, col] = 1
    wall[row[30] - 1 : row[30] + 2, col[30] - 1 : col[30] + 2] = 2
    write_raster(tmp_path / "habitat.tif", wall)
    results = run(study)
    design = results.design("a")
    assert (wall[design["row"], design["col"]] == 1).all()
    assert any("leaves out" in warning and "on barriers" in warning for warning in results.warnings)


def test_fixes_too_many_cells_apart_are_refused_with_a_grid_that_works(tmp_path):
    study = write_study(
        tmp_path, drivers={"persistence": {"kind": "persistence"}}, grid={"resolution": 2}, methods=["exact"]
    )
    for call in (ctds("check", study), ctds("run", study, "--out", tmp_path / "out")):
        assert (call.code, "cells apart" in call.err) == (2, True)
    size = float(call.err.split("resolution: ")[-1].split("}")[0])
    assert not (tmp_path / "out").exists()
    write_study(tmp_path, grid={"resolution": 2}, imputation={"model": "ctds"}, drivers={})
    with pytest.raises(ctds_dask.InputError, match="cells apart"):
        ctds_dask.Stages(study).path("a")
    study = write_study(
        tmp_path,
        drivers={"persistence": {"kind": "persistence"}},
        grid={"resolution": size},
        methods=["exact"],
    )
    assert ctds("check", study).code == 0


def test_calibration_shows_the_dilution_and_stays_with_the_run(tmp_path):
    study = write_study(tmp_path, make_fixes("ab", 150), drivers={"cover": COVER}, methods=["rubin", "exact"])
    out, stated = tmp_path / "out", ["--set", "intercept=-0.5", "--set", "cover=0.6"]
    call = ctds(
        "calibrate", study, "--out", out, *stated, "--animals", 3, "--replicates", 12, "--cluster", "sync"
    )
    assert (call.code, "coverage" in call.out) == (0, True), call.err
    table = (
        pd.read_csv(out / "calibration.csv")
        .query("level == 'animal' and term == 'cover'")
        .set_index("method")
    )
    assert table["fits"].tolist() == [36, 36]
    assert (table["bias"]["rubin"] < -0.2, table["coverage"]["rubin"] < 0.3) == (True, True)
    assert abs(table["bias"]["exact"]) < 3 * table["bias_se"]["exact"]
    assert table.loc["exact", ["coverage", "power"]].min() > 0.8

    assert (
        "intervals of rubin often missed the truth. They held it for"
        in ctds_dask.open_results(out).warnings[0]
    )
    assert table["scenario"].iloc[0].endswith("intercept = -0.5, cover = 0.6")

    ctds_dask.calibrate(study, out, every="3h", replicates=2, cluster="sync")
    kept = run(write_study(tmp_path, make_fixes("ab", 140), drivers={"cover": COVER}, report=True)).table(
        "calibration"
    )
    assert (kept["scenario"].nunique(), kept["current"].any()) == (2, False)
    assert "have changed since" in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--set", "covr=1"], '"cover"'),
        (["--method", "exact"], "no method"),
        (["--animals", 0], "animals"),
        (["--every", "soon"], "every"),
    ],
)
def test_bad_calibrations_are_refused_before_any_work(tmp_path, options, words):
    call = ctds("calibrate", write_study(tmp_path), "--out", tmp_path / "out", *options)
    assert (call.code, words in call.err, (tmp_path / "out").exists()) == (2, True, False)


def test_a_calibration_that_lacks_a_truth_still_leaves_the_run(tmp_path):
    study = write_study(tmp_path, drivers={"cover": COVER, "again": COVER})
    call = ctds("calibrate", study, "--out", tmp_path / "out", "--replicates", 1, "--cluster", "sync")
    assert (call.code, "--set" in call.err) == (2, True)
    assert ctds_dask.open_results(tmp_path / "out").animals["status"].tolist() == ["ok", "ok"]


def test_rasters_in_time_tables_and_no_data(tmp_path):
    fixes, rng = make_fixes("a"), np.random.default_rng(0)
    fixes.loc[40, "x"] += 30_000
    drivers = {
        "snow": {"kind": "location", "raster": "snow"},
        "heat": {"kind": "table", "table": "w", "column": "heat"},
    }
    study = write_study(
        tmp_path,
        fixes,
        drivers=drivers,
        methods=["exact", "rubin"],
        imputation={"model": "ctds", "draws": 20},
    )
    holes = rng.random((CELLS, CELLS)) < 0.15
    for day in (1, 2, 3):
        write_raster(
            tmp_path / f"snow-2024-06-0{day}.tif", np.where(holes, np.nan, rng.random((CELLS, CELLS)))
        )
    pd.DataFrame({"time": fixes["time"][:50], "heat": rng.random(50)}).to_csv(tmp_path / "w.csv", index=False)
    catalog = yaml.safe_load((tmp_path / "catalog.yaml").read_text())
    catalog["telemetry"]["herd"]["max_speed"] = "off"
    catalog["rasters"]["snow"], catalog["tables"] = {"path": "snow-*.tif"}, {"w": {"path": "w.csv"}}
    (tmp_path / "catalog.yaml").write_text(yaml.safe_dump(catalog))
    results = run(study)
    design, (exact, rubin) = results.design("a"), (rows for _, rows in results.estimates.groupby("method"))
    assert not holes[design["next_row"], design["next_col"]].any()
    assert (np.abs(exact["estimate"].to_numpy() - rubin["estimate"].to_numpy()) < exact["se"]).all()
    assert any("leaves out" in warning for warning in results.warnings)
    assert any("takes for walls" in warning for warning in results.warnings)


@pytest.mark.parametrize("daily", [{}, {"varying": {"period": "24h", "knots": "12h"}}])
def test_a_table_far_from_zero_changes_only_the_intercept(tmp_path, daily):
    fixes, found = make_fixes("a", 100), []
    speed = np.hypot(fixes["x"].diff(-1), fixes["y"].diff(-1)).fillna(0).round() / 64
    for offset in (0, 1024):
        drivers = {"air": {"kind": "table", "table": "w", "column": "air"} | daily}
        study = write_study(tmp_path, fixes, drivers=drivers, intercept=daily, methods=["exact"])
        pd.DataFrame({"time": fixes["time"], "air": speed + offset}).to_csv(tmp_path / "w.csv", index=False)
        with (tmp_path / "catalog.yaml").open("a") as catalog:
            catalog.write("tables: {w: {path: w.csv}}\n")
        found.append(
            run(study).estimates.set_index("term").loc["air", ["estimate", "lower", "upper"]].tolist()
        )
    assert found[0][1] > 0.2
    assert_allclose(*found, atol=0.01)


def test_memory_reads_no_time_within_the_interval_that_it_explains(tmp_path):
    def study(lag, method):
        fixes = make_fixes("a").drop([20, 21, 22, 40, 41, 42])
        return write_study(tmp_path, fixes, drivers={"m": {"kind": "memory", "lag": lag}}, methods=[method])

    with pytest.raises(ctds_dask.InputError, match="at least the time between fixes, 1h"):
        ctds_dask.check(study("30min", "exact"))
    assert "Imputed paths alone can give m an effect" in " ".join(
        ctds_dask.check(study("2h", "rubin")).warnings
    )
    assert any("leaves out 2 of 53 intervals" in warning for warning in run(study("2h", "exact")).warnings)


def test_an_animal_too_costly_for_exact_keeps_its_other_warnings(tmp_path):
    fast = make_fixes("c", 30)
    fast[["x", "y"]] = [WEST, NORTH] + np.random.default_rng(0).uniform(500, 7500, (30, 2)) * [1, -1]
    fixes = pd.concat([make_fixes("ab", 30), fast])
    results = run(
        write_study(
            tmp_path,
            fixes,
            drivers={},
            methods=["rubin", "exact"],
            exact={"max_time": "10s", "approximate": False},
        )
    )
    assert results.animals["status"].tolist() == ["ok", "ok", "failed"]
    assert results.estimates.query("level == 'population'")["n_animals"].tolist() == [3, 2]
    assert any("c: Much of the path is imputed" in warning for warning in results.warnings)
    assert any("c: There is no result by exact: with 30 fixes" in warning for warning in results.warnings)


def test_a_method_that_suits_no_animal_costs_only_its_own_rows(tmp_path):
    settings = {"methods": ["exact", "rubin"], "exact": {"max_time": "0.001s"}, "report": True, "maps": True}
    study = write_study(tmp_path, make_fixes("ab", 30), drivers={"cover": COVER}, **settings)
    assert "the exact likelihood would take" in " ".join(ctds_dask.check(study).warnings)
    call = ctds("run", study, "--out", tmp_path / "out", "--cluster", "sync")
    results = ctds_dask.open_results(tmp_path / "out")
    assert (call.code, set(results.estimates["method"]), results.manifest["headline"]) == (
        3,
        {"rubin"},
        "rubin",
    )
    assert len(results.estimates) == 6
    assert "There is no result by exact" in (tmp_path / "out/report.html").read_text()
    assert not any("could not" in warning for warning in results.warnings)


def test_a_fit_under_way_says_what_it_is_doing_and_how_long_it_has_to_go(tmp_path, monkeypatch):
    said, fit_exact = [], exact_fits.fit_exact

    def watched(*arguments, watcher, **options):
        def wait_until_shown(progress):
            watcher(progress)
            deadline = time.monotonic() + 10
            while not said and time.monotonic() < deadline:
                time.sleep(0.1)
                said.extend(
                    line for line in describe_status(ctds_dask.status(tmp_path / "out")) if "to go" in line
                )

        return fit_exact(*arguments, watcher=wait_until_shown, **options)

    monkeypatch.setattr(exact_fits, "fit_exact", watched)
    monkeypatch.setattr("ctds_dask.workflow.fit_reports._EVERY_SECONDS", 0.0)
    monkeypatch.setattr("ctds_dask.compute.progress._NOTE_SECONDS", 0.05)
    run(write_study(tmp_path, make_fixes("a", 30), drivers={}, methods=["exact"]))
    assert said[0].strip().startswith("a: trying one state, about ")
    assert not (tmp_path / "out/work/fitting").exists()
    assert not any("note" in stage for stage in ctds_dask.status(tmp_path / "out")["stages"])


def test_approximation_is_reported_and_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setattr("ctds_dask.study.exact._QUICK_SECONDS", 0.0)
    found = {}
    for approximate in (True, False):
        settings = {"exact": {"approximate": approximate, "states": 1}, "grid": {"resolution": 25}}
        study = write_study(
            tmp_path, make_fixes("a", 100), drivers={"cover": COVER}, methods=["exact"], **settings
        )
        results = run(study)
        assert results.table("exact_fits")["approximated"].tolist() == [approximate]
        found[approximate] = results.estimates
    assert (abs(found[True]["estimate"] - found[False]["estimate"]) < found[False]["model_se"] / 4).all()
    assert not found[True]["estimate"].equals(found[False]["estimate"])

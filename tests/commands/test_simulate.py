import json
import runpy

import numpy as np
import pandas as pd
import pytest

import ctds_dask
from tests.conftest import ROOT
from tests.support import CELLS, ctds, make_fixes, snapshot, write_raster, write_study

TRUTH = {"intercept": -0.5, "cover": 0.4, "to_water": 0.3, "persistence": 0.2}
SET = [part for term, value in TRUTH.items() for part in ("--set", f"{term}={value}")]


@pytest.mark.slow
def test_the_saved_study_runs_and_dense_fixes_give_back_the_truth(tmp_path):
    study = write_study(tmp_path, make_fixes("a", 300))
    options = "--every", "20s", "--error-sd", 0, "--cluster", "sync"
    call = ctds("simulate", study, "--out", tmp_path / "sim", *SET, *options)
    assert call.code == 0, call.err
    assert json.loads((tmp_path / "sim/simulation.json").read_text())["coefficients"] == {"a": TRUTH}
    saved = tmp_path / "sim/replicate-0001/study.yaml"
    rows = ctds_dask.run(saved, tmp_path / "out", cluster="sync").estimates.set_index("term").loc[list(TRUTH)]
    assert (abs(rows["estimate"] - list(TRUTH.values())) < 3 * rows["se"]).all()


@pytest.mark.slow
def test_fitted_coefficients_own_times_and_real_targets(tmp_path):
    drivers = {
        "to_b": {"kind": "toward_animal", "animal": "b", "varying": {"knots": "30h"}},
        "both": {"kind": "product", "of": ["to_b", {"kind": "location", "raster": "cover"}]},
    }
    study = write_study(tmp_path, drivers=drivers, animals=["a"], timezone="Asia/Tokyo")
    run = ctds_dask.run(study, tmp_path / "run", cluster="sync")
    options = {"fitted": run.out, "coefficients": {"both": 0.1}, "cluster": "sync"}
    two = ctds_dask.simulate(study, tmp_path / "two", replicates=2, **options)
    assert two.truth["a"].to_dict() == run.estimates.set_index("term")["estimate"].to_dict() | {"both": 0.1}
    one = ctds_dask.simulate(study, tmp_path / "one", **options)
    assert (
        snapshot(one.studies[0].parent) == snapshot(two.studies[0].parent) != snapshot(two.studies[1].parent)
    )
    real, made = ctds_dask.Stages(study), ctds_dask.Stages(two.studies[1])
    assert (made.animals, made.terms, made.grid) == (["a"], real.terms, real.grid)
    np.testing.assert_array_equal(made.track("a").time, real.track("a").time)
    np.testing.assert_allclose(made.track("b").xy, real.track("b").xy, rtol=0, atol=1e-3)

    with pytest.raises(ctds_dask.InputError, match='no method "bayes"'):
        ctds_dask.simulate(study, tmp_path / "no", method="bayes", **options)
    other = write_study(tmp_path, drivers=drivers | {"both": {"kind": "persistence"}}, animals=["a"])
    with pytest.raises(ctds_dask.InputError, match=r"differs in drivers\.both, the time zone"):
        ctds_dask.simulate(other, tmp_path / "no", **options)


def test_walks_that_reach_the_edge_are_reported(tmp_path):
    stated = TRUTH | {"intercept": 1, "to_water": -2}
    made = ctds_dask.simulate(write_study(tmp_path), tmp_path / "sim", coefficients=stated, cluster="sync")
    assert pd.read_csv(made.out / "walks.csv")["reached_edge"].all()
    assert "2 of 2 walks (a, b) reached the grid's edge" in made.warnings[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (SET[:4], "no coefficient is given for to_water, persistence"),
        ([*SET, "--set", "covr=1"], 'Did you mean "cover"'),
        ([*SET, "--set", "cover=1"], "given twice"),
        (["--set", "cover"], "is not TERM=NUMBER"),
        (["--set", "cover=nan"], "finite number"),
        (["--set", "cover=1,2"], "does not vary"),
        ([*SET[2:], "--set", "intercept=800"], "Lower the intercept"),
        ([*SET, "--every", "4"], "duration with a unit"),
        ([*SET, "--every", "9d"], "into 1 fixes"),
        ([*SET, "--error-sd", "-1"], "error_sd"),
        ([*SET, "--replicates", "0"], "replicates"),
        ([*SET, "--method", "rubin"], "--fitted"),
        (["--fitted", "nowhere"], "no finished run"),
        ([*SET, "--out", "."], "already holds files"),
    ],
)
def test_bad_settings_are_refused_and_change_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    study, before = write_study(tmp_path), snapshot(tmp_path)
    call = ctds("simulate", study, "--cluster", "sync", *arguments)
    assert (call.code, snapshot(tmp_path)) == (2, before)
    assert message in call.err


@pytest.mark.slow
def test_table_2_in_small(data, monkeypatch):
    monkeypatch.setenv("CTDS_DATA", str(data))
    table2 = runpy.run_path(str(ROOT / "workflows" / "table2.py"))
    rates = table2["summarise"](table2["replicate"](replicates=10, cluster="sync"))
    default = rates.loc["blocked", "one_se"]
    assert default.loc[0.3, "to_kill"] >= 86.6
    assert default.loc[0.3, "negative"] == 0
    false = rates.xs(0.0, level="effect")[["not_forest", "to_kill", "to_mother"]].mean(axis=1)
    assert false["blocked", "one_se"] <= 10 < false["row-wise", "min"]
    assert rates.loc[("blocked", "two_se", 0.3), "to_kill"] >= 86.6
    assert false["row-wise", "two_se"] < false["row-wise", "one_se"]


@pytest.mark.slow
def test_an_estimated_error_and_a_target_that_walks_too(tmp_path):
    fixes = make_fixes(count=300)
    fixes[["x", "y"]] += np.random.default_rng(0).normal(0, 150, (600, 2))
    drivers = {
        "to_b": {"kind": "toward_animal", "animal": "b"},
        "cover": {"kind": "location", "raster": "cover"},
    }
    study = write_study(tmp_path, fixes, drivers=drivers, imputation={"draws": 2, "error_sd": "estimate"})
    run = ctds_dask.run(study, tmp_path / "run", cluster="sync")
    write_raster(tmp_path / "cover.tif", np.random.default_rng(1).normal(0, 2, (CELLS, CELLS)))
    made = ctds_dask.simulate(study, tmp_path / "sim", fitted=run.out, cluster="sync")
    assert pd.read_csv(made.studies[0].with_name("fixes.csv"))["error_sd"].between(120, 180).all()
    assert (made.truth.loc["to_b"] == 0).to_dict() == {"a": False, "b": True}
    assert any("mean or SD of cover" in warning for warning in made.warnings)


def test_ellipses_are_saved_as_they_were_drawn(tmp_path):
    fixes = make_fixes("a").assign(smaj=300, smin=20, eor=np.arange(60) * 3)
    study = write_study(tmp_path, fixes)
    made = ctds_dask.simulate(study, tmp_path / "sim", coefficients=TRUTH, cluster="sync")
    real, again = (ctds_dask.Stages(one).track("a").error for one in (study, made.studies[0]))
    np.testing.assert_allclose(again, real, atol=0.1)


@pytest.mark.parametrize("command", ["simulate", "calibrate"])
def test_fixes_that_the_study_would_isolate_are_refused(tmp_path, command):
    study = write_study(tmp_path, imputation={"max_gap": "3h"})
    call = ctds(command, study, *SET, "--every", "4h", "--out", tmp_path / "out")
    assert (call.code, "max_gap" in call.err) == (2, True)

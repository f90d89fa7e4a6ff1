"""Behavioural states as a user meets them: in tables, the design, maps, simulations and the report."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import rasterio
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import ctds_dask
from ctds_dask.commands.fitted_states import FittedStates
from ctds_dask.commands.maps.draws import draw_subjects
from ctds_dask.commands.maps.scene import Scene
from ctds_dask.commands.maps.subject import choose_subject
from ctds_dask.inference.exact import cost
from ctds_dask.inference.exact.budget import Effort
from ctds_dask.study.load import load_study
from ctds_dask.workflow.inputs.read import read_inputs
from tests.support import ctds, make_fixes, resting_fixes, write_study

pytestmark = pytest.mark.slow

COVER = {"kind": "location", "raster": "cover"}
QUIETLY = {"cluster": "sync", "progress": False}


def write(folder, animals="ab", **changes):
    settings = {"drivers": {"cover": COVER}, "grid": {"resolution": 200}, "methods": ["rubin", "exact"]}
    return write_study(folder, resting_fixes(animals), **settings | changes)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    exact, imputation = {"rhythm": {"period": "24h", "knots": "8h"}}, {"model": "ctds", "draws": 6}
    return write(
        tmp_path_factory.mktemp("states"), exact=exact, imputation=imputation, maps=True, report=True
    )


@pytest.fixture(scope="module")
def results(study):
    return ctds_dask.run(study, study.parent / "out", **QUIETLY)


@pytest.fixture(scope="module")
def inputs(study, tmp_path_factory):
    return read_inputs(load_study(study), str(tmp_path_factory.mktemp("inputs")))


def subject_of(results, inputs, animal, method):
    states = FittedStates.of_run(results)
    return choose_subject(inputs, results.estimates, states, animal=animal, method=method, headline=None)


def test_the_rests_are_found_and_pooled(results):
    states = results.table("states").set_index(["animal", "state"])
    assert_allclose(states["share"].xs("rest", level="state"), 2 / 3, atol=0.07)
    assert_allclose(states["speed"].xs("moving", level="state"), 200 * np.sqrt(np.pi / 2), rtol=0.2)
    assert states.loc[("", "rest"), "share"] == pytest.approx(
        states["share"][[("a", "rest"), ("b", "rest")]].mean()
    )
    assert states.loc[("", "rest"), "n_animals"] == 2
    fixes = results.table("fix_states")
    assert fixes["time"].tolist() == resting_fixes()["time"].dt.tz_localize("UTC").tolist()
    hour = fixes["time"].dt.hour
    assert fixes["p_rest"][hour.between(8, 20)].mean() > 0.95
    assert fixes["p_moving"][hour.between(0, 4)].mean() > 0.9
    assert "states.csv" in results.manifest["files"]


def test_the_rhythm_of_rest_leads_the_report(results, study):
    curves = results.table("state_curves").query("level == 'population'").set_index("at")
    rousing = curves["estimate"][curves["on"] == "rousing"]
    assert not 4 < rousing.idxmax() < 19
    page = (study.parent / "out/report.html").read_text()
    assert page.index("Gets going") < page.index('<table class="effects">')
    assert all(
        words in page for words in ("2 of 2 animals show rests", 'id="states-figure"', "hidden behavioural")
    )
    assert not any("could not be" in warning for warning in results.warnings)


def test_the_design_carries_the_state_and_the_glm_uses_the_moving_rows(results, study):
    design = results.design("a", 1)
    assert set(design["state"]) == {0, 1}
    assert (design["state_speed"] > 1).eq(design["state"] == 1).all()
    assert design.drop_duplicates(["visit", "time"])["tau"].sum() == pytest.approx(199)
    ours = results.imputations["estimate"].sel(animal="a", imputation=1)
    assert_allclose(results.glm("a", 1).params, ours, atol=1e-6)
    stages = ctds_dask.Stages(study)
    assert_allclose(stages.fit(stages.design("a", 1)).estimate, ours)
    rubin, exact = (
        results.estimates.query(f"method == '{name}' and animal == 'a'") for name in ("rubin", "exact")
    )
    assert (np.abs(rubin["estimate"].to_numpy() - exact["estimate"].to_numpy()) < exact["se"] * 1.5).all()


def test_a_driver_may_be_named_state(tmp_path):
    study = write(
        tmp_path,
        "a",
        drivers={"state": COVER},
        imputation={"model": "ctds", "draws": 2},
        methods=["lasso", "rubin"],
    )
    results = ctds_dask.run(study, tmp_path / "out", **QUIETLY)
    assert set(results.design("a")["state:"]) == {0, 1}
    assert results.design("a")["state"].nunique() > 10
    states = results.table("states")
    assert set(states["method"]) == {"lasso"}
    assert_allclose(states["bout_hours"], [16, 8], rtol=0.35)


def test_maps_and_the_geopackage_know_the_states(results, tmp_path):
    maps = ctds_dask.make_maps(results, tmp_path / "maps", animal="a", paths=1, margin=200)
    assert "by exact" in maps.notes[0]
    assert list(maps.states["state"].cat.categories) == ["rest", "moving"]
    balance = maps.rates.T.tolil()
    balance[0] = 1.0
    shares = spsolve(balance.tocsc(), np.eye(1, len(maps.states))[0])
    by_cell = maps.states.assign(share=shares).groupby(["x", "y"])["share"].sum()
    with rasterio.open(tmp_path / "maps/utilisation.tif") as file:
        assert_allclose([value[0] for value in file.sample(by_cell.index)], by_cell, rtol=1e-4)

    meta, _, _, values = pyogrio.raw.read(tmp_path / "maps/tracks.gpkg", layer="fixes")
    layer, own = (
        dict(zip(meta["fields"], values, strict=True)),
        results.table("fix_states").query("animal == 'a'"),
    )
    assert_allclose(layer["p_rest"], own["p_rest"])
    assert layer["state"].tolist() == own["state"].tolist()


def test_draws_of_the_states_have_the_errors_that_the_tables_report(results, inputs):
    subject = subject_of(results, inputs, "a", "exact")
    drawn, notes = draw_subjects(results, subject, 1500)
    changes = np.array([one.switching.behaviour.changes for one in drawn])
    effects = results.table("state_effects").query("animal == 'a' and term == 'cover'").set_index("on")
    assert_allclose(changes[:, 2:, -1].std(axis=0), effects["se"][["rousing", "settling"]], rtol=0.1)
    assert_allclose(changes.mean(axis=0), subject.switching.behaviour.changes, atol=0.15)
    intercept = np.array([one.beta[0] for one in drawn])
    assert (intercept + changes[:, 1, 0]).std() < intercept.std() / 2  # The speed of travel is plain to see.
    assert 'say little of the rate "moving to rest"' in " ".join(notes)


@pytest.mark.parametrize("animal", ["a", None])
@pytest.mark.parametrize("method", ["exact", "rubin"])
def test_each_draw_has_states_of_its_own_that_can_be_mapped(results, inputs, animal, method):
    subject = subject_of(results, inputs, animal, method)
    (drawn, notes), (again, _) = (draw_subjects(results, subject, 40) for _ in range(2))
    changes = np.array([one.switching.behaviour.changes for one in drawn])
    assert (changes == [one.switching.behaviour.changes for one in again]).all()
    assert (changes[:, :, 0].std(axis=0) > 0.1).all()
    stateless, _ = draw_subjects(results, replace(subject, switching=None), 40)
    assert np.array_equal([one.beta for one in stateless], [one.beta for one in drawn])
    assert "at their estimates" not in " ".join(notes)
    _, use = Scene(inputs, drawn[0], margin=200).predict(drawn[0])
    assert np.nansum(use.layers[0]) == pytest.approx(1)


def test_a_run_without_the_covariance_of_its_states_holds_them_and_says_so(results, inputs):
    older = ctds_dask.open_results(results.out)
    del older.manifest["files"]["tables/state_covariance.parquet"]
    subject = subject_of(older, inputs, "a", "exact")
    drawn, notes = draw_subjects(older, subject, 5)
    assert all(one.switching is subject.switching for one in drawn)
    assert notes == ["The limits hold the behavioural states at their estimates."]


def test_simulated_animals_rest_as_the_fitted_ones_do(results, study, tmp_path):
    made = ctds_dask.simulate(
        study, tmp_path / "sim", fitted=results.out, method="exact", replicates=5, **QUIETLY
    )
    fixes = pd.concat(pd.read_csv(file.parent / "fixes.csv", parse_dates=["time"]) for file in made.studies)
    resting, hour = fixes["true_state"] == "rest", fixes["time"].dt.hour
    assert resting.mean() == pytest.approx(2 / 3, abs=0.1)
    assert resting[hour.between(10, 18)].mean() > 0.85 > 0.4 > resting[hour.between(0, 4)].mean()


def test_a_term_that_is_set_no_longer_drives_switching(results, study, tmp_path):
    inputs, states = read_inputs(load_study(study), str(tmp_path)), FittedStates.of_run(results)
    fitted, stated = (states.of("a", "exact", inputs, names).behaviour.changes for names in ((), ["cover"]))
    assert (fitted[2:, -1] != 0).all()
    assert not stated[:, -1].any()
    assert_allclose(stated[:, 1:-1], fitted[:, 1:-1])


def test_calibration_simulates_the_states(tmp_path):
    results = ctds_dask.calibrate(
        write(tmp_path, "a", methods=["exact"]), tmp_path / "out", replicates=2, **QUIETLY
    )
    assert results.table("calibration")["scenario"][0].endswith("with 2 states")


def test_a_driver_acts_on_each_moving_state_apart_on_request(tmp_path):
    study = write(
        tmp_path, "a", methods=["exact"], exact={"states": 3, "per_state": "cover", "switching": []}
    )
    results = ctds_dask.run(study, tmp_path / "out", **QUIETLY)
    effects = results.table("state_effects")
    assert effects["on"].tolist() == ["slow", "fast"]
    assert effects["estimate"].mean() == pytest.approx(results.estimates["estimate"][1])
    assert results.table("states")["state"].tolist() == ["rest", "moving", "slow", "fast"]
    subject = subject_of(results, read_inputs(load_study(study), str(tmp_path / "inputs")), "a", "exact")
    drawn, notes = draw_subjects(results, subject, 1000)
    slopes = [one.switching.behaviour.coefficients(one.beta)[1:3, 1] for one in drawn]
    slow, fast = np.std(slopes, axis=0)
    assert slow < 3 < 10 < effects["se"][0]
    assert fast == pytest.approx(effects["se"][1], rel=0.1)
    assert 'the effect of cover on "slow"' in notes[0]


def test_states_that_would_take_too_long_are_left_out_and_that_is_said(tmp_path):
    study = write(tmp_path, "a", methods=["exact"], exact={"max_time": "60s"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            cost, "expect_effort", lambda terms, size, **_: Effort(*[1.0 if size == terms else 1e9] * 4)
        )
        assert "fitted without" in " ".join(ctds_dask.check(study).warnings)
        results = ctds_dask.run(study, tmp_path / "out", **QUIETLY)
    assert results.table("exact_fits")["states"].tolist() == [1]
    assert "no time to try behavioural states" in " ".join(results.warnings)


@pytest.mark.parametrize(
    ("exact", "words"),
    [
        ({"states": 5}, "from 1 to 4"),
        ({"states": "two"}, "should be auto"),
        ({"per_state": ["covr"]}, '"cover"'),
        ({"per_state": ["cover"], "states": 2}, "two moving states"),
        ({"switching": ["to_water"]}, "cannot drive switching"),
        ({"switching": ["cover"], "states": 1}, "no switching"),
        ({"rhythm": {"knots": "6h"}}, "needs a `period`"),
    ],
)
def test_bad_settings_are_named(tmp_path, exact, words):
    call = ctds("check", write_study(tmp_path, make_fixes("a", 12), exact=exact))
    assert (call.code, words in call.err) == (2, True), call.err

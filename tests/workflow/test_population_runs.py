from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml
from numpy.testing import assert_allclose

import ctds_dask
from ctds_dask.design.terms import Curve, Smooth
from ctds_dask.inference.pooling import pool
from ctds_dask.workflow.methods.base import Outcome
from ctds_dask.workflow.methods.lasso import deal_animals
from ctds_dask.workflow.methods.population import pool_animals
from ctds_dask.workflow.methods.rubin import Rubin
from tests.support import CELLS, ctds, make_fixes, write_raster, write_study

IDS = ["007", "b", "c", "d", "e"]
TRAITS = "id,sex,age,herd,months\n007,F,2,1,24\nb,M,5,1,60\nc,F,7,2,84\nd,M,3,2,36\ne,M,4,2,48\n"


def study_with(folder, traits=TRAITS, moderators=("sex", "age"), categorical=(), **changes):
    population = {"traits": "who", "moderators": list(moderators), "categorical": list(categorical)}
    study = write_study(folder, make_fixes(IDS), population=population, **changes)
    catalog = yaml.safe_load((folder / "catalog.yaml").read_text())
    (folder / "catalog.yaml").write_text(yaml.safe_dump(catalog | {"tables": {"who": {"path": "who.csv"}}}))
    (folder / "who.csv").write_text(traits)
    return study


@pytest.mark.slow
def test_traits_moderate_and_editing_them_recomputes_only_the_population(tmp_path):
    study = study_with(tmp_path, TRAITS + "zed,F,1,1,1\n", intervals="model")
    call = ctds("run", study, "--out", tmp_path / "out", "--cluster", "sync")
    assert call.code == 0, call.err
    assert "sex[M]" in call.out
    assert "1 of its animals are not in the telemetry" in call.out
    first = ctds_dask.open_results(tmp_path / "out")
    fits = first.imputations.sel(animal=IDS)
    spread = np.array([np.cov(own.T) for own in fits["estimate"].values])
    covariance = fits["covariance"].values.mean(axis=1) + (1 + 1 / 3) * spread
    traits = np.array([[0, 2], [1, 5], [0, 7], [1, 3], [1, 4.0]])
    expected = pool(fits["estimate"].values.mean(axis=1), covariance, traits, intercept=True)
    effects = pd.read_csv(tmp_path / "out" / "moderators.csv")
    assert ",".join(effects) == "method,term,moderator,estimate,se,lower,upper,df,p_value"
    assert_allclose(effects.query("moderator == 'age'")["estimate"], expected.effects[2], atol=1e-6)
    assert_allclose(
        first.estimates.query("level == 'population'")["estimate"], expected.effects[0], atol=1e-6
    )
    assert_allclose(
        first.table("shrunken").query("animal == 'c'")["estimate"], expected.shrunken[2], atol=1e-6
    )
    assert_allclose(
        first.table("population_covariance")["covariance"], expected.covariance.ravel(), atol=1e-6
    )

    study = study_with(tmp_path, TRAITS.replace("F,", "X,"), intervals="model")
    second = ctds_dask.run(study, tmp_path / "out", cluster="sync")
    assert second.manifest["animals_computed"] == []
    flipped = second.table("moderators").query("moderator == 'sex[X]'")
    assert_allclose(flipped["estimate"], -expected.effects[1], atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"traits": TRAITS.replace("007", "7")}, "no row for"),
        ({"traits": TRAITS.replace("c,F,7", "c,F,NA")}, 'line 4: "age" has no value'),
        ({"traits": TRAITS.replace("c,F,7", "c,F,-999")}, "nodata: -999"),
        ({"traits": TRAITS.replace("c,F,7", "c,F,old")}, '"old" in column "age" is not a number'),
        ({"traits": TRAITS.replace("c,F", "c,f")}, "only in case"),
        ({"traits": TRAITS + "b,F,5,1,60\n"}, "contradicts an earlier row of b"),
        ({"traits": TRAITS.replace("F,", "M,")}, '"sex" is M for every animal'),
        ({"moderators": ["age", "sex", "months"]}, '"months" is collinear with'),
        ({"moderators": ["age"], "categorical": ["age"]}, "need at least 6 animals"),
        ({"moderators": ["sexx"]}, 'no column "sexx"'),
        ({"moderators": []}, "Give both or neither"),
    ],
)
def test_bad_traits_are_named_before_any_work(tmp_path, changes, message):
    call = ctds("run", study_with(tmp_path, **changes), "--out", tmp_path / "out", "--cluster", "sync")
    assert call.code == 2
    assert message in " ".join(call.err.split())
    assert not list(tmp_path.glob("out/**/*.parquet"))


@pytest.mark.slow
def test_two_nearly_equal_rasters_leave_the_other_terms_as_their_difference_does(tmp_path):
    rng, gap = np.random.default_rng(0), 1e-5
    cover = (20 + rng.normal(size=(CELLS, CELLS))).astype(np.float32)
    twin = (cover + gap * rng.normal(size=cover.shape)).astype(np.float32)
    drivers = {name: {"kind": "location", "raster": name} for name in ("cover", "other")}
    drivers["persistence"] = {"kind": "persistence"}
    found = []
    for name, other in (("alike", twin), ("apart", (twin - cover) / gap)):
        folder = tmp_path / name
        study = write_study(folder, make_fixes(f"a{i}" for i in range(14)), drivers=drivers)
        write_raster(folder / "cover.tif", cover)
        write_raster(folder / "other.tif", other)
        catalog = yaml.safe_load((folder / "catalog.yaml").read_text())
        catalog["rasters"]["other"] = {"path": "other.tif"}
        (folder / "catalog.yaml").write_text(yaml.safe_dump(catalog))
        estimates = ctds_dask.run(study, folder / "out", cluster="sync").estimates
        found.append(estimates.query("level == 'population'").set_index("term"))
    alike, apart = found
    alike.loc["cover", "estimate"] += alike.loc["other", "estimate"]
    alike.loc["other", ["estimate", "se", "model_se"]] *= gap
    assert_allclose(alike["estimate"] / apart["se"], apart["estimate"] / apart["se"], atol=0.02)
    assert_allclose(alike["model_se"].drop("cover"), apart["model_se"].drop("cover"), rtol=1e-3)
    assert alike.loc["persistence", "se"] == pytest.approx(apart.loc["persistence", "se"], rel=0.01)
    # Shared places widen each slope by its own factor, which the intercept follows.
    widening = alike["se"] / alike["model_se"]
    assert widening["cover"] == pytest.approx(widening["other"], rel=1e-4)
    assert widening["intercept"] == pytest.approx(widening["cover"], rel=0.01)


@pytest.mark.slow
def test_the_population_says_why_two_equal_drivers_have_no_estimate(tmp_path):
    drivers = {name: {"kind": "location", "raster": "cover"} for name in ("cover", "again")}
    estimates = ctds_dask.run(
        write_study(tmp_path, drivers=drivers), tmp_path / "out", cluster="sync"
    ).estimates
    population = estimates.query("level == 'population'")
    assert population["estimate"].notna().tolist() == [True, False, False]
    assert population["note"].iloc[1:].str.endswith("collinear with other terms in 2 of 2 animals").all()


@pytest.mark.parametrize("smooths", [[], [Smooth("intercept", [1, 2], np.ones(2), varies=True)]])
def test_curves_need_only_estimates_and_covariances(smooths):
    """One animal saw only part of the period, so even a smooth curve is pooled point by point."""
    weights = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1.0]])
    curves = [Curve("intercept", np.arange(3.0), weights, [1, 2])]
    model = SimpleNamespace(
        term_names=["intercept", "intercept:s1", "intercept:s2"],
        curves=lambda: curves,
        smooths=lambda: smooths,
        bend_precision=np.zeros(3),
        shapes=list,
    )
    y = np.random.default_rng(0).normal([0, 2, 0], size=(9, 3))
    y[0, 2] = np.nan
    outcomes = [Outcome(arrays={"estimate": own, "covariance": 1e-3 * np.eye(3)}) for own in y]
    study = SimpleNamespace(methods=["rubin"], fits_exactly=False)
    pooled = pool_animals(Rubin(model, study), list("abcdefghi"), outcomes)
    tables = pooled.tables
    assert any("is not smoothed" in note for note in pooled.notes) == bool(smooths)
    points = [y[:, 0], y[:, 0] + y[:, 1], y[1:, 0] + y[1:, 2]]
    bands = [sm.stats.DescrStatsW(point).tconfint_mean() for point in points]
    assert_allclose(np.column_stack([tables["curves"]["lower"], tables["curves"]["upper"]]), bands)
    assert_allclose(tables["estimates"]["p_varies"][0], 2 * sm.stats.DescrStatsW(y[:, 1]).ttest_mean()[1])


@pytest.mark.slow
def test_held_out_animals_are_scored_with_their_own_intercept(tmp_path):
    lasso = {"hold_out": "animals", "penalties": 6}
    study = write_study(tmp_path, make_fixes("abc", 120), methods=["group_lasso"], lasso=lasso)
    results = ctds_dask.run(study, tmp_path / "out", cluster="sync")
    rows, terms, gain = pd.concat(map(results.design, "abc")), results.terms[1:], 0.0
    for animal, test in rows.groupby("animal"):
        train = rows[rows["animal"] != animal]
        x = pd.concat([train[terms], pd.get_dummies(train["animal"].astype(str))], axis=1).astype(float)
        beta = sm.GLM(train["z"], x, sm.families.Poisson(), exposure=train["tau"]).fit().params[terms]
        eta = test[terms].to_numpy(float) @ beta.to_numpy()
        gain += (test["z"] @ eta - test["z"].sum() * np.log(np.average(np.exp(eta), weights=test["tau"]))) / 3
    # The last penalty is a thousandth of the first, so its fit is nearly the GLM.
    assert results.table("lasso_cv").query("level == 'population'")["gain"].iloc[-1] == pytest.approx(
        gain, abs=0.05
    )


def test_two_animals_hold_out_time_and_say_so(tmp_path):
    study = write_study(tmp_path, methods=["lasso"], lasso={"hold_out": "animals", "penalties": 4})
    results = ctds_dask.run(study, tmp_path / "out", cluster="sync")
    assert any("held out blocks of time" in warning for warning in results.warnings)


def test_animals_are_dealt_into_folds_of_like_size():
    rows = [10, 90, 50, 40, 60, 50]
    assert np.bincount(deal_animals(rows, 3), rows).tolist() == [100, 100, 100]

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ctds_dask
from tests.support import ctds, make_fixes, write_study

pytestmark = pytest.mark.slow

DIEL = {"period": "24h", "knots": "6h"}
METHODS = ["rubin", "lasso", "group_lasso", "mi_group_lasso"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("varying")
    drivers = {
        "cover": {"kind": "location", "raster": "cover"},
        "ahead": {"kind": "persistence", "varying": DIEL},
    }
    study = write_study(
        folder,
        make_fixes(count=200),
        drivers=drivers,
        intercept={"varying": {"knots": "4d"}},
        methods=METHODS,
        lasso={"penalties": 15},
    )
    return ctds_dask.run(study, folder / "out", cluster="sync")


def test_every_method_writes_curves_for_animals_and_population(results):
    curves = pd.read_csv(f"{results.out}/curves.csv")
    assert list(curves) == ["method", "level", "animal", "term", "at", "estimate", "lower", "upper"]
    assert len(curves.groupby(["method", "level", "term"])) == len(METHODS) * 2 * 2
    assert curves.groupby("term")["at"].max().to_dict() == {"ahead": 24, "intercept": pytest.approx(199)}
    banded = curves[curves["method"] == "rubin"]
    assert ((banded["lower"] < banded["estimate"]) & (banded["estimate"] < banded["upper"])).all()


def test_the_estimate_of_a_varying_term_is_the_mean_of_its_curve(results):
    for method in METHODS:
        mine = f"method == '{method}' and animal == 'a' and term == 'ahead'"
        curve = results.curves.query(mine)["estimate"].iloc[:-1]
        assert curve.mean() == pytest.approx(results.estimates.query(mine)["estimate"].item(), abs=1e-6)


def test_the_stored_design_holds_the_splines_that_were_fitted(results):
    ours = results.imputations["estimate"].sel(animal="a", imputation=1)
    assert results.glm("a", 1).params.to_numpy() == pytest.approx(ours.to_numpy(), abs=1e-7)
    assert results.design("a", 1).groupby("visit")["z"].sum().iloc[:-1].eq(1).all()


def test_the_group_lasso_drops_a_variation_and_keeps_the_mean(results):
    chosen = results.estimates.query("method == 'group_lasso' and level == 'population'").set_index("term")
    assert chosen.loc["ahead", "selected"]
    assert not chosen.loc[["ahead:s1", "ahead:s2", "ahead:s3"], "selected"].any()
    assert results.estimates.query("method == 'rubin' and term == 'ahead'")["p_varies"].notna().sum() >= 2


def test_the_mi_group_lasso_selects_in_all_imputations_or_none(results):
    own = results.table("lasso_imputations").query("animal == 'a'").pivot(index="imputation", columns="term")
    kept = own["estimate"] != 0
    assert (kept.all() | ~kept.any()).all()
    assert own["estimate"]["ahead"].nunique() == 3


def test_at_a_slight_penalty_the_mi_group_lasso_gives_each_imputations_glm(results):
    path = results.table("lasso_paths").query("method == 'mi_group_lasso' and animal == 'a'")
    slightest = path[path["penalty"] == path["penalty"].min()].set_index("term")["estimate"]
    fits = []
    for k in range(3):
        rows = results.design("a", k)
        x = sm.add_constant(rows[results.terms[1:]].astype(float))
        fits.append(sm.GLM(rows["z"], x, sm.families.Poisson(), exposure=rows["tau"]).fit().params)
    assert slightest.to_numpy() == pytest.approx(np.mean(fits, axis=0), abs=0.005)


@pytest.mark.parametrize(
    ("varying", "message"),
    [({"period": "24h", "knots": "5h"}, "do not divide"), ({"knots": "1y"}, "into 0 parts")],
)
def test_impossible_knots_are_refused_before_any_work(tmp_path, varying, message):
    call = ctds("run", write_study(tmp_path, intercept={"varying": varying}), "--out", tmp_path / "out")
    assert call.code == 2
    assert message in call.err
    assert not (tmp_path / "out").exists()


def test_bayes_draws_no_curve_where_the_animal_was_not_tracked(tmp_path):
    weekly = {"varying": {"period": "28d", "knots": "2d"}}
    study = write_study(
        tmp_path,
        make_fixes("a", 200),
        drivers={},
        intercept=weekly,
        methods=["rubin", "bayes"],
        bayes={"draws": 40},
    )
    curves = ctds_dask.run(study, tmp_path / "out", cluster="sync").curves
    known = curves.pivot(index="at", columns="method", values="estimate").notna()
    assert 0.2 < known["bayes"].mean() < 0.5
    assert (known["bayes"] == known["rubin"]).all()

import warnings

import numpy as np
import pytest
import xarray as xr

import ctds_dask
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.inference.bayes.target import Prior, Target
from ctds_dask.workflow.methods import bayes, bayes_tasks
from tests.support import CELLS, ctds, make_fixes, write_raster, write_study

pytestmark = pytest.mark.slow

BOTH = {
    "methods": ["rubin", "lasso", "bayes", "bayes_lasso"],
    "bayes": {"draws": 40},
    "lasso": {"rule": "min"},
}
COVER = {"cover": {"kind": "location", "raster": "cover"}}


def run(folder, fixes=None, cluster="sync", **changes):
    return ctds_dask.run(
        write_study(folder, fixes, **changes), folder / "out", cluster=cluster, progress=False
    )


def one(folder, **changes):
    return run(folder, make_fixes("a"), **({"methods": ["bayes"], "bayes": {"draws": 40}} | changes))


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run(tmp_path_factory.mktemp("bayes"), **BOTH)


def test_a_vague_prior_agrees_with_rubin(tmp_path):
    found = one(
        tmp_path, methods=["rubin", "bayes"], imputation={"draws": 100, "step": "10min"}, bayes={"draws": 400}
    )
    rubin, drawn = (found.estimates.query("method == @m").set_index("term") for m in ("rubin", "bayes"))
    assert ((drawn["estimate"] - rubin["estimate"]).abs() < 0.25 * rubin["model_se"]).all()
    assert drawn["se"].to_numpy() == pytest.approx(rubin["model_se"].to_numpy(), rel=0.15)


def test_the_laplace_posterior_of_the_stacked_paths_peaks_at_the_lasso(results):
    terms, rows = results.terms[1:], results.design("a")
    prior = results.table("bayes_priors").query("method == 'bayes_lasso' and animal == 'a'")[1:]
    beta = results.estimates.query("method == 'lasso' and animal == 'a'")["estimate"].to_numpy()[1:]
    target = Target(
        rows[terms].to_numpy().T, rows["z"].to_numpy() / 3, rows["tau"].to_numpy(), Prior(np.ones(3), 1)
    )
    gradient, rate = target.slopes(beta)[0], np.sqrt(2) / prior["prior_sd"].to_numpy()
    assert beta.any()
    assert gradient[beta != 0] == pytest.approx((rate * np.sign(beta))[beta != 0], rel=1e-3)
    assert (np.abs(gradient) <= rate * 1.001).all()
    normal = results.table("bayes_priors").query("method == 'bayes' and animal == 'a'")[1:]
    assert normal["scale"].to_numpy() == pytest.approx(prior["scale"].to_numpy())


def test_arviz_opens_the_draws_and_agrees(results):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    tree = xr.open_datatree(f"{results.out}/posterior/bayes.zarr", engine="zarr", consolidated=False)
    ours = results.estimates.query("method == 'bayes'")
    labels = [
        f"beta[{r.animal}, {r.term}]" if r.animal else f"population_mean[{r.term}]" for r in ours.itertuples()
    ]
    assert len(labels) == 12
    for data in (arviz.InferenceData.from_datatree(tree), results.posterior("bayes")):
        theirs = arviz.summary(data, round_to="none").loc[labels, ["mean", "sd", "r_hat"]]
        assert theirs.to_numpy() == pytest.approx(ours[["estimate", "se", "r_hat"]].to_numpy())


def test_too_few_draws_bring_a_warning(results):
    assert any("`bayes` has an effective sample size under 400" in text for text in results.warnings)


def test_draws_depend_on_neither_scheduler_nor_batches_nor_other_animals(results, tmp_path, monkeypatch):
    monkeypatch.setattr(bayes, "_BATCH_SECONDS", 0.01)
    alone = run(tmp_path, make_fixes("b"), "threads", **BOTH | {"bayes": {"draws": 44}})
    for method in ("bayes", "bayes_lasso"):
        xr.testing.assert_equal(
            alone.posterior(method)["beta"][:, :10], results.posterior(method)["beta"].sel(animal=["b"])
        )


def test_a_rerun_reuses_the_draws_and_dropping_the_method_removes_them(tmp_path, monkeypatch):
    first = one(tmp_path).posterior()
    monkeypatch.setattr(bayes_tasks, "draw_beta", None)
    again = one(tmp_path)
    assert again.manifest["animals_reused"] == ["a"]
    xr.testing.assert_identical(again.posterior(), first)
    with pytest.raises(InputError, match="has no draws"):
        one(tmp_path, methods=["rubin"]).posterior()
    assert not (tmp_path / "out" / "posterior").exists()


def test_a_failure_in_sampling_is_the_animals(tmp_path, monkeypatch):
    def broken(model, request):
        if request.paths.animal == "a":
            raise CtdsError("no luck")
        return bayes_tasks.sample(model, request)

    monkeypatch.setattr(bayes, "sample", broken)
    found = run(tmp_path, methods=["bayes"], bayes={"draws": 40})
    assert found.animals["status"].tolist() == ["failed", "ok"]
    assert found.posterior()["animal"].values.tolist() == ["b"]


def test_the_method_must_be_named_and_known(results):
    with pytest.raises(InputError, match="Name one"):
        results.posterior()
    with pytest.raises(InputError, match='no draws of "rubin"'):
        results.posterior("rubin")


def test_curves_have_bands_about_the_mean_effect(tmp_path):
    found = one(tmp_path, drivers={"cover": COVER["cover"] | {"varying": {"period": "24h", "knots": "8h"}}})
    curve = found.curves
    assert ((curve["lower"] < curve["estimate"]) & (curve["estimate"] < curve["upper"])).all()
    mean = found.estimates.set_index("term").loc["cover", "estimate"]
    assert curve["estimate"][:-1].mean() == pytest.approx(mean, abs=1e-6)


def test_a_null_lasso_is_announced(tmp_path):
    found = one(tmp_path, methods=["bayes_lasso"], drivers=COVER)
    assert any("chose the model with no drivers" in text for text in found.warnings)
    assert found.estimates["se"].gt(0).all()


def test_a_constant_driver_has_no_estimate(tmp_path):
    study = write_study(
        tmp_path, make_fixes("a"), methods=["bayes", "bayes_lasso"], bayes={"draws": 40}, drivers=COVER
    )
    write_raster(tmp_path / "cover.tif", np.diag(np.arange(CELLS) == 0))
    found = ctds_dask.run(study, tmp_path / "out", cluster="sync").estimates
    assert found["estimate"].isna().tolist() == [False, True] * 2
    assert found["note"][1] == "constant, or never visited in 40 of 40 paths"


def test_draws_must_fill_the_chains(tmp_path):
    call = ctds("check", write_study(tmp_path, methods=["bayes"], bayes={"draws": 1001}))
    assert call.code == 2
    assert "bayes.draws" in call.err
    assert "multiple of 4" in call.err


def test_the_population_has_rows_curves_and_draws(tmp_path):
    drivers = {"cover": COVER["cover"] | {"varying": {"period": "24h", "knots": "8h"}}}
    found = run(tmp_path, make_fixes("abc"), methods=["bayes"], bayes={"draws": 40}, drivers=drivers)
    rows = found.estimates.query("level == 'population'").set_index("term")
    animals = found.estimates.query("level == 'animal'").groupby("term", sort=False)["estimate"].mean()
    assert ((rows["lower"] < animals) & (animals < rows["upper"]) & (rows["n_animals"] == 3)).all()
    assert (
        rows["between_sd"].tolist()
        == found.posterior()["between_sd"].median(("chain", "draw")).values.tolist()
    )
    curve = found.curves.query("level == 'population'")
    assert curve["estimate"][:-1].mean() == pytest.approx(rows.loc["cover", "estimate"], abs=1e-6)
    assert not found.table("bayes_hierarchy")["resampled"].item()
    assert any("could not resample" in text for text in found.warnings)

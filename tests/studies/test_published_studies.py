from pathlib import Path

import numpy as np
import pytest

import ctds_dask
from ctds_dask.study.load import load_study

pytestmark = pytest.mark.slow

WORKFLOWS = Path(__file__).parents[2] / "workflows"
# Hanks, Hooten & Alldredge (2015), Table 1, K = 50: estimate and SE.
TABLE_1 = {
    "not_forest": (0.326, 0.197),
    "to_kill": (0.297, 0.043),
    "to_mother": (0.059, 0.048),
    "persistence": (0.398, 0.051),
}


@pytest.fixture(autouse=True)
def _point_at_the_data(data, monkeypatch):
    monkeypatch.setenv("CTDS_DATA", str(data))


def test_the_lion_gives_the_papers_table(tmp_path):
    results = ctds_dask.run(WORKFLOWS / "mountain_lions.yaml", tmp_path, cluster="sync")
    rubin = results.estimates.query("method == 'rubin'").set_index("term")
    assert results.animals["fixes_used"].tolist() == [139]
    for term, (estimate, se) in TABLE_1.items():
        assert rubin.loc[term, "estimate"] == pytest.approx(estimate, abs=se)
        assert rubin.loc[term, "se"] == pytest.approx(se, rel=0.25)


def test_the_fishers_off_the_rasters_are_skipped(tmp_path):
    study = load_study(WORKFLOWS / "fishers.yaml")
    quick = {"methods": ["rubin"], "imputation": study.imputation.model_copy(update={"draws": 2})}
    results = ctds_dask.run(study.model_copy(update=quick), tmp_path, cluster="threads")
    unfit = results.animals.query("status != 'ok'")
    assert unfit[["animal", "status"]].values.tolist() == [["F3", "skipped"], ["M5", "skipped"]]
    assert unfit["reason"].str.startswith("off the rasters").all()
    population = results.estimates.query("level == 'population'").set_index("term")
    rows = population.loc[["uphill", "human_density", "persistence"]]
    assert (rows["n_animals"] == 6).all()
    assert np.isfinite(rows[["estimate", "se", "between_sd"]]).all(axis=None)


# R's clogit on the same file, with 200 available steps for each one taken: estimate and SE.
CLOGIT = {
    "forage": (0.0038, 0.0004),
    "temp:squared": (-0.064, 0.006),
    "pred": (-0.337, 0.020),
    "cover[forest]": (0.642, 0.047),
    "cover[wetland]": (0.077, 0.092),
    "dist_to_cent": (-0.00458, 0.00014),
    "rand": (0.018, 0.021),
    "dist_to_water": (0.0004, 0.0005),
}


def test_selection_gives_the_coefficients_of_a_step_selection_function(tmp_path):
    study = load_study(WORKFLOWS / "issf.yaml").model_copy(update={"maps": False, "report": False})
    results = ctds_dask.run(study, tmp_path, cluster="sync")
    ours = results.estimates.set_index("term")
    for term, (estimate, se) in CLOGIT.items():
        assert ours.loc[term, "estimate"] == pytest.approx(estimate, rel=0.15, abs=2 * se), term
    null = ours.loc[["rand", "dist_to_water"]]
    assert ((null["lower"] < 0) & (null["upper"] > 0)).all()
    assert results.table("responses")["best"].iloc[0] == pytest.approx(13, abs=1.5)

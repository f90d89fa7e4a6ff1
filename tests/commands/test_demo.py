import pandas as pd
import pytest
import shapely

import ctds_dask
from ctds_dask.commands.demo import TRUTH
from tests.support import ctds, snapshot

pytestmark = pytest.mark.slow


def test_the_demo_recovers_the_coefficients_that_it_simulated(tmp_path):
    call = ctds("demo", "--out", tmp_path / "demo", "--cluster", "sync")
    assert call.code == 0, call.err
    assert "truth" in call.out
    found = ctds_dask.open_results(tmp_path / "demo" / "results").estimates.query("level == 'population'")
    rubin = found.query("method == 'rubin'").set_index("term")
    lasso = found.query("method == 'group_lasso'").set_index("term")
    for term, truth in TRUTH.items():
        assert rubin.loc[term, "estimate"] == pytest.approx(truth, abs=3 * rubin.loc[term, "se"])
        assert lasso.loc[term, "selected"] == (truth != 0)

    assert "After, the journey takes" in call.out
    [pinches] = tmp_path.glob("demo/results/exports/*/connect-*/after/pinch_points.csv")
    overpass = shapely.from_wkt(pd.read_csv(tmp_path / "demo/data/overpass.csv")["wkt"][0])
    first = pd.read_csv(pinches).iloc[0]
    assert (first["x"], first["y"], first["crossings"]) == pytest.approx((overpass.x, overpass.y, 1))


def test_the_demo_leaves_a_folder_of_other_files_alone(tmp_path):
    (tmp_path / "study.yaml").write_text("mine")
    call = ctds("demo", "--out", tmp_path)
    assert call.code == 2
    assert snapshot(tmp_path) == {"study.yaml": b"mine"}

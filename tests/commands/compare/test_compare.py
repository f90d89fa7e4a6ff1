import json
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import yaml

import ctds_dask
from ctds_dask.commands.compare import fitting, scoring, used_habitat
from ctds_dask.compute.progress import Progress
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.lease import Lease
from tests.commands.compare.world import GRID, study_of, write_world
from tests.compute.clients import own_client
from tests.support import CELLS, ctds, resting_fixes, snapshot, write_raster

pytestmark = pytest.mark.slow
QUICK = {"methods": ["rubin"]}


@pytest.fixture
def compare(tmp_path):
    """In two folds, and without drawing the page."""

    def run(studies, out="out", **options):
        with patch("ctds_dask.commands.compare.comparison.make_page", return_value={}):
            return ctds_dask.compare(studies, tmp_path / out, **{"folds": 2, "cluster": "sync"} | options)

    return run


def scores_of(found, model):
    return found.fix_scores[found.fix_scores["model"] == model].set_index(["animal", "time"])


@pytest.mark.parametrize("hold_out", ["time", "animals"])
def test_the_true_model_wins_and_predicts_the_habitat_used(tmp_path, compare, hold_out):
    write_world(tmp_path, animals="abc", fixes=150, selection=1.3)
    found = compare({name: study_of(tmp_path, name) for name in ("placebo", "food")}, hold_out=hold_out)
    rows = found.table.set_index("model")
    assert (found.best, found.no_habitat) == ("food", "food without habitat")
    assert rows.loc["food", "vs_no_habitat_lower"] > 0 > rows.loc["placebo", "vs_best_upper"]
    assert rows.loc["placebo", "vs_no_habitat_lower"] < 0
    assert (rows["fixes"] == 3 * 149).all()
    used = found.used_habitat.query("raster == 'food'")
    misses = (abs(used["used"] - used["predicted"]) / (used["upper"] - used["predicted"])).groupby(
        used["model"]
    )
    assert misses.max()["food"] < 1.5 < misses.max()["food without habitat"]
    assert set(found.used_habitat["raster"]) == {"food", "placebo"}


def test_states_are_scored_and_beat_one_state_for_an_animal_that_rests(tmp_path, compare):
    write_world(tmp_path)
    resting_fixes("a", 100).to_csv(tmp_path / "fixes.csv", index=False)
    found = compare({f"{count}": study_of(tmp_path, exact={"states": count}) for count in (1, 2)})
    assert found.table["states"].tolist() == [2, 1]
    assert found.table["vs_best_upper"][1] < -0.3
    assert found.no_habitat == found.best == "2"


def test_only_what_is_new_is_computed_wherever_it_runs(tmp_path, compare):
    write_world(tmp_path, selection=2.0)
    studies = {"food": study_of(tmp_path, "food")}

    def counted(studies):
        with (
            patch.object(fitting, "analyse", wraps=fitting.analyse) as fits,
            patch.object(scoring, "score_fixes", wraps=scoring.score_fixes) as scores,
            patch.object(used_habitat, "walk_to_next_fix", wraps=used_habitat.walk_to_next_fix) as walks,
        ):
            return compare(studies), (fits.call_count, scores.call_count, walks.call_count)

    first, work = counted(studies)
    assert work == (8, 8, 8)  # Two animals in two folds, with habitat and without.
    again, work = counted(studies)
    assert work == (0, 0, 0)
    pd.testing.assert_frame_equal(again.table, first.table, check_exact=True)
    assert counted(studies | {"placebo": study_of(tmp_path, "placebo", **QUICK)})[1] == (4, 4, 0)
    with own_client() as client:
        elsewhere = compare(studies, "elsewhere", client=client)
    pd.testing.assert_frame_equal(elsewhere.fix_scores, first.fix_scores)
    pd.testing.assert_frame_equal(elsewhere.used_habitat, first.used_habitat)


def test_no_score_depends_on_a_later_fix_of_its_block(tmp_path, compare):
    fixes = write_world(tmp_path, animals="a", fixes=90)
    drivers = {
        "food": {"kind": "selection", "raster": "food", "shape": "quadratic"},
        "sites": {"kind": "toward_clusters", "night": None, "radius": 80},
        "back": {"kind": "memory", "lag": "3h"},
    }
    fixes.loc[35:44, ["x", "y"]] = fixes.loc[34, ["x", "y"]].to_numpy(float) + np.arange(400, 410)[:, None]
    fixes.to_csv(tmp_path / "moved.csv", index=False)
    real, moved = (
        scores_of(compare({"m": study_of(tmp_path, drivers=drivers, fixes=file, **QUICK)}), "m")
        for file in ("fixes.csv", "moved.csv")
    )
    # The floor and the windows follow all the steps, but hardly count.
    density = [np.log(np.exp(one["score"]) - np.exp(one["floor"])).to_numpy() for one in (real, moved)]
    np.testing.assert_allclose(density[0][:34], density[1][:34], atol=2e-3)
    assert np.abs(density[0] - density[1])[50:].max() > 0.05  # The next fold was fitted to them.


def test_all_are_scored_on_the_same_fixes_and_an_impossible_one_counts_against_its_model(tmp_path, compare):
    fixes = write_world(tmp_path, animals="a").drop(index=[20, 21, 22])
    fixes.loc[[10, 40], ["x", "y"]] = np.column_stack(GRID.centre_of(np.array([30, 50]), np.array([30, 50])))
    pd.concat([fixes, fixes.loc[[5]].assign(x=fixes["x"][5] + 3)]).to_csv(tmp_path / "fixes.csv", index=False)
    holed, wall = np.random.default_rng(0).normal(size=(CELLS, CELLS)), np.zeros((CELLS, CELLS))
    holed[30, 30], wall[49:52, 49:52] = np.nan, 1
    write_raster(tmp_path / "holed.tif", holed)
    write_raster(tmp_path / "wall.tif", wall)
    found = compare(
        {
            "open": study_of(tmp_path),
            "holed": study_of(tmp_path, "holed"),
            "walled": study_of(tmp_path, barriers={"raster": "wall"}),
            "gaps": study_of(tmp_path, imputation={"max_gap": "2h"}, grid={"resolution": 170}),
        }
    )
    assert found.left_out == {"first, or after a gap": 2, "off the rasters, or after such a fix": 2}
    assert (found.table["fixes"] == 57 - 4).all()
    on_wall = ("a", fixes["time"][40].tz_localize("UTC"))
    walled = scores_of(found, "walled").loc[on_wall]
    assert walled["floored"]
    assert walled["score"] == walled["floor"] == scores_of(found, "open").loc[on_wall, "floor"]


def test_scores_are_per_square_metre_of_the_ground(tmp_path, compare):
    write_world(tmp_path, animals="a")
    utm = "+proj=tmerc +lon_0=-105 +datum=WGS84 +k="
    grids = {f"{k}": {"resolution": 100 * k, "crs": f"{utm}{k}"} for k in (1.0, 1.04)}
    scores = compare({name: study_of(tmp_path, grid=grid) for name, grid in grids.items()}).table["score"]
    assert abs(scores[0] - scores[1]) < 0.01  # On the grids' own metres it is 0.078.


def test_terms_and_animals_without_estimates_are_counted(tmp_path, compare):
    fixes = write_world(tmp_path)
    fixes[:66].to_csv(tmp_path / "fixes.csv", index=False)
    corner = np.zeros((CELLS, CELLS))
    corner[:2, :2] = 1
    write_raster(tmp_path / "corner.tif", corner)
    found = compare({"m": study_of(tmp_path, "corner")})
    assert found.left_out["in a fold with no fit"] == 5
    assert found.table.set_index("model").loc["m", "missing_estimates"] == 2
    assert abs(found.table["vs_no_habitat"]).max() < 1e-3
    assert "m has no fit for b in fold 1, b in fold 2" in found.warnings[0]
    assert "taken as 0: corner in 2" in found.warnings[1]


def test_a_held_out_animal_with_no_home_is_left_out(tmp_path, compare):
    fixes = write_world(tmp_path, animals="abc")
    fixes.iloc[[0, 60]][["animal", "x", "y"]].to_csv(tmp_path / "homes.csv", index=False)
    study = study_of(tmp_path, drivers={"home": {"kind": "toward_home", "features": "homes"}}, **QUICK)
    homes = {"path": str(tmp_path / "homes.csv"), "crs": GRID.crs, "animal_column": "animal"}
    study["catalog"]["features"] = {"homes": homes}
    found = compare({"m": study}, hold_out="animals")
    assert set(found.fix_scores["animal"]) == {"a", "b"}
    assert "no fit for c in fold 1" in found.warnings[0]
    assert found.no_habitat == "m"


def test_the_command_writes_a_row_for_each_method_and_a_page(tmp_path):
    write_world(tmp_path)
    study, out = tmp_path / "&b.yaml", tmp_path / "out"
    study.write_text(yaml.safe_dump(study_of(tmp_path, "food", methods=["rubin", "group_lasso"])))
    call = ctds("compare", study, "--out", out, "--folds", 2, "--cluster", "sync")
    assert call.code == 0, call.err
    table, summary = pd.read_csv(out / "comparison.csv"), json.loads((out / "comparison.json").read_text())
    assert set(table["model"]) == {"&b (rubin)", "&b (group_lasso)", f"{summary['best']} without habitat"}
    means = pd.read_csv(out / "fix_scores.csv").groupby("model")["score"].mean()
    np.testing.assert_allclose(means[table["model"]], table["score"])
    page = (out / "comparison.html").read_text()
    assert page.count("data:image/png") == 2
    assert "&amp;b (rubin)" in page
    assert f"{table['score'][0]:.4f}" in page
    assert f"{table['score'][0]:.4f}" in call.out

    folder = RunFolder.at(out)
    with Lease(folder, Progress(silent=True)):
        assert "another run holds" in ctds("compare", study, "--out", out).err
    folder.write_json("comparison.json", {"format_version": 2})
    assert "format version 2" in ctds("compare", study, "--out", out).err


def test_what_cannot_be_compared_is_refused(tmp_path, compare):
    fixes = write_world(tmp_path)
    fixes.assign(x=fixes["x"] + 50).to_csv(tmp_path / "shifted.csv", index=False)
    plain, clusters = study_of(tmp_path, **QUICK), {"sites": {"kind": "toward_clusters"}}
    for other, options, message in [
        ({"animals": ["a"]}, {}, "only one of them has b"),
        ({"end": "2024-06-02"}, {}, "they read 60 and 25 fixes of a"),
        ({"fixes": "shifted.csv"}, {}, "up to 50 m apart"),
        ({"imputation": {"error_sd": "estimate"}}, {}, "study 2: a score takes the fixes' errors as known"),
        (
            {"drivers": clusters},
            {"hold_out": "animals"},
            "study 2: drivers.sites: a held-out animal's clusters",
        ),
        ({"exact": {"max_time": "0.001s"}}, {}, "study 2: scoring a would take about"),
        ({}, {"folds": 1}, "folds"),
        ({}, {"hold_out": "space"}, "hold_out"),
    ]:
        with pytest.raises(ctds_dask.InputError, match=message):
            compare([plain, study_of(tmp_path, **QUICK | other)], **options)
        assert not (tmp_path / "out").exists()
    with pytest.raises(ctds_dask.InputError, match="two or more animals"):
        compare(plain | {"animals": ["a"]}, hold_out="animals")
    ctds_dask.run(plain | {"maps": False, "report": False}, tmp_path / "run", cluster="sync")
    before = snapshot(tmp_path / "run")
    with pytest.raises(ctds_dask.InputError, match="holds a run's results"):
        compare(plain, "run")
    assert snapshot(tmp_path / "run") == before
    compare(plain)
    before = snapshot(tmp_path / "out")
    with pytest.raises(ctds_dask.InputError, match="holds a comparison"):
        ctds_dask.run(plain, tmp_path / "out", cluster="sync")
    assert snapshot(tmp_path / "out") == before
    said = ctds("status", tmp_path / "out").out
    assert "comparison.html" in said
    assert "no complete results yet" not in said

"""Robust intervals in a run: for animals, for a population that shares a place, and under a placebo trial."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import ctds_dask
from ctds_dask.core.grid import Grid
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.landscape.moved import Move, MovedFeatures, MovedLayer
from ctds_dask.workflow.methods import evidence
from tests.design.arrays import ArrayRaster
from tests.support import CELLS, NORTH, WEST, ctds, make_fixes, resting_fixes, write_raster, write_study

COVER = {"kind": "location", "raster": "cover"}
QUIETLY = {"cluster": "sync", "progress": False}


def run(study, out="out"):
    return ctds_dask.run(study, study.parent / out, **QUIETLY)


def denning_fixes():
    """A smooth walk that stops for four days at each of three dens."""
    walk = make_fixes("a", 100)
    fixes = walk.loc[walk.index.repeat(np.where(walk.index % 30 == 20, 96, 1))].reset_index(drop=True)
    return fixes.assign(time=pd.date_range("2024-06-01", periods=len(fixes), freq="h"))


def write_patchy(folder, fixes, offset=0, **changes):
    study = write_study(folder, fixes, **{"drivers": {"cover": COVER}} | changes)
    patches = gaussian_filter(np.random.default_rng(4).normal(size=(CELLS, CELLS)), 2) > 0
    write_raster(folder / "cover.tif", patches + offset)
    return study


@pytest.mark.slow
def test_robust_intervals_are_never_narrower_and_model_ones_are_the_model_se(tmp_path):
    daily = {"period": "24h", "knots": "8h"}
    drivers = {
        "cover": COVER | {"varying": daily},
        "to_water": {"kind": "toward_features", "features": "water"},
    }
    settings = {"drivers": drivers, "intercept": {"varying": daily}, "methods": ["rubin", "exact"]}
    settings |= {"exact": {"states": 1}, "grid": {"resolution": 200}}
    robust, model = (
        run(write_patchy(tmp_path, resting_fixes("ab", 120), intervals=kind, **settings), kind)
        for kind in ("robust", "model")
    )
    assert_allclose(model.estimates["se"], model.estimates["model_se"])
    assert_allclose(robust.estimates["model_se"], model.estimates["se"], rtol=1e-6)
    assert (robust.estimates["se"] >= model.estimates["se"] * (1 - 1e-9)).all()
    assert (robust.estimates["se"] > 1.3 * model.estimates["se"]).mean() > 0.3
    for ours, theirs in ((robust.estimates, model.estimates), (robust.curves, model.curves)):
        own = ours["level"] == "animal"
        assert_allclose(ours["estimate"][own], theirs["estimate"][own])
        assert ((ours["lower"] <= theirs["lower"] + 1e-9) & (ours["upper"] >= theirs["upper"] - 1e-9))[
            own
        ].all()


@pytest.mark.slow
def test_eight_animals_on_one_track_tell_little_more_than_one(tmp_path):
    one = resting_fixes("a", 300)
    copies = pd.concat(
        one.assign(animal=name, time=one["time"] + pd.Timedelta(days=20 * k))
        for k, name in enumerate("abcdefgh")
    )
    rows = run(write_patchy(tmp_path, copies, imputation={"draws": 10, "step": "10min"})).estimates.query(
        "term == 'cover'"
    )
    population, animals = rows.iloc[0], rows.iloc[1:]
    assert population["model_se"] < 0.4 * animals["model_se"].mean()
    assert population["se"] > 0.85 * animals["se"].mean()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rubin", "exact"])
def test_an_animal_that_never_enters_a_class_still_informs_the_population(tmp_path, method):
    """Each animal keeps to a corridor three cells wide. Only `a` ever steps out of it."""
    rng, tracks = np.random.default_rng(0), []
    for name in "abc":
        col = 40 + np.cumsum(rng.choice([-1, 0, 1], 300)) // 2
        row = np.where(np.arange(300) % 25 == 0, 41, 40) if name == "a" else np.full(300, 40)
        time = pd.date_range("2024-06-01", periods=300, freq="h")
        tracks.append(
            pd.DataFrame(
                {"animal": name, "time": time, "x": WEST + 100 * col + 50, "y": NORTH - 100 * row - 50}
            )
        )
    drivers = {"outside": {"kind": "destination", "raster": "cover"}}
    imputation = {"model": "brownian_bridge", "draws": 3, "step": "1h", "error_sd": 1}
    found = {}
    for kind in ("robust", "model"):
        study = write_study(
            tmp_path,
            pd.concat(tracks),
            drivers=drivers,
            imputation=imputation,
            methods=[method],
            intervals=kind,
            exact={"states": 1},
        )
        write_raster(tmp_path / "cover.tif", np.tile(np.arange(CELLS)[:, None] != 40, CELLS))
        found[kind] = run(study).estimates.query("term == 'outside'")
    assert (found["model"]["n_animals"].iloc[0], found["robust"]["n_animals"].iloc[0]) == (1, 3)
    population, only_bounded = found["robust"].iloc[0], found["robust"].iloc[1]
    assert population["estimate"] < only_bounded["estimate"] < -1
    assert "unbounded in 2 of 3 animals" in population["note"]


@pytest.mark.parametrize("seed", range(6))
def test_a_moved_landscape_keeps_its_holes_and_its_features_go_with_its_rasters(seed):
    grid, rng = Grid("", 0.0, 4000.0, 100.0, 40, 50), np.random.default_rng(seed)
    sites = Features.from_points(rng.uniform(0, 4000, (7, 2)))
    row, col = np.divmod(np.arange(2000), 50)
    x, y = grid.centre_of(row, col)
    distance = np.hypot(*sites.offset(x, y)).reshape(40, 50)
    move = Move.draw(grid, rng.uniform(1000, 3000, (20, 2)), rng)
    moved, features = MovedLayer(ArrayRaster(distance), move).at(row, col), MovedFeatures(sites, move)
    east, north = features.offset(x, y)
    assert_allclose(np.hypot(east, north), moved)
    assert not np.allclose(moved, distance.ravel())
    assert_allclose(np.hypot(*features.offset(x + 1e-3 * east, y + 1e-3 * north)), 0.999 * moved, rtol=1e-6)

    holed = np.where(rng.random((40, 50)) < 0.3, np.nan, distance)
    assert (np.isnan(MovedLayer(ArrayRaster(holed), move).at(row, col)) == np.isnan(holed.ravel())).all()


@pytest.mark.slow
def test_a_placebo_trial_catches_model_intervals_and_clears_robust_ones(tmp_path):
    drivers = {"cover": COVER, "persistence": {"kind": "persistence"}}
    rates = {}
    for kind in ("model", "robust"):
        study = write_patchy(
            tmp_path,
            denning_fixes(),
            drivers=drivers,
            intervals=kind,
            imputation={"draws": 5, "step": "20min"},
        )
        call = ctds("calibrate", study, "--out", tmp_path / kind, "--placebo", 60, "--cluster", "sync")
        assert (call.code, "false effects" in call.out) == (0, True), call.err
        [rates[kind]] = pd.read_csv(tmp_path / kind / "placebo.csv").itertuples()
    assert (rates["model"].term, rates["model"].fits, rates["model"].missing) == ("cover", 60, 0)
    assert rates["model"].false_rate > 0.25 > 0.1 > rates["robust"].false_rate
    assert "still found effects" in ctds_dask.open_results(tmp_path / "model").warnings[0]

    later = run(write_patchy(tmp_path, resting_fixes("a", 200), drivers=drivers, report=True), "model")
    assert not later.table("placebo")["current"].any()
    assert "have changed since" in (tmp_path / "model/report.html").read_text()


@pytest.mark.parametrize(
    ("drivers", "options", "words"),
    [
        ({"p": {"kind": "persistence"}}, [5], "none of the study's drivers"),
        ({"cover": COVER}, [5, "--every", "2h", "--set", "cover=1"], "--set, --every"),
        ({"cover": COVER}, [0], "placebo"),
    ],
)
def test_bad_placebo_trials_are_refused_before_any_work(tmp_path, drivers, options, words):
    study = write_study(tmp_path, make_fixes("a", 12), drivers=drivers)
    call = ctds("calibrate", study, "--out", tmp_path / "out", "--placebo", *options)
    assert (call.code, words in call.err, (tmp_path / "out").exists()) == (2, True, False), call.err


@pytest.mark.slow
def test_a_population_that_shares_a_place_does_not_depend_on_a_rasters_zero(tmp_path):
    one, found = resting_fixes("a", 200), []
    copies = pd.concat(
        one.assign(animal=name, time=one["time"] + pd.Timedelta(days=20 * k)) for k, name in enumerate("abcd")
    )
    for offset in (0, 20):
        study = write_patchy(tmp_path, copies, offset=offset)
        covariance = run(study).table("population_covariance")["covariance"].to_numpy().reshape(2, 2)
        at_mean = np.array([1, offset + 0.5])
        found.append([at_mean @ covariance @ at_mean, covariance[1, 1]])
    assert_allclose(*found, rtol=0.05)


@pytest.mark.slow
def test_a_product_is_shifted_even_if_it_is_zero_in_the_middle_of_the_track(tmp_path):
    fixes, found = denning_fixes(), []
    drivers = {"both": {"kind": "product", "of": [COVER, {"kind": "table", "table": "w", "column": "on"}]}}
    for off in (len(fixes) // 2 - 1, len(fixes) // 2 - 20):
        study = write_patchy(tmp_path, fixes, drivers=drivers)
        on = ~fixes.index.isin(range(off, off + 3))
        pd.DataFrame({"time": fixes["time"], "on": on.astype(int)}).to_csv(tmp_path / "w.csv", index=False)
        with (tmp_path / "catalog.yaml").open("a") as catalog:
            catalog.write("tables: {w: {path: w.csv}}\n")
        found.append(run(study).estimates.iloc[1])
    assert found[0]["se"] == pytest.approx(found[1]["se"], rel=0.15)
    assert found[0]["se"] > 1.2 * found[0]["model_se"]


@pytest.mark.slow
def test_an_animals_evidence_is_found_once_for_all_methods_and_reruns(tmp_path, monkeypatch):
    weighed, weigh = [], evidence._weigh_paths
    monkeypatch.setattr(evidence, "_weigh_paths", lambda *a: weighed.append(a[1].animal) or weigh(*a))
    settings = {"maps": False, "report": False}
    run(write_patchy(tmp_path, make_fixes(), methods=["rubin", "lasso"], **settings))
    study = write_patchy(tmp_path, make_fixes(), methods=["group_lasso"], **settings)
    later = run(study)
    assert weighed == ["a", "b"]
    pd.testing.assert_frame_equal(later.estimates, run(study, "afresh").estimates)

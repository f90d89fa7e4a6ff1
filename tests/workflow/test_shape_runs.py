"""Curved responses from a study's files to its tables, on paths that are known."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import yaml
from scipy.ndimage import gaussian_filter

import ctds_dask
from benchmarks import shapes
from ctds_dask.core.clock import Clock
from ctds_dask.core.grid import Grid
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.rasters import Location
from ctds_dask.design.terms import Intercept
from ctds_dask.prediction.simulate import simulate_visits
from tests.design.arrays import ArrayRaster
from tests.support import CELL, CELLS, CRS, NORTH, WEST, make_fixes, write_raster, write_study

pytestmark = pytest.mark.slow

QUIETLY = {"cluster": "sync", "progress": False}
GRID = Grid(CRS, WEST, NORTH, CELL, CELLS, CELLS)
METHODS = ["rubin", "lasso", "group_lasso", "mi_group_lasso", "bayes", "bayes_lasso"]
START = pd.Timestamp("2024-06-01", tz="UTC").timestamp() / 3600


def noise(seed):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(CELLS, CELLS)), 1.0)
    return (field - field.mean()) / field.std()


HEAT = 15 + 4 * noise(1)


def log_rate(heat):
    """Stays are longest at 14°."""
    return -1.5 * np.exp(-((heat - 14) ** 2) / 30)


def walked_study(folder, heat, columns, hours, daily=0.0, **changes):
    """With the true path of an animal that starts in each of the `columns`."""
    drivers = {"intercept": Intercept(varying={"period": "24h", "knots": "6h"}), "x": Location(raster="x")}
    seen = Surroundings(GRID, {"x": ArrayRaster(log_rate(heat))})
    start = np.full(len(columns), CELLS // 2), np.array(columns)
    beta, span = np.array([-0.6, daily, 0, 0, 1]), (START, START + hours)
    paths = []
    for number, walk in enumerate(
        simulate_visits(drivers, beta, seen, start, span, np.random.default_rng(3))
    ):
        time = (walk.time[:, None] + walk.tau[:, None] * [0.01, 0.99]).ravel()
        x, y = (axis.repeat(2) for axis in GRID.centre_of(walk.row, walk.col))
        time = pd.to_datetime((time * 3.6e9).astype(np.int64), unit="us")
        paths.append(pd.DataFrame({"animal": f"a{number}", "imputation": 1, "time": time, "x": x, "y": y}))
    study = write_study(folder, pd.concat(paths), imputation={"model": "given"}, **changes)
    write_raster(folder / "cover.tif", heat)
    write_raster(folder / "placebo.tif", noise(2))
    catalog = yaml.safe_load((folder / "catalog.yaml").read_text())
    catalog["rasters"]["placebo"] = {"path": "placebo.tif"}
    (folder / "catalog.yaml").write_text(yaml.safe_dump(catalog))
    return study


def with_truth(rows):
    return rows.assign(truth=log_rate(rows["at"]) - log_rate(rows["reference"]))


def covered(rows):
    return rows["truth"].between(rows["lower"] - 1e-9, rows["upper"] + 1e-9).mean()


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shapes")
    drivers = {
        "heat": {"kind": "location", "raster": "cover", "shape": "smooth"},
        "placebo": {"kind": "selection", "raster": "placebo", "shape": "smooth"},
    }
    settings = {
        "methods": METHODS,
        "lasso": {"penalties": 8, "folds": 4},
        "bayes": {"draws": 200},
        "maps": True,
    }
    study = walked_study(folder, HEAT, [35, 40, 45], 600, drivers=drivers, **settings)
    return ctds_dask.run(study, folder / "out", **QUIETLY)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_the_trough_in_each_animal_and_the_population(results, method):
    rows = pd.read_csv(f"{results.out}/responses.csv").query("term == 'heat' and method == @method")
    curves = with_truth(rows).groupby(rows["animal"].fillna("population"))
    assert len(curves) == (3 if method == "bayes_lasso" else 4)
    for _, curve in curves:
        assert curve["best"].iloc[0] == pytest.approx(14, abs=1.5)
        assert np.corrcoef(curve["estimate"], curve["truth"])[0, 1] > 0.9
        if method in ("rubin", "bayes"):
            assert covered(curve) > 0.85
            assert curve["best_lower"].iloc[0] < 14 < curve["best_upper"].iloc[0]


def test_a_placebo_drops_out_as_a_group_and_is_not_called_curved(results):
    rows = results.estimates.assign(driver=results.estimates["term"].str.partition(":")[0])
    for method in ("group_lasso", "mi_group_lasso"):
        kept = rows[rows["method"] == method].groupby("driver")["selected"].mean()
        assert kept[["heat", "placebo"]].tolist() == [1, 0]
    tests = rows[rows["method"] == "rubin"].groupby("term")[["p_effect", "p_curved", "edf"]]
    assert (tests.get_group("heat")[["p_effect", "p_curved"]] < 0.05).all().all()
    assert (tests.get_group("placebo")[["p_effect", "p_curved"]] > 0.05).all().all()
    assert tests.get_group("placebo")["edf"].median() < 2 < 3 < tests.get_group("heat")["edf"].median()


def test_the_rug_is_what_the_animals_had_available(results):
    curve = results.table("responses").query("term == 'heat' and method == 'rubin' and level == 'population'")
    share = (HEAT[20:60, 20:60].ravel()[:, None] <= curve["at"].to_numpy()).mean(axis=0)
    assert curve["available"].to_numpy() == pytest.approx(share, abs=0.12)


def test_the_map_of_use_follows_the_curve(results):
    with rasterio.open(f"{results.out}/maps/utilisation.tif") as file:
        use = file.read(1)
        top, left = rasterio.transform.rowcol(rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH), *file.xy(0, 0))
    truth = -log_rate(HEAT[top : top + use.shape[0], left : left + use.shape[1]])
    assert np.corrcoef(np.log(use).ravel(), truth.ravel())[0, 1] > 0.9


def test_animals_that_each_meet_part_of_the_range_make_one_curve(tmp_path):
    heat = np.linspace(0, 28, CELLS) + 1.5 * noise(1)
    drivers = {"heat": {"kind": "location", "raster": "cover", "shape": "smooth"}}
    study = walked_study(tmp_path, heat, list(range(12, 70, 3)), 60, drivers=drivers, intervals="model")
    rows = with_truth(ctds_dask.run(study, tmp_path / "out", **QUIETLY).table("responses"))
    spans = rows.groupby("animal")["at"].agg(np.ptp)
    assert len(spans) == 21
    assert spans.drop("").median() < spans[""] / 2
    population = rows[rows["level"] == "population"]
    assert covered(population) > 0.9
    assert (population["upper"] - population["lower"]).median() < 0.8
    assert population["best"].iloc[0] == pytest.approx(14, abs=1.5)


def test_a_smooth_curve_in_time_is_nearer_the_truth_than_its_knots_alone_would_leave_it(tmp_path):
    errors = {}
    for smooth in (False, True):
        varying = {"period": "24h", "knots": "1h", "smooth": smooth}
        drivers = {"heat": {"kind": "location", "raster": "cover", "shape": "quadratic", "standardize": True}}
        settings = {"drivers": drivers, "intercept": {"varying": varying}, "intervals": "model"}
        study = walked_study(tmp_path, HEAT, [38, 42], 500, daily=0.4, **settings)
        found = ctds_dask.run(study, tmp_path / "out", **QUIETLY)
        wave = Intercept(varying={"period": "24h", "knots": "6h"}).varying.basis
        for animal, curve in found.curves.groupby("animal"):
            truth = 0.4 * wave(curve["at"].to_numpy(), Clock())[:, 0]
            errors[smooth, animal] = (curve["estimate"] - truth).std()
    assert all(errors[True, animal] < 0.6 * errors[False, animal] for animal in ("", "a0", "a1"))
    freedom = found.estimates.query("term == 'intercept'")["edf_varies"]
    assert freedom.between(2, 10).all()


@pytest.mark.parametrize("truth", shapes.TRUTHS)
def test_exact_recovers_each_shape_from_hourly_fixes(truth):
    herd = shapes.walk_herd(truth, 3, 1000, np.random.default_rng(0))
    rows = shapes.fit_smooth(truth, herd, shapes.EXACT).query("level == 'animal'")
    assert covered(rows) > 0.9
    assert (rows["upper"] - rows["lower"]).median() < 1.2
    is_curved = truth != "straight"
    assert (rows["p_curved"].median() < 0.05) == is_curved
    assert (rows["edf"].median() > 2) == is_curved
    if not is_curved:
        ends = rows.groupby("animal").last()
        assert (ends["best"] == ends["at"]).sum() >= 2
        assert (ends["best_upper"] == np.inf).all()


def test_knots_stay_with_the_run_when_it_is_simulated_from_and_move_with_a_placebo(tmp_path):
    drivers = {"x": {"kind": "selection", "raster": "cover", "shape": "smooth"}}
    study = write_study(tmp_path, make_fixes(count=100), drivers=drivers)
    found = ctds_dask.calibrate(study, tmp_path / "out", placebo=3, **QUIETLY)
    assert found.table("placebo").query("level == 'animal'")[["term", "fits"]].to_numpy().tolist() == [
        ["x", 6]
    ]
    knots = found.manifest["study"]["drivers"]["x"]["knots"]

    alone = write_study(tmp_path, make_fixes(count=100), drivers=drivers, animals=["b"])
    assert ctds_dask.run(alone, tmp_path / "b", **QUIETLY).manifest["study"]["drivers"]["x"]["knots"] != knots
    walked = ctds_dask.simulate(alone, tmp_path / "walks", fitted=tmp_path / "out", **QUIETLY)
    assert set(walked.walks["animal"]) == {"b"}


def test_a_stated_hump_is_walked_and_its_power_is_that_of_the_whole_curve(tmp_path):
    drivers = {"x": {"kind": "location", "raster": "cover", "shape": "smooth"}}
    study = write_study(
        tmp_path, make_fixes("a", 300), drivers=drivers, methods=["exact"], exact={"states": 1}
    )
    truth = {"intercept": -1.5, "x": 0.0, "x:b1": 0.8}
    walked = ctds_dask.simulate(study, tmp_path / "walks", coefficients=truth, **QUIETLY)
    assert len(yaml.safe_load(walked.studies[0].read_text())["drivers"]["x"]["knots"]) == 11
    found = ctds_dask.calibrate(study, tmp_path / "out", coefficients=truth, replicates=3, **QUIETLY)
    assert found.table("calibration").set_index("term")["power"]["x"] == 1

"""Relative use from a study's files to its table, its sentences and its figures."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import yaml
from scipy import stats

import ctds_dask
from ctds_dask.inference.exact.fit import ExactFit
from ctds_dask.report.effects import describe_effects
from ctds_dask.report.use import describe_use
from ctds_dask.runs.folder import RunFolder, record_key
from tests.support import CELLS, NORTH, WEST, ctds, make_fixes, resting_fixes, write_raster, write_study

pytestmark = pytest.mark.slow

QUIETLY = {"cluster": "sync", "progress": False}
WATER = np.array([[WEST + 3010, NORTH - 4020], [WEST + 5030, NORTH - 3540]])
DRIVERS = {
    "cover": {"kind": "location", "raster": "cover", "standardize": True},
    "into_cover": {"kind": "destination", "raster": "cover", "difference": True},
    "habitat": {"kind": "selection", "raster": "habitat", "reference": "2"},
    "in_habitat": {"kind": "location", "raster": "habitat", "reference": "3"},
    "aspect": {"kind": "selection", "raster": "aspect"},
    "water": {"kind": "distance_to_features", "features": "water"},
    "to_water": {"kind": "selection", "features": "water", "unit": "km"},
    "heat": {"kind": "destination", "raster": "heat"},
    "hump": {"kind": "selection", "raster": "heat", "shape": "quadratic"},
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("use"), np.random.default_rng(5)
    settings = {"methods": ["rubin", "group_lasso", "bayes"], "maps": True, "report": True}
    settings |= {"lasso": {"penalties": 5, "folds": 3}, "bayes": {"draws": 100}}
    path = write_study(folder, make_fixes("abc", 100), drivers=DRIVERS, **settings)
    write_raster(folder / "cover.tif", rng.normal(5, 3, (CELLS, CELLS)))
    write_raster(folder / "aspect.tif", rng.uniform(0, 360, (CELLS, CELLS)))
    write_raster(folder / "heat.tif", rng.normal(15, 4, (CELLS, CELLS)))
    catalog = yaml.safe_load((folder / "catalog.yaml").read_text())
    catalog["rasters"] |= {
        "aspect": {"path": "aspect.tif", "circular": "degrees"},
        "heat": {"path": "heat.tif"},
    }
    (folder / "catalog.yaml").write_text(yaml.safe_dump(catalog))
    return path


@pytest.fixture(scope="module")
def results(study):
    return ctds_dask.run(study, study.parent / "out", **QUIETLY)


def mapped(results):
    """The log of the chain's stationary distribution, with the rasters and the place of each cell."""
    with rasterio.open(f"{results.out}/maps/utilisation.tif") as file:
        use = file.read(1)
        x, y = np.array(file.xy(*np.indices(use.shape).reshape(2, -1)))
    cells = pd.DataFrame({"x": x, "y": y, "use": np.log(use.ravel())})
    layers = results.landscape.to_dataframe().reset_index()
    return cells.round({"x": 1, "y": 1}).merge(layers.round({"x": 1, "y": 1}), on=["x", "y"])


def of(table, method, animal=""):
    return table[(table["method"] == method) & (table["animal"] == animal)].set_index("term")


def test_the_figures_are_those_of_the_stationary_distribution(results):
    cells, use = mapped(results), of(results.relative_use, "rubin")
    angle, hump = np.radians(cells["aspect"]), use.loc["hump"]
    km = np.linalg.norm(cells[["x", "y"]].to_numpy()[:, None] - WATER, axis=2).min(axis=1) / 1000
    columns = [cells["cover"] / cells["cover"].std(), cells["habitat"] == 1, cells["habitat"] == 3]
    columns += [np.cos(angle) / 2, np.sin(angle) / 2, km, cells["heat"], cells["heat"] ** 2, km**0]
    slopes, [residual], *_ = np.linalg.lstsq(np.array(columns, dtype=float).T, cells["use"])
    quartiles = slopes[6] * (hump["at"] - hump["reference"]) + slopes[7] * (
        hump["at"] ** 2 - hump["reference"] ** 2
    )
    assert residual < 1e-4
    terms = ["cover", "habitat[1]", "habitat[3]", "aspect[northness]", "aspect[eastness]", "water", "hump"]
    assert use.index.tolist() == terms
    assert use["estimate"].tolist() == pytest.approx([*slopes[:6], quartiles], rel=0.02, abs=1e-5)
    assert [hump["reference"], hump["at"]] == pytest.approx(stats.norm(15, 4).ppf([0.25, 0.75]), abs=0.6)
    assert set(use["basis"]) == {"exact"}
    assert use["note"].str.contains("dilutes").all()


def test_the_interval_is_from_the_whole_covariance(results):
    estimates, row = of(results.estimates, "rubin"), of(results.relative_use, "rubin").loc["cover"]
    covariance = results.table("population_covariance").pivot(
        index="term", columns="other_term", values="covariance"
    )
    terms, sd = ["cover", "into_cover"], results.manifest["landscape"]["cover"]["sd"]
    location, destination = estimates.loc[terms, "estimate"]
    assert [row["slowing"], row["steering"]] == pytest.approx([-location, 2 * sd * destination])
    se = np.sqrt([-1, 2 * sd] @ covariance.loc[terms, terms].to_numpy() @ [-1, 2 * sd])
    width = stats.t.ppf(0.975, estimates.loc[terms, "df"].min()) * se
    assert [row["se"], row["upper"] - row["estimate"]] == pytest.approx([se, width])
    assert row["ratio_lower"] == pytest.approx(np.exp(row["estimate"] - width))


def test_draws_give_quantiles_and_a_lasso_no_interval(results):
    draws = results.posterior()["beta"].sel(animal="b")
    total = draws.sel(term="to_water") - 1000 * draws.sel(term="water")
    row = of(results.relative_use, "bayes", "b").loc["water"]
    assert [row["lower"], row["upper"]] == pytest.approx(np.quantile(total, [0.025, 0.975]))
    lasso = pd.read_csv(f"{results.out}/relative_use.csv").query("method == 'group_lasso'")
    assert (len(lasso), lasso["estimate"].notna().all(), lasso["lower"].isna().all()) == (4 * 7, True, True)


def test_selection_is_called_use_only_where_it_is_all_of_it(results):
    effects = {effect.term: effect for effect in describe_effects(results)}
    uses = {use.term: use for use in describe_use(results)}
    aspect, water = effects["aspect[northness]"], uses["water"]
    assert (
        aspect.sentence
        == f"Uses a cell {aspect.ratio:.2f} times as much where aspect is north as where it is south."
    )
    assert aspect.ratio == pytest.approx(uses["aspect[northness]"].ratio)
    assert [term for term, use in uses.items() if use.repeats] == ["aspect[northness]", "aspect[eastness]"]
    assert effects["habitat[1]"].sentence.startswith("Selects habitat “1”")
    assert effects["to_water"].sentence.endswith("times as strongly for each km farther from water.")
    assert water.sentence == f"Uses a cell {water.ratio:.2f} times as much for each km farther from water."
    assert uses["habitat[3]"].sentence.endswith("times as much as “2”.")
    assert np.isnan(effects["hump"].ratio)
    assert effects["hump"].p_value == of(results.estimates, "rubin").loc["hump", "p_effect"]


def test_the_report_and_the_terminal_give_it(results, study):
    page = (study.parent / "out/report.html").read_text(encoding="utf-8")
    said = ctds("run", study, "--out", study.parent / "out", "--cluster", "sync").out
    for text in (page, said):
        assert describe_use(results)[0].sentence in text
    assert f"{describe_use(results)[0].sentence} Its 95 % interval is" in said
    assert "could not be" not in page
    for part in (
        'id="responses-figure"',
        'id="relative_use-figure"',
        "hump (selection; quadratic)",
        "hump:squared",
    ):
        assert part in page


def test_the_plots_draw_the_tables(results):
    from matplotlib.figure import Figure

    first, second, third = Figure().subplots(3)
    curve = of(results.responses, "rubin")
    ctds_dask.plots.response(results, "hump", first)
    assert first.lines[0].get_ydata().tolist() == curve["estimate"].tolist()
    [rug] = [one for one in first.collections if one.get_gid() == "rug"]
    ticks = [segment[0, 0] for segment in rug.get_segments()]
    assert np.quantile(ticks, [0.16, 0.5, 0.84]) == pytest.approx([11, 15, 19], abs=1)
    ctds_dask.plots.relative_use(results, second, method="bayes", animal="a")
    assert second.lines[0].get_xdata() == pytest.approx(
        of(results.relative_use, "bayes", "a")["ratio"].tolist()
    )
    slowing, steering = (line.get_ydata()[0] for line in second.lines[1:3])
    assert 0 < slowing < steering < 0.5
    ctds_dask.plots.effects(results, third)
    assert not any("hump" in label.get_text() for label in third.get_yticklabels())
    with pytest.raises(ctds_dask.InputError, match="needs a `shape`"):
        ctds_dask.plots.response(results, "cover")


@pytest.mark.parametrize(
    ("other", "basis", "words"),
    [
        ({"kind": "persistence"}, "approximate", "Persistence"),
        ({"kind": "gradient", "raster": "cover"}, "conditional", "other drivers"),
        (
            {"kind": "product", "of": ["cover", {"kind": "location", "raster": "cover"}]},
            "conditional",
            "products",
        ),
        (
            {"kind": "location", "raster": "cover", "varying": {"period": "24h", "knots": "8h"}},
            "conditional",
            "means",
        ),
    ],
)
def test_each_row_says_what_it_leaves_out(tmp_path, other, basis, words):
    drivers = {"cover": {"kind": "selection", "raster": "cover"}, "other": other}
    results = ctds_dask.run(
        write_study(tmp_path, make_fixes("a"), drivers=drivers), tmp_path / "out", **QUIETLY
    )
    [row] = results.relative_use.to_dict("records")
    assert (row["basis"], words in row["note"]) == (basis, True)
    assert row["step_selection"] == "not comparable: imputation may have diluted it"


def test_check_counts_the_bends_of_a_smooth(tmp_path):
    drivers = {"cover": {"kind": "selection", "raster": "cover", "shape": "smooth", "knots": [-1, 0, 1, 2]}}
    assert (
        "Terms: intercept, cover (smooth, with 2 bends)."
        in ctds("check", write_study(tmp_path, drivers=drivers)).out
    )


@pytest.fixture(scope="module")
def rested(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rest")
    drivers = {
        "cover": {"kind": "location", "raster": "cover"},
        "pull": {"kind": "selection", "raster": "cover"},
    }
    settings = {
        "grid": {"resolution": 200},
        "methods": ["exact", "rubin"],
        "exact": {"states": 2},
        "maps": True,
    }
    settings |= {"imputation": {"model": "ctds", "draws": 4}, "intervals": "model"}
    path = write_study(folder, resting_fixes("a"), drivers=drivers, **settings)
    write_raster(
        folder / "cover.tif",
        np.random.default_rng(2).integers(0, 2, (CELLS // 2,) * 2).repeat(2, 0).repeat(2, 1),
    )
    return ctds_dask.run(path, folder / "out", **QUIETLY)


def test_rest_is_part_of_the_use_that_the_chain_settles_to(rested):
    cells, [row] = mapped(rested), of(rested.relative_use, "exact", "a").to_dict("records")
    use = cells.groupby("cover")["use"].mean()
    assert abs(row["resting"]) > 0.05
    assert row["estimate"] == pytest.approx(use[1] - use[0], abs=0.01)
    assert row["basis"] == "approximate"
    assert row["step_selection"].startswith("not comparable: steps are short")


def test_the_interval_with_rest_is_from_the_joint_covariance(rested):
    folder = RunFolder.to_read(rested.out)
    records = (folder.get(key) for key in filter(None, map(record_key, folder.sizes())))
    [fit] = [record for record in records if isinstance(record, ExactFit)]

    def total(theta):
        beta, (rousing, settling) = fit.coordinates.beta(theta), fit.coordinates.behaviour(theta).changes[2:]
        odds = np.exp((settling - rousing)[0] + (settling - rousing)[-1] * np.array([0, 1]))
        return beta[2] - beta[1] + np.diff(np.log1p(odds))[0]

    slope = np.array(
        [total(fit.theta + step) - total(fit.theta - step) for step in 1e-5 * np.eye(len(fit.theta))]
    )
    exact, rubin = (of(rested.relative_use, method, "a").iloc[0] for method in ("exact", "rubin"))
    assert exact["estimate"] == pytest.approx(total(fit.theta))
    assert exact["se"] == pytest.approx(np.sqrt(slope @ fit.inverse @ slope) / 2e-5, rel=1e-4)
    assert rubin["estimate"] == pytest.approx(exact["estimate"], abs=exact["se"])
    assert rubin["resting"] != 0


def test_a_population_that_rests_pools_its_animals_totals(tmp_path):
    drivers = {"cover": {"kind": "location", "raster": "cover", "shape": "quadratic"}}
    settings = {
        "grid": {"resolution": 200},
        "methods": ["exact"],
        "exact": {"states": 2},
        "intervals": "model",
    }
    study = write_study(tmp_path, resting_fixes("ab", 120), drivers=drivers, **settings)
    levels = np.random.default_rng(2).integers(0, 3, (CELLS // 2,) * 2)
    write_raster(tmp_path / "cover.tif", levels.repeat(2, 0).repeat(2, 1))
    use = ctds_dask.run(study, tmp_path / "out", **QUIETLY).relative_use.set_index("animal")
    assert (use["at"].tolist(), use["reference"].tolist()) == ([2] * 3, [0] * 3)
    assert use[["slowing", "steering", "resting"]].sum(axis=1).tolist() == pytest.approx(
        use["estimate"].tolist()
    )
    for name in ("estimate", "resting"):
        assert use.loc[["a", "b"], name].min() < use.loc["", name] < use.loc[["a", "b"], name].max()
    assert use.loc["", "resting"] != 0
    assert use.loc["", "se"] >= 0.95 * (use.loc[["a", "b"], "se"] ** -2).sum() ** -0.5

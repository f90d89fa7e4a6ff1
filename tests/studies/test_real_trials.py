"""Small seeded versions of `benchmarks/real`: placebos and planted effects on real tracks."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.real import placebo, placebo_selection, planted
from benchmarks.real.studies import CHAINS, WALKS, World, patches
from benchmarks.real.tracks import grid_round, lion

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("data")]


def lion_over_patches(seed, cell, *studies):
    rng = np.random.default_rng([seed, 77])
    grid = grid_round(lion(rng), cell, rng)
    rows = World(grid, placebo.ONE_DRIVER, {"here": patches(grid, 2.0, rng)}).analyse(lion(rng), *studies)[
        "estimates"
    ]
    rows = rows[rows["term"] == "location"]
    return rows.assign(
        false=((rows["lower"] > 0) | (rows["upper"] < 0)).where(rows["lower"].notna(), rows["selected"])
    )


def test_rubin_seldom_finds_a_placebo_where_its_own_se_often_does():
    study = {"imputation": {"draws": 5, "step": "15min"}, "methods": ["rubin"]}
    rows = pd.concat(lion_over_patches(seed, 200.0, study) for seed in range(100))
    assert rows["false"].mean() <= 0.08
    assert (rows["estimate"].abs() > 1.96 * rows["model_se"]).mean() > 0.25
    assert (rows["se"] >= rows["model_se"]).all()


def test_exact_and_the_lasso_on_its_paths_seldom_find_a_placebo_where_one_state_mostly_does():
    chains = CHAINS | {"imputation": {"model": "ctds", "draws": 3}, "methods": ["exact", "group_lasso"]}
    released = WALKS | {"methods": ["exact"], "exact": {"states": 1}, "intervals": "model"}
    rows = pd.concat(lion_over_patches(seed, 400.0, chains) for seed in range(50))
    assert rows.groupby("method")["false"].mean().max() <= 0.08
    assert pd.concat(lion_over_patches(seed, 400.0, released) for seed in range(15))["false"].mean() > 0.5


def test_every_kind_of_placebo_in_a_herd_that_shares_a_place():
    rows = pd.concat(placebo.trial("buffalo", "small patches", seed) for seed in (500, 501))
    assert set(rows["term"]) == set(placebo.FIVE_DRIVERS)
    assert rows.groupby("method")["false"].mean().max() <= 0.08


@pytest.mark.parametrize(("methods", "landscapes"), [(["rubin", "group_lasso"], 40), (["exact"], 14)])
def test_placebos_under_selection_and_smooths(methods, landscapes):
    """One animal on many landscapes, since a herd that shares a place shares its luck too."""
    study = {"imputation": {"draws": 5, "step": "15min"}, "methods": methods, "lasso": {"penalties": 10}}
    verdicts = []
    for seed in range(landscapes):
        rng = np.random.default_rng([seed, 77])
        kind = ("selection", "location")[seed % 2]
        world = placebo_selection.make_world("lion", "small patches", kind, lion(rng), rng, cell=400.0)
        verdicts.append(placebo_selection.verdicts(world.analyse(lion(rng), study)["estimates"]))
    assert pd.concat(verdicts).groupby("method")["false"].mean().max() <= 0.08


def test_a_planted_effect_is_found_by_exact_and_erased_by_rubin():
    rows = pd.concat(planted.habitat_trial(2.0, seed, cell=400.0) for seed in (500, 501, 502))
    mean = rows[rows["level"] == "population"].groupby("method")["estimate"].mean()
    assert mean[["exact", "rubin on ctds"]].tolist() == pytest.approx([planted.EFFECT] * 2, abs=0.25)
    assert mean["rubin"] > -0.2
    exact = rows[(rows["method"] == "exact") & rows["lower"].notna()]
    assert ((exact["lower"] < planted.EFFECT) & (exact["upper"] > planted.EFFECT)).mean() >= 0.9

"""Each imputation model from a study file, and the screening of animals by drivers."""

from typing import Literal

import numpy as np
import pandas as pd
import pytest

import ctds_dask
from ctds_dask.commands.check import check
from ctds_dask.commands.run import run
from ctds_dask.commands.stages import Stages
from ctds_dask.design.drivers import Driver
from ctds_dask.errors import InputError
from tests.support import ctds, make_fixes, write_study

GIVEN = {"model": "given"}
DRIVERS = {"cover": {"kind": "location", "raster": "cover"}, "to_b": {"kind": "toward_animal", "animal": "b"}}


def fitted(study):
    return run(study, study.parent / "out", cluster="sync", progress=False)


def numbered(column="sim", count=3):
    fixes = make_fixes()
    return pd.concat(fixes.assign(**{column: k + 1}, x=fixes["x"] + 17 * k) for k in range(count))


@pytest.mark.slow
def test_exported_paths_give_the_estimates_of_the_run_that_drew_them(tmp_path):
    study = write_study(tmp_path / "drawn", drivers=DRIVERS, animals=["a"])
    stages, tables = Stages(study), []
    for animal in "ab":
        for k in range(3):
            path = stages.path(animal, k)
            time = pd.to_datetime(np.rint(path.time * 3600), unit="s")
            x, y = path.xy.T
            tables.append(pd.DataFrame({"animal": animal, "draw": 9 + k, "time": time, "x": x, "y": y}))
    paths = pd.concat(tables).sample(frac=1, random_state=0)
    again = write_study(tmp_path / "given", paths, drivers=DRIVERS, animals=["a"], imputation=GIVEN)
    ours, theirs = fitted(again), fitted(study)
    for column in ("estimate", "model_se"):
        assert ours.estimates[column].to_numpy() == pytest.approx(theirs.estimates[column], rel=1e-5)
    assert ours.animals["fixes_used"].tolist() == ours.animals["fixes_read"].tolist() == [len(paths) // 2]
    assert np.array_equal(Stages(again).path("a", 4).xy, Stages(again).path("a", 1).xy)


def test_one_known_path_gives_the_plain_glm(tmp_path):
    study = write_study(tmp_path, imputation=GIVEN, animals=["a"], methods=["rubin", "group_lasso"])
    stages, table = Stages(study), fitted(study).estimates.query("method == 'rubin'")
    fit = stages.fit(stages.design("a"))
    assert table["estimate"].to_numpy() == pytest.approx(fit.estimate)
    assert table["model_se"].to_numpy() == pytest.approx(np.sqrt(np.diag(fit.covariance)))


def test_draws_takes_the_first_paths_and_counts_the_rest(tmp_path):
    animals = check(write_study(tmp_path, numbered(), imputation=GIVEN | {"draws": 2})).animals
    assert set(animals["fixes_dropped"]) == {"beyond_draws 60"}


@pytest.mark.parametrize("imputation", [{"model": "brownian_bridge"}, {"parameters": "posterior"}])
def test_the_drawn_models_run(tmp_path, imputation):
    results = fitted(write_study(tmp_path, imputation=imputation | {"draws": 3, "step": "10min"}))
    assert np.isfinite(results.estimates["se"]).all()
    assert set(results.table("movement")["brownian"]) == {"model" in imputation}


@pytest.mark.parametrize(
    ("fixes", "imputation", "message"),
    [
        (numbered(), {}, 'column "sim" numbers several paths of "a"'),
        (numbered().query("animal == 'a' or sim < 3"), GIVEN, "2 for b; 3 for a"),
        (numbered("copy"), GIVEN, "in two places at 2024-06-01T00:00:00Z"),
        (numbered().replace({"sim": {2: np.nan}}), GIVEN, "not the number of a path"),
        (numbered(), GIVEN | {"draws": 4}, '"a" has 3'),
        (None, GIVEN | {"step": "1h"}, "`step` is for ctcrw and brownian_bridge"),
        (None, {"model": "brownian"}, "brownian_bridge"),
        (None, {"model": "brownian_bridge", "draws": 1}, "imputation.draws: should be greater"),
        (None, "given", "should be a mapping"),
    ],
)
def test_bad_input_is_refused(tmp_path, fixes, imputation, message):
    call = ctds("check", write_study(tmp_path, fixes, imputation=imputation))
    assert call.code == 2
    assert message in " ".join(call.err.split())


def test_a_column_that_only_shares_the_name_is_noted(tmp_path):
    fixes = make_fixes().assign(rep=(["no"] * 20 + ["yes"] * 20 + ["no"] * 20) * 2)
    assert any('"rep" was ignored' in note for note in check(write_study(tmp_path, fixes)).warnings)


class Choosy(Driver):
    kind: Literal["test_choosy"] = "test_choosy"
    hours: float

    def check(self, track):
        if track.tracked_hours < self.hours:
            raise InputError("the track is too short")

    def unusable(self, surroundings):
        return "it has no home" if surroundings.animal == "c" else None


def test_drivers_skip_animals_and_refuse_what_suits_none(tmp_path):
    fixes = pd.concat([make_fixes("ac"), make_fixes("b", 20)])
    study = write_study(tmp_path, fixes, drivers={"d": {"kind": "test_choosy", "hours": 30}})
    reasons = check(study).animals["reason"].fillna("").tolist()
    assert reasons == ["", "drivers.d: the track is too short", "drivers.d: it has no home"]
    study = write_study(tmp_path, fixes, drivers={"d": {"kind": "test_choosy", "hours": 99}})
    call = ctds("run", study, "--out", tmp_path / "out")
    assert call.code == 2
    assert "too short" in call.err
    assert not (tmp_path / "out").exists()


def test_given_paths_in_bursts_are_not_held_to_the_limit_on_steps(tmp_path):
    fixes = make_fixes("a")
    burst = pd.concat(fixes.assign(time=fixes["time"] + pd.Timedelta(milliseconds=k)) for k in range(3))
    study = write_study(tmp_path, burst, imputation={"model": "given"})
    assert ctds_dask.check(study).animals["status"].tolist() == ["ok"]
    assert ctds_dask.run(study, tmp_path / "out", cluster="sync").estimates["estimate"].notna().all()

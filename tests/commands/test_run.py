import subprocess
import sys
import threading
import time

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import ctds_dask
from ctds_dask.compute.runner import Runner
from ctds_dask.core.streams import stream
from ctds_dask.inference.lasso.path import fit_path
from ctds_dask.inference.lasso.score import Block, score_animal
from ctds_dask.workflow.methods.lasso import GroupLasso
from tests.support import make_fixes, write_study

IDS = ["007", "Björn/2", "NA"]
DRIVERS = {
    "cover": {"kind": "location", "raster": "cover"},
    "habitat": {"kind": "location", "raster": "habitat"},
    "to_water": {"kind": "toward_features", "features": "water"},
    "persistence": {"kind": "persistence"},
}
FOLDS = 4
SETTINGS = {
    "drivers": DRIVERS,
    "methods": ["rubin", "group_lasso"],
    "lasso": {"folds": FOLDS, "penalties": 8},
}


def run(folder, fixes=None, **changes):
    return ctds_dask.run(write_study(folder, fixes, **changes), folder / "out", cluster="sync")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("herd")


@pytest.fixture(scope="module")
def results(folder):
    # An earlier, larger run in the same folder, of which no row may be left.
    run(folder, make_fixes([*IDS, "gone"]), drivers=DRIVERS, imputation={"draws": 5, "step": "10min"})
    return run(folder, make_fixes(IDS), **SETTINGS)


@pytest.mark.slow
def test_plain_readers_get_exactly_this_runs_rows(results):
    import dask.dataframe as dd

    expected = pd.concat([results.design(animal) for animal in IDS], ignore_index=True)
    path = f"{results.out}/design"
    for rows in pd.read_parquet(path), dd.read_parquet(path).compute(scheduler="sync"):
        assert (set(rows["animal"]), set(rows["imputation"])) == (set(IDS), {0, 1, 2})
        rows = rows.sort_values("animal", kind="stable", ignore_index=True)
        assert_frame_equal(rows[expected.columns], expected, check_dtype=False)


@pytest.mark.slow
def test_visits_fill_the_tracked_time_and_each_but_the_last_has_one_move(results):
    for _, rows in pd.read_parquet(f"{results.out}/design").groupby(["animal", "imputation"]):
        visits = rows.groupby("visit").agg(tau=("tau", "first"), z=("z", "sum"), rows=("z", "size"))
        assert visits["tau"].sum() == pytest.approx(59, rel=1e-6)
        assert visits["z"].tolist() == [1] * (len(visits) - 1) + [0]
        assert (visits["rows"] == 4).all()


def test_statsmodels_gives_our_fit(results):
    glm, ours = results.glm("NA", 2), results.imputations.sel(animal="NA", imputation=2)
    assert glm.params.index.tolist() == ours["term"].values.tolist()
    assert_allclose(ours["estimate"], glm.params, atol=1e-7)
    assert_allclose(ours["se"], glm.bse, rtol=1e-5)
    assert_allclose(ours["covariance"], glm.cov_params(), atol=1e-7)


def test_the_landscape_holds_what_the_design_read(results):
    rows = results.design("007", 0)
    assert set(results.landscape) == {"cover", "habitat"}
    assert_array_equal(results.landscape["cover"].values[rows["row"], rows["col"]], rows["cover"])


@pytest.mark.slow
def test_stages_give_the_runs_numbers(tmp_path):
    results = run(tmp_path, drivers=DRIVERS | {"to_b": {"kind": "toward_animal", "animal": "b"}})
    stages = ctds_dask.Stages(tmp_path / "study.yaml")
    for animal in "ab":
        fits = [stages.fit(stages.design(animal, k)) for k in range(3)]
        assert_allclose([f.estimate for f in fits], results.imputations["estimate"].sel(animal=animal), 1e-10)
        combined, rows = stages.combine(fits), results.estimates.query("animal == @animal")
        assert_allclose([combined.estimate, combined.se], rows[["estimate", "model_se"]].T, 1e-10)


def test_an_animal_is_independent_of_the_others(results, tmp_path):
    alone = run(tmp_path, make_fixes(["NA"]), **SETTINGS).estimates
    together = results.estimates.query("animal == 'NA'").reset_index(drop=True)
    assert_frame_equal(alone, together, check_exact=True)


def test_more_draws_keep_the_earlier_ones(results, tmp_path):
    more = run(tmp_path, make_fixes(IDS), drivers=DRIVERS, imputation={"draws": 5, "step": "10min"})
    assert more.imputations.sel(imputation=[0, 1, 2]).equals(results.imputations)
    assert len(np.unique(more.imputations["estimate"].sel(animal="NA", term="cover"))) == 5


def test_folds_are_the_same_blocks_of_time_in_every_imputation(tmp_path, monkeypatch):
    monkeypatch.setattr("ctds_dask.workflow.methods.lasso.merge_rows", lambda block: block)
    seen, blocks = [], GroupLasso.blocks
    monkeypatch.setattr(GroupLasso, "blocks", lambda *given: (seen.extend(blocks(*given)), seen)[1])
    rows = run(tmp_path, make_fixes("a"), **SETTINGS).design("a")
    quarter = (rows["time"] - rows["time"].min()) // pd.Timedelta(hours=59 / FOLDS)
    assert sorted(block.fold for block in seen) == list(range(FOLDS))
    for number, block in enumerate(seen):
        assert_array_equal(block.tau, rows["tau"][quarter == number])
        assert block.weight == 1 / 3


def test_the_population_lasso_equals_a_fit_in_memory(results):
    def blocks(animal):
        rows = results.design(animal)
        quarter = (rows["time"] - rows["time"].min()) // pd.Timedelta(hours=59 / FOLDS)
        folds = stream(1, animal, purpose="folds").permutation(FOLDS)
        for number, part in rows.groupby(quarter):
            x = np.ascontiguousarray(part[results.terms[1:]].to_numpy(np.float32).T)
            yield Block(x, np.array(part["z"]), np.array(part["tau"]), int(folds[number]), 1 / 3)

    a, b, c = (list(blocks(animal)) for animal in IDS)
    path = fit_path(
        lambda query: score_animal(a, query) + score_animal(b, query) + score_animal(c, query),
        np.array([0, 1, 1, 2, 3]),
        folds=FOLDS,
        penalties=8,
    )
    found = results.table("lasso_paths").query("level == 'population' and term != 'intercept'")
    assert path.beta[-1].all()
    assert_allclose(found["estimate"], path.beta.ravel(), atol=1e-6)
    assert_allclose(results.table("lasso_cv").query("level == 'population'")["gain"], path.cv_gain, atol=1e-5)


def test_a_target_with_too_few_fixes_is_named(tmp_path):
    fixes = pd.concat([make_fixes("1"), make_fixes("2", count=2)])
    results = run(tmp_path, fixes, animals=[1], drivers={"to_2": {"kind": "toward_animal", "animal": 2}})
    assert any("to_2 is zero throughout: 2 has under 5" in warning for warning in results.warnings)
    assert not results.design(1)["to_2"].any()


def test_a_name_is_not_a_client(tmp_path):
    with pytest.raises(ctds_dask.InputError, match="goes in `cluster`"):
        ctds_dask.run(write_study(tmp_path), tmp_path / "out", "threads")


@pytest.mark.slow
def test_threads_and_a_users_client_give_the_same_results(results, folder, tmp_path):
    from distributed import Client

    threads = ctds_dask.run(folder / "study.yaml", tmp_path / "threads", cluster="threads")
    assert_frame_equal(threads.estimates, results.estimates, check_exact=True)
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=2, **loopback) as client:
        own = ctds_dask.run(folder / "study.yaml", tmp_path / "own", client)
        assert client.submit(abs, -1).result() == 1  # It is the user's to close.
    assert_frame_equal(own.estimates, results.estimates, check_exact=True)


@pytest.mark.slow
def test_processes_give_the_same_results_from_a_script_with_no_guard(results, folder, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys, ctds_dask\nprint('began')\nctds_dask.run(*sys.argv[1:], cluster='processes')\n"
    )
    command = [sys.executable, script, folder / "study.yaml", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "began\n"), done.stderr
    assert "Traceback" not in done.stderr
    found = ctds_dask.open_results(tmp_path / "out")
    assert_frame_equal(found.estimates, results.estimates, check_exact=True)


def test_an_error_in_one_thread_waits_for_the_others():
    begun, ended = threading.Event(), []

    def task(fails):
        if fails:
            begun.wait(5)
            raise ctds_dask.InputError("bad")
        begun.set()
        time.sleep(0.3)
        ended.append(True)

    with dask.config.set(num_workers=2), pytest.raises(ctds_dask.InputError):
        Runner("threads").each(task, [True, False], "work")
    assert ended

"""The graphs that a user holds share a run's tasks, and give its numbers."""

from collections import Counter
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import yaml
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.graph_manipulation import bind, wait_on
from dask.utils import key_split

import ctds_dask
from ctds_dask.compute import preflight
from ctds_dask.compute.progress import Progress
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.lease import Lease
from ctds_dask.storage import retries
from ctds_dask.workflow import fan_out, tasks
from tests.compute.clients import own_client
from tests.support import assert_same_results, ctds, make_fixes, snapshot, write_study

BOTH = {"methods": ["rubin", "group_lasso"], "lasso": {"folds": 3, "penalties": 5}}
COVER = {"kind": "location", "raster": "cover"}
STUDIES = {
    "plain": {},
    "following": {"drivers": {"cover": COVER, "to_a": {"kind": "toward_animal", "animal": "a"}}},
    "varying": {"drivers": {"cover": COVER | {"varying": {"period": "24h", "knots": "6h"}}}},
    "one_animal": {"animals": ["b"]},
    "exact_paths": {"drivers": {"cover": COVER}, "imputation": {"model": "ctds", "draws": 2}},
}


def run(study, out):
    return ctds_dask.run(study, out, cluster="sync", progress=False)


def assert_as_in_run(reduction, results, method):
    def rows_of_method(table):
        rows = table[table["method"] == method] if "method" in table else table
        return rows.reset_index(drop=True)

    assert len(reduction.estimates)
    pd.testing.assert_frame_equal(reduction.estimates, rows_of_method(results.estimates), check_exact=True)
    pd.testing.assert_frame_equal(reduction.animals, results.animals, check_exact=True)
    for name, table in reduction.tables.items():
        expected = results.table(name)
        if name.startswith("state"):  # A run gives these once, under its first method.
            expected = expected.assign(method=method)
        pd.testing.assert_frame_equal(table, rows_of_method(expected), check_exact=True)


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path, make_fixes("abc"), **BOTH)


@pytest.fixture
def work_done(monkeypatch):
    """How often each animal's movement is fitted, and its paths imputed."""
    counts = Counter()

    def counting(name):
        real = getattr(tasks, name)

        def task(context, item):
            counts[name, item.animal] += 1
            return real(context, item)

        monkeypatch.setattr(tasks, name, task)

    counting("fit_movement")
    counting("impute")
    return counts


@pytest.mark.slow
@pytest.mark.parametrize("kind", STUDIES)
def test_the_graphs_give_the_numbers_of_a_run(tmp_path, kind):
    study = write_study(tmp_path, make_fixes("abc"), **BOTH, **STUDIES[kind])
    results = run(study, tmp_path / "run")
    [found] = dask.compute(ctds_dask.delayed(study, tmp_path / "graphs"))
    assert_as_in_run(found.rubin, results, "rubin")
    assert_as_in_run(found.group_lasso, results, "group_lasso")
    assert set(found.rubin.warnings + found.group_lasso.warnings) == set(results.warnings)
    assert list(found.imputations) == list(found.designs) == list(results.manifest["design"])
    fits = pd.concat(found.imputations.values(), ignore_index=True)
    pd.testing.assert_frame_equal(fits, results.table("fits"), check_exact=True)
    assert isinstance(fits["covariance"][0], np.ndarray)
    for animal, design in found.designs.items():
        pd.testing.assert_frame_equal(design, results.design(animal), check_exact=True)


@pytest.mark.slow
def test_the_studys_own_methods_play_no_part(tmp_path):
    lasso = {"lasso": BOTH["lasso"]}
    graphs = ctds_dask.delayed(write_study(tmp_path, methods=["exact"], **lasso), tmp_path / "graphs")
    results = run(write_study(tmp_path, methods=["group_lasso"], **lasso), tmp_path / "run")
    found = graphs.group_lasso.compute()
    assert_as_in_run(found, results, "group_lasso")
    assert found.warnings == results.warnings


@pytest.mark.slow
def test_nothing_is_fitted_until_it_is_computed_and_then_only_what_is_needed(study, tmp_path, work_done):
    graphs = ctds_dask.delayed(study, tmp_path / "out")
    assert isinstance(graphs.rubin, Delayed)
    assert not work_done
    graphs.imputations["b"].compute()
    assert work_done == {("fit_movement", "b"): 1, ("impute", "b"): 1}
    dask.compute(graphs.rubin, graphs.group_lasso)
    assert work_done == {(stage, animal): 1 for stage in ("fit_movement", "impute") for animal in "abc"}


@pytest.mark.slow
def test_an_animals_imputations_fan_out_and_are_cut_without_changing_a_number(study, tmp_path, monkeypatch):
    results = run(study, tmp_path / "run")
    monkeypatch.setattr(fan_out, "_MOST_WALKS_PER_FILE", 1)
    graphs, ran = ctds_dask.delayed(study, tmp_path / "graphs"), Counter()
    with Callback(pretask=lambda key, *_: ran.update([key_split(key)])):
        rubin, lasso = dask.compute(graphs.rubin, graphs.group_lasso, scheduler="sync", optimize_graph=False)
    assert (ran["fit_movement"], ran["impute"], ran["diagnose"], ran["rubin"]) == (3, 9, 3, 3)
    assert_as_in_run(rubin, results, "rubin")
    assert_as_in_run(lasso, results, "group_lasso")


@pytest.mark.slow
def test_a_run_reuses_the_graphs_work_and_they_reuse_its(study, tmp_path, work_done):
    out = tmp_path / "out"
    dask.compute(ctds_dask.delayed(study, out))
    assert ctds_dask.status(out)["state"] == "prepared"
    assert "no complete results yet" in ctds("status", out).out
    results = run(study, out)
    assert (results.manifest["animals_computed"], results.manifest["animals_reused"]) == ([], list("abc"))
    assert_same_results(results, run(study, tmp_path / "fresh"))

    before = snapshot(out)
    work_done.clear()
    dask.compute(ctds_dask.delayed(study, out))
    assert not work_done
    assert snapshot(out) == before


@pytest.mark.slow
def test_graphs_of_another_study_leave_the_published_results_whole(study, tmp_path):
    results = run(study, tmp_path / "out")
    design = results.design("a")
    other = write_study(tmp_path / "other", seed=7)
    assert not ctds_dask.delayed(other, tmp_path / "out").designs["a"].compute().equals(design)
    again = ctds_dask.open_results(tmp_path / "out")
    assert again.estimates.equals(results.estimates)
    assert again.design("a").equals(design)
    assert ctds_dask.status(tmp_path / "out")["state"] == "done"


def test_a_design_file_that_is_cut_short_is_made_again(study, tmp_path):
    graphs = ctds_dask.delayed(study, tmp_path / "out")
    design = graphs.designs["a"].compute()
    [file] = Path(graphs.out).rglob("*.parquet")
    file.write_bytes(file.read_bytes()[:100])
    assert graphs.designs["a"].compute().equals(design)


@pytest.mark.slow
def test_skipped_and_failed_animals_are_reported_as_in_a_run(tmp_path, monkeypatch, caplog):
    fixes = pd.concat([make_fixes("abc"), make_fixes(["few"], 3)])
    study, encode = write_study(tmp_path, fixes), tasks.design_files.encode_designs

    def fail_for_b(animal, *rest):
        if animal == "b":
            raise ZeroDivisionError("scripted")
        return encode(animal, *rest)

    monkeypatch.setattr(tasks.design_files, "encode_designs", fail_for_b)
    graphs = ctds_dask.delayed(study, tmp_path / "graphs")
    assert "few is left out (skipped, too few fixes" in caplog.text
    assert list(graphs.imputations) == list("abc")
    with pytest.raises(ctds_dask.CtdsError, match=r"b has no imputations .*ZeroDivisionError: scripted"):
        graphs.imputations["b"].compute()
    found = graphs.rubin.compute()
    assert found.animals["status"].tolist() == ["ok", "failed", "ok", "skipped"]
    assert_as_in_run(found, run(study, tmp_path / "run"), "rubin")


@pytest.mark.slow
def test_a_graph_whose_inputs_a_later_run_cleared_says_so(study, tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "_WAITS", ())
    graphs = ctds_dask.delayed(study, tmp_path / "out")
    run(write_study(tmp_path / "other", make_fixes("xy")), tmp_path / "out")
    with pytest.raises(ctds_dask.CtdsError, match=r"call `ctds_dask\.delayed` again"):
        graphs.rubin.compute()


@pytest.mark.slow
def test_bad_input_and_a_held_folder_are_refused_at_once(study, tmp_path):
    with pytest.raises(ctds_dask.InputError, match="nobody"):
        ctds_dask.delayed(write_study(tmp_path / "bad", animals=["nobody"]), tmp_path / "refused")
    assert not (tmp_path / "refused").exists()
    folder = RunFolder.at(tmp_path / "out")
    folder.claim()
    with Lease(folder, Progress()), pytest.raises(ctds_dask.CtdsError, match="another run holds"):
        ctds_dask.delayed(study, folder.url)


def test_a_user_can_build_on_a_graph_and_draw_it(study, tmp_path):
    graphs = ctds_dask.delayed(study, tmp_path / "out")
    hours = dask.delayed(np.sum)([rows["tau"].sum() / 4 / 3 for rows in graphs.designs.values()])
    assert hours.compute() == pytest.approx(3 * 59)

    from dask.dot import to_graphviz

    assert to_graphviz(graphs.imputations["a"].dask).source.count("label=impute") == 1
    assert to_graphviz(graphs.rubin.dask).source.count("label=impute") == 3


@pytest.mark.slow
@pytest.mark.parametrize("processes", [False, True])
def test_on_a_users_client_of_one_thread(study, tmp_path, processes):
    class Eastward(ctds_dask.DirectionalDriver):
        def vector(self, visits, surroundings):
            return np.ones(len(visits.time)), np.zeros(len(visits.time))

    own = {"catalog": str(tmp_path / "catalog.yaml"), "telemetry": "herd", "grid": {"like": "cover"}}
    own |= BOTH | {"imputation": {"draws": 3}, "drivers": {"cover": COVER, "east": Eastward()}}
    graphs = ctds_dask.delayed(own, tmp_path / "graphs")
    with own_client(processes=processes) as client:
        rubin, lasso = client.gather(client.compute([graphs.rubin, graphs.group_lasso]))
        ran = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes))
    assert "population_lasso" in ran  # Its passes over the design went to the cluster too.
    results = run(own | {"maps": False, "report": False}, tmp_path / "run")
    assert_as_in_run(rubin, results, "rubin")
    assert_as_in_run(lasso, results, "group_lasso")


def test_a_worker_with_other_code_computes_nothing(study, tmp_path, monkeypatch, work_done):
    graphs = ctds_dask.delayed(study, tmp_path / "out")
    monkeypatch.setattr(preflight, "source_digest", lambda: "older")
    with own_client() as client, pytest.raises(ctds_dask.CtdsError, match="source older"):
        client.compute(graphs.rubin).result()
    assert not work_done


@pytest.mark.slow
def test_each_reduction_has_the_cautions_of_its_own_method(tmp_path):
    write_study(tmp_path, make_fixes("abc"))
    (tmp_path / "who.csv").write_text("animal,age\na,2\nb,5\nc,7\n")
    catalog = yaml.safe_load((tmp_path / "catalog.yaml").read_text()) | {
        "tables": {"who": {"path": "who.csv"}}
    }
    settings = STUDIES["exact_paths"] | {
        "catalog": catalog,
        "population": {"traits": "who", "moderators": ["age"]},
        "intervals": "model",
    }
    graphs = ctds_dask.delayed(write_study(tmp_path, make_fixes("abc"), **settings), tmp_path / "graphs")
    for method in ("rubin", "group_lasso"):
        results = run(
            write_study(tmp_path, make_fixes("abc"), methods=[method], **settings), tmp_path / "run"
        )
        found = getattr(graphs, method).compute()
        assert_as_in_run(found, results, method)
        assert found.warnings == results.warnings
        for words in ("population.moderators", "keep too many drivers"):
            assert any(words in warning for warning in found.warnings) == (method == "group_lasso")


def test_a_lasso_with_no_drivers_says_why_it_is_empty(tmp_path):
    found = ctds_dask.delayed(write_study(tmp_path, drivers={}), tmp_path / "out").group_lasso.compute()
    assert found.estimates.empty
    assert any("there are none" in warning for warning in found.warnings)


def test_dasks_own_tools_can_order_the_graphs(study, tmp_path, work_done):
    graphs = ctds_dask.delayed(study, tmp_path / "out")
    assert len(bind(graphs.imputations["a"], wait_on(graphs.designs["b"])).compute()) == 3 * 4
    assert [animal for stage, animal in work_done if stage == "impute"] == ["b", "a"]

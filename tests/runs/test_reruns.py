"""A rerun computes only what changed, and always ends as a fresh run would."""

import shutil

import numpy as np
import pandas as pd
import pytest

import ctds_dask
from ctds_dask.compute.runner import Runner
from ctds_dask.workflow import tasks
from tests.support import CELLS, assert_same_results, make_fixes, write_raster, write_study

pytestmark = pytest.mark.slow

FIXES = make_fixes("abc")
TOWARD_A = {
    "cover": {"kind": "location", "raster": "cover"},
    "to_a": {"kind": "toward_animal", "animal": "a"},
}


def run(study, out="out"):
    return ctds_dask.run(study, study.parent / out, cluster="sync", progress=False)


def rerun(study):
    results, fresh = run(study), run(study, "fresh")
    assert_same_results(results, fresh)
    plain = [
        pd.read_parquet(f"{r.out}/design").sort_values(["animal", "imputation"], kind="stable")
        for r in (results, fresh)
    ]
    pd.testing.assert_frame_equal(*(rows.reset_index(drop=True) for rows in plain))
    shutil.rmtree(fresh.out)
    return results


def test_an_unchanged_rerun_computes_nothing(tmp_path, monkeypatch):
    study = write_study(
        tmp_path, FIXES, methods=["rubin", "lasso"], lasso={"penalties": 4}, maps=True, report=True
    )
    first = run(study)
    compute, stages = Runner._compute, []

    def noting(runner, graph, *rest, **options):
        stages.extend(name.rpartition("-")[0] for name, _ in graph)
        return compute(runner, graph, *rest, **options)

    monkeypatch.setattr(Runner, "_compute", noting)
    monkeypatch.setattr("ctds_dask.report.figures.draw_figures", None)
    again = run(study)
    assert (again.manifest["animals_computed"], again.manifest["animals_reused"]) == ([], list("abc"))
    assert stages == ["check_the_design"]
    assert again.warnings == first.warnings
    assert again.manifest["files"].keys() == first.manifest["files"].keys()


@pytest.mark.parametrize("change", ["added", "removed", "corrected"])
@pytest.mark.parametrize(("animal", "computed"), [("a", "abc"), ("b", "b")])
def test_changed_fixes_recompute_the_animal_and_those_that_point_at_it(tmp_path, change, animal, computed):
    last = FIXES.index[FIXES["animal"] == animal][-1]
    corrected = FIXES.assign(x=FIXES["x"] + 0.1 * (FIXES.index == last - 9))
    before, after = {
        "added": (FIXES.drop(last), FIXES),
        "removed": (FIXES, FIXES.drop(last - 9)),
        "corrected": (FIXES, corrected),
    }[change]
    run(write_study(tmp_path, before, drivers=TOWARD_A))
    assert rerun(write_study(tmp_path, after, drivers=TOWARD_A)).manifest["animals_computed"] == list(
        computed
    )


def test_more_draws_and_another_method_reuse_the_design(tmp_path, monkeypatch):
    run(write_study(tmp_path))
    drawn, encode = [], tasks.design_files.encode_designs
    monkeypatch.setattr(tasks.design_files, "encode_designs", lambda *a: drawn.extend(a[1]) or encode(*a))
    more = {"imputation": {"draws": 5, "step": "10min"}}
    run(write_study(tmp_path, **more))
    study = write_study(tmp_path, **more, methods=["rubin", "lasso"], lasso={"penalties": 4})
    run(study)
    assert drawn == [3, 4, 3, 4]
    rerun(study)


def test_a_replaced_raster_is_noticed_and_only_our_files_are_cleared(tmp_path):
    study, out = write_study(tmp_path), tmp_path / "out"
    run(study)
    mine = ["notes.txt", "tables/mine.parquet", "landscape/mine.tif", "work/mine", "design/_mine"]
    for name in mine:
        (out / name).write_text("mine")
    count = sum(path.is_file() for path in out.rglob("*"))
    write_raster(tmp_path / "cover.tif", np.random.default_rng(5).normal(size=(CELLS, CELLS)))
    assert rerun(study).manifest["animals_computed"] == ["a", "b"]
    assert all((out / name).read_text() == "mine" for name in mine)
    assert sum(path.is_file() for path in out.rglob("*")) == count


def test_the_history_has_each_runs_headline(tmp_path):
    runs = [run(write_study(tmp_path, FIXES[FIXES["animal"] <= last])).estimates for last in "abc"]
    history = pd.read_csv(tmp_path / "out/history.csv")
    assert history.groupby("run")["fixes"].first().to_dict() == {1: 60, 2: 120, 3: 180}
    assert history["n_animals"].tolist() == history["run"].tolist()
    np.testing.assert_allclose(history["estimate"], np.concatenate([found["estimate"][:4] for found in runs]))


def test_files_in_the_way_are_set_aside(tmp_path):
    out = tmp_path / "out"
    run(write_study(tmp_path, maps=True))
    theirs = ("report.html", "maps/residence.tif.ovr")
    for name in theirs:
        (out / name).write_text(name)
    assert not [text for text in run(write_study(tmp_path, maps=True)).warnings if "in the way" in text]
    warnings = run(write_study(tmp_path, maps=True, report=True, seed=2)).warnings
    assert sum("in the way" in text for text in warnings) == 2
    assert [(out / f"{name}.old1").read_text() for name in theirs] == list(theirs)
    assert not (out / theirs[1]).exists()


def test_the_history_outlives_a_deleted_manifest(tmp_path):
    study = write_study(tmp_path)
    run(study)
    (tmp_path / "out/manifest.json").unlink()
    assert set(run(study).table("history")["run"]) == {1, 2}
    assert not list(tmp_path.glob("out/**/*.old1"))


def test_a_linked_part_of_the_folder_is_refused(tmp_path):
    study = write_study(tmp_path)
    run(study)
    (tmp_path / "out/design").symlink_to((tmp_path / "out/design").rename(tmp_path / "elsewhere"))
    with pytest.raises(ctds_dask.InputError, match="is a link"):
        run(study)


def test_the_same_fixes_in_other_bytes_keep_maps_and_calibrations(tmp_path):
    study = write_study(tmp_path, FIXES)
    results = ctds_dask.calibrate(study, tmp_path / "out", replicates=1, cluster="sync")
    write_study(tmp_path, FIXES[::-1], maps=True)
    assert "utilisation.tif" in ctds_dask.make_maps(results, paths=0).files
    assert run(study).table("calibration")["current"].all()
    write_study(tmp_path, FIXES[1:])
    with pytest.raises(ctds_dask.InputError, match="changed since"):
        ctds_dask.make_maps(tmp_path / "out")
    assert not run(study).table("calibration")["current"].any()


def test_a_projection_that_new_fixes_move_is_warned_of(tmp_path):
    said = []
    for longitude in (-107.4, -107.4, -107.6):
        fixes = FIXES.assign(x=longitude + (FIXES["x"] - 454_000) / 1e5, y=FIXES["y"] / 111_000)
        study = write_study(tmp_path, fixes, drivers={}, grid={"resolution": 100})
        (tmp_path / "catalog.yaml").write_text("telemetry: {herd: {path: fixes.csv, crs: 'EPSG:4326'}}")
        said.append("not that of the last run" in run(study).warnings[0])
    assert said == [False, False, True]

import numpy as np
import pandas as pd
import pytest

from ctds_dask.workflow import tasks
from tests.support import CELLS, NORTH, WEST, ctds, make_fixes, snapshot, write_raster, write_study


def replace(name, old, new):
    def spoil(folder):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1))

    return spoil


def fixes(change):
    return lambda folder: change(make_fixes()).to_csv(folder / "fixes.csv", index=False)


def cover(values, **options):
    return lambda folder: write_raster(folder / "cover.tif", values, **options)


BAD_INPUT = {
    "no study": (lambda folder: (folder / "study.yaml").unlink(), 2, ["study.yaml", "no such file"]),
    "no fixes": (lambda folder: (folder / "fixes.csv").unlink(), 2, ["fixes.csv"]),
    "no raster": (lambda folder: (folder / "cover.tif").unlink(), 2, ["cover.tif"]),
    "no features": (lambda folder: (folder / "water.csv").unlink(), 2, ["water.csv"]),
    "not a raster": (lambda folder: (folder / "cover.tif").write_text("hello"), 2, ["cover.tif"]),
    "no column": (fixes(lambda f: f.drop(columns="time")), 2, ["fixes.csv", "time"]),
    "unknown key": (replace("study.yaml", "draws", "drawz"), 2, ["study.yaml", "drawz", '"draws"']),
    "unknown entry": (replace("study.yaml", "raster: cover", "raster: covr"), 2, ["covr", '"cover"']),
    "unknown animal": (replace("study.yaml", "grid:", "animals: [c]\ngrid:"), 2, ['"c"']),
    "fixes without crs": (replace("catalog.yaml", "    crs: EPSG:32613\n", ""), 2, ["fixes.csv", "crs"]),
    "raster without crs": (cover(np.eye(CELLS), crs=None), 2, ["cover.tif", "crs"]),
    "constant driver": (cover(np.ones((CELLS, CELLS))), 2, ["cover"]),
    "off the raster": (fixes(lambda f: f.assign(x=f["x"] + 50_000)), 1, ["off the rasters", "crs"]),
    "too few fixes": (fixes(lambda f: f.head(3)), 1, ["too few fixes: 3"]),
}


@pytest.mark.parametrize("case", BAD_INPUT)
def test_bad_input_gets_one_message_and_leaves_nothing(tmp_path, case):
    spoil, code, words = BAD_INPUT[case]
    study = write_study(tmp_path)
    spoil(tmp_path)
    before = snapshot(tmp_path)
    for call in ctds("check", study), ctds("run", study, "--out", tmp_path / "new" / "out"):
        assert (call.code, call.out, call.err.count("error:")) == (code, "", 1), call.err
        message = call.err.split("error:")[1].replace(str(tmp_path), "")
        assert all(word in message for word in words), message
        assert "Traceback" not in call.err
        assert "unexpected" not in message
    assert snapshot(tmp_path) == before


def test_animals_that_never_move_leave_nothing(tmp_path):
    study = write_study(tmp_path, make_fixes().assign(x=WEST + 4050, y=NORTH - 4050))
    call = ctds("run", study, "--out", tmp_path / "out")
    assert call.code == 1
    assert "a: no moves" in call.err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_bad_input_keeps_an_empty_folder_and_earlier_results(tmp_path):
    study, out, empty = write_study(tmp_path), tmp_path / "out", tmp_path / "empty"
    assert ctds("run", study, "--out", out).code == 0
    before = snapshot(out)
    empty.mkdir()
    write_study(tmp_path, make_fixes(count=3))
    assert [ctds("run", study, "--out", folder).code for folder in (out, empty)] == [1, 1]
    changed = {name for name, _ in snapshot(out).items() ^ before.items()}
    assert changed == {"work/last-attempt.json"}  # Which tells `ctds status` of the failure.
    assert list(empty.iterdir()) == []


@pytest.mark.parametrize("name", ["thesis.txt", "manifest.json", "work/a.txt", "landscape/a.tif"])
def test_a_foreign_folder_is_never_touched(tmp_path, name):
    study, out = write_study(tmp_path), tmp_path / "out"
    (out / name).parent.mkdir(parents=True)
    (out / name).write_text('{"mine": 1}')
    before = snapshot(tmp_path)
    for target in out, out / name:
        call = ctds("run", study, "--out", target)
        assert call.code == 2
        assert "new or empty folder" in call.err
    assert snapshot(tmp_path) == before


@pytest.mark.slow
def test_one_failure_does_not_stop_the_rest_and_is_tried_again(tmp_path, monkeypatch):
    study, out = write_study(tmp_path, make_fixes("abc")), tmp_path / "out"
    encode = tasks.design_files.encode_designs

    def fail_for_b(animal, *rest):
        if animal == "b":
            raise ZeroDivisionError("scripted")
        return encode(animal, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(tasks.design_files, "encode_designs", fail_for_b)
        call = ctds("run", study, "--out", out, "--cluster", "threads")
    assert call.code == 3
    assert "b failed, imputation: ZeroDivisionError: scripted" in call.out
    assert "Traceback" not in call.err
    assert pd.read_csv(out / "animals.csv")["status"].tolist() == ["ok", "failed", "ok"]
    assert set(pd.read_csv(out / "estimates.csv")["animal"].dropna()) == {"a", "c"}
    assert set(pd.read_parquet(out / "design")["animal"]) == {"a", "c"}

    call = ctds("run", study, "--out", out)
    assert call.code == 0
    assert "Reused from the last run: 2 of 3" in call.out


def test_check_reports_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_study(tmp_path, pd.concat([make_fixes("a"), make_fixes("b", count=2)]))
    before = snapshot(tmp_path)
    call = ctds("check", "study.yaml")
    assert call.code == 0
    assert "b skipped, too few fixes" in call.out
    assert "Terms: intercept, cover, to_water, persistence." in call.out
    assert snapshot(tmp_path) == before


def test_an_unknown_cluster_is_refused(tmp_path):
    call = ctds("run", write_study(tmp_path), "--out", tmp_path / "out", "--cluster", "thread")
    assert call.code == 2
    assert 'Did you mean "threads"' in call.err
    assert not (tmp_path / "out").exists()

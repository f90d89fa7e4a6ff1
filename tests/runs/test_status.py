"""What a monitor sees, and the URLs that cannot be a run folder."""

import errno
import json
import shutil
from datetime import UTC, datetime, timedelta

import fsspec
import pytest

import ctds_dask
from ctds_dask.compute.progress import Progress
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.lease import Lease
from ctds_dask.storage import access
from tests.runs.small_run import run, write_small
from tests.support import ctds, snapshot

pytestmark = pytest.mark.slow


def fill_disk(monkeypatch, room=0, code=errno.ENOSPC):
    write, written = access.write_bytes, []

    def write_until_full(url, data):
        if len(written) == room:
            raise OSError(code, "scripted")
        written.append(write(url, data))

    monkeypatch.setattr(access, "write_bytes", write_until_full)


@pytest.mark.parametrize(
    ("room", "code", "work_deleted"),
    [(0, errno.ENOSPC, True), (1, errno.ENOSPC, False), (2, errno.EDQUOT, False), (0, errno.EACCES, False)],
)
def test_a_run_that_could_write_nothing_has_failed(copied, its_study, monkeypatch, room, code, work_deleted):
    if work_deleted:
        shutil.rmtree(copied / "work")
    fill_disk(monkeypatch, room, code)
    assert ctds("run", its_study, "--out", copied).code == (2 if code == errno.EACCES else 1)
    status = ctds_dask.status(copied)
    assert (status["state"], status["results"]["animals"]["ok"]) == ("failed", 2)
    assert "could write nothing" in status["error"]


@pytest.mark.parametrize(
    "words",
    [
        "run STUDY --clutser sync",
        "run STUDY --cluster thread",
        "run STUDY --cluster no-such.yaml",
        "run no-such.yaml",
        "calibrate STUDY --method rubn",
        "calibrate STUDY --set covr=1",
        "calibrate STUDY --every 4",
    ],
)
def test_a_mistyped_option_leaves_the_folder_as_it_was(copied, its_study, words):
    before = snapshot(copied)
    command = [its_study if word == "STUDY" else word for word in words.split()]
    assert ctds(*command, "--out", copied).code == 2
    assert snapshot(copied) == before


@pytest.mark.parametrize("fault", ["key", "cluster file", "study gone"])
def test_a_run_refused_for_its_files_has_failed(copied, tmp_path, fault):
    study, cluster = write_small(tmp_path), "sync"
    if fault == "key":
        write_small(tmp_path, sede=1)
    elif fault == "cluster file":
        (cluster := tmp_path / "cluster.yaml").write_text("kind: slrum")
    else:
        run(study, copied)
        study.unlink()
    call = ctds("run", study, "--out", copied, "--cluster", cluster)
    status = ctds_dask.status(copied)
    assert (call.code, status["state"], status["results"]["animals"]["ok"]) == (2, "failed", 2)
    assert status["error"] in call.err


def test_a_refused_study_leaves_a_held_or_foreign_folder_alone(copied, tmp_path):
    study = write_small(tmp_path / "study", sede=1)
    with Lease(RunFolder.at(copied), Progress(), recorded=False):
        assert ctds("run", study, "--out", copied).code == 2
    assert ctds_dask.status(copied)["state"] == "done"
    before = snapshot(study.parent)
    assert ctds("run", study, "--out", study.parent).code == 2
    assert snapshot(study.parent) == before


def test_max_age(copied, tmp_path):
    folder, then = RunFolder.at(copied), datetime.now(UTC) - timedelta(hours=27)
    folder.write_json("manifest.json", folder.read_json("manifest.json") | {"finished": then.isoformat()})
    for options, code, stale in (
        ([], 0, None),
        (["--max-age", "28h"], 0, False),
        (["--max-age", "26h"], 4, True),
    ):
        words, as_json = ctds("status", copied, *options), ctds("status", copied, "--json", *options)
        assert (words.code, as_json.code, json.loads(as_json.out)["stale"]) == (code, code, stale)
        assert ("are stale" in words.out) == bool(stale)
    assert ctds_dask.status(copied, max_age=timedelta(days=1))["stale"]
    call = ctds("status", copied, "--max-age", "26")
    assert (call.code, "--max-age" in call.err) == (2, True)
    RunFolder.at(tmp_path / "new").claim()
    assert ctds("status", tmp_path / "new", "--max-age", "26h").code == 4


@pytest.mark.parametrize(
    "url",
    [
        "ftp://ann:secret@127.0.0.1/out",
        "SFTP://127.0.0.1/out",
        "ssh://127.0.0.1/out",
        "https://127.0.0.1/out?secret",
        "zip://out::results.zip",
        "simplecache::ftp://127.0.0.1/out",
    ],
)
def test_a_url_that_cannot_hold_results_is_refused_unopened(finished, its_study, monkeypatch, url):
    url_to_fs = fsspec.core.url_to_fs

    def only_local(path, **options):
        assert "://" not in path
        return url_to_fs(path, **options)

    monkeypatch.setattr(fsspec.core, "url_to_fs", only_local)
    for command in (["run", its_study], ["calibrate", its_study], ["map", finished.out]):
        call = ctds(*command, "--out", url)
        assert (call.code, "cannot be written to this kind" in call.err, "secret" in call.err) == (
            2,
            True,
            False,
        )
    with pytest.raises(ctds_dask.InputError, match="this kind of URL"):
        ctds_dask.delayed(its_study, url)


def test_a_cache_in_front_of_a_run_folder_shows_no_old_results(its_study, tmp_path):
    out = f"simplecache::memory://{tmp_path.name}"
    assert [run(its_study, out).table("history")["run"].max() for _ in range(2)] == [1, 2]

"""Kills, full disks, damaged files, rival runs and signals."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import ctds_dask
from ctds_dask.commands import run as running
from ctds_dask.compute.batches import Failure
from ctds_dask.compute.runner import Runner
from ctds_dask.runs import lease
from ctds_dask.storage import access, retries
from tests.support import assert_same_results, ctds, make_fixes, snapshot, write_study

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def run(study, out, **options):
    return ctds_dask.run(study, out, progress=False, **{"cluster": "sync"} | options)


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(retries, "_WAITS", (0, 0))


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    folder = tmp_path_factory.mktemp("old")
    return run(write_study(folder, make_fixes("abz", 50), grid={"resolution": 200}), folder / "out")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("new"), make_fixes("abc"))


@pytest.fixture(scope="module")
def new(study):
    return run(study, study.parent / "out")


def assert_repaired(study, out, new):
    assert_same_results(run(study, out), new)
    assert (out / "estimates.csv").read_bytes() == Path(new.out, "estimates.csv").read_bytes()
    pd.testing.assert_frame_equal(pd.read_parquet(out / "design"), pd.read_parquet(f"{new.out}/design"))
    assert sum(map(Path.is_file, out.rglob("*"))) == sum(map(Path.is_file, Path(new.out).rglob("*")))


def test_twenty_kills(tmp_path, study, old, new):
    folders = [shutil.copytree(old.out, tmp_path / f"out{i}") for i in range(24)]
    command = [sys.executable, "-m", "tests.runs.kills", study, *folders]
    codes = subprocess.run(command, cwd=ROOT, capture_output=True, check=True, text=True).stdout.split()
    # A run may beat its clock, so there are a few to spare; and on a busy machine, those killed early.
    while len(killed := [code for code in codes if int(code) < 0]) < 20:
        more = [shutil.copytree(old.out, tmp_path / f"out{len(folders) + i}") for i in range(8)]
        again = subprocess.run([*command[:4], *more], cwd=ROOT, capture_output=True, check=True, text=True)
        folders, codes = folders + more, codes + again.stdout.split()
    assert set(killed) == {str(-signal.SIGKILL), str(-signal.SIGALRM)}
    opened = set()
    for out in folders:
        last = ctds_dask.open_results(out)
        opened.add(is_old := "z" in last.manifest["design"])
        assert_same_results(last, old if is_old else new)
        assert ctds_dask.status(out)["state"] != "running"
        assert_repaired(study, out, new)
    assert opened == {True, False}


@pytest.mark.parametrize("room", [0, 3, 12, 25, -1])
def test_a_full_disk_leaves_the_last_results_as_they_were(tmp_path, monkeypatch, study, old, new, room):
    out, write, written = shutil.copytree(old.out, tmp_path / "out"), access.write_bytes, []

    def write_until_full(url, data):
        if len(written) == room or (room < 0 and url.endswith("manifest.json")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        written.append(write(url, data))

    with monkeypatch.context() as patch:
        patch.setattr(access, "write_bytes", write_until_full)
        call = ctds("run", study, "--out", out, "--cluster", "sync")
    assert (call.code, "No space left" in call.err, "Traceback" in call.err) == (1, True, False)
    public = [
        {k: v for k, v in snapshot(Path(f)).items() if not k.startswith(("work", "landscape"))}
        for f in (out, old.out)
    ]
    assert public[0] == public[1]
    assert_repaired(study, out, new)


@pytest.mark.parametrize(
    "pattern",
    [
        "manifest.json",
        "*.csv",
        "tables/*",
        "design/*/*",
        "work/*.json",
        "work/records/*/*",
        "work/results/*/tables/*",
    ],
)
def test_truncated_files(tmp_path, study, new, pattern):
    out = shutil.copytree(new.out, tmp_path / "out")
    files = list(out.glob(pattern))
    assert files
    for file in files:
        os.truncate(file, file.stat().st_size // 2)
    pd.testing.assert_frame_equal(ctds_dask.open_results(out).estimates, new.estimates)
    assert_repaired(study, out, new)
    assert ctds_dask.open_results(out).table("history")["run"].max() == 2


def test_passing_errors_are_retried(tmp_path, monkeypatch, study, new):
    failed = set()

    def failing_once(function):
        def call(url, *rest):
            if (function, url) not in failed and str(tmp_path) in url:
                failed.add((function, url))
                raise OSError(errno.ESTALE, "Stale file handle")
            return function(url, *rest)

        return call

    for name in ("read_bytes", "write_bytes"):
        monkeypatch.setattr(access, name, failing_once(getattr(access, name)))
    assert_same_results(run(study, tmp_path), new)
    assert len(failed) > 20


def test_a_second_run_is_told_who_holds_the_folder(tmp_path, monkeypatch, study, new):
    seen, diagnose = [], running.diagnose_all

    def meanwhile(*arguments):
        seen.extend([ctds("run", study, "--out", tmp_path), ctds("status", tmp_path, "--json")])
        return diagnose(*arguments)

    monkeypatch.setattr(running, "diagnose_all", meanwhile)
    assert_same_results(run(study, tmp_path), new)
    assert seen[0].code == 1
    assert f"process {os.getpid()} of" in seen[0].err
    assert {k: json.loads(seen[1].out)[k] for k in ("state", "results")} == {
        "state": "running",
        "results": None,
    }
    assert "Animals: 3 ok; 3 computed" in ctds("status", tmp_path).out


def test_another_machines_lock_blocks_until_it_lapses(tmp_path, study, new):
    out = shutil.copytree(new.out, tmp_path / "out")
    file = out / "work/leases" / f"{'0' * 32}.json"
    file.parent.mkdir()
    theirs = {"user": "ecologist", "host": "node7", "machine": "node7", "pid": 1, "started": "2025-01-01"}
    file.write_text(json.dumps(theirs | {"renewed": time.time()}))
    with pytest.raises(ctds_dask.CtdsError, match=r"ecologist on node7.*lapses"):
        run(study, out)
    file.write_text(json.dumps(theirs | {"renewed": time.time() - lease._LAPSE_SECONDS - 1}))
    assert_repaired(study, out, new)


def test_a_run_that_lost_its_lock_publishes_nothing(tmp_path, monkeypatch, study, old):
    out, sketch = shutil.copytree(old.out, tmp_path / "out"), running.sketch_table
    monkeypatch.setattr(lease, "_LOOK_SECONDS", 600)
    monkeypatch.setattr(running, "sketch_table", lambda *a: shutil.rmtree(out / "work/leases") or sketch(*a))
    with pytest.raises(ctds_dask.CtdsError, match="lost its lock"):
        run(study, out)
    assert_same_results(ctds_dask.open_results(out), old)


def test_status_of_a_failed_run_and_of_no_run(tmp_path, new):
    study, out = write_study(tmp_path), shutil.copytree(new.out, tmp_path / "out")
    (tmp_path / "fixes.csv").unlink()
    assert ctds("run", study, "--out", out).code == 2
    status = ctds_dask.status(out)
    assert (status["state"], status["results"]["animals"]["ok"]) == ("failed", 3)
    assert "fixes.csv" in status["error"]
    assert ctds("status", tmp_path).code == 2


@pytest.mark.parametrize(("number", "cluster"), [(signal.SIGINT, "processes"), (signal.SIGTERM, "threads")])
def test_a_signal_stops_a_run_cleanly(tmp_path, number, cluster):
    study, out = write_study(tmp_path, imputation={"draws": 50_000, "step": "1min"}), tmp_path / "out"
    command = [sys.executable, "-m", "ctds_dask", "run", study, "--out", out, "--cluster", cluster]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            while not list(out.glob("work/design/*/*.parquet")):
                assert process.poll() is None
                time.sleep(0.1)
            os.killpg(process.pid, number)  # As a terminal or a scheduler does.
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, "Traceback" in said) == (130, False), said
    assert ctds_dask.status(out)["state"] == "interrupted"
    assert not (out / "work/leases").exists()


def test_killed_workers(tmp_path, study, new):
    from distributed import Client, WorkerPlugin

    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "memory" and "impute" in str(key) and not (tmp_path / "died").exists():
                (tmp_path / "died").touch()
                os.kill(os.getpid(), signal.SIGKILL)

    def fatal(item):
        return os._exit(1) if item == "bad" else item

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50, "set_as_default": False}
    scheduler = {"allowed_failures": 0, "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, scheduler_kwargs=scheduler, **options) as client:
        client.register_plugin(DieOnce())
        assert_same_results(run(study, tmp_path / "out", client=client), new)
        assert (tmp_path / "died").exists()
        good, bad = Runner(client=client).attempt(fatal, ["good", "bad"], [0, 0], "one bad item")
    assert (good, type(bad)) == ("good", Failure)


def test_failed_runs_do_not_pile_up_their_designs(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(sys.modules[ctds_dask.run.__module__], "stage", full)
    for night in (50, 55, 60):
        with pytest.raises(ctds_dask.CtdsError, match="No space"):
            run(write_study(tmp_path, make_fixes("ab", night)), tmp_path / "out")
    assert len(list(tmp_path.glob("out/work/design/*/*"))) == 2


def test_damage_that_keeps_a_size_or_outlives_work_is_named_and_loses_nothing(tmp_path, study, new):
    out = shutil.copytree(new.out, tmp_path / "out", ignore=shutil.ignore_patterns("work"))
    file, history = next(out.glob("design/*/*")), (out / "history.csv").read_bytes()
    data = file.read_bytes()
    file.write_bytes(data[:500] + bytes(500) + data[1000:])
    results = ctds_dask.open_results(out)
    with pytest.raises(ctds_dask.CtdsError, match=f"{file.name} is damaged"):
        list(map(results.design, "abc"))
    for table in ("animals", "history"):
        (out / f"tables/{table}.parquet").write_bytes(b"")
    assert "damaged" in ctds_dask.status(out)["error"]
    run(study, out)
    assert [copy.read_bytes() for copy in out.glob("history.csv.*")] == [history]

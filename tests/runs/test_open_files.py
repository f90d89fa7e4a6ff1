"""Publishing is all or nothing while another program has a result open."""

import errno
import shutil
from itertools import product

import pytest

import ctds_dask
from ctds_dask.compute.progress import Progress
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.lease import Lease
from ctds_dask.runs.manifests import read_manifest
from ctds_dask.runs.renames import FilesInUseError, swap
from tests.runs.small_run import public_files, run, write_small
from tests.runs.windows import Sharing
from tests.support import assert_same_results, ctds, snapshot

pytestmark = pytest.mark.slow


def test_open_results_are_all_named_and_nothing_changes_or_is_lost(copied, tmp_path, monkeypatch):
    """One is to be replaced, one deleted, one set aside, and one is a design."""
    folder, windows = RunFolder.at(copied), Sharing(monkeypatch, copied)
    manifest = read_manifest(folder)
    manifest["files"]["report.html"] = manifest["files"].pop("curves.csv")
    folder.write_json("manifest.json", manifest)
    (copied / f"work/results/{manifest['generation']}/manifest.json").unlink()
    (copied / "report.html").write_text("of the last run")
    (copied / "curves.csv").write_text("mine")
    names = [
        "manifest.json",
        "estimates.csv",
        "report.html",
        "curves.csv",
        manifest["design"]["a"][0]["file"],
    ]
    windows.hold(*names)
    before, study = public_files(copied), write_small(tmp_path, seed=2)

    call = ctds("run", study, "--out", copied, "--cluster", "sync")
    assert (call.code, "Close them and run again" in call.err) == (1, True)
    assert [name for name in names if name not in call.err] == []
    assert public_files(copied) == before
    assert len(list(copied.glob("work/results/*"))) == 1
    assert ctds_dask.status(copied)["state"] == "failed"

    windows.held.clear()
    results = run(study, copied)
    assert (results.manifest["animals_computed"], set(results.table("history")["run"])) == ([], {1, 2})
    assert (copied / "curves.csv.old1").read_text() == "mine"
    assert not (copied / "report.html").exists()


def test_files_opened_at_any_moment_leave_one_whole_run(copied, monkeypatch):
    names, outcomes = ("manifest.json", "a.csv", "tables/b.csv"), set()
    windows = Sharing(monkeypatch, copied)
    for moment, opened in product(range(7), [*([name] for name in names), names]):
        windows.root = root = copied / f"{moment}-{len(opened)}-{opened[0][0]}"
        windows.held, windows.before_change, changes = set(), lambda *_: None, []
        folder = RunFolder.at(root)
        for name in names:
            folder.write(name, b"old")
            folder.write(f"work/new/{name}", b"new")

        def open_them(*_, moment=moment, opened=opened, changes=changes, root=root):
            assert len(set(public_files(root).values()) - {None}) <= 1
            if len(changes) >= moment:
                windows.hold(*opened)
            changes.append(None)

        windows.before_change, expected = open_them, b"new"
        try:
            swap(folder, [(n, f"work/old/{n}") for n in names], [(f"work/new/{n}", n) for n in names[::-1]])
        except FilesInUseError:
            expected = b"old"
        assert [folder.read(name) for name in names] == [expected] * 3
        outcomes.add(expected)
    assert outcomes == {b"old", b"new"}


@pytest.mark.parametrize("work_deleted", [False, True])
def test_the_last_run_opens_throughout_and_a_late_failure_is_undone(
    copied, finished, tmp_path, monkeypatch, work_deleted
):
    if work_deleted:
        shutil.rmtree(copied / "work")
    before, windows, looks = public_files(copied), Sharing(monkeypatch, copied), []

    def look_then_fail(*paths):
        if paths[-1] in (f"{copied}/animals.csv", f"{copied}/manifest.json"):
            assert_same_results(ctds_dask.open_results(copied), finished)
            looks.append(paths)
        if paths[0] == f"{copied}/work/waiting/manifest.json":
            raise OSError(errno.ENOSPC, "No space left on device")

    windows.before_change = look_then_fail
    with pytest.raises(ctds_dask.CtdsError, match="No space"):
        run(write_small(tmp_path, seed=2), copied)
    assert len(looks) == 4
    assert public_files(copied) == before


def test_a_reader_that_soon_lets_go_stops_nothing(copied, its_study, monkeypatch):
    windows, met = Sharing(monkeypatch, copied), set()

    def read_for_a_moment(*paths):
        """Each file is being read the first time that it is to be changed."""
        windows.held.clear()
        for name in (str(path).removeprefix(f"{copied}/") for path in paths):
            if name not in met and (copied / name).is_file() and not name.endswith(".partial"):
                met.add(name)
                windows.hold(name)

    windows.before_change = read_for_a_moment
    assert set(run(its_study, copied).table("history")["run"]) == {1, 2}
    assert windows.refusals > 20
    assert ctds_dask.status(copied)["state"] == "done"
    assert not (copied / "work/leases").exists()


def test_a_lease_is_renewed_while_status_reads_it(copied, monkeypatch):
    windows = Sharing(monkeypatch, copied)
    with Lease(RunFolder.at(copied), Progress()) as lease:
        before = snapshot(copied / "work/leases")
        windows.hold(lease.name)
        windows.before_change = lambda *_: windows.refusals and windows.held.clear()
        lease._write()
        assert (windows.refusals, snapshot(copied / "work/leases") != before) == (1, True)


def test_an_outdated_layer_in_use_waits_for_a_later_run(copied, its_study, monkeypatch):
    windows, name = Sharing(monkeypatch, copied), f"landscape/{'0' * 32}.zarr/zarr.json"
    RunFolder.at(copied).write(name, b"{}")
    windows.hold(name)
    assert set(run(its_study, copied).table("history")["run"]) == {1, 2}
    assert (copied / name).exists()
    windows.held.clear()
    run(its_study, copied)
    assert not (copied / name).parent.exists()

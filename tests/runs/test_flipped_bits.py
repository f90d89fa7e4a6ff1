"""A flipped bit never gives a number, and the next run repairs it."""

import errno
import json
import shutil
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

import ctds_dask
from ctds_dask.compute.progress import Progress
from ctds_dask.runs.checksums import decode_json, encode_json
from ctds_dask.runs.folder import MARKER, RunFolder
from ctds_dask.runs.lease import Lease, holder
from ctds_dask.runs.manifests import read_manifest
from ctds_dask.storage import access
from ctds_dask.workflow import analysis
from tests.runs.small_run import flip_after, flipped, public_files, run, seeded_bits, unseal, write_small
from tests.support import assert_same_results, ctds

pytestmark = pytest.mark.slow

RELEASED = Path(__file__).parents[1] / "release/format-1/run"
TELLING = (
    b'"check',
    b'"checksum": "',
    b'"format_version": ',
    b'"product": "',
    b'"generation": "',
    b'"west": ',
)


def design_of(out, animal):
    [file] = out.glob(f"design/animal_key=id-{animal}-*/*")
    return file


def footer_start(data):
    return len(data) - 8 - int.from_bytes(data[-8:-4], "little")


def flip_footer(file):
    """In the name of the program that wrote it, which no reader of Parquet looks at."""
    flip_after(file, b"parquet-cpp")


def manifests(out):
    return [out / "manifest.json", *out.glob("work/results/*/manifest.json")]


def telling_bits(data):
    places = [data.index(text) + len(text) for text in TELLING if text in data]
    return [8 * place + bit for place in places for bit in range(8)]


def assert_carried_on(results, finished):
    assert_same_results(results, finished)
    assert set(results.table("history")["run"]) == {1, 2}
    assert results.warnings == finished.warnings
    assert public_files(results.out).keys() == public_files(finished.out).keys()
    assert json.loads(Path(results.out, "manifest.json").read_bytes()) == results.manifest


def test_no_reader_gets_rows_from_a_damaged_design(copied):
    results, file = ctds_dask.open_results(copied), design_of(copied, "b")
    data, stacked = file.read_bytes(), results.stacked_design()
    for bit in seeded_bits(0, len(data), 100) + seeded_bits(footer_start(data), len(data), 200):
        file.write_bytes(flipped(data, bit))
        with pytest.raises(ctds_dask.CtdsError, match=f"{file.name} is damaged. Run the study again"):
            results.design("b")
    file.write_bytes(data)
    flip_footer(file)
    for read in (lambda: results.glm("b"), stacked["tau"].sum().compute):
        with pytest.raises(ctds_dask.CtdsError, match="is damaged"):
            read()


@pytest.mark.parametrize("damage", ["footer", "staged copy", "bad block"])
def test_a_rerun_makes_a_damaged_design_anew_though_no_method_reads_it(
    copied, its_study, finished, monkeypatch, damage
):
    file = design_of(copied, "a")
    data, read = file.read_bytes(), access.read_bytes

    def failing(url):
        if url == str(file):
            raise OSError(errno.EIO, "Input/output error")
        return read(url)

    with monkeypatch.context() as patch:
        if damage == "footer":
            flip_footer(file)
        elif damage == "staged copy":
            shutil.copytree(file.parent, copied / "work/design" / file.parent.name)
            flip_footer(design_of(copied / "work", "a"))
        else:
            patch.setattr(access, "read_bytes", failing)
        results = run(its_study, copied)
    assert results.manifest["animals_computed"] == ["a"]
    assert file.read_bytes() == data
    assert_carried_on(results, finished)


@pytest.mark.parametrize("reader", [{"methods": ["lasso"]}, {"intervals": "robust"}], ids=str)
def test_damage_in_the_middle_of_a_run_stops_it(copied, tmp_path, monkeypatch, reader):
    before, apply = public_files(copied), analysis.apply_methods
    monkeypatch.setattr(
        analysis, "apply_methods", lambda *a: flip_footer(design_of(copied, "a")) or apply(*a)
    )
    call = ctds("run", write_small(tmp_path, **reader), "--out", copied, "--cluster", "sync")
    assert (call.code, "is damaged. Run the study again" in call.err) == (1, True)
    assert (copied / "manifest.json").read_bytes() == before["manifest.json"]


def test_a_graph_makes_a_damaged_design_anew(copied, its_study):
    data = design_of(copied, "a").read_bytes()
    flip_footer(design_of(copied, "a"))
    rows = ctds_dask.delayed(its_study, copied, progress=False).designs["a"].compute(scheduler="sync")
    assert design_of(copied / "work", "a").read_bytes() == data
    pd.testing.assert_frame_equal(ctds_dask.open_results(copied).design("a"), rows)


def test_every_flip_in_sealed_json_is_noticed_or_changes_nothing():
    data = encode_json({"format_version": 1, "grid": {"west": 4.5e-05, "name": "Ré"}, "list": [None, True]})
    whole = decode_json(data)
    assert whole["grid"] == {"west": 4.5e-05, "name": "Ré"}
    assert decode_json(data.replace(b"\n", b"\r\n")) == whole
    assert all(decode_json(flipped(data, bit)) in (None, whole) for bit in range(8 * len(data)))


@pytest.mark.parametrize("which", [0, 1], ids=["public", "kept"])
def test_either_copy_of_the_manifest_stands_in_for_the_other(copied, finished, which):
    file, folder = manifests(copied)[which], RunFolder.at(copied)
    data = file.read_bytes()
    for bit in telling_bits(data) + seeded_bits(0, len(data), 150):
        file.write_bytes(flipped(data, bit))
        assert read_manifest(folder) == finished.manifest


@pytest.mark.parametrize("damage", ["one", "both", "both emptied", "the only one"])
def test_a_rerun_repairs_the_manifest_and_keeps_the_history(copied, its_study, finished, caplog, damage):
    if damage == "the only one":
        shutil.rmtree(copied / "work")
    for file in manifests(copied)[: 1 if damage == "one" else 2]:
        flip_after(file, b'"product": "')
        if damage == "both emptied":
            file.write_bytes(b"")
    if damage == "one":
        assert ctds_dask.open_results(copied).manifest == finished.manifest
        assert "its kept copy is used" in caplog.text
    else:
        with pytest.raises(ctds_dask.CtdsError, match=r"manifest\.json is damaged.*Run the study again"):
            ctds_dask.open_results(copied)
        status = ctds_dask.status(copied, max_age="1000d")
        assert (status["results"], status["stale"], "is damaged" in status["error"]) == (None, True, True)
    assert_carried_on(run(its_study, copied), finished)


def test_a_history_that_nothing_vouches_for_is_set_aside(copied, its_study):
    history = (copied / "history.csv").read_bytes()
    shutil.rmtree(copied / "work")
    (copied / "manifest.json").write_bytes(b"")
    assert "The history of earlier runs was damaged" in " ".join(run(its_study, copied).warnings)
    assert (copied / "history.csv.old1").read_bytes() == history


def test_a_manifest_without_a_checksum_is_held_to_its_kept_copy(copied, its_study, finished):
    whole, _ = map(unseal, manifests(copied))
    file, folder, fell_back = copied / "manifest.json", RunFolder.at(copied), 0
    data = file.read_bytes()
    for bit in telling_bits(data) + seeded_bits(0, len(data), 100):
        file.write_bytes(flipped(data, bit))
        with suppress(ctds_dask.CtdsError):
            assert read_manifest(folder) == whole
            fell_back += 1
    assert fell_back > 60
    file.write_bytes(data)
    flip_after(file, b'"generation": "')
    assert read_manifest(folder) == whole
    file.write_bytes(data)
    flip_after(file, b'"west": ')  # Nothing shows which copy has the true grid.
    with pytest.raises(ctds_dask.CtdsError, match="differs from its kept copy"):
        ctds_dask.open_results(copied)
    assert_carried_on(run(its_study, copied), finished)


def test_a_released_manifest_with_no_copy_is_refused_if_a_key_is_lost(tmp_path):
    out = shutil.copytree(RELEASED, tmp_path / "out")
    data = (out / "manifest.json").read_bytes()
    keys = (b'"format_version": ', b'"prod', b'"gener', b'"fil', b'"meth', b'"wes', b'"fir', b'"tables/calib')
    for key in keys:
        (out / "manifest.json").write_bytes(data)
        flip_after(out / "manifest.json", key)
        with pytest.raises(ctds_dask.CtdsError, match="is damaged"):
            ctds_dask.open_results(out)
    results = run(write_small(tmp_path), out)
    assert set(results.table("history")["run"]) == {1, 2}
    assert "The calibration of earlier runs was damaged" in " ".join(results.warnings)


@pytest.mark.parametrize("name", ["manifest.json", MARKER])
def test_a_later_format_is_not_taken_for_damage(copied, its_study, name):
    folder = RunFolder.at(copied)
    folder.write_json(name, folder.read_json(name) | {"format_version": 2})
    with pytest.raises(ctds_dask.InputError, match="Upgrade ctds-dask"):
        run(its_study, copied)


@pytest.mark.parametrize("sealed", [True, False])
def test_a_damaged_marker_or_lease_blocks_nothing(copied, sealed):
    folder = RunFolder.at(copied)
    with Lease(folder, Progress()) as lease:
        left = folder.read_json(lease.name)
    # So long ago that no one digit makes it now. A lease that seems new holds until it lapses, as any other does.
    folder.write_json(lease.name, left | {"machine": "another", "renewed": left["renewed"] - 1.5e6})
    for file in (copied / MARKER, copied / lease.name):
        if not sealed:
            unseal(file)
        data = file.read_bytes()
        for bit in telling_bits(data) + seeded_bits(0, len(data), 60):
            file.write_bytes(flipped(data, bit))
            folder.claim()
            assert holder(folder) is None


def test_a_run_keeps_the_folder_though_its_lease_is_damaged(copied):
    with Lease(RunFolder.at(copied), Progress()) as lease:
        (copied / lease.name).write_bytes(b"{")
        lease.confirm()
    assert ctds_dask.status(copied)["state"] == "done"


def test_a_damaged_account_of_a_failed_run_never_reads_as_done(copied):
    with suppress(ZeroDivisionError), Lease(RunFolder.at(copied), Progress()):
        raise ZeroDivisionError("scripted")
    file = copied / "work/last-attempt.json"
    data = file.read_bytes()
    for bit in seeded_bits(0, len(data), 8):
        file.write_bytes(flipped(data, bit))
        status = ctds_dask.status(copied)
        assert (status["state"], "is damaged" in status["error"]) == ("failed", True)


@pytest.mark.parametrize("pattern", ["tables/*", "work/re*/**/*.[pr][ae]*"])
def test_what_a_rerun_carries_over_survives_a_flip_in_each_file(copied, its_study, finished, pattern):
    files = list(copied.glob(pattern))
    assert len(files) > 10
    for file in files:
        data = file.read_bytes()
        file.write_bytes(flipped(data, *seeded_bits(0, len(data), 1)))
    results = run(its_study, copied)
    assert_carried_on(results, finished)
    assert results.table("history").query("run == 1").equals(finished.table("history"))

import gzip
import io
import threading
import zipfile

import pytest

from ctds_dask.errors import InputError
from ctds_dask.study.telemetry import TelemetrySource
from ctds_dask.telemetry import incoming
from ctds_dask.telemetry.read import read_fixes
from tests.support import CRS, make_fixes

NEW = make_fixes(["new"], 20)
TEXT = NEW.to_csv(index=False).encode()


def zipped():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("new.csv", TEXT)
    return buffer.getvalue()


@pytest.fixture
def folder(tmp_path):
    make_fixes(["old"], 20).to_csv(tmp_path / "old.csv", index=False)
    return tmp_path


def read(path):
    return read_fixes(TelemetrySource(path=str(path), crs=CRS))


def assert_left_out(path, name):
    fixes = read(path)
    assert fixes.animals == ["old"]
    assert [note for note in fixes.notes if f"{name}: not read, as it seems unfinished" in note]


@pytest.mark.parametrize("pattern", ["", "*"])
@pytest.mark.parametrize(
    "name",
    ["new.csv.part", "Unconfirmed 1.crdownload", "new.tmp", "new.tmp.csv", ".new.csv", ".new.csv.Xy12Ab"],
)
def test_a_temporary_name_is_left_out_and_reported(folder, name, pattern):
    (folder / name).write_bytes(TEXT)
    assert_left_out(folder / pattern, name)
    (folder / "old.csv").unlink()
    with pytest.raises(InputError, match="temporary"):
        read(folder / pattern)


def test_a_file_with_a_control_file_beside_it_is_unfinished(folder):
    (folder / "new.csv").write_bytes(TEXT)
    (folder / "new.csv.aria2").touch()
    assert_left_out(folder / "*.csv", "new.csv")


@pytest.mark.parametrize(
    ("name", "whole"),
    [("new.csv.gz", gzip.compress(TEXT)), ("new.zip", zipped()), ("new.parquet", NEW.to_parquet())],
    ids=["gzip", "zip", "parquet"],
)
def test_a_truncated_file_is_read_once_it_is_whole(folder, name, whole):
    for size in (0, 1, 3, 9, len(whole) // 2, len(whole) - 1):
        (folder / name).write_bytes(whole[:size])
        assert_left_out(folder, name)
    (folder / name).write_bytes(whole)
    assert len(read(folder).frame) == 40


@pytest.mark.slow
def test_a_cut_at_any_byte_of_the_last_row_is_seen(folder):
    for size in range(TEXT.rindex(b"new") + 1, len(TEXT) - 1):
        (folder / "new.csv").write_bytes(TEXT[:size])
        assert_left_out(folder, "new.csv")
    (folder / "new.csv").write_bytes(TEXT[:-3])
    assert "may be cut off" in " ".join(read(folder / "new.csv").notes)
    (folder / "new.csv").write_bytes(TEXT + bytes(100))
    assert_left_out(folder, "new.csv")


@pytest.mark.parametrize("text", [TEXT, TEXT.rstrip(), TEXT.decode().rstrip().encode("utf-16")], ids=range(3))
def test_a_file_just_saved_is_read_and_an_overlap_counts_once(folder, text):
    (folder / "new.csv").write_bytes(text)
    NEW[5:].to_csv(folder / "new (1).csv", index=False)
    (folder / ".DS_Store").touch()
    fixes = read(folder)
    assert fixes.frame.query("animal == 'new'").y.tolist() == NEW.y.tolist()
    assert fixes.ledger["new"] == {"read": 35, "duplicate": 15}
    assert not [note for note in fixes.notes if "not read" in note]


@pytest.mark.slow
def test_a_file_that_grows_by_whole_rows_is_left_out(folder, monkeypatch):
    monkeypatch.setattr(incoming, "QUIET", 0.5)
    (folder / "new.csv").write_bytes(TEXT)
    done = threading.Event()

    def grow():
        with open(folder / "new.csv", "ab", buffering=0) as file:
            while not done.wait(0.02):
                file.write(TEXT.splitlines(keepends=True)[-1])

    (writer := threading.Thread(target=grow)).start()
    try:
        assert_left_out(folder, "new.csv")
    finally:
        done.set()
        writer.join()
    assert read(folder).animals == ["new", "old"]


def test_a_whole_file_with_a_fault_is_still_an_error(folder):
    (folder / "new.csv").write_bytes(TEXT.replace(b"2024-06-01 03", b"2024-06-41 03"))
    with pytest.raises(InputError, match="line 5"):
        read(folder)


@pytest.mark.parametrize(
    ("later", "words"),
    [
        (NEW.assign(x=NEW.x + 45), "corrects the other"),
        (NEW.assign(animal="Bella"), '"Bella" and "new"'),
        (NEW, ""),
    ],
)
def test_a_download_that_corrects_or_renames_is_warned_of(folder, later, words):
    (folder / "new.csv").write_bytes(TEXT)
    later.to_csv(folder / "later.csv", index=False)
    assert [words in note for note in read(folder).notes] == [True] * bool(words)


@pytest.mark.parametrize(
    "text", [b"\r\n", b"animal,time,x,y\nn,2024-06-01,1,4396000\nn,2024-06-02,,\nn,2024-06-03,1,43"]
)
def test_a_blank_file_and_a_cut_value_below_a_failed_fix_are_left_out(folder, text):
    (folder / "new.csv").write_bytes(text)
    assert any("new.csv: not read" in note for note in read(folder).notes)

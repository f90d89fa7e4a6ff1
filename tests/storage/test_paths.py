"""The rules for paths and URLs, under POSIX's flavour and Windows'."""

import errno
import ntpath
from pathlib import Path, PureWindowsPath

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ctds_dask import source_digest
from ctds_dask.config.yaml_files import read_yaml
from ctds_dask.errors import InputError
from ctds_dask.storage import access, globs, paths, retries

NAMES = st.lists(st.text("aB é.[]&#", max_size=4).map("n{}n".format), min_size=1, max_size=4)
on_one_system = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=20)


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        (r"data\a.csv", "D:/deer/data/a.csv"),
        (r"..\a.csv", "D:/a.csv"),
        (r"\top\a.csv", "D:/top/a.csv"),
        (r"C:\data\study.zip\a.csv", "C:/data/study.zip/a.csv"),
        ("C://data//a.csv", "C:/data/a.csv"),
        (r"\\server\share\a.csv", "//server/share/a.csv"),
        (r"\\?\C:\data\a.csv", "C:/data/a.csv"),
        (r"\\?\UNC\server\share\a.csv", "//server/share/a.csv"),
        (r"~\a.csv", "C:/Users/ann/a.csv"),
        ("file:///C:/my%20data/a.csv", "C:/my data/a.csv"),
        (r"file://C:\data\a.csv", "C:/data/a.csv"),
        ("file://localhost/C:/a.csv", "C:/a.csv"),
        ("file://server/share/a.csv", "//server/share/a.csv"),
        (r"s3://lab/a\b.csv", r"s3://lab/a\b.csv"),
        (r"zip://a.csv::C:\data\x.zip", r"zip://a.csv::C:\data\x.zip"),
    ],
)
def test_a_path_typed_on_windows(windows, typed, expected):
    assert paths.resolve_path(typed, "D:\\deer") == expected == paths.resolve_path(expected, "E:/other")


def test_an_out_folder_on_windows(windows):
    assert paths.absolute("runs\\one\\") == paths.absolute("file:///C:/work/runs/one") == "C:/work/runs/one"
    assert paths.absolute("s3://lab/run/") == "s3://lab/run"
    assert paths.resolve_path(r"D:\a.csv", "s3://lab/deer") == "D:/a.csv"
    assert paths.is_within("c:/RUN/Maps/x", "C:/run/maps")
    assert not paths.is_within("C:/run/maps2", "C:/run/maps")
    assert not paths.is_within("s3://lab/RUN", "s3://lab/run")


@on_one_system
@given(names=NAMES, slash=st.sampled_from("/\\"))
def test_either_slash_leads_to_the_same_place(root, names, slash):
    tail = "/".join(names)
    for before, after in [
        (root, ""),
        ("s3://lab/deer", ""),
        ("https://host/deer", "?sig=a/b\\c"),
        ("zip://deer", "::/data/all.zip"),
        ("simplecache::s3://lab", ""),
    ]:
        folder = paths.folder_of(f"{before}/catalog.yaml{after}")
        url = paths.resolve_path(slash.join(["up", "..", *names]) + ".csv", folder)
        assert url == f"{before}/{tail}.csv{after}" == paths.join(folder, f"{tail}.csv")
        assert (paths.stem_of(url), paths.suffix_of(url)) == (names[-1], ".csv")
        assert paths.join(paths.folder_of(url), paths.name_of(url)) == url
        assert paths.with_suffix(url, ".prj") == f"{before}/{tail}.prj{after}"


@on_one_system
@given(names=NAMES, others=NAMES, drive=st.sampled_from(["C:\\", "d:\\", "\\\\server\\share\\"]))
def test_what_init_writes_leads_back_and_agrees_with_pathlib(windows, names, others, drive):
    file, folder = PureWindowsPath(drive, *names), ntpath.join("C:\\", *others)
    url = paths.absolute(str(file))
    assert url == file.as_posix() == paths.absolute(file.as_uri()) == access.filesystem(url)[1]
    assert paths.folder_of(url) == file.parent.as_posix()
    assert "\\" not in paths.relative(url, folder)
    assert paths.path_key(paths.resolve_path(paths.relative(url, folder), folder)) == paths.path_key(url)


def test_a_variable_may_hold_the_folder_of_a_windows_catalog(root, monkeypatch):
    for value in (root, "s3://lab"):
        monkeypatch.setenv("DATA", value)
        assert paths.resolve_path(r"${DATA}\gps\a.csv", root) == f"{value}/gps/a.csv"


@pytest.mark.parametrize(
    ("name", "typed"), [("a\\b", "a\\b"), ("a\\b", "a\\*"), ("C:", "C:"), ("a\tb", "a\tb")]
)
def test_an_odd_name_that_exists_means_itself(tmp_path, name, typed):
    (tmp_path / name).mkdir()
    assert paths.resolve_path(f"{typed}/x.csv", str(tmp_path)) == f"{tmp_path}/{typed}/x.csv"


def test_a_file_url_is_decoded_unless_the_name_exists(tmp_path):
    assert paths.absolute((tmp_path / "a b").as_uri()) == f"{tmp_path}/a b"
    (tmp_path / "a%20b").mkdir()
    assert paths.absolute(f"file://{tmp_path}/a%20b/run") == f"{tmp_path}/a%20b/run"


@pytest.mark.parametrize("typed", [r"C:\data\a.csv", "C:/a.csv", r"\\server\share\a.csv", "file:///C:/a.csv"])
@pytest.mark.parametrize("folder", ["/deer", "s3://lab/deer"])
def test_a_drive_is_refused_elsewhere(typed, folder):
    with pytest.raises(InputError, match="this is a path on Windows"):
        paths.resolve_path(typed, folder)


@pytest.mark.parametrize("typed", [r"C:\Users\ann", r"gps\deer.csv", "gps\\", r"gps\new\tracks.csv"])
def test_backslashes_in_double_quotes_get_a_hint(root, typed):
    access.write_bytes(f"{root}/c.yaml", f'path: "{typed}"\n'.encode())
    with pytest.raises(InputError, match="Use single quotes, or forward slashes"):
        paths.resolve_path(read_yaml(f"{root}/c.yaml")["path"], root)


def test_a_glob_ignores_case_only_on_windows_and_takes_its_folder_literally(root):
    for name in ("a1.csv", "B2.CSV", "c3.csv", "a1.txt"):
        access.write_bytes(f"{root}/gps [2024]/{name}", b"")
    found = globs.find_matches(f"{root}/gps [2024]/[a-b]?.csv")
    assert sorted(map(paths.name_of, found)) == (["B2.CSV", "a1.csv"] if paths.on_windows() else ["a1.csv"])
    assert globs.split_glob(f"{root}/gps [2024]/*/x.tif") == (f"{root}/gps [2024]/", "*/x.tif")
    assert not globs.name_matches("B2.CSV", "*.csv")
    assert not globs.name_matches("B2.CSV", "*.csv", within="s3://lab")


def test_names_that_windows_reserves(windows):
    names = ["a:b?.shp", "aux.shp", "COM1", "auxiliary.shp"]
    assert list(map(paths.writable_name, names)) == ["a_b_.shp", "_aux.shp", "_COM1", "auxiliary.shp"]


def test_a_path_too_long_for_windows_is_named_as_that(windows, monkeypatch):
    def refuse(*_):
        raise FileNotFoundError(errno.ENOENT, "No such file or directory")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    with pytest.raises(OSError, match="too long for Windows"):
        access.write_bytes(f"C:/{'a' * 215}/b", b"")
    with pytest.raises(FileNotFoundError):
        access.write_bytes(f"C:/{'a' * 214}/b", b"")


def test_a_file_that_windows_finds_busy_is_tried_again(monkeypatch):
    monkeypatch.setattr(retries, "_WAITS", (0, 0))
    busy, denied = PermissionError("busy"), PermissionError("denied")
    busy.winerror = 32
    errors = [busy, denied, busy]

    def fail():
        raise errors.pop(0)

    with pytest.raises(PermissionError, match="denied"):
        retries.retried(fail)()


def test_a_checkout_with_windows_line_ends_is_the_same_code(tmp_path, monkeypatch):
    monkeypatch.setattr(source_digest, "__file__", str(tmp_path / "a.py"))
    digests = []
    for text in (b"a = 1\nb = 2\n", b"a = 1\r\nb = 2\r\n", b"a = 1\nb = 3\n"):
        (tmp_path / "a.py").write_bytes(text)
        digests.append(source_digest.source_digest.__wrapped__())
    assert digests[0] == digests[1] != digests[2]

from urllib.parse import quote

import fsspec
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ctds_dask import redaction
from ctds_dask.errors import InputError
from ctds_dask.redaction import redact
from ctds_dask.storage.access import filesystem, write_bytes
from ctds_dask.storage.paths import folder_of, resolve_path
from tests.support import ctds, snapshot, write_study


@pytest.fixture(autouse=True)
def no_known_secrets(monkeypatch):
    monkeypatch.setattr(redaction, "_known", {})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ftp://ann:pw@host/a.csv: gone", "ftp://***@host/a.csv: gone"),
        ("https://token@host/a", "https://***@host/a"),
        ("sftp://ann:p@w/d@host/a", "sftp://***@host/a"),
        ("ftp://ann:my own word@host/a.csv: gone", "ftp://***@host/a.csv: gone"),
        ("${DATA}/${TOKEN:-a b}/a.csv?sig=x: gone", "${DATA}/${TOKEN:-***}/a.csv?***: gone"),
        ("https://h/a.tif?sv=1&se=10:00&sig=x%2F: gone.", "https://h/a.tif?***: gone."),
        ("url='https://h/a?sig=x'", "url='https://h/a?***'"),
        ("az://box/a.csv?sig=x", "az://box/a.csv?***"),
        ("zip://a.csv::simplecache::https://u:p@h/z?sig=x", "zip://a.csv::simplecache::https://***@h/z?***"),
    ],
)
def test_credentials_are_hidden(text, expected):
    assert redact(text) == expected == redact(expected)


@pytest.mark.parametrize(
    "text",
    [
        "s3://b/deer_?.csv",
        "http://h:9000/a@2x.tif",
        "abfs://box@account/a",
        "/data/a?b=c",
        "zip://a.csv::/home/ann@lab/all.zip",
        "s3://bucket: ask ann@lab",
        "tcp://host:8786 is held by ann@lab",
        'Did you mean "a"?',
    ],
)
def test_other_text_is_left(text):
    assert redact(text) == text


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("https://h/${MY_TOKEN}/a.csv", "abc"),
        ("https://ann:${WORD}@h/a.csv", "long/odd word#1"),
        ("https://h/a.csv?${WORD}", "sv=1&sig=abcdef"),
        ("${WORD}/a.csv", "https://ann:pw@h"),
        ("https://h/key${MY_TOKEN}x/data.csv", "a"),
        ("https://h/my data/${MY_TOKEN}/a.csv", "a b"),
        ("https://ann:${WORD}@h/a.csv", " \\1"),
    ],
)
def test_a_secret_from_a_variable_goes_back_to_its_name(monkeypatch, path, value):
    monkeypatch.setenv("MY_TOKEN", value)
    monkeypatch.setenv("WORD", value)
    url = resolve_path(path, "/")
    assert value in url
    assert str(InputError(url)) == path == redaction.redact_url(url)

    redaction._known.clear()
    monkeypatch.delenv("MY_TOKEN")
    monkeypatch.delenv("WORD")
    assert resolve_path(path.replace("}", f":-{value}}}"), "/") == url
    assert str(InputError(url)) == path == redaction.redact_url(url)


def test_an_ordinary_variable_is_shown_filled_in(monkeypatch):
    monkeypatch.setenv("DATA", "s3://bucket/data")
    assert redact(resolve_path("${DATA}/a.csv", "/")) == "s3://bucket/data/a.csv"


def test_a_relative_path_keeps_its_folders_signature_and_archive():
    assert resolve_path("b.csv", folder_of("https://h/in/s.yaml?sig=a/b")) == "https://h/in/b.csv?sig=a/b"
    assert resolve_path("b.csv", folder_of("zip://s.yaml::s3://b/in.zip")) == "zip://b.csv::s3://b/in.zip"


@pytest.mark.parametrize("url", ["nosuch://ann:hunter2@h/s.yaml", "s3://ann:hunter2/x@bucket/s.yaml"])
def test_a_traceback_holds_no_password(url):
    call = ctds("--debug", "check", url)
    assert call.code == 2
    assert "Traceback" in call.err
    assert "hunter2" not in call.err


def test_a_query_stays_hidden_when_a_variable_stands_for_the_host(monkeypatch):
    monkeypatch.setenv("BASE", "https://ann:long-password@h")
    assert redaction.redact_url(resolve_path("${BASE}/a.csv?sig=x", "/")) == "${BASE}/a.csv?***"
    assert redact("wrong: long-password") == "wrong: ***"


@given(st.text(" \t\xa0é'\"\\@:/?#&%$(){a1", max_size=6).filter(lambda text: "://" not in f"{text}/"))
def test_any_password_is_hidden_however_it_is_quoted(odd):
    redaction._known.clear()
    password = f"{odd[:3].lstrip('1')}Q{odd[3:]}"
    url = resolve_path(f"ftp://ann:{password}@h/a.csv", "/")
    for spelling in (url, repr(url), url.replace(password, quote(password))):
        assert "Q" not in redact(f"{spelling}: gone")
    assert redaction.redact_url(url) == "ftp://***@h/a.csv"


@pytest.mark.parametrize("password", ["hunter/2", "hunter#2", "hunter?2", "hunter::2", "[hunter]"])
def test_a_password_that_would_end_the_host_is_refused_unquoted(monkeypatch, password):
    monkeypatch.setattr(fsspec.core, "url_to_fs", lambda *_, **__: pytest.fail("it was opened"))
    with pytest.raises(InputError, match="a password in a URL cannot hold") as caught:
        filesystem(f"ftp://ann:{password}@h/a.csv")
    assert "hunter" not in str(caught.value)


@pytest.mark.parametrize(
    "entry",
    [
        {"path": "nosuch://ann: my hunter2@h/a.csv"},
        {"path": "nosuch://ann:${WORD:-my hunter2}@h/${UNSET}"},
        {"path": "nosuch://h/${TOKEN:-hunter2}/a.csv"},
        {"path": "${UNSET}/${TOKEN:-hunter2}/a.csv"},
        {"path": ["nosuch://ann:1 hunter2@h/a.csv"]},
        "nosuch://h/${TOKEN:-hunter2}/a.csv",
        "nosuch://h/a.csv?sig=my hunter2",
    ],
)
def test_a_faulty_entry_shows_no_secret(tmp_path, monkeypatch, entry):
    for name in ("WORD", "TOKEN", "UNSET"):
        monkeypatch.delenv(name, raising=False)
    study = {"catalog": {"telemetry": {"herd": entry}}, "telemetry": "herd", "grid": {"resolution": 100}}
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(study | {"drivers": {"on": {"kind": "persistence"}}}))
    call = ctds("--debug", "check", tmp_path / "s.yaml")
    assert call.code == 2
    assert "***" in call.err or "${TOKEN}" in call.err
    assert "hunter2" not in call.err


@pytest.mark.slow
def test_a_default_is_stored_and_printed_nowhere(tmp_path, monkeypatch):
    monkeypatch.delenv("TOKEN", raising=False)
    study, out = write_study(tmp_path / "in"), tmp_path / "out"
    catalog = study.with_name("catalog.yaml")
    for name in ("fixes.csv", "cover.tif", "water.csv"):
        write_bytes(f"memory://vault/hunter2/{name}", study.with_name(name).read_bytes())
        catalog.write_text(catalog.read_text().replace(name, f"memory://vault/${{TOKEN:-hunter2}}/{name}"))
    try:
        calls = [
            ctds("--debug", "run", study, "--out", out, "--cluster", "sync"),
            ctds("status", out, "--json"),
        ]
    finally:
        fsspec.filesystem("memory").rm("/vault", recursive=True)
    assert [call.code for call in calls] == [0, 0], calls
    assert "memory://vault/${TOKEN}/fixes.csv" in (out / "manifest.json").read_text()
    assert "hunter2" not in repr([calls, snapshot(out)])
    assert "the environment variable TOKEN is not set" in ctds("map", out).err

import pytest

from ctds_dask import redaction
from ctds_dask.errors import InputError
from ctds_dask.redaction import redact
from ctds_dask.storage.paths import folder_of, resolve_path
from tests.support import ctds


@pytest.fixture(autouse=True)
def no_known_secrets(monkeypatch):
    monkeypatch.setattr(redaction, "_known", {})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ftp://ann:pw@host/a.csv: gone", "ftp://***@host/a.csv: gone"),
        ("https://token@host/a", "https://***@host/a"),
        ("sftp://ann:p@w/d@host/a", "sftp://***@host/a"),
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
    ],
)
def test_a_secret_from_a_variable_goes_back_to_its_name(monkeypatch, path, value):
    monkeypatch.setenv("MY_TOKEN", value)
    monkeypatch.setenv("WORD", value)
    url = resolve_path(path, "/")
    assert value in url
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

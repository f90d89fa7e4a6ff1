"""Compiled code is loaded from its cache, so nobody else may write there. `.ci/wheel` runs the fallback itself."""

import os
import tempfile

import pytest

from ctds_dask.core.arrays import _private_folder


@pytest.fixture
def place(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / f"ctds-compiled-{os.geteuid()}"


def test_the_folder_is_made_private_and_found_again(place):
    assert _private_folder() == _private_folder() == str(place)
    assert place.stat().st_mode & 0o777 == 0o700


def test_a_folder_open_to_others_is_refused(place):
    place.mkdir()
    place.chmod(0o777)
    assert _private_folder() is None


def test_a_link_is_refused(place, tmp_path):
    (tmp_path / "elsewhere").mkdir(0o700)
    place.symlink_to(tmp_path / "elsewhere")
    assert _private_folder() is None


def test_another_users_folder_is_refused(place, monkeypatch):
    other = os.geteuid() + 1
    place.with_name(f"ctds-compiled-{other}").mkdir(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: other)
    assert _private_folder() is None

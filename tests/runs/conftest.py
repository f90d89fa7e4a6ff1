"""One small finished run, for the tests that spoil a copy of it."""

import shutil

import pytest

import ctds_dask
from ctds_dask.runs import open_files
from ctds_dask.storage import retries
from tests.runs.small_run import run, write_small


@pytest.fixture(scope="session")
def finished(tmp_path_factory) -> ctds_dask.Results:
    folder = tmp_path_factory.mktemp("finished")
    return run(write_small(folder), folder / "out")


@pytest.fixture
def its_study(finished):
    return f"{finished.out}/../study.yaml"


@pytest.fixture
def copied(finished, tmp_path, monkeypatch):
    """A copy of the run's folder, in which no retry waits."""
    monkeypatch.setattr(retries, "_WAITS", (0,))
    monkeypatch.setattr(open_files, "_WAITS", (0, 0))
    return shutil.copytree(finished.out, tmp_path / "out")

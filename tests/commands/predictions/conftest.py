import pytest

from ctds_dask.report import prediction_page
from tests.commands.predictions.support import fit


@pytest.fixture(scope="session")
def results(tmp_path_factory):
    """Two animals, with persistence."""
    return fit(tmp_path_factory.mktemp("predictions"))


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(prediction_page, "_draw", lambda *_: b"")

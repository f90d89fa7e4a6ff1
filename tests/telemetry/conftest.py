import pytest


@pytest.fixture(autouse=True)
def _short_wait(monkeypatch):
    """These tests read folders the moment that they have written them."""
    monkeypatch.setattr("ctds_dask.telemetry.incoming.QUIET", 0.01)

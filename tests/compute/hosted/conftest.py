import socket
import time
from types import SimpleNamespace

import pytest

from ctds_dask.compute.hosted import startup


@pytest.fixture
def on_pause(monkeypatch):
    """Call it with what should happen whenever a start pauses. That may return seconds for the clock to skip."""

    def arrange(happening):
        skipped = []

        def sleep(seconds):
            skipped.append(happening() or 0)
            time.sleep(0 if skipped[-1] else seconds)

        clock = SimpleNamespace(monotonic=lambda: time.monotonic() + sum(skipped), sleep=sleep)
        monkeypatch.setattr(startup, "time", clock)

    return arrange


@pytest.fixture
def closed_port():
    """Held, so that nothing else takes it, but refusing every connection."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def silent_port():
    """Takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]

import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import require

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets. Without it a test skips, or fails where the data is required."""
    folder = Path(os.environ.get("CTDS_DATA") or ROOT.parent / "shared" / "data").resolve()
    require(
        (folder / "lions").is_dir(),
        f"the public data sets are not in {folder}; set CTDS_DATA to their folder",
    )
    return folder


def pytest_make_parametrize_id(val, argname):
    """Packed files hold the time at which they were made, which would give each worker other test names."""
    return argname if isinstance(val, bytes) else None

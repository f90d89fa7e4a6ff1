import ctypes
import gc
import os
import platform
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support import require

ROOT = Path(__file__).parent.parent
LONGEST_FILES = ("test_real_trials.py", "test_exact_runs.py")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_GLIBC = ctypes.CDLL("libc.so.6") if platform.libc_ver()[0] == "glibc" else None

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Imports and compiling make millions of lasting objects, which Python would keep searching for garbage.
gc.set_threshold(50_000, 20, 100)


def pytest_collection_modifyitems(items):
    """A long test that began last would leave the other workers idle."""
    items.sort(key=lambda item: item.path.name not in LONGEST_FILES)


def pytest_collection_finish():
    gc.freeze()


def pytest_runtest_setup():
    """Reuse freed arrays, up to the 144 MB of an exact likelihood's room, and so spare their page faults.

    It is set for each test, since a Dask worker in this process sets limits of its own.
    """
    if _GLIBC:
        _GLIBC.mallopt(_M_MMAP_THRESHOLD, 160 << 20)
        _GLIBC.mallopt(_M_TRIM_THRESHOLD, 400 << 20)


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

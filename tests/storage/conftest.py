import pytest

import ctds_dask.commands.init.write_study
import ctds_dask.commands.maps.make
import ctds_dask.commands.run  # noqa: F401  (imported first, so that these see the simulated Windows)
from tests.storage.windows import pretend_windows


@pytest.fixture
def windows(tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        yield pretend_windows(patch, tmp_path)


@pytest.fixture(params=["posix", "windows"])
def root(request, tmp_path):
    """On each system in turn, a folder as the package spells it."""
    if request.param == "posix":
        return str(tmp_path)
    request.getfixturevalue("windows")
    return "C:/work"

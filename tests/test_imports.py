"""What gets loaded. Which folder may import which is checked by import-linter, as pyproject.toml sets out."""

import subprocess
import sys

import pytest

from tests.conftest import ROOT
from tests.support import write_study

NUMERICAL = ("core", "imputation", "design", "inference", "prediction")


def run(code):
    """What the code prints, and the modules then loaded."""
    code = f"import atexit, sys; atexit.register(lambda: print('\\n', *sys.modules))\n{code}"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True, text=True)
    return done.stdout, done.stdout.splitlines()[-1].split()


@pytest.mark.slow
def test_the_numerical_folders_load_without_dask_or_any_library_for_files():
    # Blocked rather than looked for afterwards, because numba loads yaml wherever it is installed.
    block = "sys.modules.update(dict.fromkeys(['dask', 'distributed', 'yaml', 'fsspec', 'pyarrow', 'zarr']))"
    files = [file for folder in NUMERICAL for file in (ROOT / "ctds_dask" / folder).rglob("[!_]*.py")]
    modules = [".".join(file.relative_to(ROOT).with_suffix("").parts) for file in files]
    _, loaded = run(f"{block}\nimport {', '.join(modules)}")
    assert set(modules) <= set(loaded)


def test_help_loads_no_numpy():
    printed, loaded = run("from ctds_dask.cli import main; main(['--help'])")
    assert "Usage" in printed
    assert "numpy" not in loaded


@pytest.mark.slow
def test_a_run_loads_none_of_the_slow_libraries_that_it_can_do_without(tmp_path):
    study, out = write_study(tmp_path), tmp_path / "out"
    _, loaded = run(f"import ctds_dask; ctds_dask.run({str(study)!r}, {str(out)!r}, cluster='sync')")
    assert not {"distributed", "scipy.stats", "statsmodels", "xarray", "zarr"} & set(loaded)

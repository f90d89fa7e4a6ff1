"""The numerical folders know nothing of Dask, files or YAML, and the command line starts without NumPy."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
NUMERICAL = ("core", "imputation", "design", "inference", "prediction")
FORBIDDEN = ("dask", "distributed", "yaml", "fsspec", "pyarrow", "zarr")
FORBIDDEN += ("ctds_dask.storage", "ctds_dask.study", "ctds_dask.workflow")


def sources(folder):
    return sorted(file.relative_to(ROOT) for file in (ROOT / "ctds_dask" / folder).rglob("*.py"))


def forbidden(names):
    return [name for name in names if any(f"{name}.".startswith(f"{top}.") for top in FORBIDDEN)]


def imports(file):
    for node in ast.walk(ast.parse((ROOT / file).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), ".".join(file.parent.parts))
            yield from (f"{module}.{alias.name}" for alias in node.names)


def run(code):
    """What the code prints, and the modules then loaded."""
    code = f"import atexit, sys; atexit.register(lambda: print('\\n', *sys.modules))\n{code}"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True, text=True)
    return done.stdout, done.stdout.splitlines()[-1].split()


@pytest.mark.parametrize("folder", NUMERICAL)
def test_no_import_even_a_lazy_one_names_an_outer_layer(folder):
    assert sources(folder)
    assert not {file: found for file in sources(folder) if (found := forbidden(imports(file)))}


def test_the_check_sees_the_imports_of_the_workflow():
    assert any(forbidden(imports(file)) for file in sources("workflow"))


def test_the_numerical_folders_load_with_the_outer_layers_missing():
    # Blocked rather than looked for afterwards, because numba loads yaml wherever it is installed.
    block = f"sys.modules.update(dict.fromkeys({FORBIDDEN}))"
    files = [file for folder in NUMERICAL for file in sources(folder) if file.stem != "__init__"]
    modules = [".".join(file.with_suffix("").parts) for file in files]
    _, loaded = run(f"{block}\nimport {', '.join(modules)}")
    assert set(modules) <= set(loaded)


def test_help_loads_no_numpy():
    printed, loaded = run("from ctds_dask.cli import main; main(['--help'])")
    assert "Usage" in printed
    assert "numpy" not in loaded

"""A plain install has all that the package imports. `.ci/wheel` tries the declared versions."""

import re
import sys
import tomllib

from tests.conftest import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
IMPORT = re.compile(r"^ *(?:import (\w+)[\w.]*(?: as \w+)?(?: +#.*)?$|from (\w+)[\w.]* import )", re.M)


def modules(needs):
    names = (re.match(r"[\w-]+", need)[0].lower().replace("-", "_") for need in needs)
    return {"yaml" if name == "pyyaml" else name for name in names}


def test_every_import_is_declared_and_only_clusters_import_an_extra():
    plain = modules(PROJECT["dependencies"]) | sys.stdlib_module_names | {"ctds_dask"}
    extras = PROJECT["optional-dependencies"]
    optional = modules(need for name in extras if name != "dev" for need in extras[name])
    found = set()
    for file in (ROOT / "ctds_dask").rglob("*.py"):
        imported = {"".join(names) for names in IMPORT.findall(file.read_text(encoding="utf-8"))}
        allowed = plain | optional if file.is_relative_to(ROOT / "ctds_dask" / "compute") else plain
        assert not imported - allowed, file
        found |= imported
    assert {"numpy", "rdata", "dask_gateway"} <= found

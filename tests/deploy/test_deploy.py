"""The files in deploy/, against the schemas and programs that will read them."""

import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml

from ctds_dask.compute.cluster_file import load_cluster
from tests.support import require

DEPLOY = Path(__file__).parents[2] / "deploy"


def manifest(name):
    return yaml.safe_load((DEPLOY / "kubernetes" / f"{name}.yaml").read_text())


def closed(schema):
    """Kubernetes drops an unknown key in silence; here it is an error."""
    if "properties" in schema:
        inner = {key: closed(value) for key, value in schema["properties"].items()}
        return schema | {"properties": inner, "additionalProperties": False}
    return schema | {"items": closed(schema["items"])} if "items" in schema else schema


@pytest.mark.parametrize("path", sorted((DEPLOY / "clusters").iterdir()), ids=lambda path: path.stem)
def test_cluster_files_load(path, monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", "tcp://127.0.0.1:8786")
    assert load_cluster(str(path)).kind == path.stem


def test_the_cronjob_fits_the_kubernetes_schema():
    job = manifest("cronjob")
    kubernetes_validate.validate(job, "1.33", strict=True)
    job["spec"]["concurencyPolicy"] = "Forbid"
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(job, "1.33", strict=True)


@pytest.mark.parametrize("name", ["daskjob", "daskcluster"])
def test_dask_resources_fit_the_operators_definitions(name):
    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    text = next(package.glob(f"**/crds/{name}.yaml")).read_text()
    definition = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    resource, version = manifest(name), definition["versions"][0]
    assert resource["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert resource["kind"] == definition["names"]["kind"]
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    validator.validate(resource["spec"])

    cluster = resource["spec"]["cluster"]["spec"] if name == "daskjob" else resource["spec"]
    assert (
        cluster["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == resource["metadata"]["name"]
    )
    cluster["worker"]["spec"]["containers"][0]["volumeMount"] = []
    assert not validator.is_valid(resource["spec"])


def test_systemd_accepts_the_units(tmp_path):
    require(shutil.which("systemd-analyze"), "systemd-analyze is not installed")

    def complaints(change=("", "")):
        for unit in (DEPLOY / "systemd").iterdir():
            text = unit.read_text().replace("/opt/ctds/.venv/bin", str(Path(sys.executable).parent))
            (tmp_path / unit.name).write_text(text.replace(*change))
        command = ["systemd-analyze", "verify", *tmp_path.iterdir()]
        done = subprocess.run(command, capture_output=True, text=True)
        return done.returncode, [line for line in done.stderr.splitlines() if "ctds" in line]

    assert complaints() == (0, [])
    assert complaints(("Persistent", "Persistant"))[1]

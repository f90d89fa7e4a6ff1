"""The files in deploy/, against the schemas and programs that will read them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml

from ctds_dask.compute.cluster_file import load_cluster
from tests.compute.hosted.gateway_server import image_commands
from tests.compute.hosted.kubernetes_server import operators_definition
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
    definition = operators_definition(name)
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


def stand_in(folder, name):
    """The environment in which the program `name` prints its arguments, one on each line."""
    (folder / name).write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (folder / name).chmod(0o755)
    return {"PATH": f"{folder}{os.pathsep}{os.defpath}"}


def test_the_daskjobs_runner_waits_for_its_scheduler(tmp_path, monkeypatch):
    command = manifest("daskjob")["spec"]["job"]["spec"]["containers"][0]["command"]
    command = [word.replace("/tmp/", "./") for word in command]
    printed = subprocess.check_output(command, cwd=tmp_path, env=stand_in(tmp_path, "ctds"), text=True)
    *_, flag, file = printed.splitlines()
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", "tcp://127.0.0.1:8786")
    cluster = load_cluster(str(tmp_path / file))
    assert (flag, cluster.address, cluster.wait) == ("--cluster", "tcp://127.0.0.1:8786", 0.25)


@pytest.mark.parametrize("recipe", ["Dockerfile", "ctds.def"])
def test_the_images_have_what_a_gateway_runs(tmp_path, recipe):
    assert re.search(r"/opt/ctds\[[\w,]*gateway", (DEPLOY / recipe).read_text())
    subprocess.run(
        ["sh", "-ec", image_commands(recipe).replace("/usr/local/bin", ".")], cwd=tmp_path, check=True
    )
    for role in ("scheduler", "worker"):
        printed = subprocess.check_output([f"dask-{role}", "a b"], env=stand_in(tmp_path, "dask"), text=True)
        assert printed.splitlines() == [role, "a b"]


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

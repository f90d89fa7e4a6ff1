"""A user's DaskCluster manifest, under a name that only one run has."""

import re
import uuid
from typing import Any

import yaml

from ctds_dask.compute.cluster_file import Workers
from ctds_dask.config.yaml_files import read_yaml
from ctds_dask.errors import InputError
from ctds_dask.storage.access import read_bytes

CLUSTER_LABEL, COMPONENT_LABEL = "dask.org/cluster-name", "dask.org/component"
# The operator's longest name is NAME-default-worker-0123456789, and a host name or label holds 63 characters.
_LONGEST_NAME = 37
_RANDOM_CHARACTERS = 10
_SECTIONS = ("metadata", "spec.worker.spec", "spec.scheduler.spec", "spec.scheduler.service")


def _read(path: str) -> dict[str, Any]:
    read_yaml(path)  # For its checks. It leaves `true` as text, which Kubernetes would refuse.
    try:
        manifest = yaml.safe_load(read_bytes(path))
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {error}") from None
    if not isinstance(manifest, dict) or manifest.get("kind") != "DaskCluster":
        raise InputError(f"{path}: `manifest` must name a resource of `kind: DaskCluster`.")
    for keys in _SECTIONS:
        section: Any = manifest
        for key in keys.split("."):
            section = section.get(key)
            if not isinstance(section, dict):
                raise InputError(f"{path}: the section `{keys}` is required.")
    return manifest


def _unique(name: str) -> str:
    """A service is named after it, so it has only lower-case letters, digits and hyphens, and a letter first."""
    stem = re.sub(r"[^a-z0-9]+", "-", name.lower()).lstrip("-0123456789")
    stem = stem[: _LONGEST_NAME - _RANDOM_CHARACTERS - 1].rstrip("-")
    return f"{stem or 'ctds'}-{uuid.uuid4().hex[:_RANDOM_CHARACTERS]}"


def _renamed(part: Any, old: str, new: str) -> Any:
    """`part` with the new name in every label of the cluster, and every address of its scheduler."""
    if isinstance(part, dict):
        return {
            key: new if key == CLUSTER_LABEL else _renamed(value, old, new) for key, value in part.items()
        }
    if isinstance(part, list):
        return [_renamed(value, old, new) for value in part]
    if isinstance(part, str):
        return re.sub(rf"(?<![\w.-]){re.escape(old)}(?=-scheduler(\.[\w.-]+)?:\d)", new, part)
    return part


def own_manifest(path: str, workers: Workers) -> dict[str, Any]:
    """The DaskCluster in the file `path`, newly named, with a first number of workers within the bounds."""
    given = _read(path)
    old = str(given["metadata"].get("name") or given["metadata"].get("generateName") or "ctds")
    name = _unique(old)
    manifest = _renamed(given, old, name)
    manifest["metadata"]["name"] = name
    manifest["spec"]["scheduler"]["service"]["selector"] = {CLUSTER_LABEL: name, COMPONENT_LABEL: "scheduler"}
    worker = manifest["spec"]["worker"]
    replicas = worker.get("replicas", workers.min)
    if not isinstance(replicas, int):
        raise InputError(f'{path}: spec.worker.replicas: "{replicas}" is not a whole number.')
    worker["replicas"] = min(max(replicas, workers.min), workers.max)
    return manifest

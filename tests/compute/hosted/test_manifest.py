"""A DaskCluster manifest under a run's own name."""

import re
from pathlib import Path

import pytest
import yaml

from ctds_dask.compute.cluster_file import Workers
from ctds_dask.compute.hosted.manifest import own_manifest
from ctds_dask.errors import InputError

EXAMPLE = (Path(__file__).parents[3] / "deploy" / "kubernetes" / "daskcluster.yaml").read_text()


@pytest.fixture
def changed(tmp_path):
    def read(old, new):
        assert old in EXAMPLE
        (tmp_path / "manifest.yaml").write_text(EXAMPLE.replace(old, new))
        return own_manifest(str(tmp_path / "manifest.yaml"), Workers(min=2, max=5))

    return read


@pytest.mark.parametrize(
    ("given", "stem"),
    [
        ("deer", "deer"),
        ("2024.Red_Deer", "red-deer"),
        ("7", "ctds"),
        ("a" * 25 + "-" + "b" * 40, "a" * 25),
        ("a" * 70, "a" * 26),
    ],
)
def test_the_name_is_valid_in_all_that_is_named_after_it(changed, given, stem):
    manifest = changed("  name: ctds ", f"  name: {given} ")
    name = manifest["metadata"]["name"]
    assert re.fullmatch(stem + "-[0-9a-f]{10}", name)
    assert len(f"{name}-default-worker-0123456789") <= 63
    selector = manifest["spec"]["scheduler"]["service"]["selector"]
    assert selector == {"dask.org/cluster-name": name, "dask.org/component": "scheduler"}


def test_workers_follow_the_scheduler_to_its_new_name_and_nothing_else_changes(changed):
    words = "tcp://{0}-scheduler:8786, {0}-scheduler.lab.svc:8786, my-ctds-scheduler:8786, ctds-scheduler, true, 0.5"
    manifest = changed("[dask, worker,", f"[{words.format('ctds')},")
    name = manifest["metadata"]["name"]
    expected = EXAMPLE.replace("[dask, worker,", f"[{words.format(name)},").replace(
        "replicas: 1", "replicas: 2"
    )
    assert manifest == yaml.safe_load(re.sub(r"name: ctds(?=\s)", f"name: {name}", expected))


@pytest.mark.parametrize(
    ("given", "expected"), [("replicas: 0", 2), ("replicas: 3", 3), ("replicas: 9", 5), ("", 2)]
)
def test_the_first_workers_are_within_the_bounds(changed, given, expected):
    assert changed("replicas: 1", given)["spec"]["worker"]["replicas"] == expected


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("kind: DaskCluster", "kind: DaskJob", "`kind: DaskCluster`"),
        ("    service:", "    services:", "`spec.scheduler.service` is required"),
        ("replicas: 1", "replicas: many", '"many" is not a whole number'),
        ("replicas: 1", "replicas: [", "line .*not valid YAML"),
    ],
)
def test_a_bad_manifest_is_refused(changed, old, new, words):
    with pytest.raises(InputError, match=words):
        changed(old, new)

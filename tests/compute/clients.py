"""A user's own Dask cluster, on loopback."""

import json
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import yaml
from distributed import Client, LocalCluster

AWKWARD_NAME = """my runs; touch ran $(touch ran) `touch ran` $HOME 100%j it's "é",a:b"""
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


@contextmanager
def own_client(workers=1, processes=False):
    with (
        LocalCluster(n_workers=workers, processes=processes, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def cluster_file(folder, **settings):
    (folder / "cluster.yaml").write_text(yaml.safe_dump(settings))
    return str(folder / "cluster.yaml")


def tracing(trace, seconds):
    """The environment of a worker that preloads traced_worker.py."""
    preload = json.dumps([str(Path(__file__).with_name("traced_worker.py"))])
    return {"DASK_DISTRIBUTED__WORKER__PRELOAD": preload, "TRACE": str(trace), "TRACE_SECONDS": str(seconds)}


def traced(trace, event):
    """The process id and the animal of each imputation task that has come to `event`: "start" or "end"."""
    lines = trace.read_text().splitlines() if trace.exists() else []
    return [tuple(line.split()[1:]) for line in lines if line.startswith(event)]


def a_task_for_each_animal():
    """A context in which a tiny study's imputations are not batched."""
    return patch("ctds_dask.workflow.fan_out.imputation_seconds", return_value=1.0)

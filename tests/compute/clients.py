"""A user's own Dask cluster, on loopback."""

from contextlib import contextmanager

import yaml
from distributed import Client, LocalCluster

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

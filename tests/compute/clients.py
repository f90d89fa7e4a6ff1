"""A user's own Dask cluster, on loopback."""

from contextlib import contextmanager

from distributed import Client, LocalCluster

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


@contextmanager
def own_client(workers=1, processes=False):
    with (
        LocalCluster(n_workers=workers, processes=processes, protocol="tcp", **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client

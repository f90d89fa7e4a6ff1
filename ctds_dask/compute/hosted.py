"""Clusters that a service starts for one run: Dask Gateway, or the Dask operator of Kubernetes."""

from contextlib import ExitStack
from typing import TYPE_CHECKING

from ctds_dask.compute.cluster_file import Gateway, Kubernetes
from ctds_dask.errors import CtdsError

if TYPE_CHECKING:
    from distributed import Client


def start_hosted(settings: Gateway | Kubernetes, exits: ExitStack) -> "Client":
    from distributed import Client

    try:
        if isinstance(settings, Gateway):
            from dask_gateway import GatewayCluster

            cluster = GatewayCluster(address=settings.address, shutdown_on_close=True, **settings.options)
        else:
            from dask_kubernetes.operator import KubeCluster

            cluster = KubeCluster(
                custom_cluster_spec=settings.manifest,
                namespace=settings.namespace,
                shutdown_on_close=True,
                quiet=True,
            )
        exits.callback(cluster.close)
        cluster.adapt(minimum=settings.workers.min, maximum=settings.workers.max)
        if isinstance(settings, Gateway):
            return cluster.get_client(set_as_default=False)
        return Client(cluster, set_as_default=False)
    except Exception as error:  # Each back end has errors of its own.
        raise CtdsError(
            f"the {settings.kind} cluster cannot start: {type(error).__name__}: {error}"
        ) from error

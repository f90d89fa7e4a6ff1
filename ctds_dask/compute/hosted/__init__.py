"""Clusters that a service starts for one run: Dask Gateway, or the Dask operator of Kubernetes."""

from contextlib import ExitStack
from typing import TYPE_CHECKING

from ctds_dask.compute.cluster_file import Gateway, Kubernetes

if TYPE_CHECKING:
    from distributed import Client


def start_hosted(settings: Gateway | Kubernetes, exits: ExitStack) -> "Client":
    """A client on a new cluster, within `settings.wait`. `exits` removes the cluster, even a half-started one."""
    if isinstance(settings, Gateway):
        from ctds_dask.compute.hosted.gateway import start_gateway

        return start_gateway(settings, exits)
    from ctds_dask.compute.hosted.kubernetes import start_kubernetes

    return start_kubernetes(settings, exits)

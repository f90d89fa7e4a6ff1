"""A DaskCluster of one run's own, which the Dask operator of Kubernetes turns into pods."""

from concurrent.futures import Future
from contextlib import ExitStack
from typing import Any

import dask
import httpx
import kr8s.asyncio
from distributed import Client

from ctds_dask.compute.cluster_file import Kubernetes, Workers
from ctds_dask.compute.hosted.manifest import own_manifest
from ctds_dask.compute.hosted.namespace import DASK_VERSION, Namespace, http_status
from ctds_dask.compute.hosted.pods import Pod, Pods, is_ready
from ctds_dask.compute.hosted.route import Route, balancer_host
from ctds_dask.compute.hosted.startup import Startup, describe
from ctds_dask.errors import CtdsError
from ctds_dask.logs import log

_CHECK_LOGIN = "Check your kubeconfig, as with `kubectl get daskclusters`."


def start_kubernetes(settings: Kubernetes, exits: ExitStack) -> Client:
    manifest = own_manifest(settings.manifest, settings.workers)
    startup = Startup("kubernetes", settings.wait, exits)
    try:
        api = startup.ask(kr8s.asyncio.api())
    except CtdsError:
        raise
    except Exception as error:  # A kubeconfig can be wrong in many ways, and can run a program.
        raise startup.failure(f"no Kubernetes can be reached ({describe(error)}). {_CHECK_LOGIN}") from error
    namespace = Namespace(
        api,
        settings.namespace
        or dask.config.get("kubernetes.namespace", None)
        or manifest["metadata"].get("namespace")
        or api.namespace,
    )
    manifest["metadata"]["namespace"] = namespace.name
    exits.callback(lambda: startup.tidy(namespace.close()))
    try:
        return _Cluster(manifest, namespace, startup).start(settings.workers, exits)
    except CtdsError:
        raise
    except Exception as error:
        raise startup.failure(_explain(error)) from error


def _explain(error: Exception) -> str:
    if http_status(error) == 401:
        return f"Kubernetes refused the login. {_CHECK_LOGIN}"
    if http_status(error) == 403:
        return f"{error}. Ask the administrator of Kubernetes for that right, or set another `namespace`."
    if isinstance(error, httpx.TransportError):
        return f"Kubernetes no longer answers ({describe(error)})."
    return describe(error)


class _Cluster:
    def __init__(self, manifest: dict[str, Any], namespace: Namespace, startup: Startup) -> None:
        self.manifest, self.namespace, self.startup = manifest, namespace, startup
        self.name = manifest["metadata"]["name"]
        self._scheduler: Pod = {}
        self._service: dict[str, Any] = {}

    def start(self, workers: Workers, exits: ExitStack) -> Client:
        startup = self.startup
        created = self._create()
        log.info("starting the DaskCluster %s in the namespace %s", self.name, self.namespace.name)
        startup.until(self._scheduler_obstacle)
        startup.until(self._service_obstacle)
        startup.ask(self.namespace.post("daskautoscalers", _autoscaler(created, workers)))
        route = Route(self.namespace)
        exits.callback(lambda: startup.tidy(route.close()))
        address = startup.ask(route.open(self._service, self._scheduler))
        client = startup.connect(address, "Check the ports and the type of the manifest's service.")
        if workers.min:
            startup.until(lambda: self._worker_obstacle(client))
        return client

    def _create(self) -> dict[str, Any]:
        # A user who may not delete the cluster learns so before there is one.
        self.startup.ask(self.namespace.delete(f"daskclusters/{self.name}", dryRun="All"))
        try:
            return self.startup.create(self.namespace.post("daskclusters", self.manifest), self._delete)
        except kr8s.ServerError as error:
            names_a_resource = isinstance(error.status, dict) and error.status.get("details")
            if http_status(error) == 404 and not names_a_resource:
                raise self.startup.failure(
                    "this Kubernetes knows no DaskClusters. Its administrator must install the Dask operator."
                ) from None
            raise

    def _delete(self, creation: Future[dict[str, Any]]) -> None:
        """Kubernetes removes the pods, the service and the autoscaler with their owner."""
        # Short of a refusal the cluster may exist, even if no answer came.
        if creation.done() and http_status(creation.exception()) in range(400, 500):
            return
        try:
            self.startup.tidy(self.namespace.delete(f"daskclusters/{self.name}"))
        except Exception as error:
            command = f"kubectl delete daskcluster {self.name} --namespace {self.namespace.name}"
            log.warning("the cluster may still be running (%s). Run: %s", describe(error), command)

    def _reason(self, pods: Pods, found: list[Pod]) -> str:
        trouble = self.startup.ask(pods.trouble(found))
        if trouble.lasting:
            raise self.startup.failure(trouble.reason)
        return trouble.reason

    def _scheduler_obstacle(self) -> str | None:
        pods = Pods(self.namespace, self.name, "scheduler")
        found = self.startup.ask(pods.find())
        self._scheduler = next(filter(is_ready, found), {})
        return None if self._scheduler else self._reason(pods, found)

    def _service_obstacle(self) -> str | None:
        name = f"{self.name}-scheduler"
        found = self.startup.ask(self.namespace.find("services", fieldSelector=f"metadata.name={name}"))
        if not found:
            return f"the Dask operator has not made the service {name}. Its log may say why."
        self._service = found[0]
        if self._service["spec"].get("type") == "LoadBalancer" and not balancer_host(self._service):
            return f"the service {name} has no load balancer yet. With `type: ClusterIP` it needs none."
        return None

    def _worker_obstacle(self, client: Client) -> str | None:
        if self.startup.has_worker(client):
            return None
        pods = Pods(self.namespace, self.name, "worker")
        return self._reason(pods, self.startup.ask(pods.find()))


def _autoscaler(cluster: dict[str, Any], workers: Workers) -> dict[str, Any]:
    """Owned by the cluster from the first: the operator may not adopt it before a short run ends."""
    name = cluster["metadata"]["name"]
    owner = {
        "apiVersion": DASK_VERSION,
        "kind": "DaskCluster",
        "name": name,
        "uid": cluster["metadata"]["uid"],
    }
    return {
        "apiVersion": DASK_VERSION,
        "kind": "DaskAutoscaler",
        "metadata": {"name": name, "ownerReferences": [owner]},
        "spec": {"cluster": name, "minimum": workers.min, "maximum": workers.max},
    }

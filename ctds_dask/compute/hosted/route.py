"""The way from this machine to a scheduler in Kubernetes."""

import asyncio
import socket
from contextlib import suppress
from typing import Any

import dask
import httpx_ws
from kr8s.asyncio.objects import Service

from ctds_dask.compute.hosted.namespace import Namespace
from ctds_dask.compute.hosted.pods import Pod
from ctds_dask.errors import CtdsError


def balancer_host(service: dict[str, Any]) -> str | None:
    for entry in service.get("status", {}).get("loadBalancer", {}).get("ingress") or []:
        return entry.get("hostname") or entry.get("ip")
    return None


def _address(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


async def _resolves(host: str) -> bool:
    try:
        await asyncio.get_running_loop().getaddrinfo(host, None)
    except OSError:
        return False
    return True


class Route:
    def __init__(self, namespace: Namespace) -> None:
        self.namespace = namespace
        self._forward: Any = None

    async def open(self, service: dict[str, Any], pod: Pod) -> str:
        """The scheduler's address: its service's if that can be reached, or else a forwarded port on loopback."""
        name, ports = service["metadata"]["name"], service["spec"]["ports"]
        port = next((one for one in ports if one.get("name") == "tcp-comm"), ports[0])
        if host := balancer_host(service):
            return _address(host, port["port"])
        if service["spec"].get("type") == "NodePort":
            node = (await self.namespace.find("nodes", limit=1))[0]
            return _address(node["status"]["addresses"][0]["address"], port["nodePort"])
        host = f"{name}.{self.namespace.name}.svc"
        if not dask.config.get("kubernetes.port-forward-cluster-ip", None) and await _resolves(host):
            return _address(host, port["port"])
        target = port.get("targetPort", port["port"])
        for container in pod["spec"]["containers"]:
            for declared in container.get("ports", []):
                if declared.get("name") == target:
                    target = declared["containerPort"]
        await self._try_forwarding(pod["metadata"]["name"], target)
        with socket.create_server(("127.0.0.1", 0)) as free:
            local_port = free.getsockname()[1]
        forward = Service(service, api=self.namespace.api).portforward(target, local_port)
        await forward.__aenter__()
        self._forward = forward
        return _address("127.0.0.1", local_port)

    async def _try_forwarding(self, pod: str, port: int) -> None:
        """kr8s would answer a refusal by asking again, for ever and in silence."""
        try:
            async with self.namespace.api.open_websocket(
                namespace=self.namespace.name, url=f"pods/{pod}/portforward", params={"ports": port}
            ):
                pass
        except httpx_ws.WebSocketUpgradeError as error:
            raise CtdsError(
                f"Kubernetes refused to forward the port {port} of the pod {pod} (HTTP "
                f"{error.response.status_code}). From outside the cluster, ctds needs the right to "
                "`pods/portforward`."
            ) from None

    async def close(self) -> None:
        if self._forward:
            # From Python 3.12 on, this stops listening and then waits for every connection to end.
            with suppress(TimeoutError):
                await asyncio.wait_for(self._forward.__aexit__(None, None, None), 1)

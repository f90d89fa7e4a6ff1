"""Why the scheduler or the workers of a DaskCluster are not running, in the words of Kubernetes."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import kr8s

from ctds_dask.compute.hosted.manifest import CLUSTER_LABEL, COMPONENT_LABEL
from ctds_dask.compute.hosted.namespace import Namespace

Pod = dict[str, Any]

# A failed pull and a full cluster may pass, so they are not among these.
_NEVER_PASSES = ("InvalidImageName", "ErrImageNeverPull")
_MOST_RESTARTS = 3
_LOG_LINES = 8


@dataclass(frozen=True)
class Trouble:
    reason: str
    lasting: bool = False


def is_ready(pod: Pod) -> bool:
    return any(one["type"] == "Ready" and one["status"] == "True" for one in _conditions(pod))


def _conditions(resource: dict[str, Any]) -> list[dict[str, Any]]:
    return resource.get("status", {}).get("conditions") or []


def _words(state: dict[str, Any]) -> str:
    return ": ".join(state[key].strip() for key in ("reason", "message") if state.get(key))


class Pods:
    """Those of one `component` of a cluster: `scheduler` or `worker`."""

    def __init__(self, namespace: Namespace, cluster: str, component: str) -> None:
        self.namespace, self.cluster, self.component = namespace, cluster, component
        self._selector = f"{CLUSTER_LABEL}={cluster},{COMPONENT_LABEL}={component}"

    async def find(self) -> list[Pod]:
        return await self.namespace.find("pods", labelSelector=self._selector)

    async def trouble(self, pods: list[Pod]) -> Trouble:
        if not pods:
            return Trouble(await self._why_none())
        pod = pods[0]
        name, status = pod["metadata"]["name"], pod.get("status", {})
        subject = f"the {self.component} pod {name}"
        for container in [*status.get("initContainerStatuses", []), *status.get("containerStatuses", [])]:
            waiting = container.get("state", {}).get("waiting", {})
            ended = container.get("lastState", {}).get("terminated")
            if ended and not container.get("ready"):
                # A worker also ends when it finds no scheduler, which may have come since.
                lasting = self.component == "scheduler" and container["restartCount"] >= _MOST_RESTARTS
                last_lines = await self._log(name, container["name"], previous=not waiting)
                reason = f"{subject} keeps ending, with exit code {ended['exitCode']} ({_words(ended)})."
                return Trouble(reason + last_lines, lasting)
            if waiting.get("message"):
                return Trouble(f"{subject}: {_words(waiting)}", waiting.get("reason") in _NEVER_PASSES)
        for condition in _conditions(pod):
            if condition["type"] == "PodScheduled" and condition["status"] == "False":
                return Trouble(f"{subject}: {_words(condition)}")
        if is_ready(pod):
            last_lines = await self._log(name, pod["spec"]["containers"][0]["name"], previous=False)
            return Trouble(f"{subject} runs, but has not connected.{last_lines}")
        return Trouble(f"{subject}: {await self._last_warning(name) or 'it is not ready yet.'}")

    async def _why_none(self) -> str:
        with suppress(kr8s.ServerError):  # Here and below: a user need not be allowed to read the details.
            for deployment in await self.namespace.find("deployments", labelSelector=self._selector):
                for condition in _conditions(deployment):
                    if condition["type"] == "ReplicaFailure":
                        return f"the {self.component} pod is refused: {_words(condition)}"
        cluster = await self.namespace.get(f"daskclusters/{self.cluster}")
        if not cluster.get("status", {}).get("phase"):
            return f"nothing has acted on the DaskCluster {self.cluster}. Is the Dask operator running?"
        return f"the Dask operator has made no {self.component} pod for {self.cluster}. Its log may say why."

    async def _log(self, pod: str, container: str, *, previous: bool) -> str:
        """A container that waits to start again still has the log of its last turn as its present one."""
        with suppress(kr8s.ServerError):
            response = await self.namespace.request(
                "GET", f"pods/{pod}/log", container=container, tailLines=_LOG_LINES, previous=previous
            )
            if lines := response.text.splitlines():
                return "\n  ".join([" Its log ends:", *lines])
        return ""

    async def _last_warning(self, pod: str) -> str:
        """Only events tell of a volume that cannot be mounted, or a probe that fails."""
        with suppress(kr8s.ServerError):
            selector = f"involvedObject.name={pod},type=Warning"
            if events := await self.namespace.find("events", fieldSelector=selector):
                return _words(max(events, key=lambda event: event.get("lastTimestamp") or ""))
        return ""

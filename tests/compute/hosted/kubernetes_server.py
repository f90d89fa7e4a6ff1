"""A stand-in for the API server of Kubernetes with the Dask operator, on loopback.

It keeps resources and forwards ports, but runs no pods: a test says what becomes of them.
"""

import asyncio
import importlib.util
import threading
import uuid
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import jsonschema
import yaml
from aiohttp import web

CONDITIONS = ("PodScheduled", "Initialized", "ContainersReady", "Ready")
READY = {"phase": "Running", "conditions": [{"type": name, "status": "True"} for name in CONDITIONS]}
GROUPS = {"daskclusters": "apis/kubernetes.dask.org/v1", "daskautoscalers": "apis/kubernetes.dask.org/v1"}
GROUPS |= {"deployments": "apis/apps/v1"} | dict.fromkeys(("pods", "services", "events", "nodes"), "api/v1")
VERBS = {"GET": "get", "POST": "create", "DELETE": "delete"}
DISCOVERY = {
    "/version": {"gitVersion": "v1.33.0"},
    "/api": {"versions": ["v1"]},
    "/api/v1": {"resources": [{"name": "pods", "singularName": "pod", "kind": "Pod", "namespaced": True}]},
    "/apis": {"groups": []},
}


@cache
def operators_definition(kind):
    """The operator's own definition of one of its resources."""
    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    text = next(package.glob(f"**/crds/{kind}.yaml")).read_text()
    return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]


def refusal(code, message, **more):
    return web.json_response({"kind": "Status", "code": code, "message": message, **more}, status=code)


def matches(resource, query):
    def field(path):
        value = resource
        for key in path.split("."):
            value = value.get(key, {})
        return value

    labels = resource["metadata"].get("labels", {})
    return all(
        read(term.partition("=")[0]) == term.partition("=")[2]
        for selector, read in (("labelSelector", labels.get), ("fieldSelector", field))
        for term in filter(None, query.get(selector, "").split(","))
    )


class Kubernetes:
    def __init__(self):
        self.resources = []
        """Pairs of a kind, such as `pods`, and a resource."""
        self.created = []
        self.installed = self.operating = True
        self.forbidden = set()
        """Such as `create daskclusters`."""
        self.pod_status = {"scheduler": READY, "worker": READY}
        """None for a pod that a quota refuses."""
        self.warning = None
        self.scheduler_port = None
        """Of a real scheduler, which stands behind every scheduler pod."""
        self.forwarded = 0
        self.on_create = lambda resource: None

    def all(self, kind):
        return [resource for its_kind, resource in self.resources if its_kind == kind]

    def _operate(self, cluster):
        name, owner = cluster["metadata"]["name"], {"uid": cluster["metadata"]["uid"]}
        cluster["status"] = {"phase": "Running"}

        def add(kind, component, **content):
            labels = {"dask.org/cluster-name": name, "dask.org/component": component}
            metadata = {"name": f"{name}-{component}", "labels": labels, "ownerReferences": [owner]}
            metadata["namespace"] = cluster["metadata"]["namespace"]
            self.resources.append((kind, {"metadata": metadata, **content}))

        service = cluster["spec"]["scheduler"]["service"]
        balanced = {"ingress": [{"ip": "127.0.0.1"}]} if service["type"] == "LoadBalancer" else {}
        add("services", "scheduler", spec=service, status={"loadBalancer": balanced})
        for component, status in self.pod_status.items():
            if status is None:
                failure = {"type": "ReplicaFailure", "reason": "FailedCreate", "message": "exceeded quota"}
                add("deployments", component, status={"conditions": [failure]})
                continue
            add("pods", component, spec=cluster["spec"][component]["spec"], status=status)
            if self.warning:
                pod = {"name": f"{name}-{component}"}
                add("events", component, involvedObject=pod, type="Warning", **self.warning)

    def _create(self, kind, namespace, resource):
        name = resource["metadata"]["name"]
        if namespace == "missing":
            return refusal(404, 'namespaces "missing" not found', details={"kind": "namespaces"})
        if resource["metadata"].setdefault("namespace", namespace) != namespace:
            return refusal(400, "the namespace of the object does not match the namespace of the request")
        if any(other["metadata"]["name"] == name for other in self.all(kind)):
            return refusal(409, f'{kind}.kubernetes.dask.org "{name}" already exists')
        schema = operators_definition(kind.removesuffix("s"))["versions"][0]["schema"]["openAPIV3Schema"]
        for error in jsonschema.Draft4Validator(schema).iter_errors(resource):
            return refusal(422, f'{resource["kind"]} "{name}" is invalid: {error.message}')
        resource["metadata"]["uid"] = uuid.uuid4().hex
        self.resources.append((kind, resource))
        self.created.append(resource)
        if kind == "daskclusters" and self.operating:
            self._operate(resource)
        return self.on_create(resource) or web.json_response(resource, status=201)

    def _delete(self, resource):
        uid = resource["metadata"]["uid"]
        self.resources = [
            (kind, other)
            for kind, other in self.resources
            if uid
            not in [
                one.get("uid") for one in (other["metadata"], *other["metadata"].get("ownerReferences", []))
            ]
        ]

    async def _forward(self, request):
        """Each frame starts with its channel, 0 for data and 1 for errors. A channel's first holds the port."""
        assert request.query["ports"] == "8786"
        self.forwarded += 1
        stream = web.WebSocketResponse()
        await stream.prepare(request)
        reader, writer = await asyncio.open_connection("127.0.0.1", self.scheduler_port)

        async def downstream():
            with suppress(ConnectionError):
                for channel in (b"\0", b"\1"):
                    await stream.send_bytes(channel + (8786).to_bytes(2, "little"))
                while data := await reader.read(2**15):
                    await stream.send_bytes(b"\0" + data)
                await stream.close()

        sending = asyncio.create_task(downstream())
        try:
            async for message in stream:
                writer.write(message.data[1:])
        finally:
            sending.cancel()
            writer.close()
        return stream

    async def handle(self, request):
        if request.headers.get("Authorization") != "Bearer right":
            return refusal(401, "Unauthorized")
        if found := DISCOVERY.get(request.path.rstrip("/")):
            return web.json_response(found)
        if request.path == "/api/v1/nodes":
            return web.json_response({"items": [{"status": {"addresses": [{"address": "127.0.0.1"}]}}]})
        group, _, path = request.path.lstrip("/").partition("/namespaces/")
        namespace, kind, name, part = [*path.split("/"), "", ""][:4]
        if (right := f"{VERBS[request.method]} {kind}/{part}".rstrip("/")) in self.forbidden:
            return refusal(403, f'{kind} is forbidden: User "ecologist" cannot {right}')
        if GROUPS[kind] != group or (kind.startswith("dask") and not self.installed):
            return web.Response(status=404, text="404 page not found")
        if request.method == "POST":
            return self._create(kind, namespace, await request.json())
        present = [one for one in self.all(kind) if one["metadata"]["namespace"] == namespace]
        if not name:
            return web.json_response({"items": [one for one in present if matches(one, request.query)]})
        resource = next((one for one in present if one["metadata"]["name"] == name), None)
        if resource is None:
            return refusal(404, f'{kind} "{name}" not found', details={"kind": kind})
        if part == "portforward":
            return await self._forward(request)
        if part == "log":
            return web.Response(text=f"starting\nthe last words of {request.query['container']}\n")
        if request.method == "DELETE" and "dryRun" not in request.query:
            self._delete(resource)
        return web.json_response(resource)


def write_kubeconfig(path, port, token="right"):
    content = {
        "current-context": "test",
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": "lab"}}],
        "clusters": [{"name": "test", "cluster": {"server": f"http://127.0.0.1:{port}"}}],
        "users": [{"name": "test", "user": {"token": token}}],
    }
    path.write_text(yaml.safe_dump(content))


@contextmanager
def kubernetes_server():
    kubernetes, loop = Kubernetes(), asyncio.new_event_loop()

    async def start():
        runner = web.ServerRunner(web.Server(kubernetes.handle, access_log=None), shutdown_timeout=1)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        return runner

    runner = loop.run_until_complete(start())
    kubernetes.port = runner.addresses[0][1]
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield kubernetes
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result(120)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()

"""Requests to one namespace of Kubernetes."""

import json
from typing import Any

import kr8s

DASK_VERSION = "kubernetes.dask.org/v1"
_VERSIONS = {"daskclusters": DASK_VERSION, "daskautoscalers": DASK_VERSION, "deployments": "apps/v1"}


def http_status(error: BaseException | None) -> int | None:
    """The code with which Kubernetes refused a request."""
    if isinstance(error, kr8s.ServerError) and error.response is not None:
        return error.response.status_code
    return None


class Namespace:
    """`api` is a client of kr8s, which logs in as kubectl does. A `path` is such as `pods` or `pods/NAME/log`."""

    def __init__(self, api: Any, name: str) -> None:
        self.api, self.name = api, name

    async def request(self, method: str, path: str, body: Any = None, **parameters: Any) -> Any:
        async with self.api.call_api(
            method,
            version=_VERSIONS.get(path.partition("/")[0], "v1"),
            namespace=None if path == "nodes" else self.name,
            url=path,
            params=parameters,
            content=None if body is None else json.dumps(body, default=str),
        ) as response:
            return response

    async def get(self, path: str) -> dict[str, Any]:
        return (await self.request("GET", path)).json()

    async def find(self, kind: str, **parameters: Any) -> list[dict[str, Any]]:
        return (await self.request("GET", kind, **parameters)).json().get("items") or []

    async def post(self, kind: str, resource: dict[str, Any]) -> dict[str, Any]:
        """Kubernetes refuses this if the name is taken."""
        return (await self.request("POST", kind, resource)).json()

    async def delete(self, path: str, **parameters: Any) -> None:
        try:
            await self.request("DELETE", path, **parameters)
        except kr8s.ServerError as error:
            if http_status(error) != 404:
                raise

    async def close(self) -> None:
        """kr8s has no public way to close its connections."""
        if session := getattr(self.api, "_session", None):
            await session.aclose()

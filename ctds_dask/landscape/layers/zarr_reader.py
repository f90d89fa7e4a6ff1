"""A layer's store as xarray reads it. Zarr alone would take a lost chunk for one without data."""

import asyncio
import json
from collections.abc import AsyncIterator
from typing import Any

import numpy as np
import rioxarray  # noqa: F401  (importing it adds the accessor)
import xarray
from zarr.storage import MemoryStore

from ctds_dask.landscape.layers.zarr_store import CHUNK, VARIABLE, read_checked, read_root


class CheckedStore(MemoryStore):
    """Fetches each object when it is asked for, and refuses one that fails its checksum."""

    def __init__(self, url: str, root: bytes, checksums: dict[str, int]) -> None:
        super().__init__(read_only=True)
        self.url, self.root, self.checksums = url, root, checksums

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and self.url == other.url

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        if byte_range is not None:
            raise NotImplementedError("a layer's objects are read whole")
        if key == "zarr.json":
            return prototype.buffer.from_bytes(self.root)
        if key not in self.checksums:
            return None
        data = await asyncio.to_thread(read_checked, self.url, key, self.checksums[key])
        return prototype.buffer.from_bytes(data)

    async def exists(self, key: str) -> bool:
        return key == "zarr.json" or key in self.checksums

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = f"{prefix.rstrip('/')}/".lstrip("/")
        inside = (name.removeprefix(folder) for name in self.checksums if name.startswith(folder))
        for name in sorted({name.split("/")[0] for name in inside}):
            yield name


def open_layer(url: str) -> xarray.DataArray:
    root = read_root(url)
    checked: Any = CheckedStore(url, json.dumps(root).encode(), root["attributes"]["checksums"])
    return xarray.open_dataset(checked, engine="zarr", decode_coords="all", consolidated=False)[VARIABLE]


def open_slices(name: str, slices: list[dict[str, str]]) -> xarray.DataArray:
    """Each `store` along `NAME_time`, which is the UTC `start` of its period. `NAME_end` is the `end`."""
    dim = f"{name}_time"
    start, end = (np.array([one[k].rstrip("Z") for one in slices], "M8[us]") for k in ("start", "end"))
    layers = [open_layer(one["store"]).chunk(4 * CHUNK) for one in slices]
    joined = xarray.concat(layers, dim, coords="minimal", compat="override", join="override")
    return joined.assign_coords({dim: start, f"{name}_end": (dim, end)}).rename(name)

"""Intermediate results as bytes, and the content keys that name them.

A record is MessagePack behind a checksum. Unlike a pickle it can hold only data, so opening somebody
else's run folder runs no code of theirs.
"""

import dataclasses
import hashlib
import sys
import zlib
from functools import cache
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
from pydantic import BaseModel

_ARRAY, _TUPLE, _DATACLASS = 1, 2, 3


class DamagedRecordError(OSError):
    """A record is cut short or altered."""


def _pack_other(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(_ARRAY, _pack([value.dtype.str, list(value.shape), value.tobytes()]))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, tuple):
        return msgpack.ExtType(_TUPLE, _pack(list(value)))
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if dataclasses.is_dataclass(value):
        values = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return msgpack.ExtType(_DATACLASS, _pack([type(value).__module__, type(value).__name__, values]))
    raise TypeError(f"a record cannot hold a {type(value).__name__}")


def _pack(value: Any) -> bytes:
    return msgpack.packb(value, default=_pack_other, strict_types=True)


def _unpack_other(code: int, data: bytes) -> Any:
    content = _unpack(data)
    if code == _ARRAY:
        return np.frombuffer(content[2], dtype=content[0]).reshape(content[1]).copy()
    if code == _TUPLE:
        return tuple(content)
    module, name, values = content
    if not module.startswith("ctds_dask."):
        raise DamagedRecordError(f"a record names the foreign type {module}.{name}")
    __import__(module)
    kind = getattr(sys.modules[module], name)
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        raise DamagedRecordError(f"a record names {module}.{name}, which is not data")
    return kind(*values)


def _unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_unpack_other, strict_map_key=False)


def encode(value: Any) -> bytes:
    """Numbers, text, arrays, containers of them, and this package's dataclasses."""
    body = _pack(value)
    return zlib.crc32(body).to_bytes(4) + body


def decode(data: bytes) -> Any:
    if len(data) < 5 or zlib.crc32(data[4:]).to_bytes(4) != data[:4]:
        raise DamagedRecordError("a record fails its checksum")
    return _unpack(data[4:])


@cache
def algorithm_version() -> str:
    """A digest of this package's source, so that no result of other code is ever reused."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parent.parent.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


def digest(*parts: Any) -> str:
    return hashlib.sha256(_pack(list(parts))).hexdigest()[:24]


def content_key(*parts: Any) -> str:
    """A name for what this version computes from `parts`. NumPy's random streams may change with it too."""
    return digest(algorithm_version(), np.__version__, *parts)

"""Checksums of whole files, and JSON that carries its own."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

# Every later format must seal its JSON in this way, or this version would take it for damaged and not for newer.
_KEY, _PREFIX = "checksum", "sha256:"


def checksum_of(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()


def _seal_of(content: Mapping[str, Any]) -> str:
    """Of the values and their order, so that other line ends or indents are no damage."""
    rest = {key: value for key, value in content.items() if key != _KEY}
    return _PREFIX + checksum_of(json.dumps(rest, separators=(",", ":")).encode())


def is_sealed(content: Mapping[str, Any]) -> bool:
    """Whether it was written with a checksum. Either the key or the value shows that, should the other be damaged."""
    return _KEY in content or any(isinstance(v, str) and v.startswith(_PREFIX) for v in content.values())


def encode_json(content: Mapping[str, Any]) -> bytes:
    sealed = {**content, _KEY: _seal_of(content)}
    return (json.dumps(sealed, indent=1, ensure_ascii=False, allow_nan=False) + "\n").encode()


def decode_json(data: bytes) -> dict[str, Any] | None:
    """The mapping, or None if it is damaged. One from before checksums passes, and the caller must check it."""
    try:
        content = json.loads(data)
    except ValueError:
        return None
    if not isinstance(content, dict) or (is_sealed(content) and content.get(_KEY) != _seal_of(content)):
        return None
    return content

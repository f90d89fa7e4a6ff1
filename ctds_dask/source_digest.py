"""Which code this is, more exactly than a version number says."""

import hashlib
from functools import cache
from pathlib import Path


@cache
def source_digest() -> str:
    """A digest of this package's source, so that no result of other code is ever reused."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parent.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]

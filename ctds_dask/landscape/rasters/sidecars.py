"""Files beside a raster that GDAL does not read for it."""

import hashlib

from ctds_dask.storage.access import filesystem, read_bytes
from ctds_dask.storage.paths import suffix_of, with_suffix
from ctds_dask.storage.remote import RefusedError


class Sidecars:
    """Those of one raster. `digests` has the SHA-256, by URL, of each that was found."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._found: dict[str, bytes | None] = {}
        self.digests: dict[str, str] = {}

    def url(self, suffix: str, *, replacing: bool = False) -> str:
        """The raster's URL with `suffix` after its extension, or `replacing` that."""
        return with_suffix(self._url, suffix if replacing else suffix_of(self._url) + suffix)

    def read(self, url: str) -> bytes | None:
        if url not in self._found:
            self._found[url] = data = self._fetch(url)
            if data is not None:
                self.digests[url] = hashlib.sha256(data).hexdigest()
        return self._found[url]

    @staticmethod
    def _fetch(url: str) -> bytes | None:
        fs, path = filesystem(url)
        try:
            return read_bytes(url) if fs.isfile(path) else None
        except RefusedError:
            # A web server denies what a signature does not cover, whether or not it is there.
            if "://" in path:
                return None
            raise

"""Lets GDAL read a remote raster through fsspec, so that it has no credentials or endpoint of its own."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

from rasterio.abc import FileContainer

from ctds_dask.landscape.rasters.own_files import OwnFiles, in_archive
from ctds_dask.storage.access import filesystem, split_query
from ctds_dask.storage.remote import REMOTE_ERRORS, RefusedError


class Opener(FileContainer):
    """The files of the raster at one URL. Any other name is absent, and the store is not asked for it.

    An exception cannot pass through GDAL, which would take a sidecar that it failed to fetch for one that
    is absent. So failures are kept, and `raise_failure` raises the first.
    """

    def __init__(self, url: str) -> None:
        self._fs, path = filesystem(url)
        self.path, self._query = split_query(path)
        is_bucket = "/" not in path and not self._fs.isfile(path)
        self._own = OwnFiles(f"{path}/" if is_bucket else self.path)
        self._in_archive = in_archive(url)
        self._failures: list[OSError] = []

    def raise_failure(self) -> None:
        if self._failures:
            raise self._failures[0] from None

    def attempt(self, call: Callable[[], Any], otherwise: Any) -> Any:
        try:
            return otherwise if self._failures else call()
        except REMOTE_ERRORS as error:
            self._failures.append(error)
            return otherwise

    def _ask(self, method: str, path: str, otherwise: Any, **options: Any) -> Any:
        def call() -> Any:
            try:
                return getattr(self._fs, method)(path + self._query, **options)
            except FileNotFoundError:
                return otherwise
            except RefusedError:
                # A web server denies what a signature does not cover, whether or not it is there.
                if "://" in path and path != self.path:
                    return otherwise
                raise

        admits = self._own.admits_folder if method in ("isdir", "ls") else self._own.admits
        return self.attempt(call, otherwise) if self._in_archive or admits(path) else otherwise

    def open(self, path: str, mode: str = "rb", **options: Any) -> Any:
        if (file := self._ask("open", path, None)) is None:
            raise FileNotFoundError(path)
        # GDAL seeks, which cannot be done in what a web server streams with no length or no ranges.
        if getattr(file, "size", 0) is None:
            with file as stream:
                file = io.BytesIO(self.attempt(stream.read, b""))
        file = _File(file, self)
        self._own.note_names_in(path, file.read)
        file.seek(0)
        return file

    def isfile(self, path: str) -> bool:
        return self._ask("isfile", path, False)

    def isdir(self, path: str) -> bool:
        return "://" not in path and self._ask("isdir", path, False)

    def ls(self, path: str) -> list[str]:
        if "://" in path:  # A web server lists nothing, but only a listing gets a grid's files hashed.
            return [name for name in self._own.expected_in(path) if self.isfile(f"{path}/{name}")]
        names = self._ask("ls", path, [], detail=False)
        return [name.rstrip("/").rpartition("/")[2] for name in names]

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return self._ask("size", path, 0) or 0

    def rm(self, path: str) -> None:
        raise PermissionError("inputs are only read")


class _File:
    def __init__(self, file: Any, opener: Opener) -> None:
        self._file, self._opener = file, opener
        self.seek, self.tell, self.close = file.seek, file.tell, file.close

    def read(self, size: int = -1) -> bytes:
        return self._opener.attempt(partial(self._file.read, size), b"")

    def __enter__(self) -> "_File":
        return self

    def __exit__(self, *error: Any) -> None:
        self.close()

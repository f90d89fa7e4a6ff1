"""The run folder: work named by content under `work/`, and results published beside it."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from ctds_dask.errors import InputError, listing
from ctds_dask.redaction import redact
from ctds_dask.runs import records
from ctds_dask.runs.checksums import decode_json, encode_json, is_sealed
from ctds_dask.runs.open_files import patiently
from ctds_dask.runs.url_kinds import require_writable_kind, without_cache
from ctds_dask.storage import access
from ctds_dask.storage.paths import absolute, folder_of, name_of
from ctds_dask.storage.remote import RefusedError
from ctds_dask.storage.retries import retried

P = ParamSpec("P")
R = TypeVar("R")

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
MARKER = "work/ctds-run-folder.json"
FOLDERS = ("design", "figures", "landscape", "maps", "posterior", "tables", "work")
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}
_OUR_TABLES = ("tables/estimates.parquet", "tables/animals.parquet", "tables/fits.parquet")


@dataclass(frozen=True)
class RunFolder:
    """A run folder at `url`. Names are relative to it, with forward slashes. Every write is atomic."""

    url: str

    @classmethod
    def at(cls, out: str | os.PathLike[str]) -> "RunFolder":
        """A folder to write to."""
        folder = cls.to_read(out)
        require_writable_kind(folder.url)
        return folder

    @classmethod
    def to_read(cls, out: str | os.PathLike[str]) -> "RunFolder":
        return cls(absolute(without_cache(os.fspath(out))))

    def url_of(self, name: str) -> str:
        return f"{self.url}/{name}"

    def _patiently(self, function: Callable[P, R]) -> Callable[P, R]:
        """A local file may be in use for a moment, while a store that refuses would refuse again."""
        return patiently(function) if access.is_local(self.url) else function

    def read(self, name: str) -> bytes:
        return self._patiently(retried(access.read_bytes, missing=False))(self.url_of(name))

    def read_if_there(self, name: str) -> bytes | None:
        try:
            return self.read(name)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, name: str, data: bytes | memoryview) -> None:
        self._patiently(retried(access.write_bytes))(self.url_of(name), data)

    def exists(self, name: str) -> bool:
        fs, root = access.filesystem(self.url)
        fs.invalidate_cache()
        return bool(retried(fs.exists)(f"{root}/{name}"))

    def read_json(self, name: str) -> dict[str, Any] | None:
        """The mapping in a file, or None if the file is missing or damaged."""
        return decode_json(self.read_if_there(name) or b"")

    def write_json(self, name: str, content: Mapping[str, Any]) -> None:
        self.write(name, encode_json(content))

    def sizes(self, folder: str = "") -> dict[str, int]:
        """The size of every file under `folder`, by name."""
        fs, root = access.filesystem(self.url)
        fs.invalidate_cache()
        found = retried(fs.find)(f"{root}/{folder}".rstrip("/"), detail=True)
        return {path[len(root) + 1 :]: info["size"] for path, info in found.items() if not path.endswith("/")}

    def remove(self, names: Iterable[str]) -> None:
        """Delete files, and the local folders that this leaves empty."""
        fs, root = access.filesystem(self.url)
        for name in names:
            with suppress(FileNotFoundError):
                self._patiently(retried(fs.rm_file, missing=False))(f"{root}/{name}")
                self.prune_above([name])

    def prune_above(self, names: Iterable[str]) -> None:
        """Delete the local folders that held `names`, where they are now empty."""
        if not access.is_local(self.url):
            return
        for folder in sorted({folder_of(name) for name in names}, reverse=True):
            with suppress(OSError):  # Somebody may be in the folder, or have just put a file there.
                while folder and not os.listdir(self.url_of(folder)):
                    os.rmdir(self.url_of(folder))
                    folder = folder_of(folder)

    def prune(self, *folders: str) -> None:
        """Delete the empty local folders in and among `folders`."""
        if not access.is_local(self.url):
            return
        for folder in folders:
            for path, _, _ in os.walk(self.url_of(folder), topdown=False):
                with suppress(OSError):
                    os.rmdir(path)

    def move(self, name: str, to: str) -> None:
        if access.is_local(self.url):
            os.makedirs(folder_of(self.url_of(to)), exist_ok=True)
            retried(os.replace, missing=False)(self.url_of(name), self.url_of(to))
        else:
            fs, root = access.filesystem(self.url)
            retried(fs.cp_file)(f"{root}/{name}", f"{root}/{to}")
            self.remove([name])

    def put(self, key: str, value: Any) -> None:
        self.write(record_name(key), records.encode(value))

    def _each(self, function: Callable[[str], Any], keys: Iterable[str]) -> list[Any]:
        """Requests to an object store spend their time waiting, so many go at once."""
        if access.is_local(self.url):
            return [function(key) for key in keys]
        with ThreadPoolExecutor(16) as pool:
            return list(pool.map(function, keys))

    def put_all(self, values: Mapping[str, Any]) -> None:
        self._each(lambda key: self.put(key, values[key]), values)

    def get(self, key: str) -> Any:
        return records.decode(self.read(record_name(key)))

    def find(self, keys: Iterable[str]) -> dict[str, Any]:
        """The records among `keys` that are there and whole."""

        def attempt(key: str) -> Any:
            try:
                return self.get(key)
            except (FileNotFoundError, records.DamagedRecordError):
                return None

        keys = list(keys)
        values = self._each(attempt, keys)
        return {key: value for key, value in zip(keys, values, strict=True) if value is not None}

    def has_our_files(self) -> bool:
        """Whether a run has worked here, even if `work/` is deleted and the manifest damaged."""
        if self.exists(MARKER) or (self.read_json(MANIFEST) or {}).get("product") == "ctds-dask":
            return True
        return all(map(self.exists, (MANIFEST, *_OUR_TABLES)))

    def claim(self) -> None:
        """Make this a run folder, unless it holds somebody else's files or a newer format."""
        fs, root = access.filesystem(self.url)
        fs.invalidate_cache()
        if fs.isfile(root):
            raise InputError(f"{self.url} is a file. Give `--out` a new or empty folder.")
        for name in FOLDERS:  # Listings do not follow a link, so old files would stay.
            if access.is_local(self.url) and Path(self.url_of(name)).is_symlink():
                raise InputError(
                    f"{self.url_of(name)} is a link. Put the folder back, and link all of `--out`."
                )
        if not self.has_our_files() and fs.exists(root):
            theirs = sorted({name_of(p) for p in access.list_folder(fs, root)} - _LITTER)
            # A run killed as it began leaves at most its marker's partial file.
            if theirs and (theirs != ["work"] or not all(map(is_partial, self.sizes()))):
                raise InputError(
                    f"{self.url} holds files that ctds did not make ({listing(theirs, 4)}). Nothing was "
                    "changed. Give `--out` a new or empty folder."
                )
        for name in (MANIFEST, MARKER):
            check_format(self.read_json(name) or {}, self.url)
        try:
            self.write_json(MARKER, {"product": "ctds-dask", "format_version": FORMAT_VERSION})
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise RefusedError(
                redact(f"{self.url}: cannot write there ({error}). Give `--out` another folder.")
            ) from None

    @contextmanager
    def claiming(self, *refusals: type[Exception]) -> Iterator[None]:
        """`claim` the folder. If the run ends in one of `refusals`, a newly claimed one is left as it was."""
        fs, root = access.filesystem(self.url)
        fs.invalidate_cache()
        fresh = not any(fs.exists(f"{root}/{name}") for name in (MARKER, MANIFEST))
        folders = (Path(self.url), *Path(self.url).parents) if access.is_local(self.url) else ()
        made = [folder for folder in folders if not os.access(folder, os.F_OK)]
        self.claim()
        try:
            yield
        except refusals:
            if fresh and not self.exists(MANIFEST):
                with suppress(OSError):
                    # `claim` found nobody's files, so this run made these. The marker's folder goes last.
                    for made_here in filter(fs.exists, (f"{root}/landscape", f"{root}/work")):
                        fs.rm(made_here, recursive=True)
                    for folder in made:
                        folder.rmdir()
            raise


def record_name(key: str) -> str:
    return f"work/records/{key[:2]}/{key}.record"


def record_key(name: str) -> str | None:
    match = re.fullmatch(r"work/records/[0-9a-f]{2}/([0-9a-f]{24}[-\w]*)\.record", name)
    return match[1] if match else None


def is_partial(name: str) -> bool:
    return re.search(r"(^|/)\.[0-9a-f]{32}\.partial$", name) is not None


def check_format(content: Mapping[str, Any], url: str) -> None:
    """Every later format has checksums, so another version in a file without one is only damage."""
    if is_sealed(content) and (version := content.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{url} has format version {version}, and this ctds-dask reads {FORMAT_VERSION}. Upgrade ctds-dask."
        )

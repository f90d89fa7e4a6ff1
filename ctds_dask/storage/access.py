"""Whole-object reads and writes on local paths and fsspec URLs."""

import hashlib
import os
import re
import uuid
from pathlib import Path
from typing import Any

import fsspec

from ctds_dask.errors import InputError
from ctds_dask.redaction import note_url
from ctds_dask.storage.remote import RemoteFileSystem, translating

# These remember listings for as long as the process lives, and would miss what others have written since.
_CACHING_LISTINGS = ("s3", "s3a", "gs", "gcs", "abfs", "az")


def is_local(url: str) -> bool:
    return "://" not in url


def filesystem(url: str) -> tuple[Any, str]:
    """The fsspec file system that holds `url`, and the path within it.

    A remote one raises `FileNotFoundError`, `remote.RefusedError` or `remote.TransportError`.
    """
    note_url(url)
    if re.search(r"\bs3a?://[^/]*:.*@", url):
        raise InputError(
            f"{url}: S3 takes no credentials in a URL. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    try:
        if is_local(url):
            return fsspec.core.url_to_fs(url)
        with translating(url):
            fs, path = fsspec.core.url_to_fs(url, **storage_options(url))
    except (ImportError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{url}: cannot open this kind of URL. {error}") from None
    return RemoteFileSystem(fs, url), path


def storage_options(url: str) -> dict[str, Any]:
    protocols = [link.partition("://")[0] for link in url.split("::")]
    return {name: {"use_listings_cache": False} for name in protocols if name in _CACHING_LISTINGS}


def split_query(url: str) -> tuple[str, str]:
    """A web address as the part that names the file, and its query from the question mark on."""
    match = re.fullmatch(r"((?:\w+::)*https?://[^?]*)(\?.*)", url)
    return (match[1], match[2]) if match else (url, "")


def url_like(url: str, path: str) -> str:
    """The URL of another `path` on the file system of `url`, with the same host, credentials and chain."""
    if is_local(url):
        return path
    fs, own = filesystem(url)
    links = url.split("::")
    for index, link in enumerate(links):
        if "://" in link and own in link:
            links[index] = link[: link.rindex(own)] + path
            return "::".join(links)
    return fs.unstrip_protocol(path)


def read_bytes(url: str) -> bytes:
    if is_local(url):
        return Path(url).read_bytes()
    fs, path = filesystem(url)
    return fs.cat_file(path)


def write_bytes(url: str, data: bytes | memoryview) -> None:
    """Write `data` so that a reader sees all of it or none of it."""
    if not is_local(url):
        fs, path = filesystem(url)
        fs.pipe_file(path, bytes(data))
        return
    target = Path(url)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(data)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def file_digest(url: str) -> str:
    """The SHA-256 of a file, read in blocks."""
    fs, path = filesystem(url)
    digest = hashlib.sha256()
    with fs.open(path, "rb") as file:
        while block := file.read(1 << 22):
            digest.update(block)
    return digest.hexdigest()


def list_folder(fs: Any, path: str) -> list[str]:
    """Its entries, less the empty object by which an object store's console marks the folder itself."""
    return [entry for entry in fs.ls(path, detail=False) if entry.rstrip("/") != path.rstrip("/")]

"""Whole-object reads and writes on local paths and fsspec URLs."""

import errno
import hashlib
import os
import re
import uuid
from pathlib import Path
from typing import Any

import fsspec

from ctds_dask.errors import InputError
from ctds_dask.redaction import note_url
from ctds_dask.storage.paths import is_local, on_windows
from ctds_dask.storage.paths import split_query as split_query
from ctds_dask.storage.remote import RemoteFileSystem, translating

# These remember listings for as long as the process lives, and would miss what others have written since.
_CACHING_LISTINGS = ("s3", "s3a", "gs", "gcs", "abfs", "az")
# A URL's host ends at the first of these characters, so a library would take part of the password for it.
_CUT_PASSWORD = re.compile(r"\b(https?|s?ftp|ssh|smb)://[^/:?#@\[]*:(?!\d+[/?#])[^@]*([/?#\[\]]|::)[^@]*@")
_LONGEST_ON_WINDOWS = 259


def filesystem(url: str) -> tuple[Any, str]:
    """The fsspec file system that holds `url`, and the path within it.

    A remote one raises `FileNotFoundError`, `remote.RefusedError` or `remote.TransportError`.
    """
    if is_local(url):  # fsspec's own reading of a URL would split a path at `::`.
        disk = fsspec.filesystem("file")
        return disk, disk._strip_protocol(url)
    note_url(url)
    if _CUT_PASSWORD.search(url):
        raise InputError(
            f"{url}: a password in a URL cannot hold / ? # [ ] or two colons. On the web, write them as %2F, %3F, "
            "%23, %5B, %5D and %3A. Otherwise give it in fsspec's settings, as in FSSPEC_FTP_PASSWORD."
        )
    if re.search(r"\bs3a?://[^/]*:.*@", url):
        raise InputError(
            f"{url}: S3 takes no credentials in a URL. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    try:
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
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(data)
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)
    except FileNotFoundError:  # This is all that Windows says of a path that is too long.
        if on_windows() and max(len(url), len(str(partial))) > _LONGEST_ON_WINDOWS:
            advice = "the path is too long for Windows. Choose a shorter `--out`, or enable long paths"
            raise OSError(errno.ENAMETOOLONG, advice, url) from None
        raise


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

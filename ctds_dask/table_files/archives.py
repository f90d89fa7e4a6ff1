"""Compressed files and zip archives, unpacked within a limit."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from ctds_dask.errors import InputError
from ctds_dask.storage.access import filesystem
from ctds_dask.storage.paths import split_url

LIMIT_SETTING = "CTDS_MAX_UNPACKED_MB"
ZIP = (b"PK\x03\x04", b"PK\x05\x06")

# Telemetry packs 5 to 50 times smaller, so the ratio stops a bomb early and no real file.
_LEAST_MB, _MOST_MB, _RATIO = 200, 8000, 200
_PACKED = ((rb"\x1f\x8b", gzip.open), (rb"BZh\d(1AY&SY|\x17rE8P)", bz2.open), (rb"\xfd7zXZ", lzma.open))
_HAS_PARTS = re.compile(r"\.(zip|xls[xm]|gpkg|rds|rda|rdata)(?=/.)", re.IGNORECASE)
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def check_size(url: str, unpacked: int, stored: int) -> None:
    """Refuse a file of `stored` bytes that unpacks to too many."""
    setting = os.environ.get(LIMIT_SETTING, "").strip()
    if setting and not setting.isdecimal():
        raise InputError(f'{LIMIT_SETTING} is "{setting}". Set it to a whole number of megabytes.')
    limit = int(setting) if setting else min(max(_LEAST_MB, _RATIO * stored // 10**6), _MOST_MB)
    if unpacked > limit * 10**6:
        raise InputError(
            f"{url}: it unpacks to over {limit:,} MB, the limit. If it is the right file, "
            f"set the environment variable {LIMIT_SETTING} higher."
        )


def _drain(url: str, stream: io.BufferedIOBase, stored: int) -> bytes:
    whole = io.BytesIO()
    while block := stream.read(1 << 22):
        check_size(url, whole.tell() + len(block), stored)
        whole.write(block)
    return whole.getvalue()


def unpack(url: str, data: bytes, stored: int) -> bytes:
    """Undo compression, which is recognised by content and not by the file's name."""
    for magic, opener in _PACKED:
        if re.match(magic, data):
            try:
                return _drain(url, opener(io.BytesIO(data)), stored)
            except InputError:
                raise
            except _DAMAGE as error:
                raise InputError(f"{url}: the file is damaged ({error}). Download it again.") from error
    return data


@contextmanager
def open_zip(url: str, data: bytes) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # Some programs on Windows write backslashes, which Python turns round only there.
            for info in archive.infolist():
                info.filename = info.filename.replace("\\", "/")
                archive.NameToInfo[info.filename] = info
            yield archive
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{url}: the archive is damaged ({error}). Download it again.") from error
    except RuntimeError as error:  # A password, or a method that Python lacks.
        raise InputError(f"{url}: the archive cannot be opened ({error}). Unpack it first.") from error


def read_member(url: str, archive: zipfile.ZipFile, name: str, stored: int) -> bytes:
    check_size(url, archive.getinfo(name).file_size, stored)
    with archive.open(name) as stream:
        return _drain(url, stream, stored)  # type: ignore[arg-type]


def members(archive: zipfile.ZipFile) -> list[str]:
    """The files in an archive, without those that macOS adds."""
    names = (info.filename for info in archive.infolist() if not info.is_dir())
    return sorted(name for name in names if not re.search(r"(^|/)(__MACOSX/|\.[^./]|~\$)", name))


def split_member(url: str) -> tuple[str, str | None]:
    """`study.zip/fixes.csv` as the archive and the name within it, and so for a sheet, a layer or an R object."""
    before, path, after = split_url(url)
    for ending in _HAS_PARTS.finditer(path):  # A folder may be named like an archive.
        file = before + path[: ending.end()] + after
        fs, within = filesystem(file)
        if fs.isfile(within):
            return file, path[ending.end() + 1 :]
    return url, None

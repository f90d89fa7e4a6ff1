"""The parts of a path or a URL. A URL follows POSIX rules on every system. Nothing here asks a disk."""

import os
import posixpath
import re

DRIVE = re.compile(r"[A-Za-z]:[\\/]")


def on_windows() -> bool:
    return os.path.sep == "\\"


def is_local(url: str) -> bool:
    """Whether this is a path, whatever `::` it holds. `C://data` is one."""
    return "://" not in url or bool(DRIVE.match(url))


def forward(url: str) -> str:
    """With forward slashes, if it is a path on Windows."""
    return url.replace("\\", "/") if on_windows() and is_local(url) else url


def split_query(url: str) -> tuple[str, str]:
    """A web address as the part that names the file, and its query from the question mark on."""
    match = re.fullmatch(r"((?:\w+::)*https?://[^?]*)(\?.*)", url)
    return (match[1], match[2]) if match else (url, "")


def split_url(url: str) -> tuple[str, str, str]:
    """What comes before the path, the path, and the query or the archive's place that follows it."""
    if is_local(url):
        return "", forward(url), ""
    url, query = split_query(url)
    scheme, rest = url.split("://", 1)
    path, chain, outer = rest.partition("::")
    return f"{scheme}://", path, chain + outer + query


def join(folder: str, name: str) -> str:
    """The place of `name` in a folder or an archive. `name` is relative, with forward slashes."""
    before, path, after = split_url(folder)
    return before + posixpath.join(path, name) + after


def folder_of(url: str) -> str:
    """The folder of a file. It keeps the query, since a signature may cover the files beside it."""
    before, path, after = split_url(url)
    rules = os.path if is_local(url) else posixpath
    return before + rules.dirname(path) + after


def name_of(url: str) -> str:
    """The last name in the path."""
    return posixpath.basename(split_url(url)[1].rstrip("/"))


def stem_of(url: str) -> str:
    """The last name, without its last extension."""
    return posixpath.splitext(name_of(url))[0]


def suffix_of(url: str) -> str:
    """The last extension, with its dot and in its own case, or nothing."""
    return posixpath.splitext(name_of(url))[1]


def with_suffix(url: str, suffix: str) -> str:
    """The file beside this one that has `suffix` in place of its last extension."""
    before, path, after = split_url(url)
    return before + posixpath.splitext(path)[0] + suffix + after


def path_key(url: str) -> str:
    """Equal for two absolute paths that differ only in what the system ignores: on Windows, case and slashes."""
    return forward(url).lower() if on_windows() and is_local(url) else url


def is_within(url: str, folder: str) -> bool:
    """Whether this is `folder`, or lies in it. Both are absolute."""
    return f"{path_key(url)}/".startswith(f"{path_key(folder).rstrip('/')}/")

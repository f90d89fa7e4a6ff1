"""The files that a glob matches. On a Windows disk case plays no part, and everywhere else it does."""

import fnmatch
import glob
import os
import re

from ctds_dask.storage.access import filesystem
from ctds_dask.storage.paths import is_local, on_windows, split_url

_WILDCARD = re.compile(r"[*?\[]")
_SET_OR_LETTER = re.compile(r"\[!?\]?[^\]/]*\]|[^\W\d_]")


def escape(path: str) -> str:
    """A glob that matches just this path."""
    return glob.escape(path)


def split_glob(url: str) -> tuple[str, str]:
    """The path in `url` as a folder, with its last slash, and the pattern below that, if there is one.

    A local folder that exists is no pattern, though its name may hold brackets.
    """
    path = split_url(url)[1]
    for wildcard in _WILDCARD.finditer(path):
        end = path.find("/", wildcard.start())
        if not (is_local(url) and end > 0 and os.path.isdir(path[:end])):
            start = path.rfind("/", 0, wildcard.start()) + 1
            return path[:start], path[start:]
    return path, ""


def has_wildcard(url: str) -> bool:
    return bool(split_glob(url)[1])


def _in_any_case(pattern: str) -> str:
    def both(match: re.Match[str]) -> str:
        lower, upper = match[0].lower(), match[0].upper()
        if not match[0].startswith("["):
            return f"[{lower}{upper}]" if len(lower + upper) == 2 else match[0]
        letters = "".join(re.findall(r"[A-Za-z](?:-[A-Za-z])?", match[0])).swapcase()
        return re.sub(r"-?\]$", lambda end: letters + end[0], match[0])

    return _SET_OR_LETTER.sub(both, pattern)


def find_matches(url: str) -> list[str]:
    """The files and folders that match, as paths within the file system of `url`."""
    fs, path = filesystem(url)
    if is_local(url):
        folder, pattern = split_glob(path)
        path = escape(folder) + (_in_any_case(pattern) if on_windows() else pattern)
    return list(fs.glob(path))


def name_matches(name: str, pattern: str, *, within: str | None = None) -> bool:
    """Whether a name matches, as it would in the folder `within`, or else in an archive."""
    if within is not None and is_local(within) and on_windows():
        pattern = _in_any_case(pattern)
    return fnmatch.fnmatchcase(name, pattern)

"""Paths and URLs as a settings file gives them, made absolute."""

import os
import re

from ctds_dask.errors import InputError
from ctds_dask.redaction import note_url, note_variable
from ctds_dask.storage.access import is_local, split_query

_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")


def resolve_path(path: str, folder: str) -> str:
    """Fill in `${VAR}` and `${VAR:-default}`, and anchor a relative path in `folder`."""

    used = {}

    def value(match: re.Match[str]) -> str:
        found = os.environ.get(match[1]) or match[2]
        if found is None:
            raise InputError(f"{path}: the environment variable {match[1]} is not set.")
        if os.environ.get(match[1]):
            used[match[1]] = found
        return found

    path = os.path.expanduser(_VARIABLE.sub(value, path)).removeprefix("file://")
    if is_local(path) and not os.path.isabs(path):
        path = os.path.abspath(os.path.join(folder, path)) if is_local(folder) else _join(folder, path)
    if not is_local(path):
        note_url(path)
        for name, text in used.items():
            note_variable(name, text, path)
    return path


def _split_url(url: str) -> tuple[str, str, str]:
    """What comes before the path, the path, and the query or the archive's URL that follows it."""
    url, query = split_query(url)
    scheme, rest = url.split("://", 1)
    path, chain, outer = rest.partition("::") if "::" in rest and "://" in rest else (rest, "", "")
    return f"{scheme}://", path, chain + outer + query


def _join(folder: str, path: str) -> str:
    before, base, after = _split_url(folder)
    return before + os.path.normpath(os.path.join(base, path)) + after


def folder_of(url: str) -> str:
    """The folder of a file. It keeps the query, since a signature may cover the files beside it."""
    if is_local(url):
        return os.path.dirname(url)
    before, path, after = _split_url(url)
    return before + os.path.dirname(path) + after

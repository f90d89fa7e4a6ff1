"""What every catalog entry has: a path, and the value types that describe its data."""

import os
import re
import zoneinfo
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator

from ctds_dask.core.settings import Settings
from ctds_dask.errors import InputError, suggest
from ctds_dask.redaction import note_url, note_variable
from ctds_dask.storage import is_local, split_query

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


def _check_crs(text: str) -> str:
    import pyproj

    text = f"EPSG:{text}" if text.isdigit() else text
    try:
        pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        raise ValueError(f'"{text}" is not a known coordinate system. Give one like EPSG:32613') from None
    return text


def _check_timezone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        hint = suggest(name, sorted(zoneinfo.available_timezones()))
        raise ValueError(f'"{name}" is not a time zone such as UTC or America/Denver. {hint}') from None
    return name


def _path_text(path: Any) -> Any:
    if hasattr(path, "iloc") and hasattr(path, "columns"):
        from ctds_dask.tables.frames import store_frame

        return store_frame(path)
    return os.fspath(path) if isinstance(path, os.PathLike) else path


def _check_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError(f'"{name}" is not a text encoding such as utf-8 or cp1252') from None
    return name


Encoding = Annotated[str, AfterValidator(_check_encoding)]
Crs = Annotated[str, AfterValidator(_check_crs)]
Timezone = Annotated[str, AfterValidator(_check_timezone)]
PathText = Annotated[str, BeforeValidator(_path_text)]


class Source(Settings):
    """A catalog entry."""

    path: PathText
    """A path relative to the file that names it, or an fsspec URL. May use ${VAR} or ${VAR:-default}.
    From Python, a pandas or GeoPandas frame may stand for a table."""

    def resolved(self, folder: str) -> Self:
        """This entry with every path made absolute. Readers take resolved entries."""
        return self.model_copy(update={"path": resolve_path(self.path, folder)})


class TextSource(Source):
    """An entry that may be a table of text."""

    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the numbers do not settle it."""
    encoding: Encoding | None = None
    """Of text with no byte-order mark, such as cp1250. By default UTF-8, else Windows-1252."""

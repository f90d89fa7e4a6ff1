"""From a path as somebody typed it, on this system or another, to the one form that the package uses, and back."""

import glob
import os
import posixpath
import re
from urllib.parse import unquote

from ctds_dask.errors import InputError
from ctds_dask.redaction import note_url
from ctds_dask.storage.paths.parts import DRIVE, forward, is_local, on_windows, split_url
from ctds_dask.storage.paths.variables import fill_variables, note_variables

QUOTING_HINT = "Between double quotes a backslash starts an escape. Use single quotes, or forward slashes."
# What YAML and Python make of \t, \n and the like.
_ESCAPED = r"[\x00-\x1f\x85\u2028\u2029]"
_DEVICE = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d) *(\.|$)")


def absolute(path: str | os.PathLike[str]) -> str:
    """A path from a command line or a call, anchored in the working folder. A URL only loses its last slash."""
    path = _from_file_url(os.fspath(path), os.getcwd())
    if not is_local(path):
        note_url(path)
        return path.rstrip("/")
    return _normal(os.path.expanduser(path))


def resolve_path(path: str, folder: str) -> str:
    """Fill in `${VAR}` and `${VAR:-default}`, and anchor a relative path in `folder`.

    A backslash separates folders on every system, unless it is in a URL or in the name of something that exists.
    """
    note_url(path)
    filled = fill_variables(path)
    if is_local(path) and not is_local(filled):  # As in ${DATA}\fixes.csv.
        path = path.replace("\\", "/")
        filled = fill_variables(path)
    url = os.path.expanduser(_from_file_url(filled, folder))
    if is_local(url):
        url = _anchor(url, folder)
    if not is_local(url):
        note_variables(path, url)
        note_url(url)
    return url


def _anchor(path: str, folder: str) -> str:
    if re.search(_ESCAPED, path) and not _is_literal(path, _ESCAPED, folder):
        raise InputError(f"{path!r}: this path holds a tab, a line end or the like. {QUOTING_HINT}")
    if not on_windows():
        if (DRIVE.match(path) or path.startswith("\\\\")) and not _is_literal(path, r"^[^/]", folder):
            raise InputError(
                f"{path}: this is a path on Windows, which this machine does not run. Give it relative to the "
                "file that names it, or start it with a variable, as in ${DATA}/fixes.csv."
            )
        if "\\" in path and not _is_literal(path, r"\\", folder):
            path = os.path.expanduser(path.replace("\\", "/"))
        if path.startswith("/"):
            return path  # As it is, since `..` after a link does not lead back.
    if is_local(folder):
        return _normal(os.path.join(folder, path))
    if os.path.splitdrive(path)[0] or forward(path).startswith("/"):
        return _normal(path)
    before, base, after = split_url(folder)
    return before + posixpath.normpath(posixpath.join(base, forward(path))) + after


def _normal(path: str) -> str:
    if on_windows():
        # Windows' mark of a path to be taken literally would be taken for a glob.
        path = re.sub(r"(?i)^//\?/UNC/", "//", forward(path)).removeprefix("//?/")
    return forward(os.path.abspath(path))


def _is_literal(path: str, odd: str, folder: str) -> bool:
    """Whether `path` exists as far as its last name with an `odd` character, so that this means just itself."""
    if "\0" in path or not (is_local(folder) or os.path.isabs(path)):
        return False
    last = [match.start() for match in re.finditer(odd, path)][-1]
    start = path[:last] + path[last:].partition("/")[0]
    return os.path.lexists(os.path.join(folder, start)) or bool(glob.glob(start, root_dir=folder))


def _from_file_url(url: str, folder: str) -> str:
    """The path in `file:///C:/my%20data`. Anything else is left as it is."""
    if not url.startswith("file://"):
        return url
    path = re.sub(r"^localhost(?=/)", "", url.removeprefix("file://"))
    path = re.sub(r"^/(?=[A-Za-z]:[\\/])", "", path)
    if on_windows() and not (DRIVE.match(path) or path.startswith(("/", "\\", "~", "."))):
        path = f"//{path}"  # A server's name comes first.
    return unquote(path) if "%" in path and not _is_literal(path, "%", folder) else path


def relative(path: str, folder: str | os.PathLike[str]) -> str:
    """A local path as a settings file in `folder` names it, which is without following links."""
    try:
        found = forward(os.path.relpath(path, folder))
    except ValueError:  # It is on another drive.
        return forward(path)
    return f"./{found}" if found.startswith("~") else found


def writable_name(name: str) -> str:
    """A name from an archive or a store, changed as far as this system needs for a file of its own."""
    if not on_windows():
        return name
    name = re.sub(r'[<>:"\\|?*\x00-\x1f]', "_", name)
    return f"_{name}" if _DEVICE.match(name) else name

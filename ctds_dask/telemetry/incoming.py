"""Read a folder into which downloads drop: the finished files, and a note on each of the others."""

import os
import re
import time
from collections.abc import Callable

from ctds_dask.errors import InputError, listing
from ctds_dask.storage.access import filesystem, url_like
from ctds_dask.storage.globs import find_matches, has_wildcard, name_matches
from ctds_dask.storage.paths import folder_of, is_local, join, name_of, path_key, suffix_of
from ctds_dask.table_files.archives import split_member
from ctds_dask.table_files.files import Several, is_table_name, list_tables
from ctds_dask.telemetry.endings import EDGE, is_packed, is_unended, why_cut_off
from ctds_dask.telemetry.rows import Rows

QUIET = 2.0
"""Seconds for which a local file must not have changed."""
_LONGEST_WAIT = 3
"""In quiet periods."""

_MARKS = r"part|partial|filepart|crdownload|download|opdownload|aria2|tmp|temp"
_TEMPORARY = re.compile(
    rf"(?i)(.+?)(\.[0-9a-f]{{8}}(?=\.partial))?\.({_MARKS})(\.(csv|tsv|txt|parquet|zip|rds|rda|km[lz]|geojson))?"
)
_RSYNC = re.compile(r"\.([^_~].*?)(\.\w{6})?")
_GROWING = "it is still being written"

_State = tuple[int, int, int] | None


def read_finished(path: str, read: Callable[[str], Rows], skip: str | None) -> tuple[list[Rows], list[str]]:
    """The rows of each finished file that `path` stands for, but for `skip`, and notes on the rest.

    A file that is named by itself is never left out: it is read, or it is an error.
    """
    paths = path.urls if isinstance(path, Several) else [path]
    temporary = {url: final for one in paths for url, final in _temporary_files(one).items()}
    unfinished = {url: "its name is a temporary one" for url in temporary if url not in paths}
    try:
        urls, left_out = list_tables(path, skip)
    except InputError as error:
        raise InputError(" ".join([str(error), *_notes(unfinished)])) from error
    urls = [url for url in urls if path_key(url) != path_key(skip or "")] or urls
    # Some programs make the final file at once, and keep a temporary one beside it until they are done.
    for url, final in temporary.items():
        if final in urls and final not in paths and suffix_of(url).lower() == ".aria2":
            unfinished[final] = f"{name_of(url)} lies beside it"
    dropped = [url for url in urls if url not in paths and split_member(url)[1] is None]
    states = _wait_for_quiet([url for url in dropped if url not in unfinished])

    files, notes = [], []
    for url in urls:
        if url in unfinished:
            continue
        if url not in dropped:
            files.append(read(url))
            if split_member(url)[1] is None and (sign := why_cut_off(*_edges(url))):
                notes.append(f"{url}: read, but it may be cut off: {sign}.")
        elif url not in states:
            unfinished[url] = _GROWING
        elif isinstance(found := _read_if_finished(url, states[url], read, notes), Rows):
            files.append(found)
        else:
            unfinished[url] = found
    if not files:
        raise InputError(" ".join([f"{path}: no file is finished.", *_notes(unfinished)]))
    reported = {name_of(url) for url in unfinished}
    left_out = [name for name in left_out if name not in reported]
    if others := [name for name in left_out if not is_table_name(name)]:
        notes.append(f"{path}: not read, because they are not table files: {listing(others)}.")
    if tables := [name for name in left_out if is_table_name(name)]:
        notes.append(
            f"{path}: not read, because beside plain tables such files are often copies or maps: "
            f"{listing(tables)}. If they hold other fixes, name all the files with a glob, such as FOLDER/*."
        )
    return files, _notes(unfinished) + notes


def _notes(unfinished: dict[str, str]) -> list[str]:
    return [f"{url}: not read, as it seems unfinished: {sign}." for url, sign in sorted(unfinished.items())]


def _read_if_finished(url: str, state: _State, read: Callable[[str], Rows], notes: list[str]) -> Rows | str:
    """A file's rows, or the sign that it is unfinished. Any other fault in it is an error."""
    head = b""
    try:
        head, tail, size = _edges(url)
        found = why_cut_off(head, tail, size) or read(url)
    except InputError as error:
        if _state(url) != state:
            return _GROWING
        if isinstance(error.__cause__, EOFError):
            return "the compressed data are cut off" if is_packed(head) else "a part of it is cut off"
        raise
    if _state(url) != state:
        return _GROWING
    if isinstance(found, Rows) and is_unended(head, tail):
        notes.append(f"{url}: the last row has no line end. It looks whole, so the file was read.")
    return found


def _edges(url: str) -> tuple[bytes, bytes, int]:
    fs, path = filesystem(url)
    try:
        size = fs.size(path)
        head = fs.cat_file(path, start=0, end=min(size, EDGE)) if size else b""
        return head, head if size <= EDGE else fs.cat_file(path, start=size - EDGE, end=size), size
    except OSError as error:
        raise InputError(f"{url}: cannot read the file. {error.strerror or error}.") from error


def _temporary_files(url: str) -> dict[str, str]:
    """The files with temporary names in a folder or beside a glob's matches, and their final names."""
    fs, path = filesystem(url)
    try:
        if split_member(url)[1] is not None or fs.isfile(path):
            return {}
        if fs.isdir(path):
            entries, pattern = fs.ls(path, detail=False), "*"
        else:
            pattern = name_of(url)
            entries = find_matches(join(folder_of(url), "*")) if has_wildcard(url) else []
    except OSError:
        return {}  # Listing the tables meets the same fault, and reports it.
    found = {}
    for entry in entries:
        name = name_of(entry)
        if match := _TEMPORARY.fullmatch(name):
            final = match[1] + (match[4] or "")
        elif (match := _RSYNC.fullmatch(name)) and is_table_name(match[1]):
            final = match[1]
        else:
            continue
        if any(name_matches(one, pattern, within=url) for one in (name, final)):
            file = url_like(url, entry.rstrip("/"))
            found[file] = join(folder_of(file), final)
    return found


def _state(url: str) -> _State:
    """A local file's size and times. An object store shows an object only once it is whole."""
    try:
        stat = os.stat(url) if is_local(url) else None
    except OSError:
        return (-1, 0, 0)
    return stat and (stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)


def _wait_for_quiet(urls: list[str]) -> dict[str, _State]:
    """The states of the files that have stopped changing, after a short wait for any that are new."""
    states = {url: _state(url) for url in urls}
    start, now = time.monotonic(), time.time()
    # A time in the future, from another machine's clock, counts as this moment.
    quiet_at = {
        url: start + QUIET - max(now - max(state[1:]) / 1e9, 0) for url, state in states.items() if state
    }
    waiting = {url for url, at in quiet_at.items() if at > start}
    while waiting and time.monotonic() < start + _LONGEST_WAIT * QUIET:
        time.sleep(QUIET / 20)
        for url in list(waiting):
            if (state := _state(url)) != states[url]:
                states[url], quiet_at[url] = state, time.monotonic() + QUIET
            elif time.monotonic() >= quiet_at[url]:
                waiting.remove(url)
    return {url: state for url, state in states.items() if url not in waiting}

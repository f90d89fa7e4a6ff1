"""Every rule about paths and URLs. No other module takes one apart, or joins one.

What a user types goes through `resolve_path` or `absolute`. From then on it is absolute and has forward slashes,
on Windows too: `C:/data/a.csv` or `//server/share/a.csv`. That is how fsspec lists files, and Windows opens them.
"""

from ctds_dask.storage.paths.parts import (
    folder_of,
    forward,
    is_local,
    is_within,
    join,
    name_of,
    on_windows,
    path_key,
    split_query,
    split_url,
    stem_of,
    suffix_of,
    with_suffix,
)
from ctds_dask.storage.paths.typed import QUOTING_HINT, absolute, relative, resolve_path, writable_name

__all__ = [
    "QUOTING_HINT",
    "absolute",
    "folder_of",
    "forward",
    "is_local",
    "is_within",
    "join",
    "name_of",
    "on_windows",
    "path_key",
    "relative",
    "resolve_path",
    "split_query",
    "split_url",
    "stem_of",
    "suffix_of",
    "with_suffix",
    "writable_name",
]

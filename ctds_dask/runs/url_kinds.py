"""The kinds of URL that can be read, but that results cannot be written to."""

import re

from ctds_dask.errors import InputError
from ctds_dask.storage.access import is_local

# A run needs to list what was just written, and to write a file whole into a folder that does not yet exist.
_UNFIT = {
    "cannot write a file in one step": ("ftp", "ftps", "sftp", "ssh", "smb", "jupyter", "jlab", "local"),
    "can only be read": ("http", "https", "data", "git", "github", "gist", "dvc", "dask", "reference"),
    "names an archive": ("zip", "tar", "libarchive"),
    "wraps another store": ("blockcache", "cached", "filecache", "simplecache", "dir", "generic"),
}


def without_cache(url: str) -> str:
    """A cache in front of a run folder would go on showing files that have been replaced, so it is left out."""
    return re.sub(r"^((simple|file|block)cache::)+(?=\w+://)", "", url)


def require_writable_kind(url: str) -> None:
    """Judges by the text alone, and contacts nothing. The error leaves out the rest, which may hold a password."""
    if is_local(url):
        return
    scheme = url.partition("://")[0].lower()
    problems = [f"{scheme}:// {reason}" for reason, schemes in _UNFIT.items() if scheme in schemes]
    if "::" in scheme or "://" in url.partition("::")[2]:
        problems.append("a chain of URLs (::) may hide what others write")
    if problems:
        raise InputError(
            f"results cannot be written to this kind of URL: {problems[0]}. Give `--out` a folder on a local or "
            "mounted disk, or on an object store such as s3://, and copy the results from there."
        )

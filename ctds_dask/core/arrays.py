"""Array aliases, and the one place where compile options are set."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_REORDERED = {"reassoc", "contract", "nsz"}


def _private_folder() -> str | None:
    """This user's temporary folder for compiled code, unless somebody else could put code in it."""
    if not hasattr(os, "geteuid"):
        return None
    try:
        folder = os.path.join(tempfile.gettempdir(), f"ctds-compiled-{os.geteuid()}")
        with suppress(FileExistsError):
            os.mkdir(folder, 0o700)
        found = os.lstat(folder)
    except OSError:
        return None
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o077
    return folder if private else None


@cache
def _folder_digest(folder: Path) -> str:
    sources = b"".join(file.read_bytes() for file in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:8]


def _compile(function: _Function, **options: Any) -> _Function:
    import numba

    folder_of_file = Path(function.__code__.co_filename).parent
    if folder_of_file.name == "kernels":  # Numba names its cache after the function.
        function.__qualname__ += f"_{_folder_digest(folder_of_file)}"
    options |= {"nogil": True, "error_model": "numpy"}
    # Numba tries NUMBA_CACHE_DIR, the package's folder and the user's cache folder, and raises if none is writable.
    with suppress(RuntimeError):
        return cast(_Function, numba.njit(cache=True, **options)(function))
    if folder := _private_folder():
        settings = vars(numba.config)
        before, settings["CACHE_DIR"] = settings["CACHE_DIR"], folder
        try:
            with suppress(RuntimeError):
                return cast(_Function, numba.njit(cache=True, **options)(function))
        finally:
            settings["CACHE_DIR"] = before
    return cast(_Function, numba.njit(**options)(function))  # Compiled anew in every process.


def kernel(function: _Function) -> _Function:
    """Compile a loop.

    Numba's cache misses edits to other files. So a kernel calls only kernels of its own file, or of its own folder if
    that is named `kernels`: there any edit renames them all.
    """
    return _compile(function)


def vector_kernel(function: _Function) -> _Function:
    """Like `kernel`, but sums may be reordered so that they vectorise. NaN and infinity keep their rules."""
    return _compile(function, fastmath=_REORDERED)


def inner_kernel(function: _Function) -> _Function:
    """Like `vector_kernel`, for a loop that only kernels call. It compiles far sooner, with no way in from Python."""
    from numba.extending import register_jitable

    return cast(_Function, register_jitable(error_model="numpy", fastmath=_REORDERED)(function))

"""Trying again after the errors that shared file systems and object stores give now and then."""

import errno
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ctds_dask.logs import log

P = ParamSpec("P")
R = TypeVar("R")

_WAITS = (0.1, 0.5, 3.0)
_LASTING_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.ENAMETOOLONG)
_LASTING_KINDS = (PermissionError, NotADirectoryError, IsADirectoryError, FileExistsError)
# Windows' codes for a file that is replaced or opened while a reader or a virus scanner has it open.
_BUSY_ON_WINDOWS = (5, 32)


def retried(function: Callable[P, R], *, missing: bool = True) -> Callable[P, R]:
    """`function`, called again after a passing `OSError`.

    A `missing` file counts as one unless told otherwise: on NFS, another machine's file may show up late.
    """
    lasting = _LASTING_KINDS if missing else (*_LASTING_KINDS, FileNotFoundError)

    def call(*arguments: P.args, **options: P.kwargs) -> R:
        for wait in _WAITS:
            try:
                return function(*arguments, **options)
            except OSError as error:
                is_busy = getattr(error, "winerror", None) in _BUSY_ON_WINDOWS
                if not is_busy and (isinstance(error, lasting) or error.errno in _LASTING_CODES):
                    raise
                log.info("trying again in %g s after: %s", wait, error)
                time.sleep(wait)
        return function(*arguments, **options)

    return call

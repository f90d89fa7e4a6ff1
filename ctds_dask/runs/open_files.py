"""Files that another program has open, which Windows and its network shares will not replace, rename or delete."""

import errno
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

# Long enough for `ctds status` or a virus scanner to let go.
_WAITS = (0.02, 0.1, 0.4, 1.5)


def is_in_use(error: OSError) -> bool:
    """Windows denies permission. A share that is mounted elsewhere may say that the file is busy."""
    return isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY)


def patiently(function: Callable[P, R]) -> Callable[P, R]:
    """`function`, called again for about two seconds while it is denied permission."""

    def call(*arguments: P.args, **options: P.kwargs) -> R:
        for wait in _WAITS:
            try:
                return function(*arguments, **options)
            except PermissionError:
                time.sleep(wait)
        return function(*arguments, **options)

    return call

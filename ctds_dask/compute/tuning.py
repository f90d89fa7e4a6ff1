"""Settings of a process that does nothing but this work."""

import ctypes
from contextlib import suppress
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@cache
def tune_worker() -> None:
    """Dask supplies the parallelism, so BLAS gets one thread.

    Dask also has glibc hand every freed array back to the system, and faulting the pages in again doubles the
    time of a fit. Up to 128 MB are kept instead.
    """
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    with suppress(OSError):
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 << 20)

"""The threads and memory of a process that does this work."""

import ctypes
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

from threadpoolctl import threadpool_limits

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class _BlasLimit:
    """The limit is the whole process's, so the first task to ask sets it, and the last to leave lifts it.

    threadpoolctl lets only the thread that set a limit lift it. So a thread of our own does both.
    """

    def __init__(self) -> None:
        self._lock, self._holders, self._lift = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                keeper = self._lift.enter_context(ThreadPoolExecutor(1))
                limits = keeper.submit(threadpool_limits, 1).result()
                self._lift.callback(keeper.submit, limits.restore_original_limits)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._lift.close()


one_blas_thread = _BlasLimit()
"""A context for tasks that run side by side in a user's own threads. With more threads, BLAS could round otherwise."""


@cache
def tune_worker() -> None:
    """For a process that does nothing else. Dask supplies the parallelism, so BLAS gets one thread.

    Dask also has glibc hand every freed array back to the system, and faulting the pages in again doubles the
    time of a fit. Up to 128 MB are kept instead.
    """
    threadpool_limits(1)
    with suppress(OSError):
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 << 20)

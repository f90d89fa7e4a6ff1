"""Ctrl-C, SIGTERM, SIGHUP and Windows' Ctrl-Break, which all stop a command in the same clean way."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
requested = threading.Event()


def check() -> None:
    """Stop now if asked to earlier: compilers and other callbacks from C may swallow the first exception."""
    if requested.is_set():
        raise KeyboardInterrupt


@contextmanager
def _handled_by(handler: Any, signals: list[int]) -> Iterator[None]:
    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in signals if main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def stopping() -> Iterator[None]:
    """Turn the signals into `KeyboardInterrupt`. Only a second Ctrl-C cuts the cleaning up short."""

    def stop(number: int, _: Any) -> None:
        if number == signal.SIGINT or not requested.is_set():
            requested.set()
            raise KeyboardInterrupt

    wanted = [
        s for s in _SIGNALS if s == signal.SIGINT or signal.getsignal(s) != signal.SIG_IGN
    ]  # As by nohup.
    try:
        with _handled_by(stop, wanted):
            yield
    except Exception:
        check()
        raise
    finally:
        requested.clear()


@contextmanager
def deferred() -> Iterator[None]:
    """Hold the signals back until the block ends."""
    held: list[int] = []
    try:
        with _handled_by(lambda number, _: held.append(number), _SIGNALS):
            yield
    finally:
        for number in held[:1]:
            signal.raise_signal(number)


@contextmanager
def hidden_from_children() -> Iterator[None]:
    """Threads started in the block, and their processes, never see Ctrl-C, which a terminal sends to them all."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Started later, it would unblock the signal.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)

"""Standard output and error for a command, through which no control character and no encoding error passes."""

import io
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

from ctds_dask.logs import printable


class _Escaping:
    """A text stream that shows control characters as escapes."""

    def __init__(self, stream: TextIO) -> None:
        # Rich writes to this attribute, so colours and bars get by. Text for Rich must be `printable` already.
        self.rich_proxied_file = stream
        self._released = False

    def write(self, text: str) -> int:
        self.rich_proxied_file.write(text if self._released else printable(text))
        return len(text)

    def release(self) -> None:
        """Escape no more. Colorama, which Numba starts, keeps this stream to reset the colours at exit."""
        self._released = True

    def __getattr__(self, name: str) -> Any:
        if name in ("buffer", "writelines"):  # Ways around `write`. Typer would take the first on Windows.
            raise AttributeError(name)
        return getattr(self.rich_proxied_file, name)


@contextmanager
def escaped_streams() -> Iterator[None]:
    with ExitStack() as exits:
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if isinstance(stream, io.TextIOWrapper):
                # A redirect on Windows has a code page, which lacks most letters.
                stream.reconfigure(errors="backslashreplace")
            if stream is not None:
                escaping = _Escaping(stream)
                exits.callback(escaping.release)
                exits.enter_context(redirect(cast(TextIO, escaping)))
        yield


def data_output() -> TextIO:
    """Standard output for data, in UTF-8. A file or a pipe gets them exactly, and only a terminal gets escapes."""
    stream = sys.stdout
    if reconfigure := getattr(stream, "reconfigure", None):
        reconfigure(encoding="utf-8")  # A redirect on Windows would otherwise take a code page.
    if isinstance(stream, _Escaping) and not stream.isatty():
        return stream.rich_proxied_file
    return stream

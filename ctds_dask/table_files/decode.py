"""A file's bytes, turned into UTF-8 text."""

import codecs
import re

import pyarrow as pa

from ctds_dask.errors import InputError

# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def to_utf8(url: str, data: bytes, encoding: str | None) -> tuple[bytes, tuple[str, ...]]:
    """UTF-8 text with no byte-order mark and only `\\n` as line end, and notes on what was assumed."""
    notes: tuple[str, ...] = ()
    encoding = _marked_encoding(data) or encoding
    if encoding is not None:
        data = _recode(url, data, encoding)
    elif not _is_utf8(data):
        # A file that is partly UTF-8 is refused: a code page would garble that part, and split its ids.
        partly_utf8 = not data.decode(errors="ignore").isascii()
        data = _recode(url, data, "utf-8" if partly_utf8 else "cp1252")
        line, word = _first_accented(data)
        notes = (
            f'{url}: not UTF-8, so read as Windows-1252, which gives "{word}" in line {line}. '
            "If that is wrong, set `encoding` or save the file as UTF-8.",
        )
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(
            f"{url}, line {line}: there is a zero byte, so this is damaged or not text. Save it as CSV."
        )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"), notes


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows itself by a zero in every other byte of Latin text.
    head = data[:400]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    try:
        pa.array([data], pa.large_binary()).cast(pa.large_string())
    except pa.ArrowInvalid:
        return False
    return True


def _recode(url: str, data: bytes, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"{url}, line {line}: the byte 0x{data[error.start]:02x} is not {encoding} text. "
            "Set `encoding` to the file's own, or save it as UTF-8 CSV."
        ) from None


def _first_accented(data: bytes) -> tuple[int, str]:
    """The line number and the text of the first word with a character outside ASCII."""
    match = re.search(rb"\w{0,20}[\x80-\xff][\w\x80-\xff]{0,20}", data)
    assert match is not None
    return data.count(b"\n", 0, match.start()) + 1, match[0].decode(errors="ignore")

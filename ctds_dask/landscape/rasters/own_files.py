"""Tell the files of a remote raster from the other names that GDAL and rasterio try."""

import html
import posixpath  # noqa: TID251  (GDAL's names within one store, which are never a user's paths)
import re
from collections.abc import Callable

# A label or a header is short. XML, such as a VRT of many tiles, is read to its end.
_HEADER_BYTES = 1 << 16
# What stands on either side of a file's name in a header. A name that holds one is matched by its words.
_DELIMITERS = re.compile(r"""[<>"'=,():?\s]""")
_GRID_FILES = ("hdr.adf", "dblbnd.adf", "prj.adf", "sta.adf", "vat.adf", "w001001.adf", "w001001x.adf")


class OwnFiles:
    """The parts of one raster, their sidecars, and what lies within a part that is a folder.

    The first part is the raster's own path. Another becomes known when a part names it, as a VRT names its
    tiles. A sidecar lies beside its part, and has that part's name but for the extensions.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        self._parts: set[str] = set()
        self._stems: set[str] = set()
        self._folders: set[str] = set()
        self._headers: set[str] = set()
        self._mentioned: set[str] = set()
        self._add_part(posixpath.normpath(path))

    def admits(self, path: str) -> bool:
        if not shares_host(self._path, path):
            return False
        path = posixpath.normpath(path)
        words = _words(posixpath.basename(path))
        if words and words <= self._mentioned and path not in self._folders:
            self._add_part(path)
        is_within = not self._parts.isdisjoint(_cut_at("/", f"{path}/"))
        if is_within and path.casefold().endswith(".adf"):
            self._add_part(path)
        return is_within or not self._stems.isdisjoint(_cut_at(".", f"{path.casefold()}."))

    def admits_folder(self, path: str) -> bool:
        """GDAL lists the folder of a part to find its sidecars."""
        return posixpath.normpath(path) in self._folders or self.admits(path)

    def expected_in(self, folder: str) -> tuple[str, ...]:
        """The usual files of a folder that is an ESRI grid. Of any other, none."""
        return _GRID_FILES if posixpath.normpath(f"{folder}/hdr.adf") in self._parts else ()

    def note_names_in(self, path: str, read: Callable[[int], bytes]) -> None:
        """Learn what a file mentions in the text at its start."""
        if path in self._headers:
            return
        self._headers.add(path)
        text, binary, _ = read(_HEADER_BYTES).partition(b"\0")
        if not binary and text.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
            text += read(-1)
        for word in _words(html.unescape(text.decode(errors="replace"))):
            self._mentioned.add(re.split(r"[/\\]", word.rstrip("/"))[-1])

    def _add_part(self, path: str) -> None:
        folder = posixpath.dirname(path)
        self._parts.add(path)
        self._stems.add(posixpath.splitext(path)[0].casefold())
        self._folders.add(folder)
        # Any file of an ESRI grid stands for its folder. The grid's table of classes is in `info`, beside that.
        if path.casefold().endswith(".adf"):
            self._add_part(folder)
            self._parts.add(posixpath.join(posixpath.dirname(folder), "info"))


def in_archive(url: str) -> bool:
    """To the store an archive is one file, whichever of its members is read."""
    return bool(re.match(r"(\w+::)*(zip|tar)://", url))


def shares_host(path: str, other: str) -> bool:
    """Whether `other` is on the web server, or in the bucket, that `path` begins with."""
    if "/" not in path:  # A file at the top of a store that has no buckets.
        return True
    depth = 2 if "://" in path else 1
    return posixpath.normpath(path).split("/")[:depth] == posixpath.normpath(other).split("/")[:depth]


def _words(text: str) -> set[str]:
    return {word.casefold() for word in _DELIMITERS.split(text)} - {""}


def _cut_at(mark: str, path: str) -> list[str]:
    """Each beginning of `path` that `mark` follows."""
    return [path[:index] for index, letter in enumerate(path) if letter == mark]

"""Windows' rules for paths, simulated on a POSIX machine.

The package, `ntpath` and fsspec's local file system see an `os` that says it is Windows. Python's calls to the disk
take drives, shares, either slash and any case. A drive is a folder named like `C:` in the true working folder, so
GDAL and HDF5 find `C:/data/a.tif` too, but only in that spelling.
"""

import builtins
import fnmatch
import glob
import importlib
import io
import ntpath
import os
import re
import sys
from pathlib import Path

import pytest

WORKING_FOLDER = "C:\\work"
_ROOTED = re.compile(r"[A-Za-z]:[\\/]|[\\/]{2}\w")
_DISK_CALLS = ("stat", "lstat", "listdir", "mkdir", "rmdir", "unlink", "remove", "readlink")
_listdir, _scandir, _replace = os.listdir, os.scandir, os.replace


class _WindowsOs:
    path, name, sep, altsep = ntpath, "nt", "\\", "/"

    def getcwd(self):
        return WORKING_FOLDER

    def __getattr__(self, name):
        return getattr(os, name)


class _Listing:
    def __init__(self, entries):
        self._entries = iter(list(entries))

    def __iter__(self):
        return self

    def __next__(self):
        return next(self._entries)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        pass


class _Entry:
    """As `os.DirEntry`, whose path Windows joins with a backslash."""

    def __init__(self, folder, entry):
        self.path, self._entry = ntpath.join(folder, entry.name), entry

    def __fspath__(self):
        return self.path

    def __getattr__(self, name):
        return getattr(self._entry, name)


class Windows:
    def __init__(self, root: Path):
        self.root = root

    def real(self, path):
        """Where a path with a drive or a share truly lies. Any other is left as it is."""
        text = os.fspath(path) if isinstance(path, os.PathLike) else path
        if not (isinstance(text, str) and _ROOTED.match(text)):
            return path
        place = str(self.root)
        for name in ntpath.normpath(text).replace("\\\\", "shares\\", 1).split("\\"):
            if not os.access(f"{place}/{name}", os.F_OK) and os.access(f"{place}/.", os.F_OK):
                name = next((other for other in _listdir(place) if other.lower() == name.lower()), name)
            place = f"{place}/{name}"
        return Path(place)

    def mapped(self, call):
        return lambda path=".", *more, **options: call(self.real(path), *more, **options)

    def scandir(self, path="."):
        if self.real(path) is path:
            return _scandir(path)
        with _scandir(self.real(path)) as entries:
            return _Listing(_Entry(os.fspath(path), entry) for entry in entries)


def pretend_windows(patch: pytest.MonkeyPatch, root: Path) -> Windows:
    """Windows lasts until `patch` is undone. The package's modules that are imported later do not see it."""
    windows, pretended = Windows(root), _WindowsOs()
    windows.real(WORKING_FOLDER).mkdir(parents=True, exist_ok=True)
    patch.chdir(root)
    patch.setenv("USERPROFILE", "C:\\Users\\ann")
    local = importlib.import_module("fsspec.implementations.local")
    ours = [module for name, module in sys.modules.items() if name.startswith("ctds_dask.")]
    for module in (*ours, ntpath, glob, fnmatch, local, sys.modules["fsspec.spec"]):
        if getattr(module, "os", None) is os:
            patch.setattr(module, "os", pretended)
    patch.setattr(local, "osp", ntpath)
    for name in _DISK_CALLS:
        patch.setattr(os, name, windows.mapped(getattr(os, name)))
    patch.setattr(Path, "mkdir", windows.mapped(Path.mkdir))
    patch.setattr(os, "scandir", windows.scandir)
    patch.setattr(os, "replace", lambda old, new: _replace(windows.real(old), windows.real(new)))
    for module in (io, builtins):
        patch.setattr(module, "open", windows.mapped(module.open))
    return windows

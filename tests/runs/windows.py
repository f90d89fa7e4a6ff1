"""Windows' sharing rules: a file that a program has open can be read, but not replaced, renamed or deleted."""

import errno
import os
from pathlib import Path


class Sharing:
    """`held` are the names in `root` that are open. `before_change` is called before every rename or deletion."""

    def __init__(self, monkeypatch, root):
        self.root, self.held, self.refusals = Path(root), set(), 0
        self.before_change = lambda *paths: None
        for name in ("replace", "rename", "remove", "unlink"):
            monkeypatch.setattr(os, name, self._guarded(getattr(os, name)))

    def hold(self, *names):
        """Only a file that exists can be opened."""
        self.held |= {name for name in names if (self.root / name).is_file()}

    def _guarded(self, change):
        def call(*paths, **options):
            self.before_change(*paths)
            for path in paths:
                if os.path.relpath(path, self.root) in self.held:
                    self.refusals += 1
                    raise PermissionError(
                        errno.EACCES, "The file is being used by another process", str(path)
                    )
            return change(*paths, **options)

        return call

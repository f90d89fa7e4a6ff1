"""`${VAR}` and `${VAR:-default}` in a path."""

import os
import re

from ctds_dask.errors import InputError
from ctds_dask.redaction import note_variable

_VARIABLE = re.compile(r"\$\{(\w+)(?::-([^}]*))?\}")


def fill_variables(path: str) -> str:
    def value(match: re.Match[str]) -> str:
        found = os.environ.get(match[1]) or match[2]
        if found is None:
            raise InputError(f"{path}: the environment variable {match[1]} is not set.")
        return found

    return _VARIABLE.sub(value, path)


def note_variables(path: str, url: str) -> None:
    """Have the secrets among the variables of `path`, which gave `url`, hidden. A default may be one too."""
    for match in _VARIABLE.finditer(path):
        before, after = fill_variables(path[: match.start()]), fill_variables(path[match.end() :])
        note_variable(match[1], fill_variables(match[0]), url, before=before, after=after)

"""The errors that reach users as one message and an exit code."""

import difflib
from collections.abc import Iterable

from ctds_dask.redaction import redact


class CtdsError(Exception):
    """The run failed, or no animal could be fitted."""

    exit_code = 1

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(redact(one) if isinstance(one, str) else one for one in arguments))


class InputError(CtdsError, ValueError):
    """A study, a catalog or a data file is invalid. The message says where, and what to do."""

    exit_code = 2


class DamagedFileError(OSError, CtdsError):
    """Of the run folder. As an `OSError` it stops a run, and fails no animal."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or else lists the choices."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if nearest:
        return f'Did you mean "{by_lower[nearest[0]]}"?'
    return f"Choose from: {listing(by_lower.values(), 20)}." if by_lower else "None is defined."


def listing(names: Iterable[str], most: int = 12) -> str:
    """Names joined by commas, cut short with a count when there are many."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest

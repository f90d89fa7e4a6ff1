"""The run folder that a command works in: its default name, holding it, and telling it of a false start."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ctds_dask.compute.progress import Progress
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.redaction import redact_url
from ctds_dask.runs.attempts import note_false_start, read_attempt
from ctds_dask.runs.checksums import checksum_of
from ctds_dask.runs.folder import MARKER, RunFolder, check_format
from ctds_dask.runs.lease import Lease, holder
from ctds_dask.storage.paths import absolute, split_query, stem_of
from ctds_dask.study.load import StudyLike
from ctds_dask.workflow.inputs.roster import NoUsableDataError

COMPARISON = "comparison.json"
"""Marks the folder of a finished comparison."""


def default_out(study: StudyLike) -> str:
    name = stem_of(os.fspath(study)) if isinstance(study, str | os.PathLike) else ""
    return f"{name or 'ctds'}-results"


def file_marks(*arguments: object) -> list[str]:
    """By which a later run knows that it names the same files. Unlike their URLs, these hold no secret."""
    paths = [os.fspath(one) for one in arguments if isinstance(one, str | os.PathLike)]
    whole = [split_query(absolute(path))[0] for path in paths]
    return [checksum_of(os.fsencode(redact_url(path)))[:16] for path in whole]


def _tell(folder: RunFolder, error: Exception, named: Sequence[str]) -> None:
    """Let `ctds status` show a run that failed before it held the folder, if that is ours and idle."""
    with suppress(OSError, CtdsError):
        check_format(folder.read_json(MARKER) or {}, folder.url)
        if folder.has_our_files() and not holder(folder):
            note_false_start(folder, error, list(named))


@contextmanager
def loading(folder: RunFolder, argument: object, named: Sequence[str]) -> Iterator[None]:
    """For reading the study or the cluster that `argument` gives. A refusal counts as a failed run.

    It does not if the argument is mistyped: it names neither a local file nor one that the latest run named.
    """
    try:
        yield
    except (CtdsError, OSError) as error:
        with suppress(OSError, CtdsError):
            if (
                not isinstance(argument, str | os.PathLike)
                or Path(argument).is_file()
                or file_marks(argument)[0] in (read_attempt(folder) or {}).get("named", [])
            ):
                _tell(folder, error, named)
        raise


@contextmanager
def holding(
    folder: RunFolder,
    progress: Progress,
    *,
    recorded: bool = True,
    named: Sequence[str] = (),
    comparing: bool = False,
) -> Iterator[Lease]:
    """Make the folder a run's, and keep other runs out. If the input is refused, a new folder is removed again."""
    lease = None
    try:
        if not comparing and folder.exists(COMPARISON):
            raise InputError(
                f"{folder.url} holds a comparison of models. Give `--out` another folder for the run."
            )
        with (
            folder.claiming(InputError, NoUsableDataError),
            Lease(folder, progress, recorded=recorded, named=named) as lease,
        ):
            yield lease
    except OSError as error:
        if recorded and lease is None:
            _tell(folder, error, named)
        if isinstance(error, CtdsError):  # It already says what to do.
            raise
        raise CtdsError(
            f"reading or writing failed: {error}. Finished work is kept; run again to resume."
        ) from error

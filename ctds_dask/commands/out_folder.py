"""The run folder that a command works in: its default name, and holding it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath

from ctds_dask.compute.progress import Progress
from ctds_dask.errors import CtdsError, InputError
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.lease import Lease
from ctds_dask.storage.access import split_query
from ctds_dask.study.load import StudyLike
from ctds_dask.workflow.inputs.roster import NoUsableDataError


def default_out(study: StudyLike) -> str:
    name = ""
    if isinstance(study, str | os.PathLike):
        file, _ = split_query(os.fspath(study))
        name = PurePath(file).stem
    return f"{name or 'ctds'}-results"


@contextmanager
def holding(folder: RunFolder, progress: Progress, *, recorded: bool = True) -> Iterator[Lease]:
    """Make the folder a run's, and keep other runs out. If the input is refused, a new folder is removed again."""
    try:
        with (
            folder.claiming(InputError, NoUsableDataError),
            Lease(folder, progress, recorded=recorded) as lease,
        ):
            yield lease
    except CtdsError:  # Some are an OSError too, and already say what to do.
        raise
    except OSError as error:
        raise CtdsError(
            f"reading or writing failed: {error}. Finished work is kept; run again to resume."
        ) from error

"""Give a run's files their public names: all of them, or none."""

from collections.abc import Sequence

from ctds_dask import interrupts
from ctds_dask.errors import CtdsError, listing
from ctds_dask.runs.folder import RunFolder
from ctds_dask.runs.open_files import is_in_use, patiently

Move = tuple[str, str]


class FilesInUseError(CtdsError):
    """Some public files could not be moved, and the folder is as it was."""


class _BlockedError(PermissionError):
    """Its text names the files in use."""


def _vacate(folder: RunFolder, moves: Sequence[Move], done: list[Move]) -> None:
    """Goes on past a file in use, so that the user hears of them all at once."""
    in_use = []
    for move in moves:
        try:
            folder.move(*move)
            done.append(move)
        except FileNotFoundError:  # Somebody has just deleted it.
            continue
        except OSError as error:
            if not is_in_use(error):
                raise
            in_use.append(move[0])
    if in_use:
        raise _BlockedError(listing(in_use, 6))


def _swap_or_undo(folder: RunFolder, outgoing: Sequence[Move], incoming: Sequence[Move]) -> None:
    done: list[Move] = []
    with interrupts.deferred():
        try:
            _vacate(folder, outgoing, done)
            for move in incoming:
                patiently(folder.move)(*move)
                done.append(move)
        except OSError as error:
            try:
                for name, to in reversed(done):
                    patiently(folder.move)(to, name)
            except OSError as worse:
                # Undone in reverse, the files that are left are still all of one run.
                raise CtdsError(
                    f"publishing failed and could not be undone ({worse}), so some results are missing from "
                    f"{folder.url}. Close any that are open, and run again. Finished work is kept."
                ) from error
            raise
        finally:
            folder.prune_above(name for move in done for name in move)


def swap(folder: RunFolder, outgoing: Sequence[Move], incoming: Sequence[Move]) -> None:
    """Rename local files. Every outgoing one leaves before the first incoming one arrives.

    So two runs' files are never side by side, and whatever a program has open is met while all can be put back.
    The old files are in place while this waits for a program to let go.
    """
    try:
        patiently(_swap_or_undo)(folder, outgoing, incoming)
    except _BlockedError as error:
        raise FilesInUseError(
            f"the new results are not published, because another program, such as Excel or a GIS, has these open "
            f"in {folder.url}, or they are protected: {error}. Close them and run again. The earlier results are "
            "as they were, and finished work is kept."
        ) from None

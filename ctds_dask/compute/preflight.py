"""Checks that every worker runs the client's code and sees its run folder."""

import sys
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from ctds_dask.compute.gather import LOST
from ctds_dask.errors import CtdsError
from ctds_dask.source_digest import source_digest
from ctds_dask.storage import access

if TYPE_CHECKING:
    from distributed import Client

_SAME = "Install the same versions everywhere, and restart the scheduler and its workers."
# A network disk may take a moment to show a new file.
_LOOKS, _PAUSE_SECONDS = 10, 0.5


def versions() -> dict[str, str]:
    import dask
    import distributed
    import numpy
    import scipy

    return {
        "ctds-dask source": source_digest(),
        "Python": "{}.{}".format(*sys.version_info),
        **{module.__name__: module.__version__ for module in (numpy, scipy, dask, distributed)},
    }


@dataclass(frozen=True)
class Expected:
    """The client's versions, and a file that it has written into the run folder."""

    versions: tuple[tuple[str, str], ...]
    folder: str | None = None
    probe: str = ""


@lru_cache(maxsize=16)
def verify_worker(expected: Expected) -> None:
    """Raise unless this process is as expected. Only success is remembered."""
    from distributed import get_worker

    try:
        who = f"the worker at {get_worker().address}"
    except ValueError:
        who = "a worker"
    _compare(who, versions(), expected)
    if expected.folder is None:
        return
    for looks_left in reversed(range(_LOOKS)):
        try:
            access.write_bytes(expected.probe, access.read_bytes(expected.probe))
            return
        except Exception as error:  # Object stores raise kinds of their own, as for missing credentials.
            if not looks_left:
                raise CtdsError(
                    f"{who} cannot read and write {expected.folder} ({type(error).__name__}). Put `--out` on "
                    "a disk that all nodes mount at one path, or on an object store that they have access to."
                ) from None
            time.sleep(_PAUSE_SECONDS)


def _compare(who: str, found: dict[str, str], expected: Expected) -> None:
    differences = [
        f"{name} {found.get(name)}, not {v}" for name, v in expected.versions if found.get(name) != v
    ]
    if differences:
        raise CtdsError(f"{who} differs from this machine: it has {'; '.join(differences)}. {_SAME}")


class Verifying:
    """A task's function that first verifies its worker, which may have joined after the preflight."""

    def __init__(self, function: Callable[..., Any], expected: Expected) -> None:
        self.function, self.expected = function, expected

    def __call__(self, *arguments: Any) -> Any:
        verify_worker(self.expected)
        return self.function(*arguments)


def _verify_present(client: "Client", expected: Expected) -> None:
    try:
        found = client.run_on_scheduler(versions)
    except OSError as error:
        raise CtdsError(LOST) from error
    except ImportError as error:
        raise CtdsError(f"the scheduler lacks this version of ctds-dask ({error}). {_SAME}") from None
    _compare("the scheduler", found, expected)
    for address, answer in client.run(Verifying(bool, expected), on_error="return").items():
        if isinstance(answer, CtdsError):
            raise CtdsError(str(answer).replace("a worker", f"the worker at {address}", 1))
        # A worker that has just left is no fault.
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise CtdsError(f"the worker at {address} lacks this version of ctds-dask ({answer}). {_SAME}")


@contextmanager
def preflight(client: "Client", folder: str | None) -> Iterator[Expected]:
    """Verify the scheduler and the workers now present. Yields what `Verifying` asks of later ones."""
    # Named as an unfinished write, so that the next run clears it away after a kill.
    probe = f"{folder}/work/.{uuid.uuid4().hex}.partial"
    expected = Expected(tuple(versions().items()), folder, probe)
    try:
        if folder is not None:
            access.write_bytes(probe, b"ctds")
        _verify_present(client, expected)
        yield expected
    finally:
        if folder is not None:
            fs, path = access.filesystem(probe)
            with suppress(OSError):
                fs.rm_file(path)

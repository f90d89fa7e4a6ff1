"""The archive: one Parquet file that holds the events and the state of the pulls, so both change at once."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal

import locket
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import AwareDatetime, BaseModel

from ctds_dask.errors import CtdsError, InputError
from ctds_dask.logs import log

_KEY = b"ctds_movebank"
_LONGEST_WAIT = 3600.0


class State(BaseModel):
    """What the next pull needs to know."""

    format_version: Literal[1] = 1
    study_id: int
    sensor_type_id: int
    pulled: AwareDatetime
    """When the last pull began."""
    refreshed: AwareDatetime
    """When the last full pull began."""
    reference: str
    """`Reference.descriptions` at the last pull."""
    links: str | None = None
    """`Reference.links` at the last pull. Archives of version 0.1.0 lack it."""
    accepted_terms: str | None = None


def read_archive(path: Path) -> tuple[pa.Table, State] | None:
    """The events and the state, or None if there is no file yet."""
    if not path.exists():
        return None
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            stored = json.loads((file.schema_arrow.metadata or {})[_KEY])
            if stored["format_version"] == 1:
                return file.read().replace_schema_metadata(), State.model_validate(stored)
    except PermissionError:
        raise
    except (pa.ArrowException, OSError, KeyError, ValueError, TypeError):
        raise InputError(
            f"{path}: this is damaged, or not an archive that `ctds pull` made. Move it, or name another file."
        ) from None
    raise InputError(f"{path}: its format is version {stored['format_version']}. Upgrade ctds-dask.")


def write_archive(path: Path, events: pa.Table, state: State) -> None:
    """Replace the archive in one step. The caller holds its lock."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            table = events.replace_schema_metadata({_KEY: state.model_dump_json()})
            pq.write_table(table, file, compression="zstd", write_page_checksum=True)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        os.replace(partial, path)
    except OSError as error:
        raise CtdsError(f"{path}: cannot write it ({error.strerror or error}). It is unchanged.") from error
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def only_pull(path: Path) -> Iterator[None]:
    """Wait for this user's other pulls, and for anyone's into `path`. A lock ends with its process."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        for file in (_user_lock(), path.with_name(f".{path.name}.lock")):
            try:
                held.enter_context(locket.lock_file(str(file), timeout=0))
            except locket.LockError:
                log.warning("Waiting for another pull to finish.")
                try:
                    held.enter_context(locket.lock_file(str(file), timeout=_LONGEST_WAIT))
                except locket.LockError:
                    raise CtdsError(f"Another pull has held {file} for an hour. Try again later.") from None
        yield


def _user_lock() -> Path:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ctds-dask"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "pull.lock").touch()
    except (OSError, RuntimeError):  # A container may have no home to write in.
        return Path(tempfile.gettempdir()) / "ctds-pull.lock"
    return folder / "pull.lock"

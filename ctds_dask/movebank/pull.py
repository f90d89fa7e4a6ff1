"""One pull: choose between changes and everything, download, check, merge, and replace the archive."""

from contextlib import closing
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from ctds_dask.errors import CtdsError, InputError, listing
from ctds_dask.movebank.archive import State, only_pull, read_archive, write_archive
from ctds_dask.movebank.client import Client, with_retries
from ctds_dask.movebank.reference import Reference, read_reference, same_animals
from ctds_dask.movebank.replies import ANIMAL, BadReplyError, among, as_events, typed_column

SENSORS = {"gps": 653, "argos": 82798, "radio": 673}
_OVERLAP = timedelta(days=2)
"""Covers an import that was stamped before the last pull but finished after it, and any time zone."""
_MOST_LOST = 0.1


@dataclass(frozen=True)
class Pulled:
    """What a pull changed. `terms` are the licence terms that it accepted."""

    full: bool
    events: int
    added: int
    edited: int
    deleted: int
    terms: str | None


def pull(
    study_id: int,
    path: Path,
    *,
    sensor: int | None,
    refresh: timedelta,
    timeout: float,
    accept_license: bool,
    allow_deletions: bool,
) -> Pulled:
    """Bring the archive at `path` up to date, or raise and leave it as it was.

    Args:
        sensor: A sensor type's id. By default the archive's, or GPS.
        refresh: Everything is downloaded if the last full pull is this old.
        timeout: Seconds of silence after which a request has failed.
    """
    with only_pull(path), closing(Client(timeout=timeout, accept_license=accept_license)) as client:
        old, before = read_archive(path) or (None, None)
        sensor = sensor or (before.sensor_type_id if before else SENSORS["gps"])
        if before and (before.study_id, before.sensor_type_id) != (study_id, sensor):
            raise InputError(
                f"{path}: it holds study {before.study_id}, sensor type {before.sensor_type_id}. "
                "Name another file."
            )
        reference = with_retries(lambda: read_reference(client, study_id))
        started, since = client.started, None
        is_recent = before is not None and timedelta(0) <= started - before.refreshed < refresh
        if before and is_recent and _same_owners(client, reference, old, before):
            since = min(before.pulled, started) - _OVERLAP
        new = with_retries(lambda: _download(client, study_id, sensor, since))
        if since is None and not len(new):
            raise CtdsError(
                f"Movebank gave no events of sensor type {sensor} for study {study_id}, so {path} was not "
                "written. Check --sensor, and that the account may download the study."
            )
        old = new.slice(0, 0) if old is None else old
        resent = among(old["event_id"], new["event_id"])
        absent = old.filter(pc.invert(resent))
        if since is None and not allow_deletions:
            _refuse_losses(path, old, new)
        events = new if since is None else pa.concat_tables([absent, new], promote_options="default")
        pulled = Pulled(
            full=since is None,
            events=len(events),
            added=len(new) - (len(old) - len(absent)),
            edited=_count_edits(old.filter(resent), new.filter(among(new["event_id"], old["event_id"]))),
            deleted=len(absent) if since is None else 0,
            terms=client.terms,
        )
        state = State(
            study_id=study_id,
            sensor_type_id=sensor,
            pulled=started,
            refreshed=before.refreshed if before and since else started,
            reference=reference.descriptions,
            links=reference.links,
            accepted_terms=client.terms or (before.accepted_terms if before else None),
        )
        order = [(name, "ascending") for name in (ANIMAL, "timestamp", "event_id")]
        write_archive(path, events.sort_by(order), state)
    return pulled


def _same_owners(client: Client, reference: Reference, events: pa.Table, before: State) -> bool:
    """Whether the archive's events still belong to the animals that it names."""
    if before.reference != reference.descriptions:
        return False
    if before.links and reference.links:
        return before.links == reference.links
    return with_retries(lambda: same_animals(client, before.study_id, before.sensor_type_id, events))


def _download(client: Client, study_id: int, sensor: int, since: datetime | None) -> pa.Table:
    """The events added or edited after `since`, or all.

    A reply that stops between two rows looks whole, and none states its count. So the ids are asked for
    apart: every event listed before must arrive, and every other that arrives must be listed afterwards.
    """
    query: dict[str, str | int] = {"entity_type": "event", "study_id": study_id, "sensor_type_id": sensor}
    if since:
        query["update_ts_start"] = f"{since:%Y%m%d%H%M%S}000"

    def list_ids() -> pa.ChunkedArray:
        return typed_column(client.table(**query, attributes="event_id,timestamp"), "event_id")

    listed = list_ids()
    events = as_events(client.table(**query, attributes="all"))
    ids = events["event_id"]
    if missing := len(listed.filter(pc.invert(among(listed, ids)))):
        raise BadReplyError(f"the reply was cut off: it lacks {missing:,} of {len(listed):,} listed events")
    unlisted = ids.filter(pc.invert(among(ids, listed)))
    if len(unlisted) and not pc.all(among(unlisted, list_ids())).as_py():
        raise BadReplyError("the list of events was cut off")
    return events


def _refuse_losses(path: Path, old: pa.Table, new: pa.Table) -> None:
    """A withdrawn permission or a fault at the server looks just like a deletion."""
    still_here = old[ANIMAL].filter(among(old["event_id"], new["event_id"]))
    gone = set(pc.unique(old[ANIMAL].drop_null()).to_pylist())
    gone -= {name for names in (still_here, new[ANIMAL]) for name in pc.unique(names).to_pylist()}
    if gone or len(new) < (1 - _MOST_LOST) * len(old):
        animals = f", and none of {listing(sorted(gone))}" if gone else ""
        raise CtdsError(
            f"{path}: it has {len(old):,} events, but Movebank now gives {len(new):,}{animals}. The archive is "
            "unchanged. If they were deleted on purpose, pull again with --allow-deletions."
        )


def _count_edits(old: pa.Table, new: pa.Table) -> int:
    """How many rows differ between two tables of the same events."""
    both = pa.concat_tables([old.sort_by("event_id"), new.sort_by("event_id")], promote_options="default")
    edited = pa.repeat(False, len(old))
    for column in both.columns:
        was, now = column[: len(old)], column[len(old) :]
        differs = pc.coalesce(pc.not_equal(was, now), pc.not_equal(was.is_null(), now.is_null()))
        edited = pc.or_(edited, differs)
    return pc.sum(edited).as_py() or 0

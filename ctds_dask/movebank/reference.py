"""Whether events have changed hands. Renaming an animal or altering a deployment does that, and edits no event."""

import hashlib
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from ctds_dask.movebank.client import Client, RefusedError
from ctds_dask.movebank.replies import ANIMAL, typed_column

_NAMES = ["id", "local_identifier"]
_LINKS = ["id", "individual_id", "tag_id"]


@dataclass(frozen=True)
class Reference:
    """Hashes of a study's reference data."""

    descriptions: str
    """Of the animals' names and the deployments' usual columns, which hold their times."""
    links: str | None
    """Of each deployment's animal and tag, and the tags' names. None if Movebank withholds any reference data."""


def read_reference(client: Client, study_id: int) -> Reference:
    def ask(entity: str, **query: str) -> pa.Table | None:
        try:
            return client.table(entity_type=entity, study_id=study_id, **query)
        except RefusedError:  # If the study as a whole is closed, the request for events says so.
            return None

    # The animals' other columns count events, and so change daily.
    animals, deployments = _select(ask("individual"), _NAMES), ask("deployment")
    descriptions = _hash(animals, deployments)
    if animals is None or deployments is None:
        return Reference(descriptions, None)
    links = _select(ask("deployment", attributes=",".join(_LINKS)), _LINKS)
    tags = _select(ask("tag"), _NAMES)
    return Reference(descriptions, None if links is None or tags is None else _hash(links, tags))


def same_animals(client: Client, study_id: int, sensor: int, events: pa.Table) -> bool:
    """Whether Movebank still lists each of `events` under the same animal. A list that is cut off says no."""
    listed = client.table(
        entity_type="event", study_id=study_id, sensor_type_id=sensor, attributes=f"event_id,{ANIMAL}"
    )
    ids, animals = (typed_column(listed, name) for name in ("event_id", ANIMAL))
    rows = pc.index_in(events["event_id"], value_set=ids.combine_chunks())
    return not rows.null_count and animals.take(rows).equals(events[ANIMAL])


def _select(table: pa.Table | None, names: list[str]) -> pa.Table | None:
    if table is None or not set(names) <= set(table.column_names):
        return None
    return table.select(names)


def _hash(*tables: pa.Table | None) -> str:
    digest = hashlib.sha256()
    for table in tables:
        if table is not None:
            digest.update(repr(sorted(map(repr, table.to_pylist()))).encode())
    return digest.hexdigest()

"""Replace a run folder's results so that, whenever this is interrupted, one whole run still opens.

Results are first written under `work/results/GENERATION/`, where a copy stays. They then take their public
names by renaming alone, which a full disk cannot stop. The manifest goes last and names the generation, and
only then is anything of the previous run deleted.
"""

import io
import re
import uuid
from collections.abc import Callable, Container, Iterable, Mapping
from itertools import count
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ctds_dask import interrupts
from ctds_dask.core.formats import spreadsheet_csv
from ctds_dask.errors import CtdsError
from ctds_dask.logs import log
from ctds_dask.runs.checksums import checksum_of
from ctds_dask.runs.design_files import DESIGN_FILE, staged
from ctds_dask.runs.folder import MANIFEST, RunFolder, is_partial, record_key
from ctds_dask.runs.manifests import KEPT_FILE, REPLACED, kept_copy, kept_manifests, last_run, whole_manifest
from ctds_dask.runs.open_files import is_in_use
from ctds_dask.runs.renames import FilesInUseError, Move, swap
from ctds_dask.storage import access

T = TypeVar("T")

_WAITING = "work/waiting/"
_WAITING_COPY = f"{_WAITING}kept-{MANIFEST}"
_LAYER_FILE = re.compile(r"(landscape/[0-9a-f]{16,}\.zarr)/.+")
_CSV_TABLES = (
    "estimates",
    "moderators",
    "animals",
    "curves",
    "responses",
    "relative_use",
    "history",
    "calibration",
    "placebo",
    "states",
    "state_effects",
)


def table_name(table: str) -> str:
    return f"tables/{table}.parquet"


def encode_table(table: pd.DataFrame) -> bytes:
    """As Parquet, without pandas' own metadata, which other versions of pandas may not understand."""
    sink = io.BytesIO()
    pq.write_table(
        pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata(), sink, compression="zstd"
    )
    return sink.getvalue()


def encode_tables(tables: Mapping[str, pd.DataFrame]) -> dict[str, bytes]:
    """Every table as Parquet, and the ones that people open as CSV too."""
    files = {}
    for name, table in tables.items():
        files[table_name(name)] = encode_table(table)
        if name in _CSV_TABLES:
            files[f"{name}.csv"] = spreadsheet_csv(table)
    return files


def read_published(
    folder: RunFolder, manifest: Mapping[str, Any], name: str, parse: Callable[[bytes], T]
) -> T:
    """A file of the run that `manifest` describes, from whichever copy is whole and is that run's."""
    for place in (kept_copy(manifest["generation"], name), name):
        data = folder.read_if_there(place)
        if data is not None and checksum_of(data) == manifest["files"][name]:
            return parse(data)
    if (whole_manifest(folder) or manifest)["generation"] != manifest["generation"]:
        raise CtdsError(f"a later run has replaced the results in {folder.url}. Open them again.")
    raise CtdsError(f"{folder.url_of(name)} is missing or damaged. Run the study again.")


def stage(folder: RunFolder, files: Mapping[str, bytes], manifest: dict[str, Any]) -> None:
    """Write `files` and add them to `manifest`, through which they can be read before they are public."""
    generation = manifest.setdefault("generation", uuid.uuid4().hex[:16])
    for name, data in files.items():
        folder.write(kept_copy(generation, name), data)
        folder.write(_WAITING + name, data)
    manifest["files"] = manifest.get("files", {}) | {name: checksum_of(files[name]) for name in sorted(files)}


def clear_unfinished(folder: RunFolder, present: Iterable[str], wanted: Container[str]) -> None:
    """Delete what failed runs staged, but for the `wanted` designs. Otherwise a full disk only grows fuller."""
    left = [n for n in present if n.startswith("work/") and DESIGN_FILE.fullmatch(n) and n not in wanted]
    if left:  # A run killed as it published has moved the last complete design there.
        design = (whole_manifest(folder) or {}).get("design", {})
        folder.remove(set(left) - {staged(part["file"]) for parts in design.values() for part in parts})


def _set_aside(manifest: dict[str, Any], earlier: Mapping[str, str], present: Container[str]) -> list[Move]:
    """For a user's file that is in the way, and a GIS's overviews that would go on showing an old map."""
    moves = []
    for name, checksum in manifest["files"].items():
        in_the_way = [] if name in earlier else [name]
        if name.endswith(".tif") and earlier.get(name) != checksum:
            in_the_way += [f"{name}.ovr", f"{name}.aux.xml"]
        for theirs in (one for one in in_the_way if one in present):
            aside = next(new for n in count(1) if (new := f"{theirs}.old{n}") not in present)
            moves.append((theirs, aside))
            manifest["warnings"].append(
                f"{theirs} is not known to be made by ctds and was in the way, so it is now {aside}."
            )
    return moves


def _retire(names: Iterable[str], before: Mapping[str, Any], present: Container[str]) -> list[Move]:
    """Out of the way. One whose kept copy was deleted becomes that, so that the run `before` opens meanwhile."""
    moves = []
    for name in (one for one in names if one in present):
        to = REPLACED + name
        if name in before["files"] and kept_copy(before["generation"], name) not in present:
            to = kept_copy(before["generation"], name)
        moves.append((name, to))
    return moves


def publish(folder: RunFolder, manifest: dict[str, Any], records: set[str]) -> None:
    """Publish the manifest's staged files and its design, then clear away what they supersede.

    `records` are the keys of the work that this run used.
    """
    before, present = last_run(folder), folder.sizes()
    runs = [*kept_manifests(folder), before]
    earlier = {name: checksum for run in runs for name, checksum in run["files"].items()}
    design = {part["file"] for parts in manifest["design"].values() for part in parts}
    new_design = sorted(name for name in design if staged(name) in present)
    old_design = [
        n for n in present if n.startswith("design/") and DESIGN_FILE.fullmatch(n) and n not in design
    ]
    outgoing = _set_aside(manifest, earlier, present) + [(name, staged(name)) for name in old_design]
    # The kept manifest marks its files' names as ours, so it waits until the user's are out of the way.
    incoming = [(_WAITING_COPY, kept_copy(manifest["generation"], MANIFEST))]
    incoming += [(staged(name), name) for name in new_design]
    incoming += [(_WAITING + name, name) for name in (*manifest["files"], MANIFEST)]
    folder.write_json(_WAITING + MANIFEST, manifest)
    folder.write_json(_WAITING_COPY, manifest)
    if access.is_local(folder.url):
        try:
            swap(folder, _retire([MANIFEST, *earlier, *new_design], before, present) + outgoing, incoming)
        except FilesInUseError:  # Otherwise each night with a file open would leave another copy.
            own = [kept_copy(manifest["generation"], name) for name in manifest["files"]]
            _remove_unless_in_use(folder, [*own, *folder.sizes(_WAITING)])
            raise
    else:  # Nobody can hold an object open, and a rename is a slow copy, so these are replaced where they lie.
        with interrupts.deferred():
            for move in outgoing + incoming:
                folder.move(*move)
        folder.remove((earlier.keys() & present.keys()) - manifest["files"].keys())
    _sweep(folder, manifest, records)


def _remove_unless_in_use(folder: RunFolder, names: Iterable[str]) -> None:
    """For files that are no longer anybody's results. A later run clears what this one cannot."""
    busy: set[str] = set()
    for name in names:
        place = "/".join(name.split("/")[:2])
        if place in busy:  # A GIS may hold a whole store open, and each file would be waited for.
            continue
        try:
            folder.remove([name])
        except OSError as error:
            if not (access.is_local(folder.url) and is_in_use(error)):
                raise
            log.info("%s is in use, so a later run will clear it away", name)
            busy.add(place)


def _sweep(folder: RunFolder, manifest: dict[str, Any], records: set[str]) -> None:
    """Delete superseded files. Each is known as ours by its content key, or by its place under `work/`."""
    layers = {
        one["store"] for layer in manifest["landscape"].values() for one in layer.get("slices", [layer])
    }

    def superseded(name: str) -> bool:
        if layer := _LAYER_FILE.fullmatch(name):
            return layer[1] not in layers
        if key := record_key(name):
            return key not in records
        if is_partial(name) or name.startswith((_WAITING, REPLACED)):
            return True
        if kept := KEPT_FILE.fullmatch(name):
            return kept[1] != manifest["generation"]
        return name.startswith("work/") and DESIGN_FILE.fullmatch(name) is not None

    _remove_unless_in_use(folder, filter(superseded, folder.sizes()))
    folder.prune(_WAITING, REPLACED, "work/design")

"""Replace a run folder's results so that, whenever this is interrupted, one whole run still opens.

Results are first written under `work/results/GENERATION/`, where a copy stays. They then take their public
names by renaming alone, which a full disk cannot stop. The manifest goes last and names the generation, and
only then is anything of the previous run deleted.
"""

import hashlib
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
from ctds_dask.runs.design_files import DESIGN_FILE, staged
from ctds_dask.runs.folder import MANIFEST, RunFolder, check_format, is_partial, record_key

T = TypeVar("T")

_GENERATION_FILE = re.compile(r"work/results/[0-9a-f]{16}/(.+)")
_WAITING = "work/waiting/"
_LAYER_FILE = re.compile(r"(landscape/[0-9a-f]{16,}\.zarr)/.+")
_CSV_TABLES = (
    "estimates",
    "moderators",
    "animals",
    "curves",
    "history",
    "calibration",
    "placebo",
    "states",
    "state_effects",
)


def table_name(table: str) -> str:
    return f"tables/{table}.parquet"


def kept_copy(generation: str, name: str) -> str:
    return f"work/results/{generation}/{name}"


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


def _kept_manifests(folder: RunFolder) -> list[dict[str, Any]]:
    """Of the runs that began to publish and are not yet cleared away, the latest last."""
    names = (
        n for n in folder.sizes("work/results") if (m := _GENERATION_FILE.fullmatch(n)) and m[1] == MANIFEST
    )
    return sorted(filter(None, map(folder.read_json, names)), key=lambda manifest: manifest["finished"])


def read_manifest(folder: RunFolder, *, even_deleted: bool = False) -> dict[str, Any] | None:
    """The published run's manifest, if there is one; from its kept copy if the public one is damaged."""
    manifest = folder.read_json(MANIFEST)
    if manifest is None and (even_deleted or folder.exists(MANIFEST)):
        manifest = next(reversed(_kept_manifests(folder)), None)
    if not manifest or manifest.get("product") != "ctds-dask":
        return None
    check_format(manifest, folder.url)
    return manifest


def read_published(
    folder: RunFolder, manifest: Mapping[str, Any], name: str, parse: Callable[[bytes], T]
) -> T:
    """A file of the run that `manifest` describes, from whichever copy is whole and is that run's."""
    for place in (kept_copy(manifest["generation"], name), name):
        try:
            data = folder.read(place)
        except FileNotFoundError:
            continue
        if _checksum(data) == manifest["files"][name]:
            return parse(data)
    if (read_manifest(folder) or manifest)["generation"] != manifest["generation"]:
        raise CtdsError(f"a later run has replaced the results in {folder.url}. Open them again.")
    raise CtdsError(f"{folder.url_of(name)} is missing or damaged. Run the study again.")


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def stage(folder: RunFolder, files: Mapping[str, bytes], manifest: dict[str, Any]) -> None:
    """Write `files` and add them to `manifest`, through which they can be read before they are public."""
    generation = manifest.setdefault("generation", uuid.uuid4().hex[:16])
    for name, data in files.items():
        folder.write(kept_copy(generation, name), data)
        folder.write(_WAITING + name, data)
    manifest["files"] = manifest.get("files", {}) | {name: _checksum(files[name]) for name in sorted(files)}


def clear_unfinished(folder: RunFolder, present: Iterable[str], wanted: Container[str]) -> None:
    """Delete what failed runs staged, but for the `wanted` designs. Otherwise a full disk only grows fuller."""
    left = [n for n in present if n.startswith("work/") and DESIGN_FILE.fullmatch(n) and n not in wanted]
    if left:  # A run killed as it published has moved the last complete design there.
        design = (read_manifest(folder) or {}).get("design", {})
        folder.remove(set(left) - {staged(part["file"]) for parts in design.values() for part in parts})


def _set_aside(
    folder: RunFolder, manifest: dict[str, Any], earlier: Mapping[str, str], present: Container[str]
) -> None:
    """Rename a user's file that is in the way, and a GIS's overviews that would go on showing an old map."""
    for name, checksum in manifest["files"].items():
        in_the_way = [] if name in earlier else [name]
        if name.endswith(".tif") and earlier.get(name) != checksum:
            in_the_way += [f"{name}.ovr", f"{name}.aux.xml"]
        for theirs in (one for one in in_the_way if one in present):
            aside = next(new for n in count(1) if (new := f"{theirs}.old{n}") not in present)
            folder.move(theirs, aside)
            manifest["warnings"].append(
                f"{theirs} was not made by ctds and was in the way, so it is now {aside}."
            )


def publish(folder: RunFolder, manifest: dict[str, Any], records: set[str]) -> None:
    """Publish the manifest's staged files and its design, then clear away what they supersede.

    `records` are the keys of the work that this run used.
    """
    runs, present = [*_kept_manifests(folder), read_manifest(folder) or {}], folder.sizes()
    earlier = {name: checksum for run in runs for name, checksum in run.get("files", {}).items()}
    _set_aside(folder, manifest, earlier, present)
    design = {part["file"] for parts in manifest["design"].values() for part in parts}
    folder.write_json(_WAITING + MANIFEST, manifest)
    folder.write_json(kept_copy(manifest["generation"], MANIFEST), manifest)
    with interrupts.deferred():
        for name in present:
            if DESIGN_FILE.fullmatch(name) and name.startswith("design/") and name not in design:
                folder.move(name, staged(name))
        for name in design:
            if staged(name) in present:
                folder.move(staged(name), name)
        for name in (*manifest["files"], MANIFEST):
            folder.move(_WAITING + name, name)
    _sweep(folder, manifest, set(earlier), records)


def _sweep(folder: RunFolder, manifest: dict[str, Any], earlier: set[str], records: set[str]) -> None:
    """Delete superseded files. Each is known as ours by its content key, or by an earlier run's list."""
    present = folder.sizes()
    layers = {
        one["store"] for layer in manifest["landscape"].values() for one in layer.get("slices", [layer])
    }
    folder.remove(earlier.intersection(present) - {*manifest["files"], MANIFEST})

    def superseded(name: str) -> bool:
        if layer := _LAYER_FILE.fullmatch(name):
            return layer[1] not in layers
        if key := record_key(name):
            return key not in records
        if is_partial(name) or name.startswith(_WAITING):
            return True
        if _GENERATION_FILE.fullmatch(name):
            return not name.startswith(kept_copy(manifest["generation"], ""))
        return name.startswith("work/") and DESIGN_FILE.fullmatch(name) is not None

    folder.remove(filter(superseded, present))
    folder.prune(_WAITING, "work/design")

"""The formats that GDAL reads as tables: GeoPackage, FlatGeobuf, shapefile and dBase."""

import struct
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.storage.paths import suffix_of
from ctds_dask.table_files.records import (
    known_crs,
    new_table,
    number_column,
    with_geometry,
    without_blank_rows,
)
from ctds_dask.table_files.table import Table

SHAPE_HEADER = 100
"""Bytes, of a .shp or a .shx."""
_POINT_TYPES = (1, 8, 11, 18, 21, 28)
_INDEX_ENTRY = 8
# A .dbf's mark of its language: none, or "the writer's own", which is written over any encoding.
_VAGUE_LANGUAGES = (0, 87)


@contextmanager
def _on_disk(url: str, kind: str, files: Mapping[str, bytes]) -> Iterator[Path]:
    """A copy of the first of `files`, with the others beside it. Their keys are extensions."""
    import pyogrio

    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"table{suffix}") for suffix in files]
        for path, data in zip(paths, files.values(), strict=True):
            path.write_bytes(data)
        try:
            yield paths[0]
        # pyogrio raises IndexError for a file with no layer.
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, IndexError) as error:
            raise InputError(f"{url}: this is not a {kind}, or is damaged. Export it again.") from error
        except pyogrio.errors.CRSError as error:
            raise InputError(f"{url}: its coordinate system cannot be read. Export it again.") from error
        except UnicodeDecodeError as error:
            raise InputError(
                f"{url}: its text is not {error.encoding}. Correct `encoding` or the .cpg file, or export it again."
            ) from error


def _read_layer(url: str, path: Path, layer: str | None = None, encoding: str | None = None) -> Table:
    import pyogrio

    # As text, a time keeps its offset from UTC, or its lack of one.
    about, _, wkb, fields = pyogrio.raw.read(path, layer=layer, encoding=encoding, datetime_as_string=True)
    columns = [
        number_column(values) if values.dtype == np.float64 else pa.array(values, from_pandas=True)
        for values in fields
    ]
    table = new_table(url, pa.Table.from_arrays(columns, list(about["fields"])))
    return table if wkb is None else with_geometry(table, wkb, known_crs(url, about["crs"]))


def read_geopackage(url: str, data: bytes, layer: str | None) -> Table:
    import pyogrio

    with _on_disk(url, "GeoPackage", {".gpkg": data}) as path:
        kinds = dict(pyogrio.list_layers(path).tolist())
        if layer is not None and layer not in kinds:
            raise InputError(f'{url}: there is no layer "{layer}". {suggest(layer, kinds)}')
        points = [name for name, kind in kinds.items() if "Point" in (kind or "")]
        choices = [layer] if layer else points or list(kinds)
        if len(choices) != 1:
            raise InputError(
                f"{url}: there are several layers, or none: {listing(choices)}. Name one, as in {url}/LAYER."
            )
        table = _read_layer(url, path, choices[0])
    unread = layer is None and len(kinds) > 1
    return replace(table, notes=(f'{url}: of its layers, only "{choices[0]}" was read.',) if unread else ())


def read_flatgeobuf(url: str, data: bytes) -> Table:
    import pyogrio

    with _on_disk(url, "FlatGeobuf file", {".fgb": data}) as path:
        table = _read_layer(url, path)
        if len(table) < pyogrio.read_info(path)["features"]:
            raise InputError(f"{url}: the FlatGeobuf file is cut off. Copy it again.") from EOFError()
    return table


def holds_points(head: bytes) -> bool:
    """Whether the start of a .shp says so."""
    return int.from_bytes(head[32:36], "little") in _POINT_TYPES


def stated_size(head: bytes) -> int:
    """The bytes that a .shp or a .shx should have, by its start."""
    return max(2 * int.from_bytes(head[24:28]), SHAPE_HEADER)


def read_shapefile(url: str, data: bytes, sidecars: Mapping[str, bytes], encoding: str | None) -> Table:
    if suffix_of(url).lower() == ".shx":
        raise InputError(f"{url}: this is one part of a shapefile. Name the .shp file.")
    if missing := [suffix for suffix in (".shx", ".dbf") if suffix not in sidecars]:
        raise InputError(
            f"{url}: the shapefile lacks its {' and '.join(missing)}. Keep all its files together, under one name."
        )
    files = {".shp": data, **sidecars}
    for suffix in (".shp", ".shx"):
        if len(files[suffix]) < stated_size(files[suffix]):
            raise InputError(f"{url}: the shapefile's {suffix} is cut off. Copy it again.") from EOFError()
    shapes = (stated_size(files[".shx"]) - SHAPE_HEADER) // _INDEX_ENTRY
    if (records := _count_records(url, files[".dbf"])) != shapes:
        raise InputError(
            f"{url}: there are {shapes:,} shapes, but {records:,} rows in the .dbf. Export the shapefile again."
        )
    return _read_records(url, "shapefile", files, encoding)


def read_dbase(url: str, data: bytes, sidecars: Mapping[str, bytes], encoding: str | None) -> Table:
    return _read_records(url, "dBase file", {".dbf": data, **sidecars}, encoding)


def _count_records(url: str, dbf: bytes) -> int:
    count, start, size = struct.unpack_from("<IHH", dbf.ljust(12, b"\xff"), 4)
    if len(dbf) < start + count * size:
        raise InputError(f"{url}: the .dbf file is cut off. Copy it again.") from EOFError()
    return count


def _read_records(url: str, kind: str, files: Mapping[str, bytes], encoding: str | None) -> Table:
    records, notes = _count_records(url, files[".dbf"]), []
    if encoding is None and not files.get(".cpg", b"").strip():
        encoding = _likely_encoding(files[".dbf"])
        if encoding == "cp1252":
            notes.append(
                f"{url}: no .cpg file gives its encoding, so it was read as Windows-1252. If that is wrong, "
                "set `encoding`."
            )
    with _on_disk(url, kind, files) as path, warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", RuntimeWarning)
        warnings.filterwarnings("ignore", "Measured")  # M values are of no use here.
        table = _read_layer(url, path, encoding=encoding)
    notes += [f"{url}: {doubt.message}" for doubt in doubts if doubt.category is RuntimeWarning][:1]
    if deleted := records - len(table):
        notes.append(f"{url}: rows that are marked as deleted were skipped: {deleted:,}.")
    return without_blank_rows(replace(table, notes=tuple(notes)))


def _likely_encoding(dbf: bytes) -> str | None:
    """Of a .dbf with no .cpg. None leaves it to the file's own mark of its language."""
    text = dbf[int.from_bytes(dbf[8:10], "little") :]
    if text.isascii():
        return None
    try:
        text.decode()
    except UnicodeDecodeError:
        return "cp1252" if dbf[29] in _VAGUE_LANGUAGES else None
    return "utf-8"

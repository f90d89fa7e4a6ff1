"""The points and tracks of KML documents, one row for each position."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np
import pyarrow as pa

from ctds_dask.core.earth import LONLAT
from ctds_dask.errors import InputError
from ctds_dask.storage.paths import stem_of
from ctds_dask.table_files.columns.names import ANIMAL, TAG, find_time
from ctds_dask.table_files.formats.kml_animals import Mark, name_groups
from ctds_dask.table_files.formats.kml_names import as_id
from ctds_dask.table_files.formats.markup import decode_xml, described_fields, parse_kml
from ctds_dask.table_files.records import new_table, with_geometry
from ctds_dask.table_files.table import Table, name_key

WHEN, GROUP = "time of the placemark", "folder or name"


def read_kml(url: str, documents: Mapping[str, bytes], encoding: str | None) -> Table:
    """The table of one KML file, or of all those in a KMZ, by name. Links are not followed."""
    marks: list[Mark] = []
    skipped: Counter[str] = Counter()
    notes: tuple[str, ...] = ()
    for file, data in documents.items():
        text, assumed = decode_xml(url, data, encoding)
        root = parse_kml(url, text)
        notes += assumed
        links = [link.findtext(".//href", "").strip() for link in root.iter("networklink")]
        skipped["links to other files"] += sum(link not in documents for link in links)
        for folders, parent, placemark in _placemarks(root, stem_of(file)):
            found = list(_track_marks(url, folders, placemark)) or _point_marks(
                url, folders, parent, placemark
            )
            skipped["placemarks that are no point or track"] += not found
            marks += found
    if not marks:
        what = "only links to other files" if skipped["links to other files"] else "no point and no track"
        raise InputError(
            f"{url}: the KML holds {what}. A line has no times: export the fixes as points, or as CSV."
        )
    marks, skipped["points that repeat a track's"] = _without_repeats(marks)
    table = _as_table(url, marks)
    stamped = any(mark.source in ("track", "timestamp") and ":" in mark.when for mark in marks)
    if WHEN in table.names and (stamped or find_time(table, None, None) is None):
        timed = [mark for mark in marks if mark.when or mark.source == "track"]
        skipped["points with no time"] = len(marks) - len(timed)
        if len(timed) < len(marks):
            marks, table = timed, _as_table(url, timed)
        table = replace(table, time_column=WHEN)
        if any(mark.source == "timespan" for mark in marks):
            notes += (f"{url}: where a placemark has a TimeSpan, its beginning is taken as the time.",)
    if counts := ", ".join(f"{what} ({count:,})" for what, count in skipped.items() if count):
        notes += (f"{url}: not read: {counts}.",)
    return replace(_with_groups(table, marks), notes=notes)


def _placemarks(root: Element, file: str) -> Iterator[tuple[tuple[str, ...], Element, Element]]:
    """Each placemark in order, after the names of the file and the folders around it, and the innermost of those."""
    waiting: list[tuple[tuple[str, ...], Element, Element]] = [((file,), root, root)]
    while waiting:
        folders, parent, element = waiting.pop()
        if element.tag == "placemark":
            yield folders, parent, element
        elif element.tag in ("kml", "document", "folder"):
            inner = (*folders, _text(element, "name"))
            waiting += [(inner, element, child) for child in reversed(element)]


def _text(element: Element, path: str) -> str:
    return element.findtext(path, "").strip()


def _fields(placemark: Element) -> dict[str, str]:
    """Its ExtendedData, and whatever else its description lists."""
    data = {item.get("name", ""): _text(item, "value") for item in placemark.iterfind("extendeddata/data")}
    for item in placemark.iterfind("extendeddata/schemadata/simpledata"):
        data[item.get("name", "")] = (item.text or "").strip()
    if description := _text(placemark, "description"):
        taken = set(map(name_key, data))
        data |= {
            key: value for key, value in described_fields(description).items() if name_key(key) not in taken
        }
    if style := _text(placemark, "styleurl"):  # It may be all that tells animals apart.
        data["styleUrl"] = style
    return data


def _position(url: str, name: str, text: str | None, separator: str) -> tuple[float, float]:
    if not (text := (text or "").strip()):
        return np.nan, np.nan
    try:
        x, y, *height = map(float, re.split(separator, text))
        if len(height) <= 1:
            return x, y
    except ValueError:
        pass
    raise InputError(
        f'{url}: "{text[:80]}" in the placemark "{name}" is not a longitude and a latitude, with decimal '
        "points. Correct it, or export the file again."
    )


def _point_marks(url: str, folders: tuple[str, ...], parent: Element, placemark: Element) -> list[Mark]:
    points, name = list(placemark.iter("point")), _text(placemark, "name")
    if len(points) != 1:
        return []
    xy = _position(url, name, points[0].findtext("coordinates"), r"\s*,\s*")
    when, source = _text(placemark, "timestamp/when"), "timestamp"
    if not when:
        when, source = _text(placemark, "timespan/begin"), "timespan"
    return [
        Mark(
            folders,
            name,
            xy,
            when,
            source if when else "",
            _fields(placemark),
            parent,
            placemark.get("id", ""),
        )
    ]


def _track_marks(url: str, folders: tuple[str, ...], placemark: Element) -> Iterator[Mark]:
    for track in placemark.iter("track"):
        name, shared = _text(placemark, "name"), _fields(placemark)
        times, places = track.findall("when"), track.findall("coord")
        arrays = {array.get("name", ""): array.findall("value") for array in track.iter("simplearraydata")}
        for what, values in (("times", times), *((f'values of "{k}"', v) for k, v in arrays.items())):
            if len(values) != len(places):
                raise InputError(
                    f'{url}: the track "{name}" has {len(places):,} positions but {len(values):,} {what}. '
                    "Export it again."
                )
        for index, (time, place) in enumerate(zip(times, places, strict=True)):
            own = {key: (values[index].text or "").strip() for key, values in arrays.items()}
            xy = _position(
                url, name, place.text, r"\s*,\s+|\s+" if " " in (place.text or "").strip() else ","
            )
            yield Mark(folders, name, xy, (time.text or "").strip(), "track", shared | own, track)


def _without_repeats(marks: list[Mark]) -> tuple[list[Mark], int]:
    """Programs draw a track and then its points. Returns the marks without such points, and their count."""

    def key(mark: Mark) -> tuple[str, float, float]:
        return mark.when[:19], round(mark.xy[0], 5), round(mark.xy[1], 5)

    on_tracks = {key(mark) for mark in marks if mark.source == "track"}
    kept = [mark for mark in marks if mark.source == "track" or key(mark) not in on_tracks]
    return kept, len(marks) - len(kept)


def _as_table(url: str, marks: list[Mark]) -> Table:
    import shapely

    keys = dict.fromkeys(key for mark in marks for key in mark.fields)
    columns = {key: [mark.fields.get(key, "") for mark in marks] for key in keys}
    own = {"name": [mark.name for mark in marks], WHEN: [mark.when for mark in marks]}
    distinct = set(own["name"])
    if 2 * len(distinct) <= len(marks) and not any(map(as_id, distinct)):
        del own["name"]  # Such as days, or Start and End, which would look like ids that were overlooked.
    taken = set(map(name_key, keys))
    columns |= {name: values for name, values in own.items() if any(values) and name not in taken}
    cells = pa.table({name: pa.array(values, pa.string()) for name, values in columns.items()})
    points = shapely.points(np.array([mark.xy for mark in marks]))
    return with_geometry(new_table(url, cells), shapely.to_wkb(points), LONLAT)


def _with_groups(table: Table, marks: list[Mark]) -> Table:
    """The table with `GROUP`, which holds the animals unless a field does."""
    groups = name_groups(marks)
    # GDAL's LIBKML writes a field `id` as the placemark's own id, which otherwise never repeats.
    xml_ids = [mark.xml_id for mark in marks]
    if not any(groups) and all(xml_ids) and 1 < len(set(xml_ids)) < len(marks):
        groups = xml_ids
    if not any(groups):
        return table
    table = replace(table, cells=table.cells.append_column(GROUP, pa.array(groups)))
    for field in filter(None, (table.find(*ANIMAL), table.find(*TAG))):
        # An `id` that never repeats within a group, and has more values than there are groups, counts rows.
        ids = table.text(field).to_pylist()
        repeats = len(set(zip(groups, ids, strict=True))) < len(table)
        if name_key(field) != "id" or repeats or len(set(ids)) <= len(set(groups)):
            return table
    return replace(table, animal_column=GROUP)

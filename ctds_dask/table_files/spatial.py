"""Tables whose rows have a geometry: GeoParquet, GeoPackage and GPX."""

import io
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.table_files.archives import check_size
from ctds_dask.table_files.table import Table

POINT_X, POINT_Y = "x of the geometry", "y of the geometry"


def _table(url: str, cells: pa.Table) -> Table:
    return Table(url, cells, np.arange(1, len(cells) + 1))


def read_parquet(url: str, data: bytes, stored: int) -> Table:
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        packed = sum(about.row_group(index).total_byte_size for index in range(about.num_row_groups))
        check_size(url, max(packed, 4 * about.num_rows * about.num_columns), stored)
        table = _table(url, file.read())
        geo = json.loads((about.metadata or {}).get(b"geo", "null"))
        if not geo:
            return table
        name = geo["primary_column"]
        # In GeoParquet, no key means longitude and latitude, and null means unknown.
        crs = geo["columns"][name].get("crs", "EPSG:4326")
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{url}: the Parquet file is damaged ({error}). Write it again.") from error
    return replace(table, geometry=name, crs=_known_crs(url, crs))


def _known_crs(url: str, declared: object) -> str | None:
    import pyproj

    if not declared:
        return None
    try:
        crs = pyproj.CRS.from_user_input(declared)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"{url}: its coordinate system cannot be read. Write the file again.") from error
    # A GeoPackage with no system still names one, as "Undefined geographic SRS" or a Cartesian plane.
    if crs.is_engineering or "undefined geographic" in crs.name.lower():
        return None
    return "EPSG:4326" if crs.equals("EPSG:4326", ignore_axis_order=True) else crs.to_string()


def read_geopackage(url: str, data: bytes, layer: str | None) -> Table:
    import pyogrio

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.gpkg")
        path.write_bytes(data)
        try:
            kinds = dict(pyogrio.list_layers(path).tolist())
            if layer is not None and layer not in kinds:
                raise InputError(f'{url}: there is no layer "{layer}". {suggest(layer, kinds)}')
            points = [name for name, kind in kinds.items() if "Point" in (kind or "")]
            choices = [layer] if layer else points or list(kinds)
            if len(choices) != 1:
                raise InputError(
                    f"{url}: there are several layers, or none: {listing(choices)}. Name one, as in {url}/LAYER."
                )
            # As text, a time keeps its offset from UTC, or its lack of one.
            about, _, wkb, fields = pyogrio.raw.read(path, layer=choices[0], datetime_as_string=True)
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            raise InputError(f"{url}: this is not a GeoPackage, or is damaged. Export it again.") from error
    columns = {
        name: pa.array(values, from_pandas=True) for name, values in zip(about["fields"], fields, strict=True)
    }
    unread = layer is None and len(kinds) > 1
    notes = (f'{url}: of its layers, only "{choices[0]}" was read.',) if unread else ()
    if wkb is None:
        return replace(_table(url, pa.table(columns)), notes=notes)
    table = _table(url, pa.table(columns | {"geometry": pa.array(wkb, pa.binary())}))
    return replace(table, geometry="geometry", crs=_known_crs(url, about["crs"]), notes=notes)


def read_gpx(url: str, data: bytes) -> Table:
    """The points of the tracks, with each track's name as `animal`; with no track, the waypoints."""
    try:
        root = ElementTree.parse(io.BytesIO(data)).getroot()
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{url}: the GPX file is damaged ({error}). Export it again.") from error
    tracks = [(track.findtext("{*}name", "").strip(), track) for track in root.iterfind("{*}trk")]
    points = [(name, point) for name, track in tracks for point in track.iterfind("{*}trkseg/{*}trkpt")]
    waypoints = [("", point) for point in root.iterfind("{*}wpt")]
    note = f"{url}: its tracks were read, and not its {len(waypoints):,} waypoint(s)."
    notes = (note,) if points and waypoints else ()
    points = points or waypoints
    columns = {
        "longitude": [point.get("lon", "") for _, point in points],
        "latitude": [point.get("lat", "") for _, point in points],
        "timestamp-utc": [point.findtext("{*}time", "") for _, point in points],
    }
    optional = {tag: [point.findtext(f"{{*}}{tag}", "") for _, point in points] for tag in ("name", "hdop")}
    optional["animal"] = [name for name, _ in points]
    columns |= {name: values for name, values in optional.items() if any(values)}
    cells = pa.table({name: pa.array(values, pa.string()) for name, values in columns.items()})
    return replace(_table(url, cells), notes=notes)


def geometries(table: Table) -> np.ndarray:
    """(rows,) the shapely geometries of a table that has them, None where a row has none."""
    import shapely

    try:
        return shapely.from_wkb(table.cells[table.geometry].to_numpy(zero_copy_only=False))
    except (shapely.errors.GEOSException, TypeError, KeyError) as error:
        raise InputError(f'{table.url}: "{table.geometry}" is not WKB geometry. Write it as WKB.') from error


def own_crs(table: Table, stated: str | None) -> str | None:
    """The system of a table's geometry. The catalog may supply it, but not contradict the file."""
    import pyproj

    if stated and table.crs and not pyproj.CRS(stated).equals(table.crs, ignore_axis_order=True):
        raise InputError(
            f'{table.url}: its geometry is in "{pyproj.CRS(table.crs).name}", but `crs` says '
            f'"{pyproj.CRS(stated).name}". Remove `crs`, or correct the file.'
        )
    return stated or table.crs


def with_points(table: Table) -> Table:
    """The table with its geometry as the columns `POINT_X` and `POINT_Y`."""
    import shapely

    shapes = geometries(table)
    kind = shapely.get_type_id(shapes)
    present = ~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)
    single = np.isin(kind, (shapely.GeometryType.POINT, shapely.GeometryType.MULTIPOINT))
    if (wrong := present & ~(single & (shapely.get_num_coordinates(shapes) == 1))).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{table.where(row)}: this is a {shapes[row].geom_type}. Give one point for each fix."
        )
    x, y = np.full((2, len(table)), np.nan)
    x[present], y[present] = shapely.get_coordinates(shapes[present]).T
    cells = table.cells.append_column(POINT_X, pa.array(x)).append_column(POINT_Y, pa.array(y))
    return replace(table, cells=cells)

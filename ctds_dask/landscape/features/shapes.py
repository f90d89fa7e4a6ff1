"""Geometries as a file holds them: from a table of coordinates or WKT, or from a GIS format."""

import tempfile
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from ctds_dask.core.earth import LONLAT
from ctds_dask.errors import InputError, listing, suggest
from ctds_dask.landscape import projection as proj
from ctds_dask.landscape.features.gis_files import GIS_SUFFIXES, LocalCopy, local_copy
from ctds_dask.storage.access import filesystem
from ctds_dask.storage.paths import join, name_of, suffix_of
from ctds_dask.study.landscape import FeatureSource
from ctds_dask.table_files import spatial
from ctds_dask.table_files.archives import split_member
from ctds_dask.table_files.columns.names import LATITUDE, LONGITUDE, X, Y, find_degrees, find_plane
from ctds_dask.table_files.columns.positions import Positions, read_positions, settle_geometry
from ctds_dask.table_files.read import read_table
from ctds_dask.table_files.records import known_crs
from ctds_dask.table_files.table import Table, has_column
from ctds_dask.table_files.text_shapes import SHAPE_NAMES, find_shape_column, with_text_shapes

GIVE_CRS = "Give it in the catalog, as in `crs: EPSG:32613`, or `crs: EPSG:4326` for longitude and latitude."
CHECK_PATH = "Check the features' `path` in the catalog."
_NAME_COLUMNS = ("name", "label", "id")


@dataclass(frozen=True)
class Shapes:
    """(n,) shapely geometries in `crs`, None where a record has none, and each file's SHA-256 by URL.

    `animals` (n,) holds each record's id as text, "" for none, if the source has an `animal_column`. `names` is
    likewise, if they were asked for and the file has a column of them.
    """

    geometries: NDArray[Any]
    crs: str
    digests: dict[str, str]
    notes: tuple[str, ...] = ()
    animals: NDArray[Any] | None = None
    names: NDArray[Any] | None = None


def read_shapes(source: FeatureSource, *, named: bool = False) -> Shapes:
    file, part = split_member(source.path)
    fs, path = filesystem(file)
    if not fs.isfile(path):
        raise InputError(f"{source.path}: no such file. {CHECK_PATH}")
    if part is not None and suffix_of(file).lower() == ".gpkg":
        if source.layer not in (None, part):
            raise InputError(f'{source.path}: `layer` names another layer, "{source.layer}". Remove it.')
        source = source.model_copy(update={"path": file, "layer": part})
    if not name_of(source.path).lower().endswith(GIS_SUFFIXES):
        return _read_table(source, named)
    with tempfile.TemporaryDirectory() as folder:
        copy = local_copy(source, folder)
        return _read_gis(source, copy, named) if copy else _read_table(source, named)


def _is_header(names: list[str]) -> bool:
    return has_column(names, SHAPE_NAMES) or (
        has_column(names, X + LONGITUDE) and has_column(names, Y + LATITUDE)
    )


def _read_table(source: FeatureSource, named: bool) -> Shapes:
    url = source.path
    if source.layer is not None:
        if suffix_of(url).lower() not in (".rda", ".rdata", ".rds"):
            raise InputError(f"{url}: a table has no layers. Remove `layer`.")
        url = join(url, source.layer)
    table = read_table(url, is_header=_is_header, encoding=source.encoding, decimal=source.decimal)
    table = table.without(source.ignore_columns)
    plane, degrees = find_plane(table), find_degrees(table)
    crs = source.crs
    if not table.geometry:
        written = table.find(*SHAPE_NAMES) or (None if plane or degrees else find_shape_column(table))
        table = with_text_shapes(table, written) if written else table
    if table.geometry:
        table = settle_geometry(table, crs)
        geometries, crs = spatial.geometries(table), table.crs
    elif degrees and (crs is None or proj.parse(crs).is_geographic or not plane):
        geographic = crs if crs and proj.parse(crs).is_geographic else LONLAT
        places = read_positions(table, *degrees, geographic, taken=[source.animal_column])
        table.refuse(np.abs(places.y) > 90, degrees[1], "is not a latitude. Name projected columns x and y.")
        geometries, crs = _as_points(table, degrees[0], places), places.crs
    elif plane:
        places = read_positions(table, *plane, crs, taken=[source.animal_column])
        geometries, crs = _as_points(table, plane[0], places), places.crs
    else:
        raise InputError(
            f"{source.path}: features need the columns x and y, longitude and latitude, or wkt. "
            f"The file has: {listing(table.names)}."
        )
    if crs is None:
        raise InputError(f"{source.path}: the coordinate system (CRS) is not known. {GIVE_CRS}")
    column = source.animal_column
    animals = None if column is None else table.text(table.require(column)).to_numpy()
    labels = table.find_all(*_NAME_COLUMNS) if named else []
    names = table.text(labels[0]).to_numpy() if labels else None
    return Shapes(geometries, crs, {source.path: table.digest}, table.notes, animals, names)


def _as_points(table: Table, x_name: str, places: Positions) -> NDArray[Any]:
    x, y = places.x, places.y
    # A spreadsheet's last row may add up the others. Near the origin of a plane, a real point could too.
    if len(x) > 2 and all(
        np.isclose(np.nansum(axis[:-1]), axis[-1], rtol=1e-6)
        and abs(axis[-1]) > np.nanmax(abs(axis[:-1]), initial=0)
        for axis in (x, y)
    ):
        raise table.error(
            len(x) - 1,
            x_name,
            "is the sum of the rows above. Remove the total; if it is a place, move the row up.",
        )
    return np.where(np.isnan(x) | np.isnan(y), np.array(None), shapely.points(x, y))


def _read_gis(source: FeatureSource, copy: LocalCopy, named: bool) -> Shapes:
    geometries, own, columns = _read_layer(source, copy.path, named)
    labels = [name for wanted in _NAME_COLUMNS for name in columns if name.lower() == wanted]
    if known_crs(source.path, own) is None:
        own = None
    crs = source.crs or own
    if crs is None:
        raise InputError(f"{source.path}: the file has no coordinate system (CRS). {GIVE_CRS}")
    notes = copy.notes
    if own and not proj.same_crs(own, crs):
        notes += (f"{source.path}: read in {proj.describe(crs)} as `crs` says, not {proj.describe(own)}.",)
    animals = None if source.animal_column is None else columns[source.animal_column]
    return Shapes(
        geometries, crs, copy.digests, notes, animals, columns[labels[0]] if named and labels else None
    )


def _as_id(value: Any) -> str:
    # A column of whole numbers is read as floats if it has a blank.
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return "" if value is None else str(value).strip()


def _read_layer(
    source: FeatureSource, path: str, named: bool
) -> tuple[NDArray[Any], str | None, dict[str, NDArray[Any]]]:
    """The geometries of the local file `path`, the coordinate system that it declares, and its ids and names."""
    import pyogrio

    try:
        layers = [name for name, kind in pyogrio.list_layers(path) if kind is not None]
        if not layers:
            raise InputError(f"{source.path}: the file holds no point, line or polygon.")
        if source.layer is None and len(layers) > 1:
            raise InputError(
                f"{source.path}: there are several layers. Set `layer` to one of {listing(layers)}."
            )
        layer = source.layer or layers[0]
        if layer not in layers:
            raise InputError(f'{source.path}: there is no layer "{layer}". {suggest(layer, layers)}')
        present = list(pyogrio.read_info(path, layer=layer)["fields"])
        if (animal := source.animal_column) is not None and animal not in present:
            raise InputError(f'{source.path}: there is no column "{animal}". {suggest(animal, present)}')
        wanted = [name for name in present if name == animal or (named and name.lower() in _NAME_COLUMNS)]
        about, _, wkb, fields = pyogrio.raw.read(path, layer=layer, columns=wanted, force_2d=True)
        columns = {
            name: np.array([_as_id(value) for value in values], dtype=object)
            for name, values in zip(about["fields"], fields, strict=True)
        }
        return shapely.from_wkb(wkb), about["crs"], columns
    except (
        pyogrio.errors.DataSourceError,
        pyogrio.errors.DataLayerError,
        shapely.errors.GEOSException,
    ) as error:
        raise InputError(f"{source.path}: cannot be read as features. {error}") from error

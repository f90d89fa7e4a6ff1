"""A table's coordinates in one system, though its rows may each give a UTM zone, an EPSG code or a datum."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyproj

from ctds_dask.core.arrays import Floats, Ints
from ctds_dask.core.clock import to_degrees
from ctds_dask.core.earth import LONLAT
from ctds_dask.errors import InputError
from ctds_dask.table_files.columns.degrees import read_degrees
from ctds_dask.table_files.columns.names import LATITUDE, LONGITUDE, find_degrees, find_plane
from ctds_dask.table_files.columns.systems import Systems, read_systems, system_column
from ctds_dask.table_files.columns.utm_zones import on_datum, read_utm_zones, utm_system
from ctds_dask.table_files.spatial import POINT_X, geometries, settle_crs
from ctds_dask.table_files.table import Table, has_column

_VERTEX_X, _VERTEX_Y = "x of a vertex", "y of a vertex"


@dataclass(frozen=True)
class Positions:
    """(rows,) x and y in `crs`, which is None if nothing says it, and the meaning of each qualifier used."""

    x: Floats
    y: Floats
    crs: str | None
    qualifiers: dict[str, str] = field(default_factory=dict)

    @property
    def in_degrees(self) -> bool:
        return pyproj.CRS(self.crs).is_geographic

    @property
    def latitude(self) -> Floats:
        return np.array(to_degrees(self.crs).transform(self.x, self.y)[1])


def read_positions(
    table: Table, x_name: str, y_name: str, crs: str | None, taken: Collection[str | None] = ()
) -> Positions:
    """The coordinates in two columns.

    Args:
        crs: The catalog's. It serves the rows that give no system, and the others are brought into it.
        taken: Columns that are known to mean something else.
    """
    if x_name == POINT_X:
        return Positions(table.floats(x_name), table.floats(y_name), crs, table.qualifiers)
    others = table.without(filter(None, [x_name, y_name, *taken]))
    stated = pyproj.CRS(crs) if crs else None
    named_degrees = has_column([x_name], LONGITUDE) and has_column([y_name], LATITUDE)
    in_degrees = stated.is_geographic if stated else named_degrees
    if in_degrees or named_degrees:
        x, y, qualifiers = read_degrees(table, x_name, y_name, others)
    else:
        x, y, qualifiers = table.floats(x_name), table.floats(y_name), {}
    crs = crs or (LONLAT if named_degrees else None)

    # For each row, an index into `systems`.
    index: Ints = np.zeros(len(table), dtype=np.int64)
    systems = [pyproj.CRS(crs) if crs else None]
    if not (in_degrees or named_degrees) and (zones := read_utm_zones(others, x_name, x, y, stated)):
        numbers, index = np.unique(zones.signed, return_inverse=True)
        systems = [utm_system(int(number), stated) if number else stated for number in numbers]
        qualifiers |= zones.qualifiers
    other_pair = find_plane(others) if named_degrees else find_degrees(others)
    if column := system_column(others):
        codes = read_systems(table, column)
        # In a file with both degrees and metres, the column may be about the pair that is not read.
        about_these = any(code and code.is_geographic == (in_degrees or named_degrees) for code in codes[0])
        if about_these or not other_pair:
            systems, index = _combine(table, column, (systems, index), codes, np.abs(x) + np.abs(y))
            qualifiers[column] = "coordinate system"
    if not {"coordinate system", "UTM zone"} & set(qualifiers.values()):
        return Positions(x, y, crs, qualifiers)
    unknown = np.array([system is None for system in systems], dtype=bool)[index] & ~np.isnan(x + y)
    table.refuse(unknown, [*qualifiers][-1], "leaves the coordinate system open. Fill it in, or set `crs`.")
    x, y, crs = _gather(x, y, systems, index, crs)
    return Positions(x, y, crs, qualifiers)


def settle_geometry(table: Table, crs: str | None) -> Table:
    """As `settle_crs`. Where the file states no system, its rows may, and the geometry is moved as they say."""
    import shapely

    if table.crs or not table.geometry:
        return settle_crs(table, crs)
    shapes = shapely.force_2d(geometries(table))
    xy, row = shapely.get_coordinates(shapes, return_index=True)
    others = table.cells.drop_columns(table.geometry)
    columns = [*(column.take(row) for column in others.columns), pa.array(xy[:, 0]), pa.array(xy[:, 1])]
    cells = pa.table(columns, [*others.column_names, _VERTEX_X, _VERTEX_Y])
    vertices = replace(table, cells=cells, lines=table.lines[row], geometry=None)
    moved = read_positions(vertices, _VERTEX_X, _VERTEX_Y, crs)
    if not moved.qualifiers:
        return settle_crs(table, crs)
    wkb = shapely.to_wkb(shapely.set_coordinates(shapes, np.column_stack([moved.x, moved.y])))
    cells = table.cells.set_column(
        table.names.index(table.geometry), table.geometry, pa.array(wkb, pa.binary())
    )
    return replace(table, cells=cells, crs=moved.crs, qualifiers=moved.qualifiers)


def _combine(table: Table, column: str, so_far: Systems, by_row: Systems, size: Floats) -> Systems:
    """A row's own system replaces the one so far. Beside metres, a geographic one gives only the datum."""
    pairs, index = np.unique(so_far[1] * len(by_row[0]) + by_row[1], return_inverse=True)
    systems = []
    for at, pair in enumerate(pairs):
        before, own = so_far[0][pair // len(by_row[0])], by_row[0][pair % len(by_row[0])]
        in_metres = bool((size[index == at] > 360 + 90).any())
        if own and own.is_geographic and in_metres:
            own = on_datum(before, own) if before and before.is_projected else before
        elif own and own.is_projected and before and before.is_geographic and not in_metres:
            problem = (
                f"is projected, but the row holds degrees. Correct it, or set `ignore_columns: [{column}]`."
            )
            table.refuse(index == at, column, problem)
        systems.append(own or before)
    return systems, index


def _gather(
    x: Floats, y: Floats, systems: list[pyproj.CRS | None], index: Ints, crs: str | None
) -> tuple[Floats, Floats, str]:
    """The positions in `crs` or, with none, in the rows' one system, or else in longitude and latitude."""
    known = [system for system in systems if system]
    if crs is None:
        alike = known and all(system.equals(known[0], ignore_axis_order=True) for system in known)
        code = known[0].to_epsg() if alike else None
        crs = f"EPSG:{code}" if code else LONLAT
    x, y = x.copy(), y.copy()
    for at, system in enumerate(systems):
        # A failed fix at 0, 0 must stay one.
        rows = (index == at) & ~np.isnan(x + y) & ((x != 0) | (y != 0))
        if system and rows.any() and not system.equals(crs, ignore_axis_order=True):
            try:
                move = pyproj.Transformer.from_crs(system, crs, always_xy=True)
            except pyproj.exceptions.ProjError as error:
                raise InputError(
                    f'Rows in "{system.name}" cannot be brought into `crs`. Check both.'
                ) from error
            x[rows], y[rows] = move.transform(x[rows].tolist(), y[rows].tolist())
    return x, y, crs

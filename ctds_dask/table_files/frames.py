"""A pandas or GeoPandas frame as a Parquet file in memory, so that it is read and keyed as files are."""

import hashlib
import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from ctds_dask.storage.access import write_bytes


def save_frame(frame: pd.DataFrame) -> str:
    """The URL, named by content, of a copy that lasts as long as this process. A named index is a column."""
    index = [name for name in frame.index.names if name is not None and name not in frame.columns]
    names = [str(name) for name in (*index, *frame.columns)]
    series = [pd.Series(frame.index.get_level_values(name)) for name in index]
    series += [column for _, column in frame.items()]
    if len(set(names)) < len(names):
        raise ValueError(f'the frame has two columns named "{max(names, key=names.count)}". Rename one')
    cells = pa.Table.from_arrays([_array(column) for column in series], names)
    shapes = [name for name, column in zip(names, series, strict=True) if column.dtype.name == "geometry"]
    if shapes:
        active = str(getattr(frame, "active_geometry_name", None) or shapes[0])
        crs = series[names.index(active)].array.crs
        about: dict[str, object] = {
            "encoding": "WKB",
            "geometry_types": [],
            "crs": crs.to_json_dict() if crs else None,
        }
        geo = {"version": "1.1.0", "primary_column": active, "columns": {active: about}}
        cells = cells.replace_schema_metadata({"geo": json.dumps(geo)})
    sink = pa.BufferOutputStream()
    pyarrow.parquet.write_table(cells, sink, store_schema=True)
    data = sink.getvalue().to_pybytes()
    url = f"memory://frames/{hashlib.sha256(data).hexdigest()[:32]}/frame.parquet"
    write_bytes(url, data)
    return url


def _array(column: pd.Series) -> pa.Array:
    if column.dtype.name == "geometry":
        import shapely

        return pa.array(shapely.to_wkb(column.to_numpy()), pa.binary())
    # Arrow would give objects of mixed kinds or zones the first one's type. As text, each keeps its own.
    if column.dtype != object:
        try:
            return pa.array(column, from_pandas=True)
        except pa.ArrowException:
            pass
    missing = column.isna()
    return pa.array([None if gap else str(v) for v, gap in zip(column, missing, strict=True)], pa.string())

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

from ctds_dask.errors import InputError
from ctds_dask.landscape.features.shapes import read_shapes
from ctds_dask.study.landscape import FeatureSource
from ctds_dask.study.telemetry import TelemetrySource
from ctds_dask.telemetry.read import read_fixes
from tests.support import CRS

POINTS = [shapely.Point(450_000, 4_400_000), shapely.Point(450_100, 4_400_050), None]
# The longitudes and latitudes are stale: the geometry must win.
COLUMNS = {
    "id": ["007"] * 3,
    "time": [f"2021-03-19T{h}:00+02:00" for h in (12, 13, 14)],
    "lon": [1.0] * 3,
    "lat": [2.0] * 3,
}


def write_layer(path, layer="gps", crs=CRS):
    fields = [np.array(values) for values in COLUMNS.values()]
    pyogrio.raw.write(
        path, shapely.to_wkb(POINTS), fields, list(COLUMNS), layer=layer, crs=crs, geometry_type="Point"
    )
    return path


def check(path):
    fixes = read_fixes(TelemetrySource(path=path))
    assert (fixes.crs, fixes.ledger) == (CRS, {"007": {"read": 3, "no_position": 1}})
    assert fixes.frame[["time", "x", "y"]].iloc[1].tolist() == [
        pd.Timestamp("2021-03-19 11:00Z"),
        450_100,
        4_400_050,
    ]


@pytest.mark.slow
def test_a_geopackage_brings_its_own_system(tmp_path):
    path = write_layer(tmp_path / "a.gpkg")
    check(path)
    with pytest.raises(InputError, match="but `crs` says"):
        read_fixes(TelemetrySource(path=path, crs="EPSG:32614"))
    write_layer(tmp_path / "b.gpkg", crs="EPSG:32614")
    with pytest.raises(InputError, match="not that of"):
        read_fixes(TelemetrySource(path=tmp_path))
    write_layer(path, "old")
    with pytest.raises(InputError, match="several layers"):
        check(path)
    check(path / "gps")


def test_geopandas_frames_and_geoparquet(tmp_path):
    frame = pytest.importorskip("geopandas").GeoDataFrame(COLUMNS, geometry=POINTS, crs=CRS)
    frame.to_parquet(tmp_path / "a.parquet")
    for path in (frame, tmp_path / "a.parquet"):
        check(path)
        shapes = read_shapes(FeatureSource(path=path))
        assert (shapes.crs, shapes.geometries.tolist()) == (CRS, POINTS)


def test_features_take_a_decimal_mark_and_an_encoding(tmp_path):
    (tmp_path / "a.csv").write_bytes("id;x;y\nŁoś;1,234;5\n".encode("cp1250"))
    keys = {"crs": CRS, "decimal": ",", "encoding": "cp1250", "animal_column": "id"}
    shapes = read_shapes(FeatureSource(path=tmp_path / "a.csv", **keys))
    assert (shapes.animals[0], shapes.geometries[0].x) == ("Łoś", 1.234)

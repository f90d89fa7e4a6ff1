"""Formats, classes and the seam of longitude, against values known by hand."""

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError
from ctds_dask.landscape.features.read import read_features
from ctds_dask.landscape.projection import local_projection, project
from ctds_dask.study.landscape import FeatureSource, RasterSource
from tests.support import CRS, NORTH, WEST, write_raster

GRID = Grid(pyproj.CRS(CRS).to_wkt(), WEST, NORTH, 100.0, 2, 3)
SEAM = Grid(local_projection(180, 52), -100_000.0, 50_000.0, 10_000.0, 10, 20)


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("engine", ["h5netcdf", "scipy", 2, 3])
def test_a_packed_transposed_south_up_variable(tmp_path, warp, engine):
    stored = np.array([[4, 5, 999], [1, -9, 3]], "i2").T[None]
    about = {"scale_factor": 0.5, "add_offset": 10.0, "grid_mapping": "map", "valid_max": np.int16(100)}
    cube = xr.Dataset(
        {"t": (("depth", "x", "y"), stored, about | {"_FillValue": -9}), "u": (("x", "y"), stored[0])},
        {
            "x": WEST + np.array([50, 150, 250]),
            "y": ("y", (NORTH - np.array([150, 50])) / 1000, {"units": "km"}),
        },
    ).assign(map=((), 0, pyproj.CRS(CRS).to_cf()))
    path = tmp_path / "cube"
    cube.to_zarr(path, zarr_format=engine) if engine in (2, 3) else cube.to_netcdf(path, engine=engine)
    assert_array_equal(
        warp(RasterSource(path=path, variable="t"), GRID), [[10.5, np.nan, 11.5], [12, 12.5, np.nan]]
    )
    with pytest.raises(InputError, match="several variables"):
        warp(RasterSource(path=path), GRID)
    with pytest.raises(InputError, match="no coordinate system"):
        warp(RasterSource(path=path, band="u"), GRID)


@pytest.mark.parametrize("layout", ["0 to 360", "jumping", "sorted", "global"])
def test_longitudes_across_180(tmp_path, warp, layout):
    east = np.arange(0.125, 360, 0.25) if layout == "global" else np.arange(170.125, 190, 0.25)
    lat = np.arange(45.0, 60, 0.25)
    lon = east if layout == "0 to 360" else (east + 180) % 360 - 180
    cube = xr.Dataset({"v": (("lat", "lon"), east + 2 * lat[:, None])}, {"lat": lat, "lon": lon})
    (cube.sortby("lon") if layout in ("sorted", "global") else cube).to_netcdf(
        tmp_path / "a.nc", engine="h5netcdf"
    )
    x, y = project(*SEAM.centre_of(*np.indices((10, 20))), SEAM.crs, "EPSG:4326")
    # Within half a pixel of a global raster's own seam, only one side is read.
    apart = (np.abs(x % 360 - 180) > 0.125) | (layout != "global")
    error = np.abs(warp(RasterSource(path=tmp_path / "a.nc"), SEAM) - (x % 360 + 2 * y))
    assert error[apart].max() < 2e-3
    assert error.max() < 0.125


def test_a_named_band_of_a_cog_with_a_stated_scale(tmp_path, warp):
    profile = {"width": 3, "height": 2, "count": 2, "dtype": "int16", "crs": CRS}
    with rasterio.open(
        tmp_path / "a.tif", "w", transform=rasterio.Affine(100, 0, WEST, 0, -100, NORTH), **profile
    ) as f:
        f.write(np.arange(12).reshape(2, 2, 3))
        f.descriptions = ("red", "ndvi")
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "cog.tif", driver="COG")
    source = RasterSource(path=tmp_path / "cog.tif", band="ndvi", scale=2, offset=-1, nodata=7)
    assert_array_equal(warp(source, GRID), [[11, np.nan, 15], [17, 19, 21]])
    with pytest.raises(InputError, match='Did you mean "ndvi"'):
        warp(source.model_copy(update={"band": "NDVI"}), GRID)


def test_classes_merge_before_resampling(tmp_path, prepare):
    write_raster(tmp_path / "a.tif", np.array([[41, 41, 42], [42, 43, 11], [11, 11, 11]]))
    coarse, classes = Grid(GRID.crs, WEST, NORTH, 300.0, 1, 1), {41: "forest", 42: "forest", 11: "water"}
    with pytest.raises(InputError, match="does not list, such as 43"):
        prepare(RasterSource(path=tmp_path / "a.tif", classes=classes), coarse)
    merged = RasterSource(path=tmp_path / "a.tif", classes=classes, other_classes="forest")
    assert prepare(merged, coarse).classes == {41: "forest"}
    layer = prepare(
        RasterSource(path=tmp_path / "a.tif", classes={41: "oak", 11: None}, other_classes="rest"), GRID
    )
    assert layer.classes == {41: "oak", 42: "rest"}
    assert_array_equal(layer.at(*np.indices((2, 3))), [[41, 41, 42], [42, 42, np.nan]])


def test_lines_and_polygons_across_180(tmp_path):
    def distances(shape, lon, lat):
        (tmp_path / "f.csv").write_text(f'name,wkt\na,"{shape.wkt}"\n')
        features, _ = read_features(FeatureSource(path=tmp_path / "f.csv", crs="EPSG:4326"), SEAM)
        return np.hypot(*features.offset(*project(np.array(lon), np.array(lat), "EPSG:4326", SEAM.crs)))

    tenth = 11_127  # Metres in 0.1° of latitude at 52° N.
    line = shapely.LineString([(179, 52), (-179, 52)])
    assert_allclose(distances(line, [180.0, -179.5], [52.0, 52.1]), [0, tenth], atol=3)
    island = shapely.Polygon(
        [(179, 51), (-179, 51), (-179, 53), (179, 53)],
        [[(-179.8, 51.9), (-179.2, 51.9), (-179.2, 52.1), (-179.8, 52.1)]],
    )
    assert_allclose(distances(island, [180.0, 179.5, -179.5], [52.0, 53.1, 52.0]), [0, tenth, tenth], atol=5)

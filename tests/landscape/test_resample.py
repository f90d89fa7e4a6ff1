import numpy as np
import pyproj
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import Resampling, reproject
from scipy.ndimage import map_coordinates

from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError
from ctds_dask.landscape.grid.choose import choose_grid
from ctds_dask.landscape.layers import resample
from ctds_dask.study.landscape import GridSettings, RasterSource

CLASSES = {"categorical": True}


def grid_of(resolution, rows, cols, west=450_000, north=4_400_010):
    return Grid(pyproj.CRS("EPSG:32613").to_wkt(), west, north, resolution, rows, cols)


def noise(rows, cols):
    return np.random.default_rng(1).normal(size=(rows, cols)).astype("f4")


def test_aligned_cells_are_copied_exactly_and_the_rest_is_no_data(write_raster, warp):
    values = noise(600, 530)
    values[5, :4] = -9999, np.nan, np.inf, -3.4e38
    got = warp(write_raster(values, nodata=-9999), grid_of(30, 602, 533, 450_000 - 90, 4_400_010 + 60))
    values[5, :4] = np.nan
    assert_array_equal(got, np.pad(values, ((2, 0), (3, 0)), constant_values=np.nan))


@pytest.mark.slow
def test_south_up_is_turned_over(write_raster, warp):
    values = noise(20, 30)
    source = write_raster(values, cell=(30, 30), corner=(450_000, 4_400_010 - 600))
    grid, _ = choose_grid(GridSettings(like="a"), {"a": source}, np.zeros(1), np.zeros(1), "EPSG:32613")
    assert_array_equal(warp(source, grid), values[::-1])


def test_scale_offset_mask_and_no_data_all_apply(write_raster, warp):
    source = write_raster(np.array([[0, 10, -1, 20, 7]], dtype="i2"), nodata=-1, entry={"nodata": 7})
    with rasterio.open(source.path, "r+") as file:
        file.scales, file.offsets = [0.5], [100]
        file.write_mask(np.array([[True, True, True, False, True]]))
    assert_array_equal(warp(source, grid_of(30, 1, 5)), [[100, 105, np.nan, np.nan, np.nan]])


def test_refining_is_bilinear_across_projections_and_chunks(write_raster, warp):
    values, grid = noise(300, 300), grid_of(25, 600, 600)
    got = warp(write_raster(values, (0.001, -0.001), (-105.65, 39.8), crs="EPSG:4326"), grid)
    to_degrees = pyproj.Transformer.from_crs(grid.crs, 4326, always_xy=True).transform
    lon, lat = to_degrees(*grid.centre_of(*np.indices(got.shape)))
    expected = map_coordinates(values, [(39.8 - lat) * 1000 - 0.5, (lon + 105.65) * 1000 - 0.5], order=1)
    assert_allclose(got, expected, atol=2e-3)


def test_no_data_neither_spreads_nor_shrinks_nor_counts_as_zero(write_raster, warp):
    values = np.full((4, 4), 5, dtype="u1")
    values[1, 2] = 0
    expected = np.kron(np.where(values, 5, np.nan), np.ones((3, 3)))
    assert_array_equal(warp(write_raster(values, nodata=0), grid_of(10, 12, 12)), expected)


@pytest.mark.parametrize("most_pixels", [resample.MAX_PIXELS_READ, 50_000])
def test_coarsening_averages_where_half_has_data(write_raster, warp, monkeypatch, most_pixels):
    monkeypatch.setattr(resample, "MAX_PIXELS_READ", most_pixels)
    values = noise(1040, 1060)
    values[values > 0.5] = np.nan
    blocks = np.ma.masked_invalid(values).reshape(520, 2, 530, 2)
    expected = np.where(blocks.count(axis=(1, 3)) >= 2, blocks.mean(axis=(1, 3)), np.nan)
    assert_allclose(warp(write_raster(values), grid_of(60, 520, 530)), expected, atol=1e-6)


def test_coarsening_classes_takes_the_mode(write_raster, warp):
    codes = np.array([-3, 2**24 - 1], dtype="i4")
    second = noise(90, 60) > 0
    got = warp(write_raster(codes[second.astype(int)], entry=CLASSES), grid_of(90, 30, 20))
    assert_array_equal(got, codes[(second.reshape(30, 3, 20, 3).sum(axis=(1, 3)) > 4).astype(int)])


@pytest.mark.parametrize(("west", "meridian"), [(-180, 180), (0, 0), (0, -100)])
def test_a_global_raster_has_no_gap_or_blur_at_its_seam(write_raster, warp, west, meridian):
    lon = np.radians(west + 0.05 + np.arange(3600) / 10)
    source = write_raster(np.tile(np.cos(lon), (100, 1)), (0.1, -0.1), (west, 55), crs="EPSG:4326")
    grid = Grid(f"+proj=laea +lon_0={meridian} +lat_0=50 +datum=WGS84", -20_500, 20_500, 1000, 41, 41)
    assert_allclose(warp(source, grid), np.cos(np.radians(meridian)), atol=0.01)


@pytest.mark.parametrize(("code", "message"), [(1.5, "1.5 is not a class code"), (2**24 + 1, "16777217")])
def test_codes_that_cannot_be_kept_are_refused(write_raster, warp, code, message):
    with pytest.raises(InputError, match=message):
        warp(write_raster(np.array([[1, code]], dtype="f8"), entry=CLASSES), grid_of(30, 1, 2))


@pytest.mark.parametrize(
    ("name", "resolution", "method"),
    [("landuse", 50, "nearest"), ("popden", 50, "bilinear"), ("elevation", 200, "average")],
)
def test_the_fishers_rasters_agree_with_gdal(data, warp, name, resolution, method):
    source = RasterSource(path=data / f"fishers/{name}.tif", categorical=method == "nearest")
    settings = GridSettings(resolution=resolution)
    grid, _ = choose_grid(settings, {name: source}, np.array([-73.85]), np.array([42.75]), "EPSG:4326")
    expected = np.full((grid.rows, grid.cols), np.nan)
    with rasterio.open(source.path) as file:
        reproject(
            rasterio.band(file, 1),
            expected,
            dst_transform=rasterio.Affine(resolution, 0, grid.west, 0, -resolution, grid.north),
            dst_crs=file.crs,
            dst_nodata=np.nan,
            resampling=Resampling[method],
        )
    assert_allclose(warp(source, grid)[1:-1, 1:-1], expected[1:-1, 1:-1], rtol=1e-5, equal_nan=False)

import numpy as np
import pyproj
import pytest

from ctds_dask.errors import InputError
from ctds_dask.landscape.grid.choose import choose_grid
from ctds_dask.study.landscape import GridSettings, RasterSource

UTM, LONLAT = "EPSG:32613", "EPSG:4326"


def choose(rasters, fixes=((450_500, 4_399_500),), fixes_crs=UTM, **settings):
    return choose_grid(GridSettings(**settings), rasters, *np.array(fixes, dtype=float).T, fixes_crs)


def numbers(grid):
    return grid.west, grid.north, grid.resolution, grid.rows, grid.cols


def assert_true_at(grid, lon, lat):
    """The place is on the grid, and a kilometre east or north of it measures a kilometre."""
    to_grid = pyproj.Transformer.from_crs(LONLAT, grid.crs, always_xy=True).transform
    x, y = to_grid(lon, lat)
    assert grid.holds(*grid.cell_of(np.array(x), np.array(y)))
    for azimuth in (0, 90):
        far_x, far_y = to_grid(*pyproj.Geod(ellps="WGS84").fwd(lon, lat, azimuth, 1000)[:2])
        assert np.hypot(far_x - x, far_y - y) == pytest.approx(1000, rel=0.01)


def test_the_lions_grid_is_their_rasters_even_with_fixes_elsewhere(data):
    rasters = {"a": RasterSource(path=data / "lions/not_forest.tif")}
    for fix in ((458_537, 4_383_875), (100_000, 1_000_000)):
        grid, notes = choose(rasters, [fix], "EPSG:26713", like="a")
        assert numbers(grid) == (451524.5, 4389707.5, 100, 109, 140)
        assert (pyproj.CRS(grid.crs).to_epsg(), notes) == (26713, [])


def test_the_fishers_cells_are_made_square_over_the_common_coverage(data):
    rasters = {n: RasterSource(path=data / f"fishers/{n}.tif") for n in ("elevation", "landuse", "popden")}
    grid, notes = choose(rasters, [(-73.85, 42.75)], LONLAT, like="elevation")
    assert grid.resolution == 52
    assert "44 × 60.4 m" in notes[0]
    assert (grid.west, grid.north) == (1775994 // 52 * 52, -(-2414715 // 52) * 52)
    assert "Albers" in grid.crs


@pytest.mark.parametrize(
    ("crs", "cell", "resolution", "word"),
    [(LONLAT, 0.001, 97, "degree"), ("EPSG:2232", 100, 30, "foot"), ("EPSG:3857", 100, 77, "not true")],
)
def test_other_units_become_true_metres(write_raster, crs, cell, resolution, word):
    x, y = pyproj.Transformer.from_crs(LONLAT, crs, always_xy=True).transform(-105.5, 39.7)
    rasters = {"a": write_raster((200, 200), (cell, -cell), (x - 100 * cell, y + 100 * cell), crs=crs)}
    grid, notes = choose(rasters, [(-105.5, 39.7)], LONLAT, like="a")
    assert grid.resolution == pytest.approx(resolution, abs=1)
    assert word in notes[-1]
    assert_true_at(grid, -105.5, 39.7)
    assert choose(rasters, [(-105.45, 39.72), (20, 10)], LONLAT, like="a")[0] == grid


def test_a_large_raster_is_whole_and_a_vast_one_is_cropped_stably(write_raster):
    grid, notes = choose({"a": write_raster((20_000, 20_000))}, like="a")
    assert (numbers(grid), notes) == ((450_000, 4_400_010, 30, 20_000, 20_000), [])
    vast = {"a": write_raster((100_000, 100_000), cell=(5, -5))}
    grid, notes = choose(vast, [(600_000, 4_200_000)], like="a")
    assert grid.rows == grid.cols == 3072
    assert (grid.west - 450_000) % 5 == 0
    assert grid.west + 5000 <= 600_000 <= grid.west + 5 * grid.cols - 5000
    assert "cut to" in notes[0]
    assert choose(vast, [(600_000, 4_200_000), (600_300, 4_200_100)], like="a")[0] == grid


@pytest.mark.parametrize("place", [(-105.5, 39.7), (179.9, 52), (10, -88)])
@pytest.mark.parametrize("settings", [{"resolution": 1000}, {"like": "a"}])
def test_a_global_raster_is_cropped_round_the_fixes(write_raster, place, settings):
    rasters = {"a": write_raster((1800, 3600), (0.1, -0.1), (-180, 90), crs=LONLAT)}
    grid, _ = choose(rasters, [place], LONLAT, **settings)
    assert grid.rows == grid.cols == 768
    assert_true_at(grid, *place)


def test_without_rasters_the_grid_spans_the_plane():
    assert numbers(choose({}, resolution=100)[0]) == (-2e7, 2e7, 100, 400_000, 400_000)
    assert_true_at(choose({}, [(32_500_000, 5_600_000)], "EPSG:4647", resolution=100)[0], 9, 50.5)
    assert_true_at(choose({}, [(179, 52), (-179, 52)], LONLAT, resolution=100)[0], -179, 52)
    assert "Mercator" not in choose({}, [(1000, 1000)], "EPSG:3857", resolution=100)[0].crs


def test_a_distorted_stated_projection_is_noted():
    _, notes = choose({}, [(10, 60)], LONLAT, resolution=100, crs="EPSG:3395")
    assert "by up to 99%" in notes[0] or "by up to 100%" in notes[0]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"resolution": 100, "crs": LONLAT}, "grid.crs.*degree"),
        ({"resolution": 100, "crs": "EPSG:2232"}, "grid.crs.*foot"),
        ({"resolution": 100, "crs": "EPSG:3857"}, "grid.crs.*Web Mercator"),
        ({"resolution": 0.01}, "grid.resolution.*limit is 4,000,000,000"),
        ({"like": "b"}, "grid.like"),
    ],
)
def test_bad_settings_are_named(write_raster, settings, message):
    with pytest.raises(InputError, match=message):
        choose({"a": write_raster((100, 100))}, **settings)


def test_bad_rasters_are_named(write_raster, tmp_path):
    (tmp_path / "text.tif").write_text("not a raster")
    for message, other in {
        "do not overlap": write_raster((9, 9), corner=(600_000, 4_000_000), name="far.tif"),
        "bare.tif.*no coordinate system": write_raster((9, 9), crs=None, name="bare.tif"),
        "3 bands": write_raster((9, 9), count=3, name="bands.tif"),
        "gone.tif: no such file": RasterSource(path=tmp_path / "gone.tif"),
        "text.tif: cannot be read": RasterSource(path=tmp_path / "text.tif"),
    }.items():
        with pytest.raises(InputError, match=message):
            choose({"a": write_raster((9, 9)), "b": other}, like="a")


def test_cells_of_a_rasters_own_size_do_not_straddle_its_pixels(write_raster):
    def raster(name, west):
        return write_raster(np.ones((40, 40), "uint8"), (50, -50), (west, 4_400_025), name)

    between, further = raster("between.tif", 450_025), raster("further.tif", 450_010)
    grid, notes = choose({"a": between}, resolution=50)
    assert (numbers(grid), notes) == ((450_025, 4_400_025, 50, 40, 40), [])
    assert numbers(choose({"a": between}, resolution=100)[0])[:2] == (450_000, 4_400_100)
    grid, [note] = choose({"a": between, "b": further}, resolution=50)
    assert grid.west == 450_025
    assert note.startswith("The pixels of b are as large as the cells but lie across them")

"""Derived values against SciPy on the whole array, geodesics, and surfaces whose slope is known."""

import numpy as np
import pyproj
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from ctds_dask.core.grid import Grid
from ctds_dask.landscape.derived import computed, discs, distances
from ctds_dask.landscape.derived.checks import plan_recipes
from ctds_dask.landscape.derived.classes import Sightings
from ctds_dask.landscape.rasters.source import open_raster
from ctds_dask.study.derived import DerivedRaster

pytestmark = pytest.mark.slow

UTM, WEST, NORTH = "EPSG:32613", 450_000, 4_400_010
GEOD = pyproj.Geod(ellps="WGS84")
SINUSOIDAL = "+proj=sinu +datum=WGS84"


def on_own_pixels(source, entry):
    """Before any resampling, which oblong pixels and degrees would need."""
    with open_raster(source) as raster:
        middle = raster.position_of(np.array([raster.cols / 2]), np.array([raster.rows / 2]), "EPSG:4326")
        grid = Grid(f"+proj=laea +lon_0={middle[0][0]} +lat_0={middle[1][0]}", -50, 50, 100, 1, 1)
        steps = {"derived": DerivedRaster.model_validate({"from": "source"} | entry)}
        [recipe], _ = plan_recipes(steps, raster, [raster.reading], grid)
        return recipe.apply(raster, grid, Sightings()).read(0, 0, raster.rows, raster.cols)


def lonlat_of(source):
    with open_raster(source) as raster:
        v, u = np.indices((raster.rows, raster.cols)) + 0.5
        return raster.position_of(u, v, "EPSG:4326")


def patches(rng, shape, share=0.3):
    field = ndimage.gaussian_filter(rng.normal(size=shape), 2)
    return (field > np.quantile(field, 1 - share)).astype("float32")


def whole_mean(values, radius, width=30, height=30):
    v, u = np.ogrid[
        -int(radius / height) : int(radius / height) + 1, -int(radius / width) : int(radius / width) + 1
    ]
    disc = (np.hypot(u * width, v * height) <= radius).astype(float)
    total, count = (
        ndimage.convolve(part.astype(float), disc, mode="constant")
        for part in (np.nan_to_num(values), ~np.isnan(values))
    )
    return np.where(np.isnan(values), np.nan, total / np.maximum(count, 1))


def whole_distance(mask, width=30, height=30):
    return np.where(np.isnan(mask), np.nan, ndimage.distance_transform_edt(mask != 1, (height, width)))


def whole_edge_distance(mask, width=30, height=30):
    """On a lattice of half pixels, which holds the middles of the pixels' sides."""
    edges = np.zeros((2 * mask.shape[0] - 1, 2 * mask.shape[1] - 1), dtype=bool)
    edges[::2, 1::2], edges[1::2, ::2] = (np.abs(np.diff(mask, axis=axis)) == 1 for axis in (1, 0))
    found = ndimage.distance_transform_edt(~edges, (height / 2, width / 2))[::2, ::2]
    return np.where(np.isnan(mask), np.nan, found)


def whole_slope(heights, width=30, height=30):
    east, south = (ndimage.sobel(heights.astype(float), axis) / 8 for axis in (1, 0))
    return np.degrees(np.arctan(np.hypot(east / width, south / height)))


@pytest.mark.parametrize("seed", range(12))
def test_any_tiling_gives_what_scipy_does_on_the_whole_array(seed, write_raster, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(computed, "TILE", int(rng.choice([7, 11, 16, 29, 512])))
    monkeypatch.setattr(discs, "STRIP_PIXELS", int(rng.choice([200, 900, 10**6])))
    monkeypatch.setattr(distances, "POINTS_KEPT", int(rng.choice([20, 10**6])))
    shape, size = tuple(rng.integers(25, 50, 2)), rng.choice([20, 30, 47], 2)
    radius = float(rng.choice([60, 95, 310]))
    mask, heights = (
        patches(rng, shape, rng.choice([0.004, 0.3, 0.97])),
        rng.normal(900, 9, shape).astype("f4"),
    )
    place = {"cell": (size[0], -size[1])}
    dem = write_raster(heights, name="whole.tif", **place)
    slope = on_own_pixels(dem, {"derive": "slope"})
    assert_allclose(slope[1:-1, 1:-1], whole_slope(heights, *size)[1:-1, 1:-1], rtol=1e-6)

    holes = (rng.random(shape) < 0.05) | (patches(rng, shape, 0.05) > mask)
    mask[holes] = heights[holes] = np.nan
    cover, dem = write_raster(mask, **place), write_raster(heights, name="dem.tif", **place)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(heights, 1, constant_values=np.nan), (3, 3))
    gaps = np.ma.masked_invalid(np.abs(windows - heights[..., None, None]).reshape(*shape, 9))
    edge = whole_edge_distance(mask, *size)
    for source, entry, expected in [
        (dem, {"derive": "mean", "radius": radius}, whole_mean(heights, radius, *size)),
        (dem, {"derive": "ruggedness"}, gaps[..., np.arange(9) != 4].mean(axis=2).filled(np.nan)),
        (cover, {"derive": "share", "radius": radius}, whole_mean(mask, radius, *size)),
        (cover, {"derive": "distance"}, whole_distance(mask, *size)),
        (cover, {"derive": "distance_to_edge"}, edge),
        (cover, {"derive": "distance_to_edge", "signed": True}, edge * (1 - 2 * mask)),
    ]:
        assert_allclose(on_own_pixels(source, entry), expected, rtol=1e-6, err_msg=str(entry))


def test_a_class_far_outside_the_grid_counts_and_chunks_leave_no_seam(write_raster, derive):
    mask = np.zeros((530, 1700), "uint8")
    mask[3, 1690] = mask[515:, 505:520] = 1
    source, part = write_raster(mask), Grid(UTM, WEST + 30 * 520, NORTH, 30, 530, 600)
    expected = whole_distance(mask)
    assert_allclose(derive(source, {"derive": "distance"}, grid=part), expected[:, 520:1120], rtol=1e-6)
    assert expected[0, 1119] == np.hypot(3, 571) * 30
    share = derive(source, {"derive": "share", "radius": 90}, grid=part)
    assert_allclose(share, whole_mean(mask, 90)[:, 520:1120], rtol=1e-6)
    assert share[520, 0] == pytest.approx(11 / 29)


PLACES = {
    "degrees": ("EPSG:4326", rasterio.Affine(0.001, 0, 20, 0, -0.001, 62)),
    "across 180": ("EPSG:4326", rasterio.Affine(0.001, 0, 179.99, 0, -0.001, -50)),
    "south up": ("EPSG:4326", rasterio.Affine(0.001, 0, 20, 0, 0.001, 62)),
    "mercator": ("EPSG:3857", rasterio.Affine(150, 0, 2e6, 0, -150, 8e6)),
    "sinusoidal": (SINUSOIDAL, rasterio.Affine(80, 0, -8.2e6, 0, -80, 6.7e6)),
}


@pytest.mark.parametrize("place", PLACES)
def test_distances_and_discs_are_those_on_the_ground(place, write_raster, monkeypatch):
    monkeypatch.setattr(computed, "TILE", 10)
    mask = patches(np.random.default_rng(1), (22, 24))
    source = write_raster(mask, crs=PLACES[place][0], transform=PLACES[place][1])
    lon, lat = (part.ravel() for part in lonlat_of(source))
    apart = GEOD.inv(*np.broadcast_arrays(lon[:, None], lat[:, None], lon, lat))[2]
    nearest = apart[:, mask.ravel() == 1].min(axis=1)
    assert_allclose(on_own_pixels(source, {"derive": "distance"}).ravel(), nearest, rtol=1e-6)
    within, clear = apart <= 345, (np.abs(apart - 345) > 0.1).all(axis=1)
    share = on_own_pixels(source, {"derive": "share", "radius": 345}).ravel()
    assert clear.mean() > 0.8
    assert_allclose(share[clear], (within @ mask.ravel() / within.sum(axis=1))[clear], rtol=1e-6)


TURNED = rasterio.Affine(16, 27, 300_000, 12, -36, 6e6)
PLANES = PLACES | {
    "turned and oblong": (UTM, TURNED),
    "far from the central meridian": ("EPSG:5070", rasterio.Affine(30, 0, 1.8e6, 0, -30, 2.4e6)),
    "feet": ("EPSG:2232", rasterio.Affine(100, 0, 3.1e6, 0, -100, 1.7e6)),
}


@pytest.mark.parametrize("place", PLANES)
def test_a_plane_has_its_slope_and_faces_its_true_bearing_up_to_every_border(place, write_raster):
    where = {"crs": PLANES[place][0], "transform": PLANES[place][1], "entry": {"scale": 1}}
    lon, lat = lonlat_of(write_raster(np.zeros((9, 11), "f4"), **where))
    bearing, _, far = GEOD.inv(np.full_like(lon, lon[4, 5]), np.full_like(lat, lat[4, 5]), lon, lat)
    heights = (-np.tan(np.radians(20)) * far * np.cos(np.radians(bearing - 60))).astype("f4")
    heights[3, 3] = np.nan
    source, known = write_raster(heights, **where), np.where(np.isnan(heights), np.nan, 1)
    # Albers is taken as a plane, whose metres are true to 1 %.
    tolerance = 0.01 if place.startswith("far") else 0.001
    assert_allclose(on_own_pixels(source, {"derive": "slope"}), 20 * known, rtol=tolerance)
    assert_allclose(on_own_pixels(source, {"derive": "northness"}), 0.5 * known, atol=0.001)
    assert_allclose(on_own_pixels(source, {"derive": "eastness"}), np.sqrt(0.75) * known, atol=0.001)


def test_feet_become_metres(write_raster):
    mask, foot = patches(np.random.default_rng(2), (20, 20)), 1200 / 3937
    source = write_raster(mask, crs="EPSG:2232", transform=PLANES["feet"][1])
    size = (100 * foot, 100 * foot)
    assert_allclose(on_own_pixels(source, {"derive": "distance"}), whole_distance(mask, *size), rtol=1e-6)
    share = on_own_pixels(source, {"derive": "share", "radius": 100})
    assert_allclose(share, whole_mean(mask, 100, *size), rtol=1e-6)


@pytest.mark.parametrize(
    "entry", [{"derive": "distance"}, {"derive": "distance_to_edge"}, {"derive": "share", "radius": 1.2e6}]
)
def test_a_global_raster_has_no_seam(entry, write_raster, monkeypatch):
    monkeypatch.setattr(computed, "TILE", 20)
    mask, where = np.zeros((36, 72), "f4"), {"crs": "EPSG:4326", "cell": (5, -5)}
    mask[10:20, :3] = 1
    at_seam = on_own_pixels(write_raster(mask, corner=(-180, 90), **where), entry)
    in_middle = on_own_pixels(write_raster(np.roll(mask, 36, axis=1), corner=(0, 90), **where), entry)
    assert at_seam[15, -1] > 0
    assert_allclose(at_seam, np.roll(in_middle, 36, axis=1), rtol=1e-6)


def test_a_coarse_grid_averages_the_sources_own_detail(write_raster, derive):
    stream, coarse = np.ones((40, 40), "uint8"), Grid(UTM, WEST, NORTH, 300, 4, 4)
    stream[:, 13] = 2
    source = write_raster(stream, entry={"classes": {1: "field", 2: "stream"}})
    distance = derive(source, {"derive": "distance", "class": "stream"}, grid=coarse)
    assert_allclose(distance[0], (30 * np.abs(np.arange(40) - 13)).reshape(4, 10).mean(axis=1), rtol=1e-6)
    share = derive(source, {"derive": "share", "class": "stream", "radius": 1}, grid=coarse)
    assert_allclose(share[0], [0, 0.1, 0, 0], atol=1e-7)
    ridges = np.tile(np.array([0, 30, 60, 90, 120, 150, 120, 90, 60, 30], "f4"), (40, 4))
    slope = derive(write_raster(ridges, name="dem.tif"), {"derive": "slope"}, grid=coarse)
    assert_allclose(slope[:, 1:], 45 * 0.8, rtol=1e-6)  # Crests and troughs are level.


def test_a_cone_on_a_fine_grid_has_no_stairs(write_raster, derive):
    south, east = (np.indices((41, 41)) - 20) * 30.0
    source = write_raster((1000 - np.hypot(east, south)).astype("f4"), corner=(500_000 - 615, NORTH))
    fine = Grid(UTM, 500_000 - 615, NORTH, 10, 123, 123)
    south, east = (np.indices((123, 123)) - 61) * 10.0
    far = np.hypot(east, south)
    flank = (far > 200) & (far < 550)
    assert_allclose(derive(source, {"derive": "slope"}, grid=fine)[flank], 45, atol=0.3)
    assert_allclose(
        derive(source, {"derive": "northness"}, grid=fine)[flank], -south[flank] / far[flank], atol=0.01
    )
    assert_allclose(
        derive(source, {"derive": "eastness"}, grid=fine)[flank], east[flank] / far[flank], atol=0.01
    )


@pytest.mark.parametrize("kind", ["slope", "northness", "eastness", "ruggedness"])
def test_level_ground_is_zero_and_a_lone_pixel_unknown(kind, write_raster, derive):
    heights = np.full((6, 6), 812.3, "f4")
    heights[:2, :2], heights[0, 0] = np.nan, 5
    assert_array_equal(derive(write_raster(heights), {"derive": kind}), np.where(heights > 5, 0, np.nan))


def test_one_is_derived_from_another(write_raster, derive, monkeypatch):
    monkeypatch.setattr(computed, "TILE", 16)
    heights = ndimage.gaussian_filter(np.random.default_rng(3).normal(0, 150, (40, 40)), 2).astype("f4")
    source, slope = write_raster(heights), {"derive": "slope"}
    degrees = derive(source, slope)
    assert_allclose(
        derive(source, slope, {"derive": "mean", "radius": 100}), whole_mean(degrees, 100), rtol=1e-6
    )
    steep = derive(source, slope, {"derive": "distance", "above": 20, "below": 30})
    assert_allclose(steep, whole_distance((degrees > 20) & (degrees < 30)), rtol=1e-6)


def test_a_radius_beyond_the_raster_gives_its_mean(write_raster, derive):
    values = np.arange(30, dtype="f4").reshape(5, 6)
    assert_allclose(derive(write_raster(values), {"derive": "mean", "radius": 1e7}), 14.5)


def test_northness_of_an_aspect_raster(write_raster, derive):
    aspect = write_raster(np.array([[0, 90, 180], [359, -1, 240]], "f4"))
    found = derive(aspect, {"derive": "northness"}, name="aspect")
    assert_allclose(found, [[1, 0, -1], [np.cos(np.radians(1)), 0, -0.5]], atol=1e-6)

from dataclasses import replace

import fsspec
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.landscape.features.read import read_features
from ctds_dask.study.landscape import FeatureSource

GRID = Grid(pyproj.CRS("EPSG:32613").to_wkt(), 0, 0, 100, 1, 1)
TO_GRID = pyproj.Transformer.from_crs(4326, 32613, always_xy=True).transform
PARALLEL = shapely.LineString([(-106, 40), (-104, 40)])


def write_layer(path, geometries, crs="EPSG:4326", **options):
    wkb = shapely.to_wkb(geometries)
    pyogrio.raw.write(str(path), wkb, [], [], geometry_type="LineString", crs=crs, **options)


def distance(features, lon, lat):
    return np.hypot(*features.offset(*TO_GRID(lon, lat)))


@pytest.mark.parametrize("count", [1, 3, 200])
@pytest.mark.parametrize("kinds", ["points", "lines", "polygons", "points lines polygons"])
def test_offsets_agree_with_shapely(kinds, count):
    rng = np.random.default_rng(count)
    centres = 4e6 + rng.uniform(0, 5000, (3, count, 2))
    shapes = {
        "points": shapely.points(centres[0]),
        "lines": shapely.linestrings(centres[1][:, None] + rng.normal(0, 90, (count, 5, 2)).cumsum(axis=1)),
        # Rings: they have holes and, when many, overlap.
        "polygons": shapely.buffer(shapely.points(centres[2]), 200, quad_segs=2),
    }
    shapes["polygons"] = shapely.difference(shapes["polygons"], shapely.buffer(shapes["polygons"], -100))
    geometries = np.concatenate([shapes[kind] for kind in kinds.split()])
    xy = np.vstack([4e6 + rng.uniform(-900, 6000, (500, 2)), centres[2][0] + rng.normal(0, 150, (100, 2))])
    ends = shapely.get_coordinates(shapely.shortest_line(shapely.points(xy), shapely.union_all(geometries)))
    assert_allclose(Features.from_geometries(geometries).offset(*xy.T), (ends[1::2] - xy).T, atol=1e-6)


@pytest.mark.parametrize("count", [1, 100])
def test_shapes_are_kept_and_an_unknown_position_has_no_offset(count):
    features = Features.from_points([(3, 4)] * count)
    dx, dy = features.offset(np.array([[0, 3, np.nan]]), np.array([[0, 4, 0]]))
    assert_array_equal([dx, dy], [[[3, 0, np.nan]], [[4, 0, np.nan]]])


def test_collections_crossed_outlines_and_points_level_with_a_vertex():
    nested = "GEOMETRYCOLLECTION (MULTIPOINT (50 0), POLYGON ((0 0, 4 4, 4 0, 0 4, 0 0)))"
    features = Features.from_geometries(shapely.from_wkt([nested, None, "POINT EMPTY"]))
    dx, dy = features.offset(np.array([1, 3, -1, 49]), np.array([2, 2, 4, 0]))
    assert_array_equal([dx, dy], [[0, 0, 1, 1], [0, 0, 0, 0]])
    assert "2 of 3" in features.notes[0]


def test_the_lions_kill_sites(data):
    source = FeatureSource(path=data / "lions/kill_sites.csv", crs="EPSG:26713")
    features, digests = read_features(source, replace(GRID, crs=pyproj.CRS(26713).to_wkt()))
    sites = np.loadtxt(source.path, delimiter=",", skiprows=1)
    assert_allclose(features.offset(*(sites + np.array([3, -4])).T), [[-3] * 10, [4] * 10])
    assert list(digests) == [source.path]


@pytest.mark.parametrize(
    ("text", "crs"),
    [
        ("name,Latitude,Longitude\na,40,-105\nb,,\n", None),
        ("name,lat,lon\na,40,-105\nb,,\n", "EPSG:32613"),
        ("name;x;y\na;-105,0;40,0\nb;;\n", "EPSG:4326"),
        ('name,WKT\na,"LINESTRING (-106 40, -104 40)"\nb,\n', "EPSG:4326"),
        ('name,WKT\na,"POLYGON ((-106 40, -104 40, -105 39, -106 40))"\nb,\n', "EPSG:4326"),
    ],
)
def test_tables(tmp_path, text, crs):
    (tmp_path / "a.csv").write_text(text)
    features, _ = read_features(FeatureSource(path=tmp_path / "a.csv", crs=crs), GRID)
    assert distance(features, -105, 40.001) == pytest.approx(111, abs=0.1)
    assert "1 of 2" in features.notes[0]


def test_a_table_may_hold_nothing_but_its_shapes(tmp_path):
    (tmp_path / "a.csv").write_text('wkt\n"LINESTRING (-106 39, -104 41)"\n')
    features, _ = read_features(FeatureSource(path=tmp_path / "a.csv", crs="4326"), GRID)
    assert distance(features, [-106], [39])[0] < 1


def test_both_lobes_of_a_crossed_outline_survive_reprojection(tmp_path):
    (tmp_path / "a.csv").write_text('id,wkt\n1,"POLYGON ((-106 39, -104 41, -104 39, -106 41, -106 39))"\n')
    features, _ = read_features(FeatureSource(path=tmp_path / "a.csv", crs="4326"), GRID)
    assert_array_equal(distance(features, [-105.8, -104.2], [40, 40]), [0, 0])


def test_a_polygon_round_the_antipode_does_not_swallow_the_study_area(tmp_path):
    (tmp_path / "a.csv").write_text('id,wkt\n1,"POLYGON ((74 -41, 76 -41, 76 -39, 74 -39, 74 -41))"\n')
    grid = replace(GRID, crs="+proj=laea +lon_0=-105 +lat_0=40 +datum=WGS84")
    with pytest.raises(InputError, match="clip the features"):
        read_features(FeatureSource(path=tmp_path / "a.csv", crs="4326"), grid)


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(("name", "files"), [("a.gpkg", 1), ("a.geojson", 1), ("a.shp", 5)])
def test_gis_lines_keep_their_course_when_reprojected(tmp_path, name, files, remote):
    write_layer(tmp_path / name, [PARALLEL, None])
    folder = f"memory://{tmp_path.name}" if remote else tmp_path
    for file in tmp_path.iterdir() if remote else ():
        fsspec.filesystem("memory").pipe_file(f"{folder}/{file.name}", file.read_bytes())
    features, digests = read_features(FeatureSource(path=f"{folder}/{name}"), GRID)
    # The chord between the line's ends passes 480 m from here.
    assert distance(features, -105, 40) < 0.02
    assert len(digests) == files
    assert "1 of 2" in features.notes[0]


def test_a_layer_is_never_guessed(tmp_path):
    path = tmp_path / "a.gpkg"
    write_layer(path, [shapely.LineString([(-105, 30), (-104, 30)])], layer="rivers")
    write_layer(path, [PARALLEL], layer="roads")
    assert distance(read_features(FeatureSource(path=path, layer="roads"), GRID)[0], -105, 40) < 0.02
    for layer, message in ((None, "several layers"), ("road", 'Did you mean "roads"')):
        with pytest.raises(InputError, match=message):
            read_features(FeatureSource(path=path, layer=layer), GRID)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("name", ["a.gpkg", "a.shp"])
def test_a_missing_crs_is_never_guessed(tmp_path, name):
    write_layer(tmp_path / name, [PARALLEL], crs=None)
    with pytest.raises(InputError, match="no coordinate system"):
        read_features(FeatureSource(path=tmp_path / name), GRID)


@pytest.mark.parametrize(
    ("name", "text", "crs", "message"),
    [
        ("a.csv", None, None, "no such file"),
        ("a.csv", "x,y\n1,2\n", None, "CRS"),
        ("a.csv", "a,b\n1,2\n", None, "need the columns"),
        ("a.csv", "x,y\n", "EPSG:4326", "no point, line or polygon"),
        ("a.csv", "x,y\n450000,4400000\n", "EPSG:4326", "450000.*no place"),
        ("a.csv", "lat,lon\n-105,40\n", None, "line 2.*not a latitude"),
        ("a.csv", "id,wkt\n1,PINT (1 2)\n", "EPSG:4326", "line 2.*not WKT"),
        ("a.gpkg", "text", None, "cannot be read"),
    ],
)
def test_bad_files_are_named(tmp_path, name, text, crs, message):
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_features(FeatureSource(path=tmp_path / name, crs=crs), GRID)

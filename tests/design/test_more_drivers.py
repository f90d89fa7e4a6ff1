import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ctds_dask
from ctds_dask.core.clock import Clock
from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Track
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.fields import onto_grid
from ctds_dask.design.drivers.given import as_driver
from ctds_dask.design.fix_clusters import find_clusters
from ctds_dask.errors import InputError
from ctds_dask.landscape.features.nearest import Features
from ctds_dask.landscape.features.read import read_features
from ctds_dask.runs.records import decode, encode
from ctds_dask.study.landscape import FeatureSource
from ctds_dask.study.load import load_study
from tests.design.arrays import ArrayRaster
from tests.design.test_drivers import GRID, PLANE, VISITS
from tests.support import CRS, NORTH, WEST, write_study


def track(time, xy):
    time = np.array(time, float)
    return Track(time, np.array(xy, float), np.array([0, len(time)]), np.zeros((len(time), 2, 2)), "a")


def driver(kind, **keys):
    return as_driver({"kind": kind, **keys})


# The visits are at (15, 15), (25, 15) and (25, 25), at hours 0, 1 and 2.
WORLD = Surroundings(
    GRID,
    {
        "r": ArrayRaster(PLANE),
        "c": ArrayRaster([[1, 5, 1], [1, 2, 5], [1, 1, 1]], {1: "a", 2: "b", 5: "c"}, 1),
    },
    {"f": Features.from_points([[18, 19]])},
    {
        "a": track([0, 2], [[15, 15], [25, 25]]),
        "b": track([0, 1], [[15, 115], [25, 20]]),
        "c": track([0, 1], [[5, 15], [-50, 15]]),
    },
    "a",
)


def test_values_known_by_hand():
    def values(kind, **keys):
        return driver(kind, **keys).values(VISITS, WORLD)

    assert_allclose(values("distance_to_features", features="f").ravel() ** 2, [25, 65, 85])
    assert_allclose(values("memory", lag="1h", unit_length=False)[0, :, :2], [[0, 0], [-10, 0], [-5, -5]])
    nearest = values("toward_nearest_animal", animals=["a", "b", "c"])
    assert_allclose(nearest[0, :, :2], [[-1, 0], [0, 1], [0, 0]])
    assert_allclose(values("destination", raster="r")[0, :2], [[20, 30, -40, -50], [np.nan, 60, -10, -20]])
    assert_allclose(values("destination", raster="r", difference=True)[0, 0], [30, 40, -30, -40])
    assert_allclose(values("destination", raster="c")[:, 0], [[0, 0, 0, 0], [1, 1, 0, 0]])
    assert_allclose(values("vector_field", east="r", north="r", axes="grid")[0, 1], [20, 20, -20, -20])


def test_product_of_classes_and_a_direction():
    product = driver("product", of=[{"kind": "location", "raster": "c"}, {"kind": "persistence"}])
    assert product.terms("p", WORLD) == ["p[b]", "p[c]"]
    expected = np.zeros((2, 3, 4))
    expected[1, 1] = [1, 0, -1, 0]
    assert_allclose(product.values(VISITS, WORLD), expected)
    assert product.depends_on() == {"previous"}


def test_a_lag_longer_than_the_track_is_refused_even_in_a_product():
    driver("memory", lag="1h").check(WORLD.paths["a"])
    with pytest.raises(InputError, match="`lag`"):
        driver("product", of=[{"kind": "memory", "lag": "3h"}, {"kind": "persistence"}]).check(
            WORLD.paths["a"]
        )


@pytest.mark.parametrize(
    ("crs", "lon", "lat"), [("EPSG:3413", 45, 75), ("EPSG:3035", 40, 65), (CRS, -102, 60)]
)
def test_a_true_bearing_is_turned_as_a_short_geodesic_is(crs, lon, lat):
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    x, y = project(lon, lat)
    step = np.subtract(
        project(*pyproj.Geod(ellps="WGS84").fwd(lon, lat, np.degrees(np.arctan2(3, 4)), 5)[:2]), (x, y)
    )
    cell = np.zeros(1, int)
    turned = onto_grid(np.array([3.0]), np.array([4.0]), cell, cell, Grid(crs, x - 5, y + 5, 10.0, 1, 1))
    assert_allclose(np.ravel(turned), 5 * step / np.hypot(*step), atol=1e-3)


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_clusters_match_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    time, xy = rng.exponential(8, 60).cumsum(), rng.normal(0, 300, (60, 2))
    groups = []
    for i in range(60):
        reach = [(np.hypot(*(xy[g].mean(0) - xy[i])), g) for g in groups if time[i] - time[g[-1]] <= 50]
        distance, group = min(reach, default=(np.inf, None))
        group.append(i) if distance <= 200 else groups.append([i])
    kept = [xy[g].mean(0) for g in groups if len(g) > 1 and any(not 6 < (t - 7) % 24 < 21 for t in time[g])]
    assert_allclose(find_clusters(track(time, xy), "Etc/GMT+7", window=50).xy, np.reshape(kept, (-1, 2)))


def test_night_follows_the_zone_and_repeats_count_once():
    world = replace(WORLD, track=track([12, 13], [[15, 100], [15, 120]]), memo={})
    clusters = driver("toward_clusters")
    assert clusters.unusable(world).startswith("no clusters")
    assert_allclose(clusters.values(VISITS, replace(world, clock=Clock("Etc/GMT+12")))[0, 0], [0, 1, 0, -1])
    assert not len(find_clusters(track([1, 1], [[0, 0], [1, 1]])).xy)


def test_clusters_beside_the_authors_kill_sites(data):
    fixes = pd.read_csv(data / "lions/fixes.csv", parse_dates=["timestamp"]).query("animal == 'AM80'")
    fixes = fixes[fixes.timestamp.between("2011-03-27 02:00", "2011-04-17 02:00")]
    hours = (fixes.timestamp - pd.Timestamp(0)) / pd.Timedelta("1h") + 7
    ours = find_clusters(track(hours, fixes[["x", "y"]]), "Etc/GMT+7").xy
    apart = np.linalg.norm(pd.read_csv(data / "lions/kill_sites.csv").to_numpy()[:, None] - ours, axis=2)
    assert len(ours) <= 11
    assert (apart.min(axis=1) < 60).sum() >= 9


@pytest.mark.parametrize("name", ["homes.csv", "homes.geojson"])
def test_homes_keep_their_ids_as_text(tmp_path, name):
    rows = [("007", 15, 115), ("7", 5, 15), ("", 0, 0)]
    points = [
        {"type": "Feature", "properties": {"id_": i}, "geometry": {"type": "Point", "coordinates": xy}}
        for i, *xy in rows
    ]
    (tmp_path / "homes.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": points}))
    pd.DataFrame(rows, columns=["id_", "x", "y"]).to_csv(tmp_path / "homes.csv", index=False)
    source = FeatureSource(path=str(tmp_path / name), crs=CRS, animal_column="id_")
    grid = replace(GRID, crs=CRS)
    homes = decode(encode(read_features(source, grid)[0]))
    assert "1 of 3 features have no animal id" in homes.notes[-1]
    world, home = replace(WORLD, features={"h": homes}), driver("toward_home", features="h")
    assert_allclose(home.values(VISITS, replace(world, animal="007"))[0, 0], [0, 1, 0, -1])
    assert_allclose(home.values(VISITS, replace(world, animal="7"))[0, 0], [-1, 0, 1, 0])
    assert home.unusable(world).startswith("no home")
    with pytest.raises(InputError, match="whose"):
        read_features(source.model_copy(update={"animal_column": "whose"}), grid)


@pytest.mark.parametrize(
    ("of", "message"), [(["p", "p"], "itself"), (["q", "r"], "no driver"), (["q"], "two or")]
)
def test_impossible_products(tmp_path, of, message):
    with pytest.raises(InputError, match=message):
        load_study(write_study(tmp_path, drivers={"p": {"kind": "product", "of": of}}))


def test_a_wrong_shape_is_explained():
    class Flat(ctds_dask.Driver):
        def values(self, visits, surroundings):
            return np.ones(len(visits.time))

    with pytest.raises(InputError, match=r"Flat.values\(\) returned the shape \(3,\)"):
        as_driver(Flat()).values(VISITS, WORLD)
    assert len(as_driver(Flat()).depends_on()) == 4


@pytest.mark.slow
def test_every_kind_runs_from_a_study(tmp_path):
    drivers = {
        "far": {"kind": "distance_to_features", "features": "water", "unit": "km"},
        "home": {"kind": "toward_home", "features": "homes"},
        "sites": {"kind": "toward_clusters"},
        "back": {"kind": "memory", "lag": "5h"},
        "near": {"kind": "toward_nearest_animal", "animals": ["a", "b"]},
        "flow": {"kind": "vector_field", "east": "cover", "north": "cover"},
        "into": {"kind": "destination", "raster": "habitat"},
        "both": {"kind": "product", "of": ["far", "back"]},
    }
    study = write_study(tmp_path, drivers=drivers)
    (tmp_path / "homes.csv").write_text(f"who,x,y\na,{WEST},{NORTH}\nb,{WEST + 4000},{NORTH}\n")
    with (tmp_path / "catalog.yaml").open("a") as catalog:
        catalog.write(f"  homes: {{path: homes.csv, crs: '{CRS}', animal_column: who}}\n")
    ctds_dask.run(study, out=tmp_path / "out", cluster="sync")
    design = pd.read_parquet(tmp_path / "out/design")
    assert (design[["home", "sites", "back", "near", "flow"]].std() > 0.3).all()
    assert_allclose(design["both"], design["far"] * design["back"], atol=1e-5)
    loaded = load_study(study)
    assert load_study(loaded.model_dump(mode="json")).drivers == loaded.drivers


SCRIPT = """
import numpy as np, yaml, ctds_dask
class Own(ctds_dask.Driver):
    weights: np.ndarray
    def needs(self):
        return ctds_dask.Needs(rasters=("cover",))
    def values(self, visits, surroundings):
        return SCALE * self.weights[0] * surroundings.rasters["cover"].at(visits.row, visits.col)[None, :, None]
if __name__ == "__main__":
    study = yaml.safe_load(open("study.yaml")) | {"drivers": {"own": Own(weights=np.ones(1))}}
    for SCALE, cluster in ((1, "threads"), (2, "processes")):
        print(ctds_dask.run(study, out="out", cluster=cluster).estimates.query("term == 'own'").estimate.iloc[0])
"""


@pytest.mark.slow
def test_a_class_from_a_script_runs_in_processes_and_is_never_stale(tmp_path):
    write_study(tmp_path)
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2500:]
    first, second = map(float, done.stdout.split()[-2:])
    assert first == pytest.approx(2 * second, rel=1e-4)
    manifest = json.loads((tmp_path / "out/manifest.json").read_text())
    assert manifest["study"]["drivers"]["own"]["driver"]["class"] == "Own"

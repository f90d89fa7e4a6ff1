from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose

from ctds_dask.core.grid import Grid
from ctds_dask.core.track import Path
from ctds_dask.design.drivers import Surroundings
from ctds_dask.design.drivers.rasters import Gradient, Location
from ctds_dask.design.drivers.targets import Persistence, TowardAnimal, TowardFeatures
from ctds_dask.design.rows import build_design
from ctds_dask.design.terms import list_terms
from ctds_dask.design.visits import Visits, discretise
from ctds_dask.errors import InputError
from tests.design.arrays import ArrayRaster

GRID = Grid("", 0.0, 30.0, 10.0, 3, 3)
# From the centre cell, whose middle is (15, 15), east and then north.
VISITS = Visits(np.arange(3.0), np.ones(3), *np.array([[1, 1, 0], [1, 2, 2], [0, 1, -1], [-1, 0, 1]]))
PLANE = 30 * np.arange(3) - 40 * np.arange(3.0)[:, None]  # Rises 3 a metre east, and 4 north.


def around(values, **more):
    return Surroundings(GRID, {"r": ArrayRaster(values, **more)})


def test_location():
    assert_allclose(Location(raster="r").values(VISITS, around(PLANE)).ravel(), [-10, 20, 60])
    scaled = Location(raster="r", standardize=True).values(VISITS, around(PLANE))
    assert_allclose(scaled.ravel(), np.array([0, 30, 70]) / np.sqrt(5000 / 3))


def test_classes():
    world = around([[1, 1, np.nan], [1, 2, 5], [1, 1, 1]], classes={1: "a", 2: "b", 5: "c"}, commonest=1)
    assert Location(raster="r").terms("use", world) == ["use[b]", "use[c]"]
    assert Location(raster="r", reference="b").terms("use", world) == ["use[a]", "use[c]"]
    assert_allclose(Location(raster="r").values(VISITS, world)[..., 0], [[1, 0, np.nan], [0, 1, np.nan]])
    for driver in (
        Location(raster="r", reference="z"),
        Location(raster="r", standardize=True),
        Gradient(raster="r"),
    ):
        with pytest.raises(InputError, match=r"drivers\.use"):
            list_terms({"use": driver}, world)


def test_gradient_inside_at_edges_and_on_flat_ground():
    assert_allclose(Gradient(raster="r").values(VISITS, around(PLANE))[0], [[0.6, 0.8, -0.6, -0.8]] * 3)
    raw = Gradient(raster="r", unit_length=False)
    assert_allclose(raw.values(VISITS, around(PLANE))[0], [[3, 4, -3, -4]] * 3)
    assert_allclose(raw.values(VISITS, around([[0, 8, 80], [0, 0, 0], [0, 0, 0]]))[0, 0, :2], [1, 1.2])
    assert not Gradient(raster="r").values(VISITS, around(np.full((3, 3), 7.1))).any()


@pytest.mark.parametrize("rounding", [0, 1e-9])
def test_toward_features_has_no_direction_on_the_feature(rounding):
    point = SimpleNamespace(offset=lambda x, y: (25 + rounding - x, 15 - y))
    values = TowardFeatures(features="f").values(VISITS, Surroundings(GRID, features={"f": point}))
    assert_allclose(values[0], [[1, 0, -1, 0], [0, 0, 0, 0], [0, -1, 0, 1]], atol=1e-9)


def test_toward_animal():
    paths = {"m": Path(np.array([-1.0, 1.5]), np.array([[18.0, 9], [18, 34]]), np.array([0, 2]))}
    values = TowardAnimal(animal="m").values(VISITS, Surroundings(GRID, paths=paths))
    assert_allclose(values[0, :, :2], [[0.6, 0.8], [-(0.2**0.5), 0.8**0.5], [0, 0]])
    assert not TowardAnimal(animal="m").values(VISITS, Surroundings(GRID, paths=paths, animal="m")).any()


def test_persistence():
    assert_allclose(Persistence().values(VISITS, around(PLANE))[0], [[0] * 4, [1, 0, -1, 0], [0, 1, 0, -1]])


def test_time_off_the_grid_and_on_no_data_is_censored():
    visits = discretise(Path(np.array([0.0, 4]), np.array([[-5.0, 15], [35, 15]]), np.array([0, 2])), GRID)
    world = around([[0, 0, 0], [1, np.nan, 3], [0, 0, 0]])
    assert build_design(visits, {"p": Persistence()}, world).hours == pytest.approx(3)
    for driver in (Location(raster="r"), Gradient(raster="r")):
        design = build_design(visits, {"d": driver}, world)
        assert design.hours == pytest.approx(2)
        assert design.visit.tolist() == [1] * 4 + [3] * 4
        assert design.next_col[design.z == 1].tolist() == [1, 3]


def test_design_equals_ctmcmove(data):
    rasters = {}
    for name in ("not_forest", "elevation"):
        with rasterio.open(data / "lions" / f"{name}.tif") as file:
            rasters[name] = ArrayRaster(file.read(1, masked=True).astype(float).filled(np.nan))
            grid = Grid("", file.bounds.left, file.bounds.top, file.res[0], *file.shape)
    row, col, tau = pd.read_csv(data / "reference" / "cell_path.csv").to_numpy().T
    # Waiting at each centre, then jumping to the next, gives exactly these residence times.
    centres = np.column_stack(grid.centre_of(row, col)).repeat(2, axis=0)
    path = Path(np.append(0, tau.cumsum()).repeat(2)[1:-1], centres, np.array([0, len(centres)]))
    drivers = {
        "not_forest": Location(raster="not_forest"),
        "uphill": Gradient(raster="elevation"),
        "persistence": Persistence(),
    }
    design = build_design(discretise(path, grid), drivers, Surroundings(grid, rasters))
    ours = pd.DataFrame({"visit": design.visit, "z": design.z, "tau": design.tau})
    ours[list(drivers)] = design.x.T
    ours["x"], ours["y"] = grid.centre_of(design.row, design.col)
    ours["x_next"], ours["y_next"] = grid.centre_of(design.next_row, design.next_col)
    theirs = pd.read_csv(data / "reference" / "design.csv.gz")
    order = ["visit", "x_next", "y_next"]
    assert design.z[-4:].sum() == 0  # ctmcmove drops this censored visit.
    assert_allclose(ours[:-4].sort_values(order)[theirs.columns], theirs.sort_values(order), 0, 1e-6)

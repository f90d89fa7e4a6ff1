import numpy as np

from ctds_dask.workflow.scenario.unmet import unmet_cells
from tests.workflow.scenario.world import BOX, COL, COVER, ROW, START, Box


def test_amounts_beyond_the_track_and_its_neighbours_are_marked(world):
    drivers = COVER | {
        "down": {"kind": "selection", "raster": "rows", "standardize": True},
        "turn": {"kind": "persistence"},
        "uphill": {"kind": "gradient", "raster": "cover"},
    }
    inputs = world.fit(drivers, {"cover": world.raster(COL), "rows": world.raster(ROW)})
    masks = unmet_cells(inputs, inputs, ["a"], BOX, START)
    assert list(masks) == ["cover", "down"]
    assert np.array_equal(masks["cover"], (COL < 1) | (COL > 9))
    assert np.array_equal(masks["down"], (ROW < 4) | (ROW > 6))
    both = unmet_cells(inputs, inputs, ["a", "b"], Box(2, 3, 25, 4), START)
    assert np.array_equal(both["down"], ((ROW < 4) | (ROW > 21))[2:27, 3:7])


def test_a_scenarios_values_are_judged_by_the_fits_and_barriers_are_not_marked(world):
    drivers = COVER | {
        "steep": {"kind": "gradient", "raster": "cover", "unit_length": False},
        "water": {"kind": "distance_to_features", "features": "water"},
    }
    fitted = world.fit(
        drivers, {"cover": world.raster(COL)}, {"water": world.shapes("LINESTRING (0 0, 30 0)")}
    )
    assert not unmet_cells(fitted, fitted, ["a"], BOX, START)["steep"].any()
    shown = world.apply(
        rasters={"cover": world.raster(2 * COL)},
        features={"water": world.shapes("LINESTRING (0 30, 30 30)")},
        add_barriers=world.shapes("LINESTRING (15.5 0, 15.5 30)"),
    ).inputs
    masks, is_open = unmet_cells(fitted, shown, ["a"], BOX, START), COL != 15
    assert np.array_equal(masks["cover"], ((COL < 1) | (COL > 4)) & is_open)
    assert np.array_equal(masks["water"], ((ROW < 23) | (ROW > 25)) & is_open)
    assert np.array_equal(masks["steep"], is_open)


def test_classes_count_as_a_set_and_a_product_needs_its_combination(world):
    kinds = np.select([COL < 5, COL < 20], [0, 7], 3)
    rasters = {
        "land": world.raster(kinds, categorical=True),
        "soil": world.raster((COL < 5) != (ROW > 10), categorical=True),
        "cover": world.raster(np.where((COL < 5) == (ROW < 10), 1, 2)),
    }
    drivers = COVER | {name: {"kind": "location", "raster": name} for name in ("land", "soil")}
    drivers["pair"] = {"kind": "product", "of": ["land", "soil"]}
    drivers["slope"] = {"kind": "product", "of": ["land", "cover"]}
    inputs = world.fit(drivers, rasters)
    masks = unmet_cells(inputs, inputs, ["a"], BOX, START)
    assert np.array_equal(masks["land"], kinds == 3)
    assert not (masks["soil"] | masks["cover"]).any()
    assert np.array_equal(masks["pair"], (kinds == 3) | (ROW > 10))
    assert np.array_equal(masks["slope"], (kinds == 3) | (ROW >= 10))


def test_a_dated_raster_was_met_as_it_was_then(world):
    fitted = world.fit(COVER, {"cover": world.series(COL, COL + 5)})
    shown = world.apply(
        np.array([[START, START + 30]]), add_barriers=world.shapes("LINESTRING (0 0.5, 1 0.5)")
    )
    assert np.array_equal(unmet_cells(fitted, shown.inputs, ["a"], BOX, START + 30)["cover"], COL > 4)

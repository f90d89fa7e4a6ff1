import pickle

import numpy as np
import pytest

from ctds_dask.errors import InputError
from tests.workflow.scenario.world import COL, COVER, NOISE, ROW, START, assert_same_rates, chain_of, patches

FENCE = "LINESTRING (15.5 0, 15.5 30)"
RIVER = (COL == 15) | (COL == 16)
LAND = {"land": {"kind": "location", "raster": "land"}}


def opened(changed):
    return [divmod(int(cell), 30) for cell in changed.inputs.barriers.opened]


@pytest.mark.parametrize(
    "fence",
    [
        FENCE,
        "LINESTRING (0 0, 30 30)",
        "LINESTRING (-5 9, 35 21)",
        "POLYGON ((15 0, 15.1 0, 15.1 30, 15 30, 15 0))",
    ],
)
def test_a_fence_parts_the_map_and_a_gate_joins_it(world, fence):
    world.fit()
    fence = world.shapes(fence)
    assert patches(world.apply(add_barriers=fence).inputs) == 2
    gated = world.apply(add_barriers=fence, open_barriers=world.shapes("POINT (15.01 15.02)"))
    assert patches(pickle.loads(pickle.dumps(gated)).inputs) == 1
    assert len(gated.inputs.barriers.opened) <= 2


def test_a_fence_that_is_lifted_again_changes_nothing(world):
    before, fence = world.fit(), world.shapes(FENCE)
    changed = world.apply(add_barriers=fence, open_barriers=fence)
    assert_same_rates(changed.inputs, before)
    assert [note.split(".csv ")[1] for note in changed.notes] == ["closes 30 cells.", "opens 30 cells."]
    assert list(changed.digests) == [fence["path"]]


@pytest.mark.parametrize(
    "shapes",
    [
        ["POINT (15.5 7.5)"],
        ["POINT (14.9 7.5)"],
        ["LINESTRING (15.2 7.5, 15.8 7.5)"],
        ["LINESTRING (10 7.5, 15.5 7.5)", "LINESTRING (15.5 7.5, 20 7.5)"],
        ["POLYGON ((16.2 7.2, 16.8 7.2, 16.8 7.8, 16.2 7.8, 16.2 7.2))"],
    ],
)
def test_an_overpass_over_no_data_has_the_values_of_its_banks(world, shapes):
    assert patches(world.fit(COVER, {"cover": world.raster(np.where(RIVER, np.nan, NOISE))})) == 2
    changed = world.apply(open_barriers=world.shapes(*shapes))
    assert (patches(changed.inputs), opened(changed)) == (1, [(7, 15), (7, 16)])
    values = changed.inputs.layers["cover"].at(np.array([7, 7, 8]), np.array([15, 16, 15]))
    np.testing.assert_array_equal(values, [NOISE[7, 14], NOISE[7, 17], np.nan])


def test_an_overpass_follows_its_banks_through_time(world):
    wet = np.where(RIVER, np.nan, NOISE)
    world.fit(COVER, {"cover": world.series(wet, wet + 1)})
    changed = world.apply(np.array([[START, START + 30]]), open_barriers=world.shapes("POINT (15.5 7.5)"))
    values = changed.inputs.layers["cover"].at(7, 15, START + np.array([0, 30]))
    assert (values.tolist(), patches(changed.inputs)) == ([NOISE[7, 14], NOISE[7, 14] + 1], 1)


@pytest.mark.parametrize("barrier", [{"raster": "land", "classes": ["road"]}, {"raster": "mask"}])
def test_an_overpass_is_not_of_a_class_that_has_no_estimate(world, barrier):
    kinds = np.where(RIVER, 3, np.where(ROW < 10, 2, 1))
    rasters = {
        "land": world.raster(kinds, classes={1: "grass", 2: "forest", 3: "road"}),
        "mask": world.raster(RIVER),
    }
    before = world.fit(LAND | COVER, rasters, barriers=barrier)
    after = world.apply(open_barriers=world.shapes("POINT (15.5 7.5)")).inputs
    assert after.layers["land"].at(7, np.array([15, 16])).tolist() == [2, 2]
    assert after.layers["cover"].at(7, np.array([15, 16])).tolist() == NOISE[7, 15:17].tolist()
    beta = [0.0, *(np.nan if "road" in term.name else 0.1 for term in before.terms)]
    assert (patches(before, beta=beta), patches(after, beta=beta)) == (2, 1)


def test_a_wide_barrier_needs_a_line_and_an_island_is_no_far_bank(world):
    lake = (COL >= 10) & (COL < 20) & ~((ROW == 7) & (COL == 12))
    world.fit(COVER, {"mask": world.raster(lake)}, barriers={"raster": "mask"})
    for short in ("POINT (10.5 7.5)", "POINT (15.5 20.5)", "LINESTRING (8 20.5, 13 20.5)"):
        with pytest.raises(InputError, match="leads nowhere"):
            world.apply(open_barriers=world.shapes(short))
    assert patches(world.apply(open_barriers=world.shapes("LINESTRING (9.5 20, 20.5 27)")).inputs) == 1
    bay = world.apply(open_barriers=world.shapes("POLYGON ((5 15, 13 15, 13 25, 5 25, 5 15))"))
    assert (len(bay.inputs.barriers.opened), patches(bay.inputs)) == (30, 2)
    assert "no two sides" in bay.notes[0]


def test_a_gate_opens_only_the_nearer_of_two_fences(world):
    world.fit()
    fences = world.shapes(FENCE, "LINESTRING (17.5 0, 17.5 30)")
    assert opened(world.apply(add_barriers=fences, open_barriers=world.shapes("POINT (15.5 7.5)"))) == [
        (7, 15)
    ]


def test_a_polygon_closes_all_within_it(world):
    world.fit()
    changed = world.apply(add_barriers=world.shapes("POLYGON ((10 10, 20 10, 20 15, 10 15, 10 10))"))
    assert len(chain_of(changed.inputs).cell) == 850


@pytest.mark.parametrize(
    ("key", "shapes", "message"),
    [
        ("add_barriers", ["LINESTRING (40 0, 40 30)"], "closes nothing: it lies off the grid"),
        ("add_barriers", [FENCE], "closes nothing: all its cells"),
        ("add_barriers", ["POINT (3 3)", "POINT (3 9)"], "holds points"),
        (
            "open_barriers",
            ["POINT (15.5 7.5)", "POINT (3 3)"],
            "x 450300, y 4399700 on the grid opens nothing",
        ),
        ("open_barriers", ["POINT (40 3)"], "opens nothing: it lies off the grid"),
    ],
)
def test_a_change_that_does_nothing_is_refused(world, key, shapes, message):
    world.fit(COVER, {"mask": world.raster(RIVER)}, barriers={"raster": "mask"})
    with pytest.raises(InputError, match=message):
        world.apply(**{key: world.shapes(*shapes)})

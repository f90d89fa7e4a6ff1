import pickle

import numpy as np
import pytest
import rasterio

from ctds_dask.errors import InputError
from ctds_dask.landscape.layers.series import Series
from ctds_dask.workflow.scenario.swap import over_spans
from tests.workflow.scenario.world import COL, COVER, NOISE, ROW, START, assert_same_rates, chain_of, patches

SCALED = {"cover": {"kind": "location", "raster": "cover", "standardize": True}}
LAND = {"land": {"kind": "location", "raster": "land"}}
KINDS = np.where(COL < 15, 1, np.where(ROW < 10, 2, 3))
LABELS = {1: "grass", 2: "forest", 3: "marsh"}
WATER = {"water": {"kind": "distance_to_features", "features": "water", "unit": "km"}}


def log_change(before, after, time=START, beta=(0.0, 0.5)):
    old, new = (chain_of(inputs, time, beta).rates for inputs in (before, after))
    return np.log(new[old > 0] / old[old > 0])


def test_a_landscape_swapped_for_itself_changes_no_rate(world):
    drivers = SCALED | LAND | WATER
    drivers["curve"] = {"kind": "selection", "raster": "cover", "shape": "smooth"}
    drivers["uphill"] = {"kind": "gradient", "raster": "cover"}
    drivers["both"] = {"kind": "product", "of": ["cover", "land"]}
    rasters = {"cover": world.raster(NOISE), "land": world.raster(KINDS, classes=LABELS)}
    features = {"water": world.shapes("POINT (3 3)")}
    before = world.fit(drivers, rasters, features)
    changed = world.apply(rasters=rasters, features=features)
    assert_same_rates(pickle.loads(pickle.dumps(changed)).inputs, before)
    assert (changed.inputs.terms, changed.elsewhere, len(changed.digests)) == (before.terms, False, 3)
    assert '"cover" differs from the fit\'s in 0 of 900 cells.' in changed.notes


@pytest.mark.parametrize("values", [NOISE + 2, 3 * NOISE, 0 * NOISE])
def test_the_fits_mean_and_sd_are_kept(world, values):
    before = world.fit(SCALED)
    after = world.apply(rasters={"cover": world.raster(values)}).inputs
    expected = 0.5 * (values - NOISE.mean()) / NOISE.std()
    assert np.log(chain_of(after, beta=[0, 0.5]).rates.max(axis=1)) == pytest.approx(
        expected.ravel(), abs=1e-6
    )
    assert after.content() != before.content()


def test_a_curve_keeps_its_knots(world):
    before = world.fit({"cover": SCALED["cover"] | {"shape": "smooth"}})
    after = world.apply(rasters={"cover": world.raster(np.where(ROW < 25, 2 * NOISE, NOISE))}).inputs
    assert np.array_equal(chain_of(after).rates[25 * 30 :], chain_of(before).rates[25 * 30 :])


def test_classes_are_matched_by_label_whichever_is_now_commonest(world):
    before = world.fit(LAND, {"land": world.raster(KINDS, classes=LABELS)})
    recoded = world.raster(np.array([0, 3, 7, 1])[KINDS], classes={3: "grass", 7: "forest", 1: "marsh"})
    assert_same_rates(pickle.loads(pickle.dumps(world.apply(rasters={"land": recoded}).inputs)), before)
    all_marsh = world.apply(rasters={"land": world.raster(0 * KINDS + 3)}).inputs
    assert chain_of(all_marsh, beta=[0, 1, 2]).rates.max(axis=1) == pytest.approx(np.exp(2))
    with pytest.raises(InputError, match='the fit had no class "solar"'):
        world.apply(rasters={"land": world.raster(KINDS, classes=LABELS | {3: "solar"})})
    with pytest.raises(InputError, match="holds amounts, and the fit's held classes"):
        world.apply(rasters={"land": world.raster(KINDS, categorical=False)})


def test_a_files_own_labels_come_before_the_fits(world):
    before = world.fit(LAND, {"land": world.raster(KINDS, classes=LABELS)})
    source = world.raster(4 - KINDS)
    with rasterio.open(source["path"], "r+") as file:
        file.update_tags(1, flag_values="1 2 3", flag_meanings="marsh forest grass")
    assert_same_rates(world.apply(rasters={"land": source}).inputs, before)


def test_what_is_derived_is_derived_again(world):
    rasters = {
        "land": world.raster(KINDS, classes=LABELS),
        "far": {"from": "land", "derive": "distance", "class": 1},
    }
    before = world.fit({"far": {"kind": "location", "raster": "far", "standardize": True}}, rasters)
    after = world.apply(rasters={"land": world.raster(np.where(COL < 5, 1, 2))}).inputs
    assert after.layers["far"].at(ROW, COL) == pytest.approx(100 * np.maximum(COL - 4, 0), rel=1e-3)
    assert after.layers["far"].sd == before.layers["far"].sd
    with pytest.raises(InputError, match='the code 1, which was "grass"'):
        world.apply(rasters={"land": world.raster(KINDS, classes={1: "forest", 2: "grass", 3: "marsh"})})
    with pytest.raises(InputError, match="has no effect"):
        world.apply(rasters={"land": world.raster(KINDS), "far": world.raster(NOISE)})


def test_dated_rasters_keep_the_fits_scaling_at_other_times(world):
    before = world.fit(SCALED, {"cover": world.series(NOISE, NOISE + 1, NOISE + 2)})
    spans, later = np.array([[START + 50, START + 51]]), START + 50
    kept = over_spans(before, spans, str(world.folder / "later"))
    expected = 0.5 * (NOISE + 2 - NOISE.mean()) / NOISE.std()
    assert np.log(chain_of(kept, later, [0, 0.5]).rates.max(axis=1)) == pytest.approx(
        expected.ravel(), abs=1e-6
    )
    after = world.apply(spans, rasters={"cover": world.series(NOISE, NOISE, NOISE + 5)}).inputs
    assert isinstance(after.layers["cover"], Series)
    assert log_change(kept, after, later) == pytest.approx(0.5 * 3 / NOISE.std(), abs=1e-6)
    fenced = world.apply(spans, add_barriers=world.shapes("LINESTRING (15.5 0, 15.5 30)")).inputs
    assert patches(fenced, time=later) == 2


def test_the_studys_barriers_follow_what_is_swapped(world):
    rasters = {"mask": world.raster(COL == 29)}
    features = {"lake": world.shapes("POLYGON ((0 28, 2 28, 2 30, 0 30, 0 28))")}
    assert (
        patches(world.fit(COVER, rasters, features, barriers=[{"raster": "mask"}, {"features": "lake"}])) == 1
    )
    river = world.shapes("POLYGON ((0 10, 30 10, 30 12, 0 12, 0 10))")
    assert (
        patches(world.apply(rasters={"mask": world.raster(COL == 15)}, features={"lake": river}).inputs) == 4
    )
    with pytest.raises(InputError, match="not a mask"):
        world.apply(rasters={"mask": world.raster(NOISE)})
    with pytest.raises(InputError, match="changes in time"):
        world.apply(rasters={"mask": world.series(COL == 15, COL == 16)})


def test_a_raster_that_could_be_misread_is_refused_or_noted(world):
    world.fit(COVER, {"cover": world.raster(NOISE, scale=0.1)})
    with pytest.raises(InputError, match='Did you mean "cover"'):
        world.apply(rasters={"covr": world.raster(NOISE)})
    with pytest.raises(InputError, match='uses no features "water"'):
        world.apply(features={"water": world.shapes("POINT (1 1)")})
    with pytest.raises(InputError, match=r"`scale: 0\.1`"):
        world.apply(rasters={"cover": world.raster(NOISE)})
    with pytest.raises(InputError, match="no data on the grid"):
        world.apply(rasters={"cover": world.raster(NOISE * np.nan, scale=1)})
    with pytest.raises(InputError, match="little or none of the fit's grid"):
        world.apply(rasters={"cover": world.raster(NOISE, crs="EPSG:32614", scale=1)})
    notes = world.apply(rasters={"cover": world.raster(NOISE[:10], scale=0.1)}).notes
    assert any("no data in 600 cells" in note for note in notes)


def test_another_landscape_gives_the_same_rates_for_the_same_values(world):
    before = world.fit(SCALED | WATER, features={"water": world.shapes("POINT (3 3)")})
    cover = world.raster(np.hstack([NOISE, NOISE + 9]), crs="EPSG:32614")
    water = world.shapes("POINT (3 3)") | {"crs": "EPSG:32614"}
    for grid in ({"like": "cover"}, {"resolution": 100}):
        changed = world.apply(grid=grid, rasters={"cover": cover}, features={"water": water})
        assert (changed.elsewhere, changed.inputs.grid.cols) == (True, 60)
        assert_same_rates(changed.inputs, before)
    with pytest.raises(InputError, match=r"Give `grid: \{resolution: 100\}`"):
        world.apply(grid={"resolution": 50}, rasters={"cover": cover})
    with pytest.raises(InputError, match='none of the fit\'s features "water"'):
        world.apply(grid={"like": "cover"}, rasters={"cover": cover})
    with pytest.raises(InputError, match='"cover" does not cover'):
        world.apply(grid={"like": "area"}, rasters={"area": cover})
    with pytest.raises(InputError, match="changes nothing"):
        world.apply(grid={"like": "cover"})
    part = world.apply(grid={"like": "area"}, rasters={"area": world.raster(NOISE[:9, :9])})
    assert any("still the fit's own" in note and "cover, water" in note for note in part.notes)


@pytest.mark.parametrize(
    "driver",
    [{"kind": "toward_animal", "animal": "b"}, {"kind": "toward_clusters"}, {"kind": "memory", "lag": "1h"}],
)
def test_drivers_tied_to_the_animals_cannot_move(world, driver):
    world.fit(COVER | {"pull": {"kind": "product", "of": ["cover", driver]}})
    with pytest.raises(InputError, match='does not have: "pull"'):
        world.apply(grid={"like": "cover"}, rasters={"cover": world.raster(NOISE, crs="EPSG:32614")})

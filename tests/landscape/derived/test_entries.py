"""Derived entries: their classes, what is refused, their stores, and their use by every command."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import rasterio
import yaml
from numpy.testing import assert_allclose, assert_array_equal

import ctds_dask
from ctds_dask.config.validation import validate
from ctds_dask.core.grid import Grid
from ctds_dask.errors import InputError
from ctds_dask.landscape.derived import computed, distances
from ctds_dask.landscape.layers import chunk_cache
from ctds_dask.report.methods_text import describe_methods
from ctds_dask.study.json_schema import schema_text
from ctds_dask.study.landscape import RasterSource
from ctds_dask.study.load import load_study
from ctds_dask.study.schema import Catalog
from tests.support import ctds, write_study

CODES = np.array([[11, 41, 42, 81, 81, 81]], "float32")
LABELLED = {"classes": {11: "water", 41: "forest", 42: "forest", 81: "field", 90: "marsh"}}
QUIETLY = {"cluster": "sync", "progress": False}


@pytest.mark.parametrize(
    ("entry", "wanted", "pixels"),
    [
        (LABELLED, "forest", [1, 0, 0, 1, 2, 3]),
        (LABELLED, [42, 41], [1, 0, 0, 1, 2, 3]),
        (LABELLED, ["water", 81], [0, 1, 1, 0, 0, 0]),
        ({"classes": {11: "water"}, "other_classes": "land"}, "land", [1, 0, 0, 0, 0, 0]),
        ({"categorical": True}, 42, [2, 1, 0, 1, 2, 3]),
        ({}, 41.0, [1, 0, 1, 2, 3, 4]),
    ],
)
def test_classes_by_label_or_code(entry, wanted, pixels, write_raster, derive):
    found = derive(write_raster(CODES, entry=entry), {"derive": "distance", "class": wanted})
    assert_array_equal(found[0], 30 * np.array(pixels))


def test_the_files_own_labels(write_raster, derive, tmp_path):
    source = write_raster(np.array([[0, 1, 2, 2]], "uint8"))
    for labels, expected in [
        (["sea", "wood", "town"], [30, 0, 30, 60]),
        (["wood", "sea", "town"], [0, 30, 60, 90]),
    ]:
        names = "".join(f"<Category>{label}</Category>" for label in labels)
        (tmp_path / "a.tif.aux.xml").write_text(
            f'<PAMDataset><PAMRasterBand band="1"><CategoryNames>{names}</CategoryNames></PAMRasterBand></PAMDataset>'
        )
        assert_array_equal(derive(source, {"derive": "distance", "class": "wood"})[0], expected)


def test_a_raster_that_marks_only_its_class(write_raster, derive):
    source = write_raster(np.array([[0, 1, 0, 0]], "uint8"), nodata=0)
    for entry, expected in [
        ({"derive": "distance"}, [30, 0, 30, 60]),
        ({"derive": "distance_to_edge"}, [15, 15, 15, 45]),
        ({"derive": "share", "radius": 30}, [1 / 2, 1 / 3, 1 / 3, 0]),
    ]:
        with pytest.raises(InputError, match="set `nodata: absent`"):
            derive(source, entry)
        assert_allclose(derive(source, entry | {"nodata": "absent"})[0], expected)


@pytest.mark.parametrize(
    ("source", "entry", "message"),
    [
        (LABELLED, {"derive": "distance", "class": "forrest"}, 'Did you mean "forest"'),
        (LABELLED, {"derive": "distance", "class": 41}, 'merges the code 41 with 42 as "forest"'),
        (LABELLED, {"derive": "distance", "class": 12}, "code 12 has no label of its own"),
        (LABELLED, {"derive": "distance", "class": "marsh"}, "no pixel of the class anywhere"),
        (LABELLED, {"derive": "share", "class": "marsh", "radius": 50}, "no pixel of the class marsh"),
        (LABELLED, {"derive": "share", "above": 20, "radius": 50}, "Name them under `class`"),
        (LABELLED, {"derive": "mean", "radius": 50}, "classes, which have no mean"),
        (LABELLED, {"derive": "slope"}, "classes, which have no slope"),
        ({}, {"derive": "distance", "class": "forest"}, "Give its code"),
        ({}, {"derive": "distance"}, "not a mask of 0 and 1"),
        ({}, {"derive": "distance", "above": 100}, "Check `above` and `below`"),
        ({"scale": 0.5}, {"derive": "distance", "class": 21}, "amounts such as 5.5"),
        ({"circular": "degrees"}, {"derive": "mean", "radius": 50}, "compass directions, which have no mean"),
    ],
)
def test_what_a_raster_cannot_give_is_refused(source, entry, message, write_raster, derive):
    with pytest.raises(InputError, match=rf"rasters\.step0: .*{message}"):
        derive(write_raster(CODES, entry=source), entry)


def test_a_derived_raster_has_no_classes(write_raster, derive):
    with pytest.raises(InputError, match='"step0" holds amounts, not classes'):
        derive(write_raster(CODES), {"derive": "slope"}, {"derive": "distance", "class": 0})


def test_undeclared_codes_are_refused_as_in_any_layer(write_raster, derive):
    values = np.arange(100, dtype="uint8").reshape(10, 10)
    values[0, :5] = 254
    with pytest.raises(InputError, match="254"):
        derive(write_raster(values), {"derive": "mean", "radius": 60})


def test_heights_in_feet_are_refused_until_scale_settles_them(write_raster, derive):
    heights = np.tile(np.arange(4, dtype="f4") * 30 / 0.3048, (4, 1))
    source = write_raster(heights)
    with rasterio.open(source.path, "r+") as file:
        file.units = ["ft"]
    with pytest.raises(InputError, match=r"scale: 0\.3048"):
        derive(source, {"derive": "mean", "radius": 40}, {"derive": "slope"})
    assert_allclose(derive(source.model_copy(update={"scale": 0.3048}), {"derive": "slope"}), 45, rtol=1e-6)
    for crs in ("EPSG:2232", "EPSG:26913+6360"):  # Feet across, and feet upward.
        source = write_raster(heights, crs=crs, name="b.tif")
        with pytest.raises(InputError, match=r"scale: 0\.3048"):
            derive(source, {"derive": "ruggedness"}, grid=Grid("EPSG:32613", 0, 0, 30, 2, 2))


def test_the_limits_of_a_radius_and_of_a_search(write_raster, derive, monkeypatch):
    source = write_raster(np.zeros((2100, 1), "uint8"))
    with pytest.raises(InputError, match="spans 2,050 pixels"):
        derive(source, {"derive": "mean", "radius": 61_500})
    monkeypatch.setattr(distances, "MOST_PIXELS_SEARCHED", 2 * computed.TILE**2)
    with pytest.raises(InputError, match="among the nearest 524,288 pixels"):
        derive(source, {"derive": "distance"})


@pytest.mark.slow
def test_notes_on_a_tiny_radius_and_a_missing_code_outlast_the_first_run(write_raster, derive_layer):
    for _ in range(2):
        _, notes = derive_layer(write_raster(CODES), {"derive": "share", "class": [41, 24], "radius": 0.5})
        assert len(notes) == 2
        assert "0.5 m, is less than a pixel" in notes[0]
        assert "no pixel of the class 24 was found" in notes[1]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"from": "dme", "derive": "slope"}, 'Did you mean "dem"'),
        ({"from": "new", "derive": "slope"}, "in a circle: new from new"),
        ({"from": "later", "derive": "slope"}, "in a circle: new from later from new"),
        ({"derive": "slope"}, r"rasters\.new\.from: this key is required"),
        ({"from": "dem"}, r"rasters\.new\.derive: this key is required"),
        ({"path": "a.tif", "derive": "slope"}, "an entry of its own"),
        ({"from": "dem", "derive": "aspect"}, "should be 'mean'"),
        ({"from": "dem", "derive": "distance", "classes": 1}, 'Did you mean "class"'),
        ({"from": "dem", "derive": "distance", "class": []}, "is empty"),
        ({"from": "dem", "derive": "mean"}, "needs a `radius`"),
        ({"from": "dem", "derive": "mean", "radius": 0}, "greater than 0"),
        ({"from": "dem", "derive": "slope", "radius": 90}, "derives `mean` from this one"),
        ({"from": "dem", "derive": "slope", "above": 0}, "go with `share`"),
        ({"from": "dem", "derive": "distance", "signed": True}, "goes with `distance_to_edge`"),
        ({"from": "dem", "derive": "distance", "class": 1, "below": 0}, "give either"),
        ({"from": "dem", "derive": "distance", "above": 2, "below": 1}, "Swap them"),
    ],
)
def test_a_faulty_entry_is_refused(entry, message):
    rasters = {"dem": {"path": "dem.tif"}, "new": entry, "later": {"from": "new", "derive": "slope"}}
    with pytest.raises(InputError, match=message):
        validate(Catalog, {"rasters": rasters}, "catalog")


def test_editors_know_the_keys():
    editor = jsonschema.Draft7Validator(json.loads(schema_text(Catalog)))
    entry = {"from": "a", "derive": "share", "class": 41, "radius": 500}
    assert editor.is_valid(
        {"rasters": {"a": {"path": "a.tif"}, "b": entry, "c": entry | {"class": ["x", 2]}}}
    )
    assert not editor.is_valid({"rasters": {"b": entry | {"derive": "shares"}}})


@pytest.mark.slow
def test_a_store_is_computed_once_for_its_content_and_settings(write_raster, derive_layer, monkeypatch):
    def blocks_computed(source, entry, **options):
        counted = []

        def map_blocks(work, blocks):
            counted.extend(blocks)
            return [work(block) for block in blocks]

        return derive_layer(source, entry, map_blocks=map_blocks, **options)[0], len(counted)

    codes = np.tile(CODES, (600, 1))
    source, entry = write_raster(codes), {"derive": "share", "class": 41, "radius": 30}
    layer, count = blocks_computed(source, entry)
    assert count == 2
    assert blocks_computed(source, entry)[1] == 0
    assert (
        blocks_computed(write_raster(codes, name="moved.tif"), entry | {"class": ["41"]}, name="new")[1] == 0
    )
    for change in ({"radius": 60}, {"class": 42}, {"nodata": "absent"}, {"class": None, "above": 41}):
        assert blocks_computed(source, entry | change)[1] == 2
    assert blocks_computed(write_raster(codes[:, ::-1], name="b.tif"), entry)[1] == 2

    Path(layer.url, "layer/c.1.0").write_bytes(b"damaged")
    monkeypatch.setattr(chunk_cache, "CACHE", chunk_cache.ChunkCache())
    repaired, count = blocks_computed(source, entry)
    assert (repaired, count) == (layer, 2)
    assert repaired.at(550, 1) == pytest.approx(3 / 5)


def test_a_raster_in_time_is_derived_slice_by_slice(write_raster, derive_layer, tmp_path):
    for day in (1, 2):
        write_raster((np.arange(4)[None] == day).astype("uint8"), name=f"snow_1970-01-0{day}.tif")
    layer, _ = derive_layer(RasterSource(path=tmp_path / "snow_*.tif"), {"derive": "distance"})
    found = layer.at(0, np.arange(4), np.array([[12.0], [36.0]]))
    assert_array_equal(found, [[30, 0, 30, 60], [60, 30, 0, 30]])


def test_each_slice_is_measured_in_its_own_system(write_raster, derive_layer, tmp_path):
    mask = (np.arange(40) == 0) * np.ones((40, 1), "uint8")
    write_raster(mask, corner=(500_000, 600), name="snow_1970-01-01.tif")
    degrees = 30 / 111_319.5
    write_raster(mask, (degrees, -degrees), (-105, 20 * degrees), "snow_1970-01-02.tif", crs="EPSG:4326")
    layer, _ = derive_layer(RasterSource(path=tmp_path / "snow_*.tif"), {"derive": "distance"})
    assert_allclose(layer.at(20, 10, np.array([12.0, 36.0])), 300, rtol=0.001)


def derived_study(folder):
    drivers = {
        "wood": {"kind": "destination", "raster": "wood_300"},
        "to_steep": {"kind": "gradient", "raster": "to_steep"},
    }
    barriers = {"raster": "slope", "above": 1.1}
    study = write_study(folder, drivers=drivers, grid={"like": "slope"}, barriers=barriers)
    catalog = yaml.safe_load((folder / "catalog.yaml").read_text())
    catalog["rasters"] |= {
        "wood_300": {"from": "habitat", "derive": "share", "class": [1, 2], "radius": 300},
        "slope": {"from": "cover", "derive": "slope"},
        "to_steep": {"from": "slope", "derive": "distance", "above": 0.8},
        "unused": {"from": "cover", "derive": "ruggedness"},
    }
    (folder / "catalog.yaml").write_text(yaml.safe_dump(catalog))
    return study


@pytest.mark.slow
def test_every_command_takes_derived_rasters(tmp_path):
    study = derived_study(tmp_path)
    assert set(load_study(study).catalog.rasters) == {"wood_300", "habitat", "to_steep", "slope", "cover"}
    assert "80 × 80 cells of 100 m" in ctds("check", study).out
    results = ctds_dask.calibrate(study, tmp_path / "out", placebo=1, **QUIETLY)
    assert set(results.landscape) == {"wood_300", "to_steep", "slope"}
    assert {Path(name).name for name in results.manifest["inputs"]} == {
        "fixes.csv",
        "cover.tif",
        "habitat.tif",
    }
    text, _ = describe_methods(results)
    assert "wood_300 as the share of class 1 or 2 of habitat within 300 m" in text
    assert "to_steep as the distance in metres to values above 0.8 of slope" in text
    assert not ctds_dask.run(study, tmp_path / "out", **QUIETLY).manifest["animals_computed"]

    assert ctds("map", tmp_path / "out", "--out", tmp_path / "maps").code == 0
    assert (tmp_path / "maps/utilisation.tif").exists()
    call = ctds(
        "simulate", study, "--fitted", tmp_path / "out", "--out", tmp_path / "walks", "--cluster", "sync"
    )
    assert call.code == 0, call.err
    [simulated] = (tmp_path / "walks").rglob("study.yaml")
    assert load_study(simulated).catalog.rasters == load_study(study).catalog.rasters

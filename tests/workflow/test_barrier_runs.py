import numpy as np
import pytest
import yaml

import ctds_dask
from ctds_dask.report.effects import describe_effects
from tests.support import CELLS, CRS, NORTH, WEST, write_raster, write_study

pytestmark = pytest.mark.slow

LAKE = np.zeros((CELLS, CELLS), dtype=bool)
LAKE[38:42, 36:44] = True


def study_with(folder, barriers):
    study = write_study(folder, barriers=barriers, methods=["rubin", "lasso"])
    write_raster(folder / "mask.tif", np.where(LAKE, 1, np.nan))
    write_raster(folder / "depth.tif", np.where(LAKE, -3, 5))
    write_raster(folder / "dry.tif", np.where(LAKE, np.nan, 2))
    west, east, north, south = WEST + 3600, WEST + 4400, NORTH - 3800, NORTH - 4200
    ring = f"{west} {north}, {east} {north}, {east} {south}, {west} {south}, {west} {north}"
    (folder / "lake.csv").write_text(f'id,wkt\n1,"POLYGON (({ring}))"\n')
    catalog = yaml.safe_load((folder / "catalog.yaml").read_text())
    catalog["rasters"] |= {name: {"path": f"{name}.tif"} for name in ("mask", "depth", "dry")}
    catalog["rasters"]["kinds"] = {"path": "depth.tif", "categorical": True}
    catalog["features"]["lake"] = {"path": "lake.csv", "crs": CRS}
    (folder / "catalog.yaml").write_text(yaml.safe_dump(catalog))
    return study


def test_every_way_to_state_a_lake_gives_the_same_run(tmp_path):
    ways = [
        {"features": "lake"},
        {"raster": "mask"},
        {"raster": "depth", "below": 0},
        {"raster": "dry", "nodata": True},
        [{"raster": "kinds", "classes": [-3]}],
    ]
    open_water = ctds_dask.run(study_with(tmp_path, []), tmp_path / "out", cluster="sync")
    assert LAKE[*open_water.design("a")[["row", "col"]].to_numpy().T].any()
    runs = [ctds_dask.run(study_with(tmp_path, way), tmp_path / "out", cluster="sync") for way in ways]
    assert all(other.estimates.equals(runs[0].estimates) for other in runs)
    rows, animals = runs[-1].design("a"), runs[-1].animals
    assert not (LAKE[rows["row"], rows["col"]] | LAKE[rows["next_row"], rows["next_col"]]).any()
    assert (animals[["fixes_on_barrier", "stretches_rerouted", "hours_rerouted"]].sum() > 0).all()
    assert animals["hours_censored"].to_numpy() == pytest.approx(animals["hours_cut"], abs=1e-5)
    assert any("rerouted" in warning for warning in runs[-1].warnings)
    stages = ctds_dask.Stages(tmp_path / "study.yaml")
    assert stages.design("a", 1).tau == pytest.approx(
        rows.query("imputation == 1")["tau"].to_numpy(), rel=1e-6
    )


@pytest.mark.parametrize(
    ("barriers", "message"),
    [
        ({"raster": "depth"}, "not a mask"),
        ({"raster": "kinds", "classes": ["sea"]}, 'no class "sea"'),
        ({"features": "water"}, "points or lines"),
        ({"features": "lake", "above": 1}, "go with `raster`"),
        ({"features": "pond"}, 'no entry "pond"'),
        ({"raster": "depth", "above": -10}, "inside out"),
    ],
)
def test_a_source_that_cannot_be_a_barrier_is_named(tmp_path, barriers, message):
    with pytest.raises(ctds_dask.CtdsError, match=message):
        ctds_dask.check(study_with(tmp_path, barriers))


def test_a_barred_class_is_neither_a_term_nor_the_reference(tmp_path):
    drivers = {"habitat": {"kind": "location", "raster": "habitat"}}
    study = write_study(tmp_path, drivers=drivers, barriers={"raster": "habitat", "classes": [1]})
    classes = np.ones((CELLS, CELLS))
    classes[15:65, 15:65] = np.random.default_rng(0).choice([2, 3, 3], (50, 50))
    write_raster(tmp_path / "habitat.tif", classes)
    results = ctds_dask.run(study, tmp_path / "out", cluster="sync")
    assert (results.terms, results.estimates["estimate"].isna().any()) == (["intercept", "habitat[2]"], False)
    assert describe_effects(results)[0].contrast == "against 3"
    write_raster(tmp_path / "habitat.tif", np.minimum(classes, 2))
    with pytest.raises(ctds_dask.InputError, match="under two classes"):
        ctds_dask.check(study)

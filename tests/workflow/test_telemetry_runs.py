from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest

import ctds_dask
from ctds_dask.study.load import load_study
from tests.support import ctds, make_fixes, write_study

pytestmark = pytest.mark.slow

WORKFLOWS = Path(__file__).parents[2] / "workflows"
BARE = {"grid": {"resolution": 100}, "drivers": {"persistence": {"kind": "persistence"}}}


def run_quickly(name, out):
    study = load_study(WORKFLOWS / f"{name}.yaml")
    quick = {"imputation": study.imputation.model_copy(update={"draws": 2})}
    results = ctds_dask.run(study.model_copy(update=quick), out, cluster="sync")
    animals = results.animals.set_index("animal")
    dropped = animals["fixes_dropped"].fillna("").str.findall(r"\d+").map(lambda found: sum(map(int, found)))
    assert (animals["fixes_read"] == animals["fixes_used"] + dropped).all()
    assert (animals["status"] == "ok").all()
    assert np.isfinite(results.estimates[["estimate", "se"]]).all(axis=None)
    return animals


def test_two_seals_across_180(data, tmp_path):
    animals = run_quickly("seals", tmp_path)
    assert animals["fixes_read"].tolist() == [4076, 3828]
    assert (animals["fixes_used"] > 0.95 * animals["fixes_read"]).all()


def test_oystercatchers_with_their_reference_table(data, tmp_path):
    animals = run_quickly("oystercatchers", tmp_path)
    assert (animals["fixes_read"].sum(), animals.loc["5515867", "fixes_read"]) == (20_156, 12_232)


def run_in_degrees(folder, lon, lat, wrap=lambda lon: lon, far=None, **keys):
    fixes = make_fixes("a")
    local = pyproj.Proj(proj="aeqd", lon_0=lon, lat_0=lat)
    x, y = local(fixes.pop("x") - 454_000, fixes.pop("y") - 4_396_000, inverse=True)
    fixes = fixes.assign(lon=wrap(x), lat=y)
    if far:
        fixes.loc[30, ["lon", "lat"]] = far
    catalog = {"telemetry": {"herd": {"path": "fixes.csv", **keys}}}
    imputation = {"draws": 2 if far else 10, "step": "10min"}
    study = write_study(folder, fixes, catalog=catalog, imputation=imputation, **BARE)
    return ctds_dask.run(study, folder / "out", cluster="sync").animals.iloc[0]


def test_a_walk_is_the_same_anywhere_on_the_globe(tmp_path):
    home = run_in_degrees(tmp_path / "home", 20, 40)["moves"]
    for number, place in enumerate([(180, 52), (0, 51, lambda lon: lon % 360), (0, 90), (100, -89.999)]):
        assert run_in_degrees(tmp_path / str(number), *place)["moves"] == pytest.approx(home, rel=0.15)


def test_one_fix_on_another_continent(tmp_path):
    assert run_in_degrees(tmp_path, 20, 40, far=(-100, 35))["fixes_dropped"] == "too_fast 1"


@pytest.mark.parametrize(
    ("changes", "setting"),
    [
        ({"imputation": {"step": "1ms"}}, "imputation.step"),
        ({"grid": {"resolution": 0.01}}, "grid.resolution"),
        (BARE | {"grid": {"resolution": 0.01}}, "grid.resolution"),
    ],
)
def test_absurd_sizes_are_refused(tmp_path, changes, setting):
    call = ctds("run", write_study(tmp_path, **changes), "--out", tmp_path / "out", "--cluster", "sync")
    assert (call.code, setting in call.err) == (2, True)


@pytest.mark.parametrize("ids", [["007", "7"], ["007", "Björn/2", "NA"]])
def test_ids_stay_text(tmp_path, ids):
    out = tmp_path / "out"
    ctds_dask.run(write_study(tmp_path, make_fixes(ids)), out, cluster="sync")
    results = ctds_dask.open_results(out)
    tables = [results.animals, results.estimates.query("level == 'animal'"), pd.read_parquet(out / "design")]
    tables.append(pd.read_csv(out / "animals.csv", dtype=str, keep_default_na=False))
    tables += [pd.read_parquet(out / "tables" / f"{name}.parquet") for name in ("movement", "fits")]
    for table in tables:
        assert set(table["animal"].dropna()) - {""} == set(ids)

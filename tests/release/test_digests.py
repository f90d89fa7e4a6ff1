"""The digests that a run folder keeps are those that version 0.1.0 gave.

A changed one would mark every stored calibration as out of date, and so take its warning away.
"""

import pandas as pd
import pytest
import yaml

import ctds_dask
from tests.support import NORTH, WEST, write_study

QUIETLY = {"cluster": "sync", "progress": False}


def zigzag(animal, shift):
    """Whole numbers, which are the same on every machine."""
    steps = pd.RangeIndex(12)
    return pd.DataFrame(
        {
            "animal": animal,
            "time": pd.date_range("2024-06-01", periods=len(steps), freq="h"),
            "x": WEST + 3000 + shift + 130 * steps,
            "y": NORTH - 4000 + 170 * (steps % 3),
        }
    )


@pytest.mark.slow
def test_of_a_study_with_features_a_table_and_traits(tmp_path):
    drivers = {
        "to_water": {"kind": "toward_features", "features": "water"},
        "heat": {"kind": "table", "table": "weather", "column": "heat"},
    }
    study = write_study(
        tmp_path,
        pd.concat([zigzag("a", 0), zigzag("b", 40), zigzag("c", 90)]),
        drivers=drivers,
        population={"traits": "who", "moderators": ["age"]},
        intervals="model",
    )
    (tmp_path / "who.csv").write_text("animal,age\na,2\nb,5\nc,7\n")
    (tmp_path / "weather.csv").write_text("time,heat\n2024-06-01 00:00,10\n2024-06-01 06:00,14\n")
    catalog = yaml.safe_load((tmp_path / "catalog.yaml").read_text())
    catalog["tables"] = {"who": {"path": "who.csv"}, "weather": {"path": "weather.csv"}}
    (tmp_path / "catalog.yaml").write_text(yaml.safe_dump(catalog))
    truth = {"intercept": -1.0, "to_water": 0.0, "heat": 0.0}
    results = ctds_dask.calibrate(study, tmp_path / "out", coefficients=truth, replicates=2, **QUIETLY)
    assert results.manifest["content"] == "47e77c635a62a63310166eba"
    assert set(results.table("calibration")["basis"]) == {"bbfa4ea32d1ed209fa01bf33"}

    # Robust intervals cover differently, so that calibration says nothing of them.
    study.write_text(study.read_text().replace("intervals: model", "intervals: robust"))
    assert not ctds_dask.run(study, tmp_path / "out", **QUIETLY).table("calibration")["current"].any()


def test_of_given_paths(tmp_path):
    paths = pd.concat([zigzag("a", 0).assign(imputation=1), zigzag("a", 40).assign(imputation=2)])
    study = write_study(tmp_path, paths, imputation={"model": "given"})
    assert ctds_dask.run(study, tmp_path / "out", **QUIETLY).manifest["content"] == "fcbc3d26e00f92f84b4d2743"

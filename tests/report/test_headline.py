"""What a run leads with, and what it claims, when fixes are sparse."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.ndimage import gaussian_filter

import ctds_dask
from tests.support import CELLS, NORTH, WEST, ctds, make_fixes, write_raster, write_study

pytestmark = pytest.mark.slow

COVER = {"kind": "location", "raster": "cover"}


def run(study, out="out"):
    """The closing lines, the manifest and any report."""
    call = ctds("run", study, "--out", study.parent / out, "--cluster", "sync")
    assert call.code == 0, call.err
    page = study.parent / out / "report.html"
    manifest = json.loads((study.parent / out / "manifest.json").read_text())
    return call.out, manifest, page.read_text() if page.exists() else ""


def independent_steps(scale, count=600):
    """Every 4 h. `scale` gives each step's SD in metres from the hour at which it ends."""
    time = pd.date_range("2024-06-01", periods=count, freq="4h")
    steps = np.random.default_rng(0).normal(size=(count, 2)) * scale(time.hour.to_numpy())[:, None]
    x, y = (steps.cumsum(axis=0) + np.array([WEST, NORTH])).T
    return pd.DataFrame({"animal": "a", "time": time, "x": x, "y": y})


def test_three_animals_that_differ_are_counted_and_exact_leads(tmp_path):
    def write(fixes, methods, **changes):
        study = write_study(tmp_path, fixes, drivers={"cover": COVER}, methods=methods, **changes)
        noise = gaussian_filter(np.random.default_rng(1).normal(size=(CELLS, CELLS)), 1)
        write_raster(tmp_path / "cover.tif", noise > 0)
        return study

    herd = []
    for animal, effect in {"a": 0.8, "b": 1.2, "c": 2.4}.items():
        truth = {"intercept": -1.5, "cover": effect}
        study = write(
            make_fixes(animal, 60).assign(time=pd.date_range("2024-06-01", periods=60, freq="20h")), ["rubin"]
        )
        made = ctds_dask.simulate(
            study, tmp_path / animal, coefficients=truth, every="3h", cluster="sync", progress=False
        )
        herd.append(pd.read_csv(made.studies[0].parent / "fixes.csv"))

    said, manifest, page = run(write(pd.concat(herd), ["rubin", "exact"], report=True, maps=True))
    assert (manifest["headline"], manifest["sparse_fixes"]) == ("exact", True)
    assert said.index(" exact ") < said.index(" rubin ")
    assert "by exact" in manifest["maps"]["notes"][0]
    assert "in 3 of 3 animals" in manifest["warnings"][0]
    for text in (said, page):
        assert "The fixes are sparse" in text
        assert "clear in 3 of 3 animals" in text
        assert "may be no effect" not in text

    said, manifest, _ = run(write(pd.concat(herd), ["rubin"]), "alone")
    assert (manifest["headline"], "Add `exact`" in manifest["headline_reason"]) == ("rubin", True)
    assert ("Cannot tell" in said, "may be no effect" in said) == (True, False)


def test_rubin_cannot_tell_a_rhythm_that_exact_finds_and_leads_with(tmp_path):
    fixes = independent_steps(lambda hour: np.where(hour % 12 == 8, 300.0, 150.0))
    settings = {
        "grid": {"resolution": 150},
        "drivers": {},
        "intercept": {"varying": {"period": "24h", "knots": "4h"}},
    }
    said, manifest, _ = run(write_study(tmp_path, fixes, **settings))
    assert "too sparse for rubin to tell whether it varies" in said
    assert any("rhythms in time are diluted" in warning for warning in manifest["warnings"])

    said, _, page = run(write_study(tmp_path, fixes, methods=["rubin", "exact"], report=True, **settings))
    [line] = [line for line in said.splitlines() if line.startswith("  Moves")]
    peak = int(line.split(" as fast at ")[1][:2])
    assert peak % 12 in (4, 5, 6, 7)
    assert f"<b>{line.split('. It')[0].strip()}.</b>" in page


def test_persistence_that_the_imputation_made_is_not_called_clear(tmp_path):
    fixes = independent_steps(lambda hour: np.full(len(hour), 300.0), 300)
    study = write_study(
        tmp_path, fixes, grid={"resolution": 100}, drivers={"p": {"kind": "persistence"}}, report=True
    )
    said, _, page = run(study)
    assert ctds_dask.open_results(tmp_path / "out").estimates["p_value"][1] < 0.05
    assert "comes from how the paths were imputed" in said
    assert "<b>Goes straight on" not in page


def test_dense_fixes_keep_rubin_in_the_lead(tmp_path):
    study = write_study(
        tmp_path, drivers={"cover": COVER}, grid={"resolution": 400}, methods=["exact", "rubin"]
    )
    _, manifest, _ = run(study)
    assert (manifest["headline"], manifest["sparse_fixes"]) == ("rubin", False)


@pytest.mark.parametrize(("metres", "sparse"), [(200.0, True), (20.0, False)])
def test_init_adds_exact_for_sparse_fixes(tmp_path, metres, sparse):
    fixes = independent_steps(lambda hour: np.full(len(hour), metres), 100)
    fixes.assign(x=fixes["x"] + 4000, y=fixes["y"] - 4000).to_csv(tmp_path / "fixes.csv", index=False)
    write_raster(tmp_path / "cover.tif", np.random.default_rng(0).normal(size=(CELLS, CELLS)))
    assert ctds("init", tmp_path, "--crs", "EPSG:32613", "--out", tmp_path / "first").code == 0
    study = yaml.safe_load((tmp_path / "first/study.yaml").read_text())
    assert ("exact" in study["methods"], "persistence" in study["drivers"]) == (sparse, not sparse)
    assert ctds("check", tmp_path / "first/study.yaml").code == 0

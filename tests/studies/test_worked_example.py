"""The worked example says what its study gives."""

import re

import pytest
import yaml

import ctds_dask
from ctds_dask.study.load import load_study
from tests.release.pages import ROOT, blocks

PAGE, STUDY = ROOT / "docs/start/worked-example.md", ROOT / "workflows/deer_plus_edge.yaml"


def test_the_page_shows_the_study_and_its_derived_rasters():
    catalog, study = (yaml.safe_load(block.code) for block in blocks(PAGE) if block.language == "yaml")
    assert study == yaml.safe_load(STUDY.read_text(encoding="utf-8"))
    rasters = yaml.safe_load((ROOT / "data_catalog.yaml").read_text(encoding="utf-8"))["rasters"]
    for name in ("deer_edge", "deer_forest_500"):
        assert catalog["rasters"][name] == rasters[name]


@pytest.mark.slow
def test_the_study_gives_the_numbers_on_the_page(data, tmp_path, monkeypatch):
    monkeypatch.setenv("CTDS_DATA", str(data))
    study = load_study(STUDY).model_copy(update={"maps": False, "report": False})
    results = ctds_dask.run(study, tmp_path, cluster="sync")
    assert not any("Brownian" in warning for warning in results.warnings)  # No estimate rests on those paths.
    assert results.relative_use["basis"].eq("conditional").all()
    assert "holds deer_edge constant" in results.relative_use["note"][0]
    forest, edge = results.relative_use.itertuples()
    curve = results.estimates.set_index("term").loc["edge"]
    resting = results.table("states").set_index("state")["share"]["rest"]
    page = " ".join(PAGE.read_text(encoding="utf-8").split())
    claims = {
        "forest # times as much as an open one": [forest.ratio],
        "from the edge (95 % interval # to #)": [forest.ratio_lower, forest.ratio_upper],
        "A cell # m from the edge is used # times": [edge.at, edge.ratio],
        "as one at # m (# to #)": [edge.reference, edge.ratio_lower, edge.ratio_upper],
        "`p_effect` is #": [curve["p_effect"]],
        "`edf` is #": [curve["edf"]],
        "rests for # % of the time": [100 * resting],
    }
    for words, values in claims.items():
        found = re.search(r"(\d+(?:\.\d+)?)".join(map(re.escape, words.split("#"))), page)
        for printed, value in zip(found.groups(), values, strict=True):
            last_digit = 10.0 ** -len(printed.partition(".")[2])
            assert value == pytest.approx(float(printed), abs=0.7 * last_digit), words

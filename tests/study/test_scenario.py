import json

import jsonschema
import pytest

from ctds_dask.errors import InputError
from ctds_dask.study.scenario import load_scenario, public_scenario
from tests.support import ctds


def test_paths_are_relative_to_the_file_and_one_barrier_needs_no_list(tmp_path):
    (tmp_path / "plan.yaml").write_text(
        "rasters: {cover: {path: new.tif, legend: codes.csv}}\nadd_barriers: {path: fence.gpkg}\n"
    )
    scenario = load_scenario(tmp_path / "plan.yaml")
    paths = scenario.rasters["cover"].path, scenario.rasters["cover"].legend, scenario.add_barriers[0].path
    assert paths == tuple((tmp_path / name).as_posix() for name in ("new.tif", "codes.csv", "fence.gpkg"))
    assert load_scenario(scenario) == scenario == load_scenario(scenario.model_dump(mode="json"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "changes nothing"),
        ({"rasters": {}, "add_barriers": []}, "changes nothing"),
        ({"add_barrier": []}, 'Did you mean "add_barriers"'),
        ({"open_barriers": ["gap.gpkg"]}, "open_barriers.0: should be a mapping"),
        ({"rasters": {"edge": {"from": "forest", "derive": "distance"}}}, "derived as it was for the fit"),
        ({"telemetry": "herd"}, "a study or a catalog"),
    ],
)
def test_a_fault_is_named(given, message):
    with pytest.raises(InputError, match=message):
        load_scenario(given)


def test_the_record_holds_no_credentials():
    source = {"path": "https://ann:hunter2hunter2@example.org/a?token=abcdefghij"}
    scenario = load_scenario(
        {
            "rasters": {"cover": source | {"legend": source["path"]}},
            "features": {"water": source},
            "add_barriers": source,
            "open_barriers": source,
        }
    )
    record = json.dumps(public_scenario(scenario))
    assert (record.count("example.org"), "hunter2" in record, "abcdefghij" in record) == (5, False, False)


def test_editors_get_a_schema():
    validator = jsonschema.Draft7Validator(json.loads(ctds("schema", "scenario").out))
    assert validator.is_valid({"add_barriers": {"path": "a"}, "open_barriers": [{"path": "b"}]})
    assert not validator.is_valid({"add_barrier": []})

import json
import re
from functools import cache
from pathlib import Path

import jsonschema
import pytest
import yaml

from ctds_dask.commands import demo
from ctds_dask.design.drivers import Driver
from ctds_dask.errors import InputError
from ctds_dask.study.load import load_study
from tests.support import ctds

ROOT = Path(__file__).parents[2]
STUDY = """
catalog: {telemetry: {t: {path: f.csv}}, rasters: {r: {path: r.tif}}}
telemetry: t
grid: {resolution: 100}
drivers: {p: {kind: persistence}}
"""


@cache
def validator(kind):
    schema = json.loads(ctds("schema", kind).out)
    jsonschema.Draft7Validator.check_schema(schema)
    return jsonschema.Draft7Validator(schema)


def as_an_editor_reads(text):
    """YAML 1.2 has no dates, and `off` is a word."""
    return json.loads(json.dumps(yaml.safe_load(re.sub(r"\boff\b", '"off"', text)), default=str))


@pytest.mark.parametrize(
    "file", [ROOT / "data_catalog.yaml", *sorted(ROOT.glob("workflows/*.yaml"))], ids=lambda file: file.name
)
def test_the_projects_own_files_are_valid(file):
    kind = "catalog" if "catalog" in file.name else "study"
    validator(kind).validate(as_an_editor_reads(file.read_text(encoding="utf-8")))


def test_the_demo_is_valid():
    validator("study").validate(as_an_editor_reads(demo._STUDY))
    validator("catalog").validate(as_an_editor_reads(demo._CATALOG))


def test_every_kind_of_driver_is_offered_and_described():
    definitions = validator("study").schema["definitions"]
    offered = [definitions[one["$ref"].split("/")[-1]] for one in definitions["Driver"]["anyOf"]]
    kinds = {name for name, kind in Driver.kinds.items() if kind._built_in()}
    assert {one["properties"]["kind"]["const"] for one in offered} == kinds
    assert all(one["description"] for one in offered)
    assert definitions["ExactSettings"]["properties"]["max_time"]["default"] == "0.25h"


@pytest.mark.parametrize(
    "change",
    [
        "animals: 17",
        "animals: [a, 17]",
        "methods: exact",
        "start: 2011-03-27 02:00",
        "barriers: {raster: r}",
        "grid: {resolution: 50, crs: 32613}",
        "imputation: {draws: 5, step: 90s, error_sd: estimate}",
        "imputation: {model: brownian_bridge}",
        "imputation: {model: given}",
        "imputation: {model: ctds}",
        "drivers: {a: {kind: location, raster: r, reference: 41, varying: {period: 24h, knots: 6h}}}",
        "drivers: {a: {kind: toward_clusters, night: [21, 6]}, b: {kind: product, of: [a, {kind: persistence}]}}",
        "catalog: {telemetry: {t: {path: f.csv, max_speed: off}}, rasters: {r: {path: r, classes: {1: a}}}}",
    ],
)
def test_what_the_program_accepts_is_valid(change):
    study = as_an_editor_reads(STUDY) | as_an_editor_reads(change)
    load_study(study)
    validator("study").validate(study)


@pytest.mark.parametrize(
    "change",
    [
        "sede: 1",
        "methods: [rubbin]",
        "start: yesterday",
        "grid: {resolutoin: 100}",
        "imputation: {model: crw}",
        "imputation: {step: 6}",
        "imputation: {step: six}",
        "imputation: {model: given, drift: true}",
        "drivers: {a: {kind: locaton, raster: r}}",
        "drivers: {a: {kind: location}}",
        "drivers: {a: {raster: r}}",
        "drivers: {a: {kind: persistence, raster: r}}",
        "drivers: {a: {kind: product, of: [{kind: persistence}, {kind: persistance}]}}",
        "catalog: {telemetry: {t: {path: f.csv, timezon: UTC}}}",
    ],
)
def test_a_typo_is_refused_by_both(change):
    study = as_an_editor_reads(STUDY) | as_an_editor_reads(change)
    assert not validator("study").is_valid(study)
    with pytest.raises(InputError):
        load_study(study)


def test_a_typo_in_a_catalog_or_in_the_schemas_name():
    assert not validator("catalog").is_valid({"rasters": {"r": {"path": "r.tif", "categorial": True}}})
    call = ctds("schema", "catalogue")
    assert call.code == 2
    assert 'Did you mean "catalog"' in call.err

"""JSON Schemas of the files that users write, for editors. Rules that span keys are left to `ctds check`."""

import ast
import inspect
import json
import re
from itertools import pairwise
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema

from ctds_dask.design.drivers import Driver
from ctds_dask.study.scenario import Scenario
from ctds_dask.study.schema import Catalog, Study

_DRAFT = "http://json-schema.org/draft-07/schema#"
_REFERENCE = "#/definitions/{model}"
_NUMBER_AS_TEXT = r"^\s*([-+]?[\d.]+([eE][-+]?\d+)?|\$\{.+\})\s*$"


def _descriptions(model: type[BaseModel]) -> dict[str, str]:
    """The docstring under each field. Pydantic could read them too, but would do so at every start of the program."""
    found: dict[str, str] = {}
    for owner in reversed(model.__mro__):
        if not owner.__module__.startswith("ctds_dask."):
            continue
        [definition] = ast.parse(inspect.getsource(owner)).body
        assert isinstance(definition, ast.ClassDef)
        for line, following in pairwise([*definition.body, None]):
            if isinstance(line, ast.AnnAssign):
                name = ast.unparse(line.target)
                found[name] = ""
                if isinstance(following, ast.Expr):
                    found[name] = inspect.cleandoc(ast.literal_eval(following.value))
    return {name: text for name, text in found.items() if text}


class _AsTyped(GenerateJsonSchema):
    """Describes what a file may say, which is more than the types that it is read into."""

    def model_schema(self, schema: Any) -> JsonSchemaValue:
        found = super().model_schema(schema)
        for name, text in _descriptions(schema["cls"]).items():
            key = schema["cls"].model_fields[name].alias or name
            found["properties"][key]["description"] = text
        return found

    def str_schema(self, schema: Any) -> JsonSchemaValue:
        return super().str_schema(schema) | {"type": ["string", "number"]}  # As in `animals: [17]`.

    def int_schema(self, schema: Any) -> JsonSchemaValue:
        return super().int_schema(schema) | {"type": ["integer", "string"], "pattern": _NUMBER_AS_TEXT}

    def float_schema(self, schema: Any) -> JsonSchemaValue:
        return super().float_schema(schema) | {"type": ["number", "string"], "pattern": _NUMBER_AS_TEXT}

    def datetime_schema(self, schema: Any) -> JsonSchemaValue:
        return {"type": "string", "pattern": r"^\d{4}[-/]?\d\d", "examples": ["2011-03-27 02:00"]}

    def tuple_schema(self, schema: Any) -> JsonSchemaValue:
        found = super().tuple_schema(schema)
        if "prefixItems" in found:  # The name in draft 7, which editors know best.
            found["items"] = found.pop("prefixItems")
        return found

    def function_before_schema(self, schema: Any) -> JsonSchemaValue:
        found = super().function_before_schema(schema)
        if found.get("type") == "array" and found.get("minItems", 0) < 2:
            return {"anyOf": [found, found["items"]]}  # One item needs no brackets.
        return found

    def default_schema(self, schema: Any) -> JsonSchemaValue:
        found = super().default_schema(schema)
        default = found.get("default")
        if default is None or isinstance(default, dict):
            found.pop("default", None)
        elif isinstance(default, float) and '"examples"' in json.dumps(found):
            found["default"] = f"{default:g}h"  # A duration is held in hours.
        return found

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _reference(name: str) -> JsonSchemaValue:
    return {"$ref": _REFERENCE.format(model=name)}


def _definitions() -> dict[str, Any]:
    kinds = [kind for kind in Driver.kinds.values() if kind._built_in()]
    models: list[type[BaseModel]] = [Study, Scenario, *kinds]
    _, schema = models_json_schema(
        [(model, "validation") for model in models],
        ref_template=_REFERENCE,
        schema_generator=_AsTyped,
    )
    found: dict[str, Any] = schema["$defs"]
    found["Driver"] = {"anyOf": [_reference(kind.__name__) for kind in kinds]}
    for definition in found.values():
        for key, tag in definition.get("properties", {}).items():
            # The key that chooses among classes has a default in Python, but in a file only `ctcrw` is implied.
            if key in ("kind", "model") and tag.get("const", "ctcrw") != "ctcrw":
                definition["required"] = [key, *definition.get("required", ())]
                tag.setdefault("description", definition.get("description", ""))
    found["Study"]["properties"]["catalog"] = {
        "description": _descriptions(Study)["catalog"],
        "anyOf": [{"type": "string"}, _reference("Catalog")],
    }
    return found


def schema_text(model: type[Study | Catalog | Scenario]) -> str:
    """The schema of one kind of file, as JSON."""
    definitions = _definitions()
    root = definitions[model.__name__]
    used: dict[str, Any] = {}
    waiting = [root]
    while waiting:
        for name in set(re.findall(r"#/definitions/(\w+)", json.dumps(waiting.pop()))) - used.keys():
            used[name] = definitions[name]
            waiting.append(used[name])
    return json.dumps({"$schema": _DRAFT, **root, "definitions": dict(sorted(used.items()))}, indent=1) + "\n"

"""Check settings against a schema, and put what is wrong into words."""

from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from ctds_dask.errors import InputError
from ctds_dask.redaction import note_urls, redact

_Schema = TypeVar("_Schema", bound=BaseModel)


def _quote(given: Any) -> str:
    """Redacted before it is cut, which could leave half of a password."""
    return redact(repr(given))[:60]


def _explain(error: ValidationError) -> str:
    problems: dict[str, str] = {}
    for item in error.errors(include_url=False):
        # Pydantic puts the alternatives of a union in the location; they mean nothing to the user.
        parts = [str(p) for p in item["loc"] if "[" not in str(p) and not str(p).startswith("constrained-")]
        message = item["msg"].removeprefix("Value error, ").replace("Input should be", "should be")
        if item["type"] == "missing":
            message = "this key is required"
        elif item["type"] == "too_short" and not item["input"]:
            message = "is empty. Give at least one entry, or leave the key out"
        elif item["type"] in ("model_type", "dict_type"):
            message = f"should be a mapping such as {{key: value}}, not {_quote(item['input'])}"
        elif item["type"] != "value_error":
            message += f", not {_quote(item['input'])}"
        key = ".".join(parts)
        problems[key] = f"{problems[key]}; or it {message}" if key in problems else message
    lines = [f"{key}: {text}" if key else text for key, text in problems.items()]
    return "\n  ".join(line if line[-1] in ".?" else f"{line}." for line in lines)


def validate(schema: type[_Schema], content: Any, origin: str) -> _Schema:
    """`content` as a `schema`, or an `InputError` that names `origin`, the key and the value."""
    try:
        return schema.model_validate(content)
    except ValidationError as error:
        note_urls(content)
        raise InputError(f"{origin}: {_explain(error)}") from None

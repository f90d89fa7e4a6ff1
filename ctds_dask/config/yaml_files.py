"""YAML as people type it, without YAML 1.1's surprises."""

import codecs
import re
from typing import Any, ClassVar

import yaml

from ctds_dask.errors import InputError
from ctds_dask.storage.access import filesystem
from ctds_dask.storage.paths import QUOTING_HINT

MAX_BYTES = 2_000_000
MAX_NODES = 1_000_000


class _Loader(yaml.SafeLoader):
    """Leaves `007`, `NO`, `1.10` and `12:30` as the text that they are: the schema knows what is a number."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        None, None, f'the key "{key.value}" is given twice', key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


for _tag, _pattern in (("null", "~|null|"), ("merge", "<<"), ("int", "0|-?[1-9][0-9]{0,17}")):
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)


def _count_nodes(root: yaml.Node, url: str) -> None:
    """Refuse aliases that expand without bound, before anything walks them."""
    waiting, count = [root], 0
    while waiting:
        node = waiting.pop()
        if isinstance(node, yaml.CollectionNode):
            children = [
                part for item in node.value for part in (item if isinstance(item, tuple) else (item,))
            ]
            waiting += children
            count += len(children)
        if count > MAX_NODES:
            raise InputError(f"{url}: its aliases (*name) expand to over {MAX_NODES:,} values, the limit.")


def _decode(data: bytes, url: str) -> str:
    marks = (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")
    try:
        return data.decode(next((name for mark, name in marks if data.startswith(mark)), "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{url}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None


def _hint(error: yaml.MarkedYAMLError, text: str) -> str:
    if "quoted scalar" in str(error.context) and "\\" in text:
        return f" {QUOTING_HINT}"
    return " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""


def read_yaml(url: str) -> dict[str, Any]:
    """The mapping in a YAML file."""
    fs, path = filesystem(url)
    if not fs.isfile(path):
        raise InputError(
            f"{url}: {'this is a folder, not a YAML file' if fs.isdir(path) else 'no such file'}."
        )
    with fs.open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{url}: over {MAX_BYTES:,} bytes, the limit for a YAML file. Is it the right file?")
    # Text pasted from a web page has no-break spaces. One inside a name or a path is kept.
    text = re.sub(r"(?m)(^|(?<=[:,]))[ \xa0]+", lambda m: " " * len(m[0]), _decode(data, url))
    try:
        loader = _Loader(text)
        if root := loader.get_single_node():
            _count_nodes(root, url)
        content = root and loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{url}{line}: not valid YAML: {error.problem}.{_hint(error, text)}") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(
            f"{url}: not valid YAML: {str(error).splitlines()[0]}. Save it as UTF-8 text."
        ) from None
    if not isinstance(content, dict):
        raise InputError(
            f"{url}: expected lines of `key: value`, but the file is empty or holds something else."
        )
    return content

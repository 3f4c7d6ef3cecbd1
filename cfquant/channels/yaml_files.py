"""Small YAML files, however an editor saved them."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

MOST_BYTES = 2**20
TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_MOST_NESTING = 20


def read_mapping(path: Path, convert: Callable[[str], object] = str) -> dict[str, Any]:
    """The file's top-level mapping. Its plain values are text, passed through `convert`.

    YAML's own guesses at types are left out: it reads 3.5e9 as text, and 010 as eight.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    if len(raw) > MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MOST_BYTES >> 20} MiB")
    # Keys and values are ASCII or nearly so. Other bytes can only be a comment's, in any encoding.
    text = raw.decode(json.detect_encoding(raw), "replace").replace("\xa0", " ").rstrip("\x1a")
    text = re.sub(r"(?<=\S)[ \t]+|^[ \t]+(?=\r?$)", " ", text, flags=re.MULTILINE)
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(
                event, yaml.CollectionEndEvent
            )
            if depth > _MOST_NESTING or isinstance(event, yaml.AliasEvent):
                raise ValueError(f"{path} has aliases, or nests deeper than {_MOST_NESTING} levels")
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place, problem = f", line {mark.line + 1}" if mark else "", getattr(error, "problem", None)
        raise ValueError(f"{path}{place}: not valid YAML: {problem or 'it is not text'}") from None
    if not isinstance(root, yaml.MappingNode):
        raise ValueError(f"{path} must hold lines of the form `key: value`")
    return _plain(root, path, convert)


def _plain(node: Any, path: Path, convert: Callable[[str], object]) -> Any:
    if isinstance(node, yaml.ScalarNode):
        return convert(node.value)
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, path, convert) for item in node.value]
    mapping: dict[str, Any] = {}
    for key, value in node.value:
        if (name := str(_plain(key, path, str))) in mapping:
            raise ValueError(
                f"{path}, line {key.start_mark.line + 1}: the key {name!r} is given twice"
            )
        mapping[name] = _plain(value, path, convert)
    return mapping

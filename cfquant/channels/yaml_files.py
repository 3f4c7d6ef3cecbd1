"""Small YAML files, with their values left as text."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

MOST_BYTES = 2**20
TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def read_mapping(path: Path, convert: Callable[[str], object] = str) -> dict[str, Any]:
    """The file's top-level mapping. Its plain values are text, passed through `convert`.

    YAML's own guesses at types are left out: it reads 3.5e9 as text, and 010 as eight.
    """

    class Loader(yaml.BaseLoader):
        def construct_scalar(self, node: Any) -> Any:
            return convert(node.value)

        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            names = (key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode))
            for key, count in Counter(names).items():
                if count > 1:  # PyYAML would keep the last in silence
                    raise ValueError(f"{path}: the key {key!r} is given twice")
            return super().construct_mapping(node, deep)

    try:
        if path.stat().st_size > MOST_BYTES:
            raise ValueError(f"{path} is larger than the limit of {MOST_BYTES >> 20} MiB")
        with path.open("rb") as file:
            mapping = yaml.load(file, Loader)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    except yaml.reader.ReaderError:
        raise ValueError(f"{path} is not UTF-8 text; save it as UTF-8") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(mapping, dict):
        raise ValueError(f"{path} must hold lines of the form `key: value`")
    return mapping

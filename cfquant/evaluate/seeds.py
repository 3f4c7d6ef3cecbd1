"""Several training runs of one method, which share a row."""

from collections.abc import Mapping, Sequence
from typing import Any


def seeds_by_name(methods: object) -> dict[str, list[Any]]:
    """Each method's runs: those of its list, or itself alone."""
    if not (isinstance(methods, Mapping) and methods and all(type(n) is str for n in methods)):
        raise TypeError('methods must map names to callables, as in {"exact": cfquant.BCD()}')
    runs = {
        name: list(one) if isinstance(one, list | tuple) else [one] for name, one in methods.items()
    }
    if empty := [name for name, own in runs.items() if not own]:
        raise ValueError(f"the method {empty[0]} is an empty list; give one run for each seed")
    return runs


def for_each_seed(texts: Sequence[str], seeds: Sequence[int] | None) -> dict[str, list[str]]:
    """The runs of a command's methods. In a text, {seed} stands for each of `seeds`."""
    pooled = [text for text in texts if "{seed}" in text]
    if pooled and not seeds:
        raise ValueError(f"{pooled[0]} needs --training-seeds, for its {{seed}}")
    if seeds and len(set(seeds)) < len(seeds):
        raise ValueError("--training-seeds names a seed twice")
    if seeds and len(seeds) > 1 and not pooled:
        raise ValueError(
            "--training-seeds needs {seed} in a method, as in mine:Net:{seed}.safetensors"
        )
    return {
        text: [text.replace("{seed}", str(x)) for x in seeds or ()] if text in pooled else [text]
        for text in texts
    }

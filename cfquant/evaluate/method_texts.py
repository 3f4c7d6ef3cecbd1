"""The one parser of a method's text, as docs/method_names.md describes it."""

import re
from typing import Any

from cfquant.evaluate.registry import METHODS, MODIFIERS, SWITCHES
from cfquant.problem.constants import QUANTIZERS, UPDATES
from cfquant.problem.objectives import OBJECTIVES
from cfquant.solver.bcd import MOST_ITERATIONS, MOST_PASSES

SAVED = "saved:"

_USUAL_PASSES = 8
_FIELDS = dict.fromkeys(QUANTIZERS, "quantizer") | dict.fromkeys(OBJECTIVES, "objective")
_FIELDS |= dict.fromkeys(UPDATES, "update")
_IMPORT = r"(?!\d)[\w.]+:(?!\d)[\w.]+(:.+)?"


def parse(text: str) -> tuple[str, dict[str, Any]]:
    """The kind and the settings in KIND[:DETAIL], MODULE:NAME[:WEIGHTS] or saved:FILE, +MODIFIERS.

    The kind is a key of `METHODS`, or for the other two all that comes before the modifiers. The
    detail is ITERATIONS, WEIGHTS or WIDTH[@BUNDLE], whichever the kind has.
    """
    settings: dict[str, Any] = {}
    head = text
    while "+" in head and (modifier := _modifier(head.rpartition("+")[2])):
        name, value = modifier
        if name in settings and name not in SWITCHES:
            raise ValueError(f"{text!r} names its {name} twice")
        settings[name], head = value, head.rpartition("+")[0]
    kind, _, detail = head.partition(":")
    if kind in METHODS:
        return kind, settings | (_detail(kind, detail, text) if detail else {})
    if kind == "saved" or re.fullmatch(_IMPORT, head):
        return (SAVED if head == "saved" else head), settings
    if kind.partition("+")[0] in METHODS:
        raise ValueError(
            f"unknown modifier +{head.rpartition('+')[2]} in {text!r}; "
            f"choose from {', '.join(MODIFIERS)}"
        )
    raise ValueError(
        f"unknown method {kind!r}; choose from {', '.join(METHODS)}, "
        "or give MODULE:NAME or saved:FILE"
    )


def is_built_in(text: str) -> bool:
    """Whether it names a method of the registry. Places such as {seed} may still be open."""
    return re.split("[:+]", text)[0] in METHODS


def _modifier(word: str) -> tuple[str, Any] | None:
    """The setting that a word behind a plus stands for, and its value."""
    name, colon, count = word.partition(":")
    if name == "passes":
        if colon and not (count.isdecimal() and int(count) <= MOST_PASSES):
            raise ValueError(f"expected 0 to {MOST_PASSES:,} passes after the colon in +{word}")
        return name, int(count) if colon else _USUAL_PASSES
    if word in SWITCHES:
        return word, True
    return (_FIELDS[word], word) if word in _FIELDS else None


def _detail(kind: str, detail: str, text: str) -> dict[str, Any]:
    entry = METHODS[kind]
    if entry.weights:
        return {"weights": detail}
    if entry.has_width:
        if not (grid := re.fullmatch(r"([1-9]\d?)?(?:@([1-9]\d{0,5}))?", detail)):
            raise ValueError(f"expected WIDTH or WIDTH@BUNDLE after the colon in {text!r}")
        sizes = zip(("width", "own_bundle"), grid.groups(), strict=True)
        return {name: int(size) for name, size in sizes if size}
    if not entry.iterations:
        raise ValueError(
            f"the method {kind} does not take iterations, or anything after a colon; "
            "a file of weights is learned:FILE"
        )
    if not (detail.isdecimal() and 1 <= int(detail) <= MOST_ITERATIONS):
        raise ValueError(
            f"expected 1 to {MOST_ITERATIONS:,} iterations after the colon in {text!r}"
        )
    return {"iterations": int(detail)}

"""What the names in a file say: of its axes, its sizes and its arrays."""

import functools
import re
from collections.abc import Container

INDEX = re.compile(r"(?<=[({\[,])\d+(?=[)}\],])")  # in "c{2}", "s(1,3).H" or "list[0]"
_INDICES = re.compile(r"[({\[][\d*,]+[)}\]]")
EITHER = "ap or antenna"  # what M counts

_USER = r"users?|ues?|uts?|ms|terminals?"
_AP = r"aps?|access_?points?|bs|base_?stations?|stations?|rus?|rrhs?|trps?|gnbs?"
_ANTENNA = r"ant(?:enna)?s?|elements?"
_AXES = {
    "rx_antenna": rf"(?:rx|{_USER})_?(?:{_ANTENNA})|(?:{_ANTENNA})_?(?:per_?)?(?:{_USER})",
    "antenna": rf"(?:(?:tx|{_AP})_?)?(?:{_ANTENNA})|(?:{_ANTENNA})_?(?:per_?)?(?:{_AP})",
    "user": _USER,
    "ap": _AP,
    "setup": r"setups?|drops?",
    "realization": r"reali[sz]ations?|trials?",
    "subcarrier": r"sub_?carriers?|sc|freq(?:uency|uencies|s)?|tones?",
    "symbol": r"(?:ofdm_?)?symbols?",
    "time": r"time(?:_?steps?)?|snap(?:shot)?s?|slots?|frames?",
    "sample": r"samples?|batch(?:_?size)?",
    "path": r"paths?|taps?|rays?|delays?",
    "part": r"parts?|complex|re_?im|real_?imag|ri|iq",
}
_COUNTING = ("", "n", "no", "nr", "nb", "num", "nbr", "number")
_LETTERS = {"K": "user", "L": "ap", "N": "antenna", "M": EITHER}
_PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
_POLAR = tuple(
    (amplitude, phase)
    for amplitude in ("amplitude", "magnitude", "amp", "mag", "abs")
    for phase in ("phase", "angle", "arg", "pha", "ang", "phi")
)
_UNIT = r"_?(?:db|deg|degrees|rad|radians|lin|linear)$"
_KINDS = {
    "estimate": r".*(?:hat|(?<!t)est(?:im.*)?|noisy|err(?:or)?|mmse|_ls)(?:_.*)?",
    "gains": r".*(?:beta|gain|path_?loss|lsf|large_?scale|rsrp).*|pl(?:_?db)?",
    "channel": r"[hg](?:[a-z]?\d*(?:_.*)?|ch.*|mat|all|true|dl|ul|freq|\*)|"
    r"(?:.*_)?(?:chan|csi|cfr|cir$|coeff).*",
    "other": r"[wvfpxyrcdn](?:\d*|_.*|\*)|.*(?:precod|beam|pilot|noise|cov|corr|pos|loc|dist|"
    r"symbol|signal|weight|mask|power|delay|steer|sinr|rate).*|tau|se(?:_.*)?",
}


@functools.lru_cache(2**12)  # a cell's elements repeat a few names many thousand times
def axis_of(name: str) -> str | None:
    """The `--axes` name for a file's own name of a dimension or column, if it is plain."""
    text = re.sub(r"[\s-]+", "_", name.strip().lower())
    text = re.sub(r"_?(?:index|idx|id|dim)$", "", text)
    text = re.sub(r"(?<=.)_?(?:count|num|number)$", "", text)
    for word in (re.sub(rf"^{prefix}_?(?:of_?)?", "", text) for prefix in _COUNTING):
        for axis, pattern in _AXES.items():
            if re.fullmatch(pattern, word):
                return axis
    return None


def axis_counted_by(name: str) -> str | None:
    """The axis whose size a number of this name is, such as K or num_aps."""
    return _LETTERS.get(leaf(name)) or axis_of(leaf(name))


def leaf(name: str) -> str:
    """A variable's own name, without the structs, groups and indices around it."""
    return _INDICES.sub("", name.rpartition(".")[2].rpartition("/")[2])


def kind_of(name: str) -> str | None:
    """What the name says that it holds: "channel", "estimate", "gains" or "other"."""
    text = leaf(name).lower()
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, text)), None)


def holds_paths(name: str) -> bool:
    """Whether this is the name of an impulse response."""
    return bool(re.search(r"(?:^|_|^h)(?:cir|impulse|taps?|paths|td)(?:_|$)", leaf(name).lower()))


def other_part(name: str, names: Container[str]) -> str | None:
    """Among `names`, the imaginary part that goes with a real part of this name."""
    return next((other for other in _swapped(name, _PARTS) if other in names), None)


def phase_of(name: str, names: Container[str]) -> str | None:
    """Among `names`, the phase that goes with an amplitude of this name."""
    for stem in _swapped(re.sub(_UNIT, "", name, flags=re.IGNORECASE), _POLAR):
        for unit in ("", "_deg", "_rad", "Deg", "Rad", "_degrees", "_radians"):
            if stem + unit in names:
                return stem + unit
    return None


def delays_of(name: str, names: Container[str]) -> str | None:
    """Among `names`, the delays that lie beside an array of path gains."""
    head = name.removesuffix(leaf(name))
    beside = (head + word for word in ("tau", "delay", "delays", "taus", "toa"))
    return next((other for other in beside if other in names and other != name), None)


def _swapped(name: str, pairs: tuple[tuple[str, str], ...]) -> list[str]:
    return [
        name[: found.start()] + case(new) + name[found.end() :]
        for old, new in pairs
        for case in (str.lower, str.capitalize, str.upper)
        for found in reversed(list(re.finditer(case(old), name)))
    ]

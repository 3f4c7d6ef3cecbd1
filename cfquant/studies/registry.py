"""The one table of methods. It imports nothing heavy, since the command's help reads it."""

from typing import NamedTuple

from cfquant.core.constants import OBJECTIVES

_LEVELS = frozenset({"power", "noise"})
_LINKS = _LEVELS | {"ap_power", "user_noise", "priority", "mask"}
_UNCAPPED = _LINKS | {"error_cov"}


class Entry(NamedTuple):
    """What the commands need to know of a method.

    The target is given those of `iterations`, `objective`, `quantizer` and `weights` that its
    signature names. A factory gets them once, and any other target with each call.
    """

    label: str  # in the paper's figures and in TensorBoard
    target: str  # "module:name"
    factory: bool = False  # the target makes the callable
    keywords: frozenset[str] | None = _LEVELS  # those of `BCD.forward` that it honours; None: all
    objectives: tuple[str, ...] = ()  # the first is the default
    iterations: int | None = None  # the default, if it iterates
    output: str = "design"  # or "packets" for a budget in bytes, or "precoder" for no budget
    weights: bool = False  # whether it can load a file of weights
    tuned: bool = False  # whether its design depends on the quantizer
    simple: bool = False  # a rival that every gain is also measured against
    usual: bool = False  # a rival in `cfquant paper`, in TensorBoard and in `compare` by default


METHODS = {
    "bcd": Entry(
        "joint BCD",
        "cfquant.layer:BCD",
        factory=True,
        keywords=None,
        objectives=OBJECTIVES,
        iterations=15,
    ),
    "learned": Entry(
        "learned",
        "cfquant.studies.networks:load_unrolled",
        factory=True,
        keywords=None,
        objectives=("sum-rate",),
        weights=True,
        tuned=True,
    ),
    "codec": Entry(
        "codec",
        "cfquant.codec.api:compress",
        keywords=_LINKS,
        objectives=("sum-rate", "fair"),
        output="packets",
    ),
    "uniform-iterative": Entry(
        "uniform iterative",
        "cfquant.baselines:uniform_iterative",
        keywords=_UNCAPPED,
        objectives=OBJECTIVES,
        iterations=15,
        simple=True,
        usual=True,
    ),
    "uniform-rzf": Entry("uniform RZF", "cfquant.baselines:uniform_rzf", simple=True, usual=True),
    "strongest-aps": Entry(
        "strongest APs",
        "cfquant.baselines:strongest_aps",
        keywords=_UNCAPPED | {"ap_budget"},
        objectives=OBJECTIVES,
        iterations=15,
        tuned=True,
        simple=True,
        usual=True,
    ),
    "maximum-ratio": Entry("maximum ratio", "cfquant.baselines:maximum_ratio", simple=True),
    "local-mmse": Entry("local MMSE", "cfquant.baselines:local_mmse", simple=True),
    "greedy": Entry(
        "greedy bits",
        "cfquant.baselines:greedy_bits",
        objectives=("mse",),
        iterations=15,
        simple=True,
    ),
    "wmmse": Entry(
        "WMMSE",
        "cfquant.baselines:wmmse",
        keywords=_UNCAPPED,
        objectives=("sum-rate",),
        iterations=100,
        output="precoder",
    ),
}

RIVALS = tuple(kind for kind, entry in METHODS.items() if entry.usual)

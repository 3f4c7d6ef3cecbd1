"""The one table of methods."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from cfquant.evaluate import band_methods
from cfquant.fronthaul.codec.api import compress
from cfquant.networks.graph_network import GraphNetwork
from cfquant.networks.loading import load_unrolled
from cfquant.problem.constants import QUANTIZERS, UPDATES
from cfquant.problem.objectives import OBJECTIVES, RATE_OBJECTIVES, SUMS
from cfquant.quantizer.shaped_tuning import usual_rounds
from cfquant.solver import baselines
from cfquant.solver.bcd import BCD

_LEVELS = frozenset({"power", "noise"})
_LINKS = _LEVELS | {"ap_power", "user_noise", "priority", "mask"}
_CLOSED_FORM = _LEVELS | {"bundle", "user_antennas", "streams"}
_ERRORS = frozenset({"error_cov", "known_gain", "phase_error"})
_UNCAPPED = _LINKS | _CLOSED_FORM | _ERRORS | {"antenna_power"}
_ORAN = _UNCAPPED | {"ap_bytes", "full_scale"}
_IN_BYTES = _ORAN - {"antenna_power", "full_scale"}
WITHOUT_PASSES = _LINKS | _ERRORS | {"ap_budget"}  # what the first two generations honour
_RATES = tuple(RATE_OBJECTIVES)


class Entry(NamedTuple):
    """What the commands need to know of a method.

    The target is given those of a `Method`'s settings that its signature names. A factory gets
    them once, and any other target with each call.
    """

    label: str  # in the paper's figures and in TensorBoard
    target: Callable[..., Any] | None  # None for a method from outside
    factory: bool = False  # the target makes the callable
    keywords: frozenset[str] | None = _CLOSED_FORM  # that it honours; None: as its signature says
    objectives: tuple[str, ...] = ()  # the first is the default
    iterations: int | None = None  # the default, if it iterates
    rounds_in_passes: bool = False  # whether it takes a number of those
    output: str = "design"  # or "packets", "band packets", "oran", or an unquantized "precoder"
    width: int | None = None  # the default, for O-RAN weights that take no budget
    budgeted: bool = True  # whether it is given a budget, and held to it
    weights: bool = False  # whether it can load a file of weights
    tuned: bool = False  # whether its design always depends on the quantizer
    simple: bool = False  # an unlearned rival that every gain is also measured against
    usual: bool = False  # a rival in `cfquant paper`

    @property
    def has_width(self) -> bool:
        """Whether it makes O-RAN weights."""
        return self.output == "oran"

    @property
    def whole_band(self) -> bool:
        """Whether it makes a band's real bytes, which say for themselves what the bundles are."""
        return self.output in ("oran", "band packets")


def _network(label: str, objectives: tuple[str, ...] = SUMS, **which: Any) -> Entry:
    target = functools.partial(load_unrolled, which)
    return Entry(label, target, True, None, objectives, weights=True, tuned=True)


METHODS = {
    "bcd": Entry(
        "joint BCD",
        BCD,
        factory=True,
        keywords=None,
        objectives=OBJECTIVES,
        iterations=15,
        rounds_in_passes=True,
    ),
    "shaped": Entry(
        "shaped model",
        functools.partial(BCD, model="shaped"),
        factory=True,
        keywords=None,
        objectives=(*_RATES, "mse"),
        iterations=usual_rounds("sum-rate"),
        rounds_in_passes=True,
        simple=True,
        usual=True,
    ),
    "learned": _network("learned"),
    "learned-paper": _network("learned, paper's model", model="paper"),
    "learned-1": _network("learned, first generation", ("sum-rate",), generation=1),
    "learned-2": _network("learned, second generation", generation=2),
    "learned-3": _network("learned, third generation", generation=3),
    "graph": Entry(
        "graph network",
        GraphNetwork.pretrained,
        factory=True,
        keywords=_LINKS - {"priority"} | {"ap_budget"},
        objectives=("sum-rate",),
        tuned=True,
    ),
    "codec": Entry(
        "codec",
        compress,
        keywords=None,
        objectives=SUMS,
        output="packets",
    ),
    "uniform-iterative": Entry(
        "uniform iterative",
        baselines.uniform_iterative,
        keywords=_UNCAPPED,
        objectives=OBJECTIVES,
        iterations=15,
        simple=True,
        usual=True,
    ),
    "uniform-rzf": Entry("uniform RZF", baselines.uniform_rzf, simple=True, usual=True),
    "strongest-aps": Entry(
        "strongest APs",
        baselines.strongest_aps,
        keywords=_UNCAPPED | {"ap_budget"},
        objectives=OBJECTIVES,
        iterations=15,
        tuned=True,
        simple=True,
        usual=True,
    ),
    "maximum-ratio": Entry("maximum ratio", baselines.maximum_ratio, simple=True),
    "local-mmse": Entry("local MMSE", baselines.local_mmse, simple=True),
    "greedy": Entry(
        "greedy bits",
        baselines.greedy_bits,
        objectives=("mse",),
        iterations=15,
        simple=True,
    ),
    "wmmse": Entry(
        "WMMSE",
        baselines.wmmse,
        keywords=_UNCAPPED,
        objectives=("sum-rate",),
        iterations=100,
        output="precoder",
        budgeted=False,
    ),
    "practice": Entry(
        "practice",
        band_methods.practice,
        keywords=_CLOSED_FORM | {"ap_power", "user_noise", "full_scale"},
        output="oran",
        width=9,
    ),
    "rounded": Entry(
        "plain rounding",
        band_methods.rounded,
        keywords=_ORAN,
        objectives=_RATES,
        output="oran",
    ),
    "oran": Entry(
        "O-RAN",
        band_methods.searched,
        keywords=_ORAN,
        objectives=_RATES,
        output="oran",
    ),
    "band-codec": Entry(
        "band codec",
        band_methods.band_codec,
        keywords=_IN_BYTES,
        objectives=_RATES,
        output="band packets",
    ),
}

YARDSTICK = "practice"
FORMATS = ("oran", "band-codec", "codec", "shaped")  # those that keep to a cap on each link
SWITCHES = ("feedback", "trusting", "middle", "last")
MODIFIERS = (*QUANTIZERS, *OBJECTIVES, *UPDATES, "passes[:N]", *SWITCHES)
RIVALS = tuple(kind for kind, entry in METHODS.items() if entry.usual)

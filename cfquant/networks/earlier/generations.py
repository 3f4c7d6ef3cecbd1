"""What sets the three generations apart, and where each number lies in a layer's values.

A network gives each layer of each sample some *values*. Its other weights, the *mixing*, are shared
by all samples. Values of zero give the exact iterations. Released weights rely on this layout.
"""

from typing import NamedTuple

from torch import Tensor


class Tweaks(NamedTuple):
    """The first of a layer's values, each (..., 1). The first generation lacks the last two."""

    gain: Tensor  # log2 of a factor on β
    weighting: Tensor  # an exponent on the user weights 1/MSE
    loading: Tensor  # log2 of a factor on the odds in the APs' systems
    relaxation: Tensor  # how far a block overshoots its update
    clipping: Tensor  # the share that is cut from a coefficient's excess over its reach
    reach: Tensor  # log2 of a factor on the range of the `fixed` quantizer
    spending: Tensor  # log2 of a factor on the budget, in every layer but the last
    pricing: Tensor  # in a joint update, log2 of a factor on the prices' step
    damping: Tensor  # and on the prices themselves


# The head's parts follow the tweaks. Each is a matrix (outputs, inputs), and these are their sizes.
BRANCH_HEAD = {"direct": (1, 6), "bias": (8, 1), "readout": (1, 8), "own": (8, 6)}
GRAPH_HEAD = {"bias": (16, 1), "offset": (4, 1), "direct": (4, 12), "readout": (4, 16)}
GRAPH_HEAD |= dict.fromkeys(("own", "over_aps", "over_users"), (16, 12))
READOUT = 4 * 16  # the second generation keeps this part behind its mixing, and not in its values


class Generation(NamedTuple):
    """The sizes and settings of one."""

    update: str
    layers: int  # unless told otherwise
    settings: tuple[str, ...]  # those of its own, which a file of weights keeps
    parts: tuple[str, ...]  # that can be learned
    figures: int  # how many numbers describe a problem
    tweaks: int  # how many of a layer's values are tweaks
    adapted: int  # how many follow the problem
    width: int  # how many it has
    mixed: int  # the length of a layer's mixing
    most: float  # no step overflows with values within this


_PARTS, _JOINT = ("both", "tweaks", "heads"), ("objective", "sweeps")
_MORE_PARTS = (*_PARTS, "bits", "rounding")
GENERATIONS = {
    1: Generation("sweep", 5, (), _PARTS, 5, 7, 29, 77, 48, 6.0),
    2: Generation("joint", 5, (*_JOINT, "safeguard"), _PARTS, 7, 9, 77, 77, 640, 6.0),
    3: Generation(
        "joint", 6, (*_JOINT, "passes", "breadth"), _MORE_PARTS, 13, 9, 141, 141, 576, 3.0
    ),
}


def generation_of(number: int, **settings: object) -> Generation:
    """That of this number. Settings that it lacks must be None."""
    if type(number) is not int or number not in GENERATIONS:
        raise ValueError(f"generation must be 1, 2 or 3, got {number!r:.60}")
    for name, value in settings.items():
        if value is not None and name not in GENERATIONS[number].settings:
            having = [f"generation={n}" for n, one in GENERATIONS.items() if name in one.settings]
            raise ValueError(
                f"{name} is for {' or '.join(having)}, and not for generation {number}"
            )
    return GENERATIONS[number]

"""What sets the generations of `Unrolled` apart: one row each."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from cfquant.core import situation, tweaks
from cfquant.core.arguments import check_choice
from cfquant.core.options import Inputs


class Generation(NamedTuple):
    """A kind of head, and how its weights become the inputs of a plan."""

    settings: tuple[str, ...]  # those of its own, which a file of weights keeps
    describe: Callable[[Inputs], Tensor]  # what its embedding is told of a problem
    figures: int  # how many numbers that is
    adapted: int  # how many of a layer's tweaks follow the problem
    mixed: int  # the length of a layer's other weights
    first_of_head: int  # where the head's part of the tweaks begins
    prepare: Callable[[Tensor, Tensor, Callable[..., Tensor]], None]  # the untrained head
    has_heads: bool  # whether those other weights are the plan's `heads`, and not further tweaks


def _branch_head(constant: Tensor, mixing: Tensor, random: Callable[..., Tensor]) -> None:
    constant[:, tweaks.BIAS : tweaks.OUTPUT] = random(len(constant), tweaks.HIDDEN)


def _graph_head(constant: Tensor, mixing: Tensor, random: Callable[..., Tensor]) -> None:
    mixing[:, : tweaks.READOUT] /= 2
    mixing[:, tweaks.READOUT :] = 0


GENERATIONS = {
    "sweep": Generation(
        settings=(),
        describe=situation.narrow_situation,
        figures=situation.NARROW,
        adapted=tweaks.MIXING,
        mixed=tweaks.TWEAKS - tweaks.MIXING,
        first_of_head=tweaks.DIRECT,
        prepare=_branch_head,
        has_heads=False,
    ),
    "joint": Generation(
        settings=("update", "objective", "sweeps", "safeguard"),
        describe=situation.wide_situation,
        figures=situation.WIDE,
        adapted=tweaks.TWEAKS,
        mixed=tweaks.HEAD,
        first_of_head=tweaks.GRAPH_BIAS,
        prepare=_graph_head,
        has_heads=True,
    ),
}


def generation_of(update: str, **settings: Any) -> Generation:
    """That of this update. A setting that it does not have must be None."""
    generation = GENERATIONS[check_choice("update", update, tuple(GENERATIONS))]
    if any(
        value is not None and name not in generation.settings for name, value in settings.items()
    ):
        raise ValueError(
            'objective, sweeps and safeguard are for the second generation: update="joint"'
        )
    return generation

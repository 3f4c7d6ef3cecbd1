"""What sets the generations of `Unrolled` apart: one object each."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cfquant.networks.earlier import problem_features
from cfquant.problem import tweaks as layout
from cfquant.problem.options import Inputs
from cfquant.problem.rows import Rows
from cfquant.support.tensors import per_sample

# With fewer bits a pass takes less time and gains more, so there are more of them. The bits are in
# octaves from two a coefficient, and each octave takes this many from the number of passes.
_FEWEST_BITS, _MOST_BITS, _THINNING = -2, 1, 1 / 3


class Generation:
    """The first: sweeps, with heads that see one branch at a time.

    A network gives each layer of each sample some *values*. Its other weights, the *mixing*, are
    shared by all samples.
    """

    number, update = 1, "sweep"
    layers = 5  # unless told otherwise
    settings: tuple[str, ...] = ()  # those of its own, which a file of weights keeps
    parts: tuple[str, ...] = ("both", "tweaks", "heads")  # that can be learned
    figures = problem_features.NARROW  # how many numbers describe a problem
    adapted = layout.MIXING  # how many of a layer's values follow the problem
    width = layout.TWEAKS  # how many it has
    mixed = layout.TWEAKS - layout.MIXING  # the length of a layer's mixing
    first_of_head = layout.DIRECT  # where the head's part of the values begins
    most = 6.0  # no step overflows with values within this

    def describe(self, inputs: Inputs, rows: Rows) -> Tensor:
        """What the network is told of a problem, (..., figures)."""
        return problem_features.narrow_features(inputs)

    def prepare(self, constant: Tensor, mixing: Tensor, random: Callable[..., Tensor]) -> None:
        """Set the untrained head. Its output weights are zero, so its insides may be anything."""
        constant[:, layout.BIAS : layout.OUTPUT] = random(len(constant), layout.HIDDEN)

    def values(self, adapted: Tensor, mixing: Tensor, figures: Tensor) -> Tensor:
        """All of them, (..., layers, width)."""
        return torch.cat([adapted, mixing.to(adapted).expand(*adapted.shape[:-1], -1)], -1)

    def course(self, figures: Tensor, passes: int) -> dict[str, Any]:
        """Those of `Inputs` (...) that set each sample's kind of layers and number of passes."""
        return {}

    def most_passes(self, passes: int) -> int:
        """The most that `course` gives."""
        return round(passes * 2 ** (_FEWEST_BITS * -_THINNING))

    def learned(self, part: str, layers: int, device: torch.device) -> Tensor:
        """Which values (layers, width) belong to one of the `parts` other than "both"."""
        is_step = torch.arange(self.width, device=device) < self.first_of_head
        return (is_step if part == "tweaks" else ~is_step).expand(layers, -1)

    def kernel_inputs(self, values: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor | None]:
        """A plan's `tweaks` and `heads`."""
        return values, None


class Second(Generation):
    """Joint updates, with heads that see across APs and users."""

    number, update = 2, "joint"
    settings: tuple[str, ...] = ("objective", "sweeps", "safeguard")
    figures, adapted, mixed = problem_features.WIDE, layout.TWEAKS, layout.HEAD
    first_of_head = layout.GRAPH_BIAS

    def describe(self, inputs: Inputs, rows: Rows) -> Tensor:
        return problem_features.wide_features(inputs)

    def prepare(self, constant: Tensor, mixing: Tensor, random: Callable[..., Tensor]) -> None:
        mixing[:, : layout.READOUT] /= 2
        mixing[:, layout.READOUT :] = 0

    def values(self, adapted: Tensor, mixing: Tensor, figures: Tensor) -> Tensor:
        return adapted

    def kernel_inputs(self, values: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor | None]:
        return values, mixing


class Third(Second):
    """The second's layers, and then passes of shaped rounding that the last head steers.

    All that moves a head's outputs is among the values, so evolution reaches it, and values of
    zero give the exact iterations.
    """

    number, layers = 3, 6
    settings = ("objective", "sweeps", "passes", "breadth")
    parts = (*Second.parts, "bits", "rounding")
    figures, mixed, most = problem_features.FULL, layout.READOUT, 3.0
    adapted = width = layout.OWN_VALUES

    def describe(self, inputs: Inputs, rows: Rows) -> Tensor:
        return problem_features.full_features(inputs, rows)

    def values(self, adapted: Tensor, mixing: Tensor, figures: Tensor) -> Tensor:
        # A small network says anything where it has seen nothing, so there it is not asked.
        return adapted * per_sample(problem_features.familiarity(figures), 2)

    def course(self, figures: Tensor, passes: int) -> dict[str, Any]:
        # Joint updates find the APs' prices slowly. Where noise or few bits rule, the allocation
        # has dropped good branches by then. A sweep finds them at once, so it needs no tweaks.
        sweeping = problem_features.familiarity(figures) == 0
        octaves = figures[..., 0].detach().clamp(_FEWEST_BITS, _MOST_BITS).where(~sweeping, 0)
        return {"sweeping": sweeping, "passes": (passes * (octaves * -_THINNING).exp2()).round()}

    def learned(self, part: str, layers: int, device: torch.device) -> Tensor:
        outputs = torch.full((self.width,), -1, device=device)  # the one that each value moves
        for first, each in (
            (layout.OFFSET, 1),
            (layout.GRAPH_DIRECT, layout.GRAPH_FEATURES),
            (layout.OWN_READOUT, layout.GRAPH_HIDDEN),
        ):
            places = torch.arange(layout.OUTPUTS * each, device=device)
            outputs[first : first + len(places)] = places // each
        is_last = torch.arange(layers, device=device).unsqueeze(-1) == layers - 1
        own = {"bits": outputs == 0, "rounding": (outputs > 0) & is_last}
        if part not in own:
            return super().learned(part, layers, device)
        return (own[part] | (outputs < 0)) & super().learned("heads", layers, device)

    def kernel_inputs(self, values: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor | None]:
        readout = values[..., layout.OWN_READOUT :]
        mixing = mixing.to(values).expand(*values.shape[:-1], -1)
        return values[..., : layout.TWEAKS], torch.cat([mixing, readout], -1)


GENERATIONS = {one.number: one for one in (Generation(), Second(), Third())}
NEWEST = max(GENERATIONS)


def generation_of(number: int, **settings: Any) -> Generation:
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

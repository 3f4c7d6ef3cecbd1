"""The learned solver: a few iterations of the BCD with trained tweaks and bit-allocation heads."""

import itertools
import math
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from cfquant import steps
from cfquant.core import weight_files
from cfquant.core.arguments import Array, PerSample, check_choice, check_count, check_softness
from cfquant.core.constants import QUANTIZERS
from cfquant.core.drift import with_drift
from cfquant.core.fields import present
from cfquant.core.objectives import SUMS
from cfquant.core.options import KEYWORDS, Inputs, as_inputs, as_option
from cfquant.core.plan import FINISH, WHOLE, Iterate
from cfquant.core.rows import Rows
from cfquant.generations import GENERATIONS, Generation, generation_of
from cfquant.layer import Designer
from cfquant.ops import plans
from cfquant.ops.descent import Descent
from cfquant.quantizer.grid import Quantizer, as_quantizer
from cfquant.record import Design
from cfquant.safeguard import safeguarded

LEARNED_PARTS = ("both", "tweaks", "heads")
_RELEASED_FOR = ("sum-rate", "fair")  # the objectives of the second generation's weights
RELEASED = (*QUANTIZERS, *map("-".join, itertools.product(QUANTIZERS, _RELEASED_FOR)))
MOST_LAYERS = 1000

_EMBEDDING = 24
_MOST_TWEAK = 6.0  # no step overflows within this, whatever the weights


class Unrolled(Designer):
    """A network that is called like `BCD` and returns the same record. Untrained, it equals it.

    A layer is one iteration, with tweaks of its steps and a head that rescores the branches before
    the bits are allocated. Both adapt to the budget, the sizes and the SNR through one small
    network, so one set of weights serves every problem. Budget and power limits hold whatever the
    weights.

    The first generation sweeps, and its heads see one branch at a time. It is trained for the sum
    SE, while the record's `objective` stays the sum MSE. The second starts with joint updates. Its
    heads see across APs and users, and also steer the next layer's weights and regularization.

    Args:
        layers: the number of iterations.
        quantizer: the one that the weights are for, which `transmit` then uses by default.
        learn: "both", or for ablations only the step "tweaks" or only the "heads".
        backend: as for `BCD`.
        update: "sweep" for the first generation, and "joint" for the second.
        objective: of the second: "sum-rate", the default, or any other sum over the users.
        sweeps: of the second: how many of its last layers sweep; by default one.
        safeguard: of the second, as in the released ones: on problems unlike the paper's, also run
            15 exact iterations and keep each sample's better design. That takes over twice as long.
    """

    safeguard = False  # for a module that was pickled without it

    def __init__(
        self,
        layers: int = 5,
        *,
        quantizer: str | Quantizer = "fixed",
        learn: str = "both",
        backend: str = "auto",
        update: str = "sweep",
        objective: str | None = None,
        sweeps: int | None = None,
        safeguard: bool = False,
    ) -> None:
        if check_count("layers", layers) > MOST_LAYERS:
            raise ValueError(f"layers must be at most {MOST_LAYERS}, got {layers}")
        kind = generation_of(
            update, objective=objective, sweeps=sweeps, safeguard=safeguard or None
        )
        objective = check_choice("objective", objective or "sum-rate", SUMS)
        objective = objective if "objective" in kind.settings else "mse"
        super().__init__(int(layers), objective, quantizer, backend, update)
        self.safeguard = bool(safeguard)
        self.learn = check_choice("learn", learn, LEARNED_PARTS)
        self.sweeps = check_count("sweeps", 1 if sweeps is None else sweeps)
        if self.sweeps > layers:
            raise ValueError(f"sweeps must be at most layers = {layers}, got {sweeps}")
        generator = torch.Generator().manual_seed(0)  # its own, to leave the global one alone

        def random(*shape: int) -> nn.Parameter:
            return nn.Parameter(0.5 * torch.randn(shape, generator=generator, device="cpu"))

        self.embedding_weight = random(kind.figures, _EMBEDDING)
        self.embedding_bias = random(_EMBEDDING)
        self.constant = nn.Parameter(torch.zeros(layers, kind.adapted, device="cpu"))
        self.adaptation = nn.Parameter(torch.zeros(_EMBEDDING, layers, kind.adapted, device="cpu"))
        self.mixing = random(layers, kind.mixed)
        with torch.no_grad():  # a head's output weights are zero, so its insides may be anything
            kind.prepare(self.constant, self.mixing, random)

    @property
    def layers(self) -> int:
        """The number of layers."""
        return self.iterations

    @property
    def _generation(self) -> Generation:
        return GENERATIONS[self.update]

    @classmethod
    def pretrained(
        cls,
        quantizer: str = "fixed",
        *,
        backend: str = "auto",
        update: str | None = None,
        objective: str | None = None,
    ) -> "Unrolled":
        """A released network for the "fixed" or the "matched" quantizer.

        With `update="joint"` or an `objective`, "sum-rate" or "fair", it is one of the second
        generation, and otherwise of the first. Each has a card in `checkpoints/`.
        """
        name = check_choice("quantizer", quantizer, QUANTIZERS)
        kind = generation_of(update or ("joint" if objective else "sweep"), objective=objective)
        if "objective" in kind.settings:
            goal = objective or "sum-rate"
            name += "-" + check_choice("a released network's objective", goal, _RELEASED_FOR)
        return cls.load(weight_files.released(name), backend=backend)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, backend: str = "auto") -> "Unrolled":
        """The network in a safetensors file that `save` or `cfquant train` wrote."""
        return weight_files.read(Path(path), lambda settings: cls(**settings, backend=backend))

    def save(self, path: str | os.PathLike[str], *, recipe: str = "") -> None:
        """Write the weights atomically, with the text of the `recipe` that trained them."""
        settings = self._settings() | {"quantizer": as_quantizer(self.quantizer).code}
        weight_files.write(Path(path), self, settings, recipe)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._settings().items())

    def forward(
        self,
        channel: Array,
        budget: PerSample | None,
        *,
        power: PerSample | None = None,
        noise: PerSample | None = None,
        init: Array | None = None,
        bits: Array | None = None,
        ap_power: PerSample | None = None,
        user_noise: PerSample | None = None,
        ap_budget: PerSample | None = None,
        priority: Array | None = None,
        mask: Array | None = None,
        error_cov: Array | None = None,
        antenna_power: PerSample | None = None,
        bundle: int | None = None,
        user_antennas: int = 1,
        streams: int = 1,
        known_gain: bool = False,
        phase_error: PerSample | None = None,
        tweaks: Array | None = None,
        softness: float = 0.0,
    ) -> Design:
        """As `BCD.forward`, but for narrowband channels and users with one antenna.

        `tweaks` (..., layers, 77) replaces what `tweaks()` gives. `softness` is that of
        `steps.update_bits`, for training by backprop. Either one bypasses the safeguard.
        """
        if (bundle, user_antennas, streams) != (None, 1, 1):
            raise ValueError(
                "an Unrolled is trained for single subcarriers and users with one antenna, so it "
                'cannot honour bundle, user_antennas or streams; use BCD(update="joint")'
            )
        if antenna_power is not None:
            raise ValueError("an Unrolled cannot honour antenna_power; use BCD")
        problem = {
            "power": power,
            "noise": noise,
            "init": init,
            "bits": bits,
            "ap_power": ap_power,
            "user_noise": user_noise,
            "ap_budget": ap_budget,
            "priority": priority,
            "mask": mask,
            "error_cov": error_cov,
            "known_gain": known_gain,
            "phase_error": phase_error,
        }
        inputs = with_drift(as_inputs(channel, budget, problem))
        if tweaks is None:
            values = self._tweaks(self._generation.describe(inputs))
        else:
            values = self._restricted(as_option("tweaks", tweaks, inputs.channel, self.layers))
        steered = self._steered(inputs, values)
        if not check_softness(softness) or inputs.bits is not None:
            design = self._design(steered, Rows())
            if tweaks is None and self.safeguard and self._generation.has_heads:
                return safeguarded(design, inputs, self._plan(Rows()))
            return design
        plan = self._plan(Rows())._replace(stages=WHOLE & ~FINISH, softness=float(softness))
        found = plans.run(present(steered), plan)
        costs, iterate = (found.pop("objective"),), Iterate(**found)
        soft = Descent(inputs, Rows(), inputs, plan, self.quantizer, iterate, costs, swept=True)
        return steps.finish(steps.State(soft))

    def tweaks(self, channel: Array, budget: PerSample | None, **keywords: Any) -> Tensor:
        """The values (..., layers, 77) that steer each layer, for the arguments of `forward`.

        The first tweak the steps, in the order of docs/learning.md. The rest are the head's.
        """
        if unknown := keywords.keys() - KEYWORDS.keys():
            raise TypeError(f"tweaks() got an unexpected keyword argument {min(unknown)!r}")
        return self._tweaks(
            self._generation.describe(with_drift(as_inputs(channel, budget, keywords)))
        )

    def _steered(self, inputs: Inputs, tweaks: Tensor) -> Inputs:
        inputs = inputs._replace(tweaks=as_option("tweaks", tweaks, inputs.channel, self.layers))
        if not self._generation.has_heads:
            return inputs
        heads = self.mixing.to(tweaks.device) * (self.learn != "tweaks")
        return inputs._replace(heads=as_option("heads", heads, inputs.channel, self.layers))

    def _settings(self) -> dict[str, Any]:
        names = ("layers", "quantizer", "learn", *self._generation.settings)
        return {name: getattr(self, name) for name in names}

    def _tweaks(self, figures: Tensor) -> Tensor:
        # In double precision, a sample's tweaks do not depend on the batch or on autocast.
        weight, bias, constant, adaptation = (
            part.to(figures)
            for part in (self.embedding_weight, self.embedding_bias, self.constant, self.adaptation)
        )
        embedding = (figures @ weight + bias).tanh() / math.sqrt(_EMBEDDING)
        values = constant + (embedding @ adaptation.flatten(1)).unflatten(-1, constant.shape)
        if not self._generation.has_heads:
            values = torch.cat([values, self.mixing.to(values).expand(*values.shape[:-1], -1)], -1)
        return self._restricted(values)

    def _restricted(self, values: Tensor) -> Tensor:
        """Within bounds, and with only the parts that are learned."""
        values = values.clamp(-_MOST_TWEAK, _MOST_TWEAK)
        if self.learn == "both":
            return values
        is_step = (
            torch.arange(values.shape[-1], device=values.device) < self._generation.first_of_head
        )
        return values * (is_step if self.learn == "tweaks" else ~is_step)

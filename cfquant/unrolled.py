"""The learned solver: a few iterations of the BCD with trained tweaks and bit-allocation heads."""

import math
import os
from pathlib import Path

import torch
from torch import Tensor, nn

from cfquant.backends.reference.problem import Inputs
from cfquant.core import weight_files
from cfquant.core.arguments import check_choice, check_count, over_samples
from cfquant.core.constants import (
    BIAS,
    DIRECT,
    FEATURES,
    HIDDEN,
    MAX_BITS,
    MIXING,
    OUTPUT,
    QUANTIZERS,
)
from cfquant.core.tensors import finite_samples, nonzero, only_valid, positive, widest_float
from cfquant.layer import Designer

LEARNED_PARTS = ("both", "tweaks", "heads")
MOST_LAYERS = 1000

_SITUATION, _EMBEDDING = 5, 24
_MOST_TWEAK = 6.0  # no step overflows within this, whatever the weights


class Unrolled(Designer):
    """A network that is called like `BCD` and returns the same record. Untrained, it equals it.

    A layer is one iteration, with seven tweaks of its steps and a head that rescores the branches
    before the bits are allocated. Both adapt to the budget, the sizes and the SNR through one small
    network, so one set of weights serves every problem. Budget and power limits hold whatever the
    weights. It is trained for the sum SE, while the record's `objective` stays the sum MSE.

    Args:
        layers: the number of iterations.
        quantizer: the one that the weights are for, which `transmit` then uses by default.
        learn: "both", or for ablations only the step "tweaks" or only the "heads".
        backend: as for `BCD`.
    """

    def __init__(
        self,
        layers: int = 5,
        *,
        quantizer: str = "fixed",
        learn: str = "both",
        backend: str = "auto",
    ) -> None:
        if check_count("layers", layers) > MOST_LAYERS:
            raise ValueError(f"layers must be at most {MOST_LAYERS}, got {layers}")
        super().__init__(int(layers), "mse", quantizer, backend)
        self.learn = check_choice("learn", learn, LEARNED_PARTS)
        generator = torch.Generator().manual_seed(0)  # its own, to leave the global one alone

        def random(*shape: int) -> nn.Parameter:
            return nn.Parameter(0.5 * torch.randn(shape, generator=generator, device="cpu"))

        self.embedding_weight = random(_SITUATION, _EMBEDDING)
        self.embedding_bias = random(_EMBEDDING)
        self.constant = nn.Parameter(torch.zeros(layers, MIXING))
        self.adaptation = nn.Parameter(torch.zeros(_EMBEDDING, layers, MIXING))
        self.mixing = random(layers, HIDDEN * FEATURES)
        with torch.no_grad():  # a head's output weights are zero, so its insides may be anything
            self.constant[:, BIAS:OUTPUT] = random(layers, HIDDEN)

    @property
    def layers(self) -> int:
        """The number of layers."""
        return self.iterations

    @classmethod
    def pretrained(cls, quantizer: str = "fixed", *, backend: str = "auto") -> "Unrolled":
        """The released five-layer network for the "fixed" or the "matched" quantizer."""
        return cls.load(
            weight_files.released(check_choice("quantizer", quantizer, QUANTIZERS)), backend=backend
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, backend: str = "auto") -> "Unrolled":
        """The network in a safetensors file that `save` or `cfquant train` wrote."""
        return weight_files.read(Path(path), lambda settings: cls(**settings, backend=backend))

    def save(self, path: str | os.PathLike[str], *, recipe: str = "") -> None:
        """Write the weights atomically, with the text of the `recipe` that trained them."""
        settings = {"layers": self.layers, "quantizer": self.quantizer, "learn": self.learn}
        weight_files.write(Path(path), self, settings, recipe)

    def extra_repr(self) -> str:
        return f"layers={self.layers}, quantizer={self.quantizer!r}, learn={self.learn!r}"

    def _with_tweaks(self, inputs: Inputs) -> Inputs:
        return inputs._replace(tweaks=self._tweaks(inputs))

    def _tweaks(self, inputs: Inputs) -> Tensor:
        """(..., layers, TWEAKS). See `constants` for the layout."""
        # In double precision, a sample's tweaks do not depend on the batch or on autocast.
        situation = _situation(inputs)
        weight, bias, constant, adaptation, mixing = (
            part.to(situation)
            for part in (
                self.embedding_weight,
                self.embedding_bias,
                self.constant,
                self.adaptation,
                self.mixing,
            )
        )
        embedding = (situation @ weight + bias).tanh() / math.sqrt(_EMBEDDING)
        adapted = constant + (embedding @ adaptation.flatten(1)).unflatten(-1, constant.shape)
        values = torch.cat([adapted, mixing.expand(*adapted.shape[:-1], -1)], -1)
        return self._restricted(values)

    def _restricted(self, values: Tensor) -> Tensor:
        """Within bounds, and with only the parts that are learned."""
        values = values.clamp(-_MOST_TWEAK, _MOST_TWEAK)
        if self.learn == "both":
            return values
        is_step = torch.arange(values.shape[-1], device=values.device) < DIRECT
        return values * (is_step if self.learn == "tweaks" else ~is_step)


def _situation(inputs: Inputs) -> Tensor:
    """(..., 5): bits a coefficient, SNR and three sizes, each held to the range of training."""
    channel, wide = inputs.channel, widest_float(inputs.channel.device)
    users, aps, antennas = channel.shape[-3:]
    if inputs.budget is not None:
        budget = over_samples("budget", inputs.budget, channel)
    elif inputs.bits is not None:
        budget = antennas * over_samples("bits", inputs.bits, channel, (aps, users)).to(wide).sum(
            (-2, -1)
        )
    else:
        budget = torch.zeros_like(inputs.power)  # the operator says what is missing
    if inputs.ap_budget is not None:
        budget = torch.minimum(budget, inputs.ap_budget.sum(-1))
    bits = (budget.where(budget.isfinite(), 0) / (users * aps * antennas)).clamp(0.25, MAX_BITS)

    if channel.requires_grad:  # a bad sample must not spoil the gradient of what samples share
        channel = only_valid(finite_samples(channel, 3), channel, 0.0)
    norms = torch.linalg.vector_norm(torch.view_as_real(channel.resolve_conj()).flatten(-3), dim=-1)
    reached = positive(norms)
    level = norms.where(reached, 1).to(wide).log10().sum(-1) / nonzero(reached.sum(-1))
    power, noise = (
        levels.where(positive(levels), 1).log10() for levels in (inputs.power, inputs.noise)
    )
    snr = (20 * level + 10 * (power - noise)).clamp(5, 70)  # dB: the users' mean, from all APs

    sizes = ((aps * antennas / users, 1, 32, 4), (antennas, 1, 8, 4), (users, 4, 32, 16))
    fixed = [
        torch.full_like(snr, math.log2(min(max(size, low), high) / usual))
        for size, low, high, usual in sizes
    ]
    return torch.stack([bits.log2() - 1, (snr - 40) / 15, *fixed], -1)

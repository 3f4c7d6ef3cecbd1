"""The learned solver: a few iterations of the BCD with trained tweaks and bit-allocation heads."""

import math
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from cfquant.core import weight_files
from cfquant.core.arguments import Array, PerSample, check_choice, check_count
from cfquant.core.constants import MAX_BITS, QUANTIZERS
from cfquant.core.normalization import Scales
from cfquant.core.options import KEYWORDS, Inputs, as_inputs, as_option
from cfquant.core.tensors import finite_samples, nonzero, only_valid, positive, widest_float
from cfquant.core.tweaks import BIAS, DIRECT, FEATURES, HIDDEN, MIXING, OUTPUT
from cfquant.layer import Designer
from cfquant.record import Design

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
        tweaks: Array | None = None,
    ) -> Design:
        """As `BCD.forward`. `tweaks` (..., layers, 77) replaces what `tweaks()` gives."""
        inputs = as_inputs(channel, budget, locals())
        if tweaks is None:
            values = self._tweaks(inputs)
        else:
            values = self._restricted(as_option("tweaks", tweaks, inputs.channel, self.layers))
        return self._design(
            inputs._replace(tweaks=as_option("tweaks", values, inputs.channel, self.layers))
        )

    def tweaks(self, channel: Array, budget: PerSample | None, **keywords: Any) -> Tensor:
        """The values (..., layers, 77) that steer each layer, for the arguments of `forward`.

        The first seven tweak the steps, in the order of docs/learning.md. The rest are the head's.
        """
        if unknown := keywords.keys() - KEYWORDS.keys():
            raise TypeError(f"tweaks() got an unexpected keyword argument {min(unknown)!r}")
        return self._tweaks(as_inputs(channel, budget, keywords))

    def _tweaks(self, inputs: Inputs) -> Tensor:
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
    budget = inputs.budget
    if budget is None:
        assert inputs.bits is not None
        budget = antennas * inputs.bits.to(wide).sum((-2, -1))
    if inputs.ap_budget is not None:
        budget = torch.minimum(budget, inputs.ap_budget.sum(-1))
    bits = (budget.where(budget.isfinite(), 0) / (users * aps * antennas)).clamp(0.25, MAX_BITS)

    if channel.requires_grad:  # a bad sample must not spoil the gradient of what samples share
        channel = only_valid(finite_samples(channel, 3), channel, 0.0)
    if inputs.ap_power is not None or inputs.user_noise is not None:
        ones = torch.ones_like(inputs.power)
        relative = Scales.of(inputs._replace(power=ones, noise=ones)).links(channel)
        channel = only_valid(finite_samples(channel, 3), channel, 0.0) * relative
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

"""The network of the first three generations: iterations with trained tweaks and heads."""

import contextlib
import itertools
import math
import os
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from cfquant import backends
from cfquant.networks import weight_files
from cfquant.networks.earlier import layers as stepwise
from cfquant.networks.earlier import problem_features
from cfquant.networks.earlier.generations import GENERATIONS, READOUT, Generation, generation_of
from cfquant.networks.earlier.safeguard import safeguarded
from cfquant.problem.arguments import (
    Array,
    PerSample,
    as_real,
    check_choice,
    check_count,
    check_softness,
    over_samples,
)
from cfquant.problem.combining import combined
from cfquant.problem.constants import QUANTIZERS
from cfquant.problem.keywords import Keywords, lists_keywords, with_defaults
from cfquant.problem.objectives import SUMS
from cfquant.problem.options import Inputs
from cfquant.problem.rows import ROW_KEYWORDS, Rows, as_rows
from cfquant.problem.shaping import USUAL_BREADTH, check_breadth
from cfquant.problem.utility import refuse_utility
from cfquant.quantizer.grid import Quantizer, as_quantizer, plain_or_own
from cfquant.record import Design
from cfquant.solver import steps
from cfquant.solver.bcd import check_passes
from cfquant.solver.finishing import ready_to_send
from cfquant.support.machine import exact_products
from cfquant.support.tensors import per_sample, real_dtype

_SECOND = tuple(map("-".join, itertools.product(QUANTIZERS, weight_files.RELEASED_FOR)))
RELEASED = (*QUANTIZERS, *_SECOND, *(f"{name}-3" for name in _SECOND))
MOST_LAYERS = 1000

_EMBEDDING, _USUAL_PASSES = 24, 6
# With fewer bits a pass takes less time and gains more, so there are more of them. The bits are in
# octaves from two a coefficient, and three octaves halve the number of passes.
_FEWEST_BITS, _MOST_BITS = -2, 1
_NARROW = [None, 1, 1]  # the values of `ROW_KEYWORDS` that ask for nothing


class EarlierUnrolled(nn.Module):
    """What `Unrolled.pretrained(generation=)` gives, and `Unrolled.load` for an earlier file.

    A layer is one iteration, with tweaks of its steps and a head that rescores the branches before
    the bits are allocated. Both adapt to the budget, the sizes and the SNR through one small
    network. Passes of shaped rounding follow, which the last head steers. Untrained, it is `BCD`
    with joint updates and passes, but keeps no extra branches of one bit. Budget and power limits
    hold whatever the weights.

    The weights act for 4 to 32 users, at least 4 APs of up to 8 antennas, at least one antenna a
    user, 0.42 to 4.8 bits a coefficient and a mean SNR of 20 to 65 dB. A little beyond, they fade
    out, and the network is `BCD(6, passes=6)` for its objective. There it has been up to 13% behind
    `BCD(objective="sum-rate", passes=8)`.

    Args:
        layers: the number of iterations; by default six, or five before the third generation.
        quantizer: the one that the weights are for, which `transmit` then uses by default.
        learn: "both", or for ablations only the step "tweaks" or only the "heads". The third
            generation also takes only the heads' outputs for the "bits", or for the "rounding".
        backend: as for `BCD`.
        objective: "sum-rate", the default, or any other sum over the users. The first generation
            takes none.
        sweeps: how many of the last layers sweep; by default one. In the first generation all do.
        safeguard: of the second, as in the released ones: on problems unlike the paper's, also run
            15 exact iterations and keep each sample's better design. That takes over twice as long.
        generation: 3, or one of the earlier networks, which give less SE. The second has no
            passes. The first also sweeps, and its heads see one branch at a time; it is trained
            for the sum SE, while the record's `objective` stays the sum MSE.
        passes, breadth: of the third, as for `BCD`; by default six passes of breadth four.
            That is at two bits a coefficient. It takes up to 1.6 times as many at fewer bits, and
            0.8 times at more, unless it has bundles or users' antennas.
        seed: of the inner weights, which do not act until it is trained.
    """

    def __init__(
        self,
        layers: int | None = None,
        *,
        quantizer: str | Quantizer = "fixed",
        learn: str = "both",
        backend: str = "auto",
        objective: str | None = None,
        sweeps: int | None = None,
        safeguard: bool = False,
        generation: int = 3,
        passes: int | None = None,
        breadth: int | None = None,
        seed: int = 0,
    ) -> None:
        own = {"objective": objective, "sweeps": sweeps, "passes": passes, "breadth": breadth}
        kind = generation_of(generation, **own, safeguard=safeguard or None)
        layers = check_count("layers", kind.layers if layers is None else layers)
        if layers > MOST_LAYERS:
            raise ValueError(f"layers must be at most {MOST_LAYERS}, got {layers}")
        objective = check_choice("objective", objective or "sum-rate", SUMS)
        super().__init__()
        self.objective = objective if "objective" in kind.settings else "mse"
        self.model, self.update, self.iterations = "paper", kind.update, layers
        self.quantizer = plain_or_own(quantizer, "the design")
        self.backend = check_choice("backend", backend, backends.CHOICES)
        self.generation, self.safeguard = generation, bool(safeguard)
        self.learn = check_choice("learn", learn, kind.parts)
        self.sweeps = check_count("sweeps", 1 if sweeps is None else sweeps)
        if self.sweeps > layers:
            raise ValueError(f"sweeps must be at most layers = {layers}, got {sweeps}")
        self.passes, self.breadth = 0, USUAL_BREADTH
        if "passes" in kind.settings:
            self.passes = check_passes(_USUAL_PASSES if passes is None else passes, least=1)
            self.breadth = check_breadth(self.breadth if breadth is None else breadth)
        # Its own, to leave the global one alone.
        generator = torch.Generator().manual_seed(check_count("seed", seed, 0) % 2**63)

        def random(*shape: int) -> nn.Parameter:
            return nn.Parameter(0.5 * torch.randn(shape, generator=generator, device="cpu"))

        self.embedding_weight = random(kind.figures, _EMBEDDING)
        self.embedding_bias = random(_EMBEDDING)
        self.constant = nn.Parameter(torch.zeros(layers, kind.adapted, device="cpu"))
        self.adaptation = nn.Parameter(torch.zeros(_EMBEDDING, layers, kind.adapted, device="cpu"))
        self.mixing = random(layers, kind.mixed)
        with torch.no_grad():  # a head's readout is zero, so its insides may be anything
            if generation == 1:
                self.constant[:, 13:21] = random(layers, 8)  # the bias
            else:
                self.mixing.div_(2)
                self.mixing[:, GENERATIONS[3].mixed :] = 0

    @property
    def layers(self) -> int:
        """The number of layers."""
        return self.iterations

    @property
    def _kind(self) -> Generation:
        return GENERATIONS[self.generation]

    def save(self, path: str | os.PathLike[str], *, recipe: str = "") -> None:
        """Write the weights atomically, with the text of the `recipe` that trained them."""
        settings = self._settings() | {"quantizer": as_quantizer(self.quantizer).code}
        weight_files.write(Path(path), self, settings, recipe)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._settings().items())

    @lists_keywords
    def forward(
        self,
        channel: Array,
        budget: PerSample | None,
        *,
        tweaks: Array | None = None,
        softness: float = 0.0,
        **given: Unpack[Keywords],
    ) -> Design:
        """As `BCD.forward`. Bundles, users' antennas and `antenna_power` need the third generation.

        `tweaks` replaces what `tweaks()` gives. `softness` is that of `steps.update_bits`, for
        training the layers by backprop, and leaves out the passes. Either bypasses the safeguard.
        """
        problem = with_defaults("forward", given)
        refuse_utility(problem)
        inputs, rows = self._inputs(channel, budget, problem)
        figures = self._figures(inputs, rows)
        if tweaks is None:
            values = self._values(figures)
        else:
            values = self._restricted(_as_values(tweaks, inputs, self.layers, self._kind.width))
        softness = check_softness(softness) * (inputs.bits is None)
        if softness and (rows != Rows() or inputs.antenna_power is not None):
            raise ValueError("softness is not for bundles, users' antennas or antenna_power")
        # Joint updates find the APs' prices slowly. Where noise or few bits rule, the allocation
        # has dropped good branches by then. A sweep finds them at once, so it needs no tweaks.
        sweeping = self._familiarity(figures) == 0
        joints = self.layers - self.sweeps if self.update == "joint" else 0

        own = {name: getattr(self, name) for name in ("objective", "quantizer", "backend")}
        first = steps.start(channel, budget, **own, **problem)._paper
        weights = self._with_mixing(values.to(real_dtype(inputs.channel)))
        exact = contextlib.nullcontext if torch.compiler.is_compiling() else exact_products
        with exact(), torch.autocast("cuda" if values.is_cuda else "cpu", enabled=False):
            now = stepwise.with_layers(first, self._kind, weights, joints, sweeping, softness)

        if rows != Rows():  # their passes are calls of their own, and there is the usual number
            state = steps.State(now)
            for _ in range(self.passes):
                state = steps.round_precoder(state, now.iterate.loading, self.breadth)
            return steps.finish(state)
        if self.passes and not softness:
            octaves = figures[..., 0].detach().clamp(_FEWEST_BITS, _MOST_BITS).where(~sweeping, 0)
            counts = (self.passes * (octaves / -3).exp2()).round()
            least, most = (round(self.passes * 2 ** (x / -3)) for x in (_MOST_BITS, _FEWEST_BITS))
            possible = range(least, most + 1)
            now = stepwise.with_passes(ready_to_send(now), counts, possible, self.breadth)
        design = steps.finish(steps.State(now))
        if self.safeguard and self.generation == 2 and tweaks is None and not softness:
            return safeguarded(design, inputs, first.plan)
        return design

    def tweaks(self, channel: Array, budget: PerSample | None, **given: Unpack[Keywords]) -> Tensor:
        """The values (..., layers, 77 or 141) that steer each layer, for `forward`'s arguments.

        The first tweak the steps, as in `generations.Tweaks`, and the rest are the head's. In a
        band, the last sample axis runs over the bundles.
        """
        problem = with_defaults("tweaks", given)
        return self._values(self._figures(*self._inputs(channel, budget, problem)))

    @property
    def trained_for(self) -> str:
        """The objective of the weights. The first generation's `objective` is that of its steps."""
        return self.objective if self.generation > 1 else "sum-rate"

    def untrained(self, layers: int | None = None) -> "EarlierUnrolled":
        """A new network with the same settings. With fewer `layers`, the first are left out."""
        settings: dict[str, Any] = self._settings() | {"layers": layers or self.layers}
        settings.pop("safeguard", None)
        if "sweeps" in settings:
            settings["sweeps"] = max(self.sweeps - (self.layers - settings["layers"]), 1)
        return EarlierUnrolled(**settings, backend=self.backend)

    @torch.no_grad()
    def with_passes(self, **settings: Any) -> "EarlierUnrolled":
        """From the second generation, one of the third with the same layers and these settings."""
        own: dict[str, Any] = self._settings() | {"generation": 3, "safeguard": False}
        third, width = EarlierUnrolled(**own | settings), self._kind.width
        third.embedding_weight[: self._kind.figures] = self.embedding_weight
        third.embedding_bias[:] = self.embedding_bias
        third.adaptation[..., :width] = self.adaptation
        third.mixing[:] = self.mixing[:, :-READOUT]
        third.constant[:] = torch.cat([self.constant, self.mixing[:, -READOUT:]], -1)
        return third

    def first_layers(self, layers: int, channel: Tensor, budget: Any, **problem: Any) -> Design:
        """What the network would design with only this many layers, and then any passes.

        After the first generation, inner layers are not trained to end a design: they may
        overspend, and hand on what only the next one can use. So the last layer stays.
        """
        short, kept = self.untrained(layers), list(range(layers))
        if self.generation > 1:
            kept[-1] = self.layers - 1
        short.mixing = nn.Parameter(self.mixing[kept])
        tweaks = self.tweaks(channel, budget, **problem)[..., kept, :]
        return short(channel, budget, tweaks=tweaks, **problem)

    def _inputs(self, channel: Array, budget: Any, problem: dict[str, Any]) -> tuple[Inputs, Rows]:
        """With a row for each stream, and phase errors as an `error_cov`."""
        if not self.passes:
            advice = 'use generation=3, or BCD(update="joint")'
            if [problem.get(x, y) for x, y in zip(ROW_KEYWORDS, _NARROW, strict=True)] != _NARROW:
                raise ValueError(
                    "this Unrolled is trained for single subcarriers and users with one antenna, "
                    f"so it cannot honour bundle, user_antennas or streams; {advice}"
                )
            if problem.get("antenna_power") is not None:
                raise ValueError(f"this Unrolled cannot honour antenna_power; {advice}")
        inputs, rows = as_rows(channel, budget, problem)
        return combined(inputs, rows), rows

    def _figures(self, inputs: Inputs, rows: Rows) -> Tensor:
        """What the network is told of a problem, (..., figures)."""
        if self.generation == 1:
            return problem_features.narrow_features(inputs)
        if self.generation == 2:
            return problem_features.wide_features(inputs)
        return problem_features.full_features(inputs, rows)

    def _familiarity(self, figures: Tensor) -> Tensor:
        """A small network says anything where it has seen nothing, so the third is not asked."""
        if self.generation == 3:
            return problem_features.familiarity(figures)
        return torch.ones_like(figures[..., 0])

    def _with_mixing(self, values: Tensor) -> Tensor:
        """Each layer's tweaks, and then all of its head."""
        if self.generation == 1:
            return values
        mixing = self.mixing.to(values) * (self.learn != "tweaks")
        mixing = mixing.roll(READOUT, -1) if self.generation == 2 else mixing
        return torch.cat([values, mixing.expand(*values.shape[:-1], -1)], -1)

    def _settings(self) -> dict[str, Any]:
        names = ("layers", "quantizer", "learn", "generation", *self._kind.settings)
        return {name: getattr(self, name) for name in names}

    def _values(self, figures: Tensor) -> Tensor:
        # In double precision, a sample's tweaks do not depend on the batch or on autocast.
        weight, bias, constant, adaptation = (
            part.to(figures)
            for part in (self.embedding_weight, self.embedding_bias, self.constant, self.adaptation)
        )
        embedding = (figures @ weight + bias).tanh() / math.sqrt(_EMBEDDING)
        values = constant + (embedding @ adaptation.flatten(1)).unflatten(-1, constant.shape)
        if self.generation == 1:
            values = torch.cat([values, self.mixing.to(values).expand(*values.shape[:-1], -1)], -1)
        return self._restricted(values * per_sample(self._familiarity(figures), 2))

    def _restricted(self, values: Tensor) -> Tensor:
        """Within bounds, and with only the parts that are learned."""
        values = values.clamp(-self._kind.most, self._kind.most)
        if self.learn == "both":
            return values
        places = torch.arange(self._kind.width, device=values.device) - self._kind.tweaks
        if self.learn in ("tweaks", "heads"):
            return values * ((places < 0) == (self.learn == "tweaks"))
        # Behind the bias, the first output has these parts of the offset, `direct` and the readout.
        is_bias, of_bits = (places >= 0) & (places < 16), places == 16
        of_bits |= ((places >= 20) & (places < 32)) | ((places >= 68) & (places < 84))
        is_last = torch.arange(self.layers, device=values.device).unsqueeze(-1) == self.layers - 1
        of_rounding = (places > 16) & ~of_bits & is_last
        return values * (is_bias | (of_bits if self.learn == "bits" else of_rounding))


def _as_values(given: Array, inputs: Inputs, layers: int, width: int) -> Tensor:
    values = as_real("tweaks", given, inputs.channel.device).to(real_dtype(inputs.channel))
    return over_samples("tweaks", values, inputs.channel, (layers, width))

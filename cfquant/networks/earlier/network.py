"""The learned solver: a few iterations of the BCD with trained tweaks and bit-allocation heads."""

import itertools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from cfquant.backends.operators import plans
from cfquant.networks import weight_files
from cfquant.networks.earlier import problem_features
from cfquant.networks.earlier.generations import GENERATIONS, NEWEST, Generation, generation_of
from cfquant.networks.earlier.safeguard import safeguarded
from cfquant.networks.earlier.stepwise_layer import with_layer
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
from cfquant.problem.options import Inputs, as_option
from cfquant.problem.plan import FINISH, WHOLE, Iterate, Plan
from cfquant.problem.rows import ROW_KEYWORDS, Rows, as_rows
from cfquant.problem.shaping import USUAL_BREADTH, check_breadth
from cfquant.quantizer.grid import Quantizer, as_quantizer
from cfquant.record import Design
from cfquant.solver import steps
from cfquant.solver.bcd import Designer, check_passes
from cfquant.solver.descent import Descent
from cfquant.support.fields import present
from cfquant.support.tensors import real_dtype

_RELEASED_FOR = ("sum-rate", "fair")  # the objectives of the weights after the first generation
_SECOND = tuple(map("-".join, itertools.product(QUANTIZERS, _RELEASED_FOR)))
RELEASED = (*QUANTIZERS, *_SECOND, *(f"{name}-3" for name in _SECOND))
MOST_LAYERS = 1000

_EMBEDDING, _USUAL_PASSES = 24, 6
_NARROW = [None, 1, 1]  # the values of `ROW_KEYWORDS` that ask for nothing


class EarlierUnrolled(Designer):
    """A network that is called like `BCD` and returns the same record.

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
        generation: int = NEWEST,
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
        objective = objective if "objective" in kind.settings else "mse"
        super().__init__(layers, objective, quantizer, backend, kind.update)
        self.generation, self.safeguard = kind.number, bool(safeguard)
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
        with torch.no_grad():
            kind.prepare(self.constant, self.mixing, random)

    @property
    def layers(self) -> int:
        """The number of layers."""
        return self.iterations

    @property
    def _kind(self) -> Generation:
        return GENERATIONS[self.generation]

    @classmethod
    def pretrained(
        cls,
        quantizer: str = "fixed",
        *,
        backend: str = "auto",
        objective: str | None = None,
        generation: int = NEWEST,
    ) -> "EarlierUnrolled":
        """The best released network for the "fixed" or the "matched" quantizer.

        The `objective` is "sum-rate", the default, or "fair". `generation` 1 or 2 gives the weights
        of an earlier release; the first is for the sum rate alone. Each has a card in
        `checkpoints/`.
        """
        name = check_choice("quantizer", quantizer, QUANTIZERS)
        goal = check_choice(
            "a released network's objective", objective or "sum-rate", _RELEASED_FOR
        )
        kind = generation_of(generation, objective=None if goal == "sum-rate" else goal)
        name += {1: "", 2: f"-{goal}", 3: f"-{goal}-3"}[kind.number]
        return cls.load(weight_files.released(name), backend=backend)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, backend: str = "auto") -> "EarlierUnrolled":
        """The network in a safetensors file that `save` or `cfquant train` wrote."""
        return weight_files.read(Path(path), lambda settings: cls(**settings, backend=backend))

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
        inputs, rows = self._inputs(channel, budget, problem)
        figures = self._kind.describe(inputs, rows)
        if tweaks is None:
            values = self._values(figures)
        else:
            values = self._restricted(_as_values(tweaks, inputs, self.layers, self._kind.width))
        tweaked = self._tweaked(inputs, values)._replace(**self._kind.course(figures, self.passes))
        is_soft = check_softness(softness) > 0 and inputs.bits is None
        if self._needs_steps(problem):
            if is_soft:
                raise ValueError("softness is not for bundles, users' antennas or antenna_power")
            layer = self._layer_for(tweaked)
            return self._step_by_step(channel, budget, problem, layer, tweaked.passes)
        if not is_soft:
            design = self._design(tweaked, rows)
            if tweaks is None and self.safeguard and "safeguard" in self._kind.settings:
                return safeguarded(design, inputs, self._plan(rows))
            return design
        plan = self._plan(Rows())._replace(
            stages=WHOLE & ~FINISH, softness=float(softness), passes=0
        )
        found = plans.run(present(tweaked), plan)
        costs, iterate = (found.pop("objective"),), Iterate(**found)
        soft = Descent(inputs, Rows(), inputs, plan, self.quantizer, iterate, costs, swept=True)
        return steps.finish(steps.State(soft))

    def tweaks(self, channel: Array, budget: PerSample | None, **given: Unpack[Keywords]) -> Tensor:
        """The values (..., layers, 77 or 141) that steer each layer, for `forward`'s arguments.

        The first tweak the steps, in the order of docs/learning.md. The rest are the head's. In a
        band, the last sample axis runs over the bundles.
        """
        problem = with_defaults("tweaks", given)
        return self._values(self._kind.describe(*self._inputs(channel, budget, problem)))

    @property
    def trained_for(self) -> str:
        """The objective of the weights. The first generation's `objective` is that of its steps."""
        return self.objective if self.generation > 1 else "sum-rate"

    def untrained(self, layers: int | None = None) -> "EarlierUnrolled":
        """A new network with the same settings. With fewer `layers`, the first are left out."""
        settings = self._settings() | {"layers": layers or self.layers}
        settings.pop("safeguard", None)
        if "sweeps" in settings:
            settings["sweeps"] = max(self.sweeps - (self.layers - settings["layers"]), 1)
        return EarlierUnrolled(**settings, backend=self.backend)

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

    def out_of_reach(self, channel: Tensor, budgets: Tensor, **problem: Any) -> list[str]:
        """What these problems lack for the weights to act at any of the budgets (B,)."""
        if self.generation < 3:
            return []
        described = [self._kind.describe(*self._inputs(channel, x, problem)) for x in budgets]
        return problem_features.unmet(torch.stack(described))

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

    def _tweaked(self, inputs: Inputs, values: Tensor) -> Inputs:
        mixing = self.mixing.to(values.device) * (self.learn != "tweaks")
        own = dict(zip(("tweaks", "heads"), self._kind.kernel_inputs(values, mixing), strict=True))
        for name, value in own.items():
            own[name] = (
                None if value is None else as_option(name, value, inputs.channel, self.layers)
            )
        return inputs._replace(tweaks=own["tweaks"], heads=own["heads"])

    def _plan(self, rows: Rows) -> Plan:
        return super()._plan(rows)._replace(passes=self._kind.most_passes(self.passes))

    def _layer_for(self, tweaked: Inputs) -> Callable[[steps.State, int, bool], steps.State]:
        def layer(state: steps.State, t: int, joint: bool) -> steps.State:
            tweaks, heads = (present(tweaked)[x][..., t : t + 1, :] for x in ("tweaks", "heads"))
            own = {"tweaks": tweaks, "heads": heads, "sweeping": tweaked.sweeping}
            return steps.State(with_layer(state._paper, own, joint, t == self.layers - 1))

        return layer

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
        return self._restricted(self._kind.values(values, self.mixing, figures))

    def _restricted(self, values: Tensor) -> Tensor:
        """Within bounds, and with only the parts that are learned."""
        values = values.clamp(-self._kind.most, self._kind.most)
        if self.learn == "both":
            return values
        return values * self._kind.learned(self.learn, self.layers, values.device)


def _as_values(given: Array, inputs: Inputs, layers: int, width: int) -> Tensor:
    values = as_real("tweaks", given, inputs.channel.device).to(real_dtype(inputs.channel))
    return over_samples("tweaks", values, inputs.channel, (layers, width))

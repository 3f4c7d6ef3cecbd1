"""The unrolled network: an ordinary module on the public steps. Copy it to make your own."""

import os
from typing import Any, Unpack

import torch
from torch import Tensor, nn

from cfquant.networks import weight_files
from cfquant.networks.head import FEATURES, OUTPUTS, GraphHead, features, mean_by_life, read_out
from cfquant.problem.arguments import Array, PerSample, check_choice, check_count
from cfquant.problem.keywords import Keywords, lists_keywords
from cfquant.quantizer.grid import Quantizer
from cfquant.record import Design
from cfquant.solver import steps
from cfquant.solver.bcd import BCD

# Each layer adds its own multiple of a feature, or of 1, to an output of the head.
TWEAKS = {
    "boost": ("score", None),
    "relaxation": ("score", "fill"),
    "contrast": ("score", "snr"),
    "momentum": ("score", "scale_change"),
    "shedding": ("score", "load"),
    "loading": ("loading", None),
    "favour": ("weight", "rate"),
    "spending": ("spending", None),
    "thrift": ("spending", "spent"),
}
USUAL_DEPTH = {"shaped": (4, 4), "paper": (10, 1)}  # layers, and rounds in each
MOST_ROUNDS = 1000
_MOST_OCTAVES = 4.0  # of a factor on a user's weight or on a layer's budget


class Unrolled(nn.Module):
    """A few rounds of `BCD` with learned changes. It is called like `BCD`, and gives a `Design`.

    In the last round of each layer, a head looks at the precoder, and then rescores the branches
    and reweighs the users. All layers share the head, and each has a few named `tweaks` of its own.
    Untrained, it is `BCD(model="shaped")`. Budget and power hold whatever the weights.

    Args:
        layers: by default 4, or 10 in the paper's model.
        rounds: in each layer; by default 4, or 1 in the paper's model.
        model: "shaped", or "paper" to unroll the paper's algorithm.
        quantizer, backend, passes, breadth: as for `BCD`, with the model's defaults.
        objective: as for `BCD`, but by default "sum-rate" in both models.
        head: any module from (..., L, K, FEATURES) to (..., L, K, OUTPUTS), in place of a
            `GraphHead`. `cfquant.networks.head` names both axes.
        learn: "both", or for ablations only the "tweaks" or only the "heads".
        seed: of the head's inner weights, which do not act until it is trained.
    """

    def __init__(
        self,
        layers: int | None = None,
        *,
        model: str = "shaped",
        quantizer: str | Quantizer = "fixed",
        objective: str | None = None,
        head: nn.Module | None = None,
        learn: str = "both",
        rounds: int | None = None,
        backend: str = "auto",
        passes: int | None = None,
        breadth: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        usual = USUAL_DEPTH[check_choice("model", model, tuple(USUAL_DEPTH))]
        self.layers = check_count("layers", usual[0] if layers is None else layers)
        self.rounds = check_count("rounds", usual[1] if rounds is None else rounds)
        if (total := self.layers * self.rounds) > MOST_ROUNDS:
            raise ValueError(f"layers times rounds must be at most {MOST_ROUNDS}, got {total}")
        self.iterations = self.layers  # fewer leave out those before the last
        self.learn = check_choice("learn", learn, ("both", "tweaks", "heads"))
        exact = BCD(
            model=model,
            objective=objective or "sum-rate",
            quantizer=quantizer,
            backend=backend,
            passes=passes,
            breadth=breadth,
        )  # which checks them, and knows the defaults
        self.model, self.objective, self.quantizer = exact.model, exact.objective, exact.quantizer
        self.backend, self.passes, self.breadth = exact.backend, exact.passes, exact.breadth

        if not isinstance(head, nn.Module | None):
            raise TypeError(f"head must be a torch.nn.Module, got {type(head).__name__}")
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(check_count("seed", seed, 0) % 2**63)
            self.head = GraphHead() if head is None else head
        self.tweaks = nn.ParameterDict({name: torch.zeros(self.layers) for name in TWEAKS})
        if learn != "both":
            (self.head if learn == "tweaks" else self.tweaks).requires_grad_(False)

    @lists_keywords
    def forward(
        self,
        channel: Array,
        budget: PerSample | None,
        *,
        softness: float = 0.0,
        **given: Unpack[Keywords],
    ) -> Design:
        """As `BCD.forward`. With a `softness` above 0, the design is soft, for `expected_se`."""
        own = {name: getattr(self, name) for name in ("model", "objective", "quantizer", "backend")}
        state, is_paper = steps.start(channel, budget, **own, **given), self.model == "paper"
        is_fixed = getattr(self.quantizer, "scale", self.quantizer) == "fixed"
        tweaks, seen, weights, loading = self._tweak_matrices(), None, None, None
        for t in range(self.iterations):
            is_last = t == self.iterations - 1
            for _ in range(self.rounds - 1):
                state = steps.update_jointly(steps.update_gains(state, weights))
                state = steps.update_bits(state, softness=softness)
            state = steps.update_gains(state, weights)
            # A last sweep fills each AP's power, with values that the "fixed" grid would clip.
            if is_paper and (is_fixed or not is_last):
                state = steps.update_jointly(state, loading)
            else:
                state = steps.update_precoder(state)

            seen = features(state, t, self.iterations, seen)
            outputs = self._outputs(seen, tweaks[-1 if is_last else min(t, self.layers - 1)])
            scores, loading, rounding = outputs[..., :3].unbind(-1)
            of_users = mean_by_life(outputs[..., 3:], seen, -3).squeeze(-3)
            weights, spending = of_users.clamp(-_MOST_OCTAVES, _MOST_OCTAVES).unbind(-1)
            weights = weights.unflatten(-1, (-1, given.get("streams", 1))).mean(-1).exp2()
            spent = state.budget.detach().nan_to_num() * spending.mean(-1).exp2()
            # The paper's last allocation is what gets sent. In the shaped model a pass makes that.
            is_settled = given.get("bits") is not None or (is_paper and is_last)
            state = steps.update_bits(state, scores, softness, None if is_settled else spent)

        if not is_paper:  # it is solved once more
            state = steps.update_gains(state, weights)
        for _ in range(0 if softness else self.passes):
            state = steps.round_precoder(state, rounding, self.breadth)
        return steps.finish(state)

    def _outputs(self, seen: Tensor, tweaks: Tensor) -> Tensor:
        """The head's, with a layer's tweaks added."""
        given = seen.to(tweaks)
        outputs = self.head(given)
        if outputs.shape != (wanted := (*seen.shape[:-1], len(OUTPUTS))):
            raise ValueError(f"the head must return the shape {wanted}, got {tuple(outputs.shape)}")
        return (outputs + read_out(given, tweaks[:, :-1], tweaks[:, -1])).to(seen)

    def _tweak_matrices(self) -> Tensor:
        """(layers, OUTPUTS, FEATURES + 1): the tweaks as a linear map, with its bias last."""
        placed = {place: self.tweaks[name] for name, place in TWEAKS.items()}
        zeros, columns = torch.zeros_like(self.tweaks["boost"]), (*FEATURES, None)
        entries = [placed.get((output, one), zeros) for output in OUTPUTS for one in columns]
        return torch.stack(entries, -1).unflatten(-1, (len(OUTPUTS), -1))

    def settings(self) -> dict[str, Any]:
        """The arguments that its weights belong to."""
        names = "layers rounds model quantizer objective learn passes breadth"
        return {name: getattr(self, name) for name in names.split()}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings().items())

    @classmethod
    def pretrained(
        cls,
        quantizer: str = "fixed",
        *,
        objective: str | None = None,
        model: str | None = None,
        generation: int | None = None,
        backend: str = "auto",
    ) -> "Unrolled":
        """A released network for the "fixed" or the "matched" quantizer. Each has a card.

        The `objective` is "sum-rate", the default, or "fair". The `model` is "shaped", the default,
        or "paper". `generation` 1, 2 or 3 gives the network of an earlier release instead.
        """
        name = weight_files.released_name(quantizer, objective, model, generation)
        return cls.load(weight_files.released(name), backend=backend)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, backend: str = "auto", head: nn.Module | None = None
    ) -> "Unrolled":
        """The network in a file of `save` or `cfquant train`. If it had your `head`, give one."""
        return weight_files.load(path, cls, backend=backend, head=head)

    def save(self, path: str | os.PathLike[str], *, recipe: str = "") -> None:
        """Write the weights atomically as safetensors, with the text of their `recipe`."""
        weight_files.save(self, path, recipe)

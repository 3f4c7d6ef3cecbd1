"""Every method behind one name, such as "bcd:5+matched", and one way to run it."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfquant import baselines
from cfquant.codec.api import compress, decompress, error_feedback, pack
from cfquant.constants import MAX_BITS, METHODS, OBJECTIVES, QUANTIZERS
from cfquant.layer import BCD
from cfquant.metrics import spectral_efficiency
from cfquant.quantization import transmit
from cfquant.record import Design
from cfquant.unrolled import Unrolled

_LEVELS = {"power", "noise"}
_LINKS = {*_LEVELS, "ap_power", "user_noise", "priority", "mask"}
_HONOURED = {
    "bcd": {*_LINKS, "error_cov", "ap_budget", "objective"},
    "learned": {*_LINKS, "error_cov", "ap_budget"},
    "uniform-iterative": {*_LINKS, "error_cov", "objective"},
    "wmmse": {*_LINKS, "error_cov"},
    "codec": {*_LINKS, "objective"},
}
_ITERATIVE = ("bcd", "uniform-iterative", "greedy", "wmmse")
_HALVINGS = 11  # of the search for the Btot that fits a number of bytes


class Problem(NamedTuple):
    """Samples to solve."""

    channel: Tensor  # (S, K, L, N): the true one
    estimate: Tensor  # what the methods see, which may be the same
    options: dict[str, Any]  # keywords of `BCD.forward`


class Outcome(NamedTuple):
    """What a method made of them."""

    design: Design | None  # None for the codec and for unquantized WMMSE
    packets: list[list[bytes]] | None
    radiated: Tensor  # decoded from the packets, if there are any
    se: Tensor  # (S, K), on the true channel
    seconds: float  # for designing and encoding, without the search for a Btot


@dataclasses.dataclass
class Method:
    """A method and its settings."""

    kind: str
    quantizer: str | None = None
    objective: str | None = None
    iterations: int | None = None
    weights: str | None = None
    feedback: bool = False
    trusting: bool = False  # of an estimate, whose error covariance it is not told

    def __post_init__(self) -> None:
        if self.kind not in METHODS:
            raise ValueError(f"unknown method {self.kind!r}; choose from {', '.join(METHODS)}")
        unfit = {
            "iterations": self.iterations is not None and self.kind not in _ITERATIVE,
            "weights": self.weights is not None and self.kind != "learned",
            "error feedback": self.feedback and not self.has_bit_map,
            "the objective mse": self.objective == "mse" and self.kind == "codec",
        }
        for what in (what for what, wrong in unfit.items() if wrong):
            raise ValueError(f"the method {self.kind} does not take {what}")
        if self.kind == "learned":
            self._network = (
                Unrolled.load(self.weights)
                if self.weights
                else Unrolled.pretrained(self.quantizer or "fixed")
            )
            self.quantizer = self.quantizer or self._network.quantizer
        self.quantizer = self.quantizer or "fixed"

    @classmethod
    def parse(cls, text: str, quantizer: str | None = None) -> "Method":
        """From KIND, an optional :ITERATIONS or :WEIGHTS, and any +MODIFIERS."""
        settings: dict[str, Any] = {"quantizer": quantizer}
        while (word := text.rpartition("+")[2]) != text:
            if word in QUANTIZERS or word in OBJECTIVES:
                settings["quantizer" if word in QUANTIZERS else "objective"] = word
            elif word in ("feedback", "trusting"):
                settings[word] = True
            else:
                break
            text = text.rpartition("+")[0]
        kind, _, detail = text.partition(":")
        if detail and kind == "learned":
            settings["weights"] = detail
        elif detail:
            if not (detail.isdecimal() and 1 <= int(detail) <= 100_000):
                raise ValueError(f"expected 1 to 100,000 iterations after the colon in {text!r}")
            settings["iterations"] = int(detail)
        return cls(kind, **settings)

    @property
    def has_bit_map(self) -> bool:
        """Whether the method makes a design in the paper's format."""
        return self.kind not in ("codec", "wmmse")

    @property
    def scheme(self) -> str:
        """Of its packets."""
        return "codec" if self.kind == "codec" else str(self.quantizer)

    def check(self, options: dict[str, Any], in_bytes: bool) -> None:
        """Refuse whatever the method cannot honour."""
        asked = {*options, *["objective"] * (self.objective is not None)} - (
            {"error_cov"} if self.trusting else set()
        )
        refused = asked - _HONOURED.get(self.kind, _LEVELS) | (
            asked & {"error_cov"} if self.feedback else set()
        )
        if refused:
            name = min(refused)
            advice = "; add +trusting (or --trusting) to design from the estimate alone" * (
                name == "error_cov"
            )
            who = (
                "error feedback"
                if self.feedback and name == "error_cov"
                else f"the method {self.kind}"
            )
            raise ValueError(f"{who} cannot honour --{name.replace('_', '-')}{advice}")
        if self.kind == "codec" and not in_bytes:
            raise ValueError("the codec needs a budget in bytes")

    @torch.no_grad()
    def run(self, problem: Problem, budget: float, in_bytes: bool, packed: bool = False) -> Outcome:
        """Solve for a Btot, or for a number of real bytes, and evaluate."""
        channel, options = problem.estimate, dict(problem.options)
        if self.trusting:
            options.pop("error_cov", None)
        total = (
            self._fitting_budget(channel, budget, options)
            if in_bytes and self.has_bit_map
            else budget
        )
        design, packets, began = None, None, _clock(channel)
        if self.kind == "codec":
            packets = compress(channel, budget, objective=self.objective or "sum-rate", **options)
        elif self.kind == "wmmse":
            radiated = baselines.wmmse(channel, iterations=self.iterations or 100, **options)
        else:
            design = dataclasses.replace(
                self._designer()(channel, total, **options), quantizer=self.scheme
            )
            if self.feedback:
                kept = {
                    name: options[name]
                    for name in ("noise", "user_noise", "priority")
                    if name in options
                }
                design = error_feedback(
                    channel,
                    design,
                    objective="fair" if self.objective == "fair" else "sum-rate",
                    **kept,
                )
            packets = pack(design) if in_bytes or packed else None
        seconds = _clock(channel) - began

        if packets is not None:
            powers = torch.as_tensor(
                options.get("power") or options["ap_power"], dtype=torch.float64
            )
            radiated = decode(
                packets, channel.shape[-1], channel.shape[-3], powers, self.scheme
            ).to(channel)
        elif design is not None:
            radiated = transmit(design)
        noise = {name: options[name] for name in ("noise", "user_noise") if name in options}
        return Outcome(
            design,
            packets,
            radiated,
            spectral_efficiency(problem.channel, radiated, **noise),
            seconds,
        )

    def _designer(self) -> Callable[..., Design]:
        iterations, objective = self.iterations or 15, self.objective or "mse"
        designers: dict[str, Callable[..., Design]] = {
            "bcd": BCD(iterations, objective=objective),
            "uniform-iterative": functools.partial(
                baselines.uniform_iterative, iterations=iterations, objective=objective
            ),
            "uniform-rzf": baselines.uniform_rzf,
            "maximum-ratio": baselines.maximum_ratio,
            "local-mmse": baselines.local_mmse,
            "greedy": functools.partial(baselines.greedy_bits, iterations=iterations),
        }
        return self._network if self.kind == "learned" else designers[self.kind]

    def _fitting_budget(
        self, channel: Tensor, most_bytes: float, options: dict[str, Any]
    ) -> Tensor:
        """For each sample, by bisection, a Btot whose packets just fit."""
        low = torch.zeros(len(channel), dtype=torch.float64, device=channel.device)
        # Indices alone take Btot/4 bytes, but whole bits may leave much of a budget unspent.
        width = min(8 * most_bytes, 2 * MAX_BITS * channel[0].numel())
        for _ in range(_HALVINGS):
            width /= 2
            packets = pack(self._designer()(channel, low + width, **options), self.scheme)
            low += width * (link_bytes(packets).sum(-1) <= most_bytes).to(low)
        return low


def link_bytes(packets: list[list[bytes]]) -> Tensor:
    """The packets' lengths (S, L)."""
    return torch.tensor([[len(packet) for packet in sample] for sample in packets])


def decode(
    packets: list[list[bytes]], antennas: int, users: int, powers: Tensor, scheme: str
) -> Tensor:
    """What the APs radiate, (S, L, N, K), given their powers as one number or (L,)."""
    limits = powers.expand(len(packets[0])).tolist()
    blocks = [
        decompress(packet, antennas=antennas, users=users, power=power, scheme=scheme)
        for sample in packets
        for packet, power in zip(sample, limits, strict=True)
    ]
    return torch.stack(blocks).unflatten(0, (len(packets), len(limits)))


def _clock(channel: Tensor) -> float:
    if channel.is_cuda:
        torch.cuda.synchronize(channel.device)
    return time.perf_counter()

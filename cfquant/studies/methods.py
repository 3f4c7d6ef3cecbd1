"""The methods by name, such as "bcd:5+matched", and what each can honour."""

import dataclasses
from typing import Any, NamedTuple

from cfquant.core.constants import OBJECTIVES, QUANTIZERS
from cfquant.unrolled import Unrolled

_LEVELS = frozenset({"power", "noise"})
_LINKS = _LEVELS | {"ap_power", "user_noise", "priority", "mask"}
_ALL = _LINKS | {"error_cov", "ap_budget"}


class _Traits(NamedTuple):
    keywords: frozenset[str] = _LEVELS  # of `BCD.forward`
    objectives: tuple[str, ...] = ()  # the first is the default
    iterations: int | None = None  # the default, if it iterates
    has_bit_map: bool = True


_TRAITS = {
    "bcd": _Traits(_ALL, OBJECTIVES, 15),
    "learned": _Traits(_ALL, ("sum-rate",)),
    "codec": _Traits(_LINKS, ("sum-rate", "fair"), has_bit_map=False),
    "uniform-iterative": _Traits(_ALL - {"ap_budget"}, OBJECTIVES, 15),
    "uniform-rzf": _Traits(),
    "maximum-ratio": _Traits(),
    "local-mmse": _Traits(),
    "greedy": _Traits(objectives=("mse",), iterations=15),
    "wmmse": _Traits(_ALL - {"ap_budget"}, ("sum-rate",), 100, has_bit_map=False),
}


@dataclasses.dataclass
class Method:
    """A method and its settings. Those that apply to it are filled in with their defaults."""

    kind: str
    quantizer: str | None = None
    objective: str | None = None
    iterations: int | None = None
    weights: str | None = None
    feedback: bool = False
    trusting: bool = False  # of an estimate, whose error covariance it is not told

    def __post_init__(self) -> None:
        if self.kind not in _TRAITS:
            raise ValueError(f"unknown method {self.kind!r}; choose from {', '.join(_TRAITS)}")
        traits = _TRAITS[self.kind]
        for what, unfit in (
            ("a quantizer", self.quantizer and not traits.has_bit_map),
            (f"the objective {self.objective}", self.objective not in (None, *traits.objectives)),
            ("iterations", self.iterations and not traits.iterations),
            ("weights", self.weights and self.kind != "learned"),
            ("error feedback", self.feedback and not traits.has_bit_map),
        ):
            if unfit:
                raise ValueError(f"the method {self.kind} does not take {what}")
        if self.kind == "learned":
            released = self.quantizer or "fixed"
            self.network = (
                Unrolled.load(self.weights) if self.weights else Unrolled.pretrained(released)
            )
            self.quantizer = self.quantizer or self.network.quantizer
        self.has_bit_map = traits.has_bit_map
        self.quantizer = self.quantizer or ("fixed" if traits.has_bit_map else None)
        self.objective = self.objective or next(iter(traits.objectives), None)
        self.iterations = self.iterations or traits.iterations

    @classmethod
    def parse(cls, text: str, quantizer: str | None = None) -> "Method":
        """From KIND, an optional :ITERATIONS or :WEIGHTS, and any +MODIFIERS."""
        fields = dict.fromkeys(QUANTIZERS, "quantizer") | dict.fromkeys(OBJECTIVES, "objective")
        settings: dict[str, Any] = {}
        while "+" in text and (word := text.rpartition("+")[2]) in (
            *fields,
            "feedback",
            "trusting",
        ):
            if fields.get(word) in settings:
                raise ValueError(f"{text!r} names its {fields[word]} twice")
            settings[fields.get(word, word)] = word if word in fields else True
            text = text.rpartition("+")[0]
        kind, _, detail = text.partition(":")
        if detail and kind == "learned":
            settings["weights"] = detail
        elif detail:
            if not (detail.isdecimal() and 1 <= int(detail) <= 100_000):
                raise ValueError(f"expected 1 to 100,000 iterations after the colon in {text!r}")
            settings["iterations"] = int(detail)
        if _TRAITS.get(kind, _Traits()).has_bit_map:
            settings.setdefault("quantizer", quantizer)
        return cls(kind, **settings)

    @property
    def scheme(self) -> str:
        """Of its packets."""
        return self.quantizer or "codec"

    @property
    def feedback_objective(self) -> str:
        """Error feedback always works on rates, even after a design for the MSE."""
        return "fair" if self.objective == "fair" else "sum-rate"

    def objection(self, keywords: set[str], in_bytes: bool) -> str | None:
        """Why the method cannot solve problems with these keywords, or None if it can."""
        if self.trusting and "error_cov" not in keywords:
            return "there is no error covariance that trusting could leave out"
        asked = keywords - {"error_cov"} if self.trusting else keywords
        refused, who = asked - _TRAITS[self.kind].keywords, f"the method {self.kind}"
        if self.feedback and "error_cov" in asked:
            refused, who = {"error_cov"}, "error feedback"
        if refused == {"error_cov"}:
            return (
                f"{who} cannot honour --error-cov; to design from the estimate alone, "
                "add +trusting (compare) or --trusting (design)"
            )
        if refused:
            return f"{who} cannot honour --{min(refused - {'error_cov'}).replace('_', '-')}"
        return (
            "the codec needs a budget in bytes" if self.kind == "codec" and not in_bytes else None
        )

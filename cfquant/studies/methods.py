"""A method, ready to call: from the registry, a user's own callable, or a file of precoders."""

import copy
import dataclasses
import functools
import inspect
import pkgutil
from collections.abc import Callable, Collection
from typing import Any

from torch import nn

from cfquant.core.constants import OBJECTIVES, QUANTIZERS
from cfquant.studies import networks
from cfquant.studies.registry import METHODS, Entry
from cfquant.studies.saved import Saved
from cfquant.unrolled import Unrolled

_OUTSIDE = Entry("", "", keywords=None)
_FIELDS = dict.fromkeys(QUANTIZERS, "quantizer") | dict.fromkeys(OBJECTIVES, "objective")
_SWITCHES = ("feedback", "trusting")


@dataclasses.dataclass(frozen=True)
class Method:
    """A callable and its settings. Those that apply to it are filled in with their defaults."""

    kind: str
    entry: Entry
    call: Callable[..., Any]
    quantizer: str | None = None  # None for a user's callable means that of its designs
    objective: str | None = None
    iterations: int | None = None
    weights: str | None = None
    feedback: bool = False
    trusting: bool = False  # of an estimate, whose error covariance it is not told
    own: bool = False  # built from the registry, and so from nothing but these settings

    @classmethod
    def named(
        cls,
        kind: str,
        quantizer: str | None = None,
        objective: str | None = None,
        iterations: int | None = None,
        weights: str | None = None,
        feedback: bool = False,
        trusting: bool = False,
    ) -> "Method":
        """A method of the registry."""
        if kind not in METHODS:
            raise ValueError(
                f"unknown method {kind!r}; choose from {', '.join(METHODS)}, "
                "or give MODULE:NAME or saved:FILE"
            )
        entry = METHODS[kind]
        has_bit_map = entry.output == "design"
        for what, unfit in (
            ("a quantizer", quantizer and not has_bit_map),
            (f"the objective {objective}", objective not in (None, *entry.objectives)),
            ("iterations", iterations and not entry.iterations),
            ("weights", weights and not entry.weights),
            ("error feedback", feedback and not has_bit_map),
        ):
            if unfit:
                raise ValueError(f"the method {kind} does not take {what}")
        settings: dict[str, Any] = {
            "quantizer": quantizer or ("fixed" if has_bit_map and not weights else None),
            "objective": objective or next(iter(entry.objectives), None),
            "iterations": iterations or entry.iterations,
            "weights": weights,
        }
        target = pkgutil.resolve_name(entry.target)
        taken = {name: settings[name] for name in settings.keys() & _parameters(target)}
        call = target(**taken) if entry.factory else functools.partial(target, **taken)
        settings["quantizer"] = settings["quantizer"] or getattr(call, "quantizer", None)
        return cls(kind, entry, call, **settings, feedback=feedback, trusting=trusting, own=True)

    @classmethod
    def of(cls, name: str, call: Callable[..., Any], quantizer: str | None = None) -> "Method":
        """Any callable. A function of the registry is known for what it is, even in a `partial`."""
        if not callable(call) or inspect.isclass(call):
            hint = f"; make one, as in {call.__name__}()" if inspect.isclass(call) else ""
            raise TypeError(f"the method {name} must be called like a BCD, got {call!r:.60}{hint}")
        inner = call.func if isinstance(call, functools.partial) else call
        target = f"{getattr(inner, '__module__', '')}:{getattr(inner, '__name__', '')}"
        entry = next((one for one in METHODS.values() if one.target == target), _OUTSIDE)
        if entry.tuned and quantizer:
            call = functools.partial(call, quantizer=quantizer)
        return cls(name, entry, call, quantizer if entry.output == "design" else None)

    @classmethod
    def parse(cls, text: str, quantizer: str | None = None) -> "Method":
        """From KIND[:ITERATIONS or :WEIGHTS], MODULE:NAME[:WEIGHTS] or saved:FILE; +MODIFIERS."""
        settings: dict[str, Any] = {}
        while "+" in text and (word := text.rpartition("+")[2]) in (*_FIELDS, *_SWITCHES):
            if _FIELDS.get(word) in settings:
                raise ValueError(f"{text!r} names its {_FIELDS[word]} twice")
            settings[_FIELDS.get(word, word)] = word if word in _FIELDS else True
            text = text.rpartition("+")[0]
        kind, _, detail = text.partition(":")
        entry = METHODS.get(kind, _OUTSIDE)
        if entry.output == "design":
            settings.setdefault("quantizer", quantizer)
        if entry is _OUTSIDE and (kind == "saved" or networks.is_import(text)):
            if "objective" in settings:
                raise ValueError(f"the method {text} does not take an objective")
            call = Saved(detail) if kind == "saved" else networks.imported(text)
            return dataclasses.replace(cls.of(text, call, settings.pop("quantizer")), **settings)
        if detail and entry.weights:
            settings["weights"] = detail
        elif detail and entry is not _OUTSIDE:
            if not (detail.isdecimal() and 1 <= int(detail) <= 100_000):
                raise ValueError(f"expected 1 to 100,000 iterations after the colon in {text!r}")
            settings["iterations"] = int(detail)
        return cls.named(kind, **settings)

    @property
    def has_bit_map(self) -> bool:
        """Whether it is meant to return a `Design`."""
        return self.entry.output == "design"

    @property
    def feedback_objective(self) -> str:
        """Error feedback always works on rates, even after a design for the MSE."""
        return "fair" if self.objective == "fair" else "sum-rate"

    @property
    def identity(self) -> object:
        """Equal for two methods only if they make the same design, whatever then quantizes it."""
        if not self.own:
            return id(self)
        quantizer = self.quantizer if self.entry.tuned else None
        return self.kind, quantizer, self.objective, self.iterations, self.weights, self.trusting

    @property
    def depth(self) -> int | None:
        """Its callable's attribute `iterations`, or the default of a keyword of that name."""
        keyword = _parameters(self.call).get("iterations")
        count = getattr(self.call, "iterations", keyword and keyword.default)
        return count if type(count) is int and count > 0 else None

    def stopped_after(self, iterations: int) -> "Method":
        """The method with fewer iterations than its `depth`."""
        call: Any
        if type(self.call) is Unrolled:
            call = functools.partial(networks.first_layers, self.call, iterations)
        elif "iterations" in _parameters(self.call):
            call = functools.partial(self.call, iterations=iterations)
        else:
            call = copy.copy(self.call)
            try:
                call.iterations = iterations
            except AttributeError:
                raise ValueError(
                    f"the method {self.kind} cannot stop early: its `iterations` cannot be set"
                ) from None
        return dataclasses.replace(self, call=call, iterations=iterations)

    def objection(
        self, keywords: Collection[str], in_bytes: bool, flags: bool = True
    ) -> str | None:
        """Why it cannot solve problems with these keywords, in a command's words or Python's."""
        if self.trusting and "error_cov" not in keywords:
            return "there is no error covariance that trusting could leave out"
        asked = set(keywords) - ({"error_cov"} if self.trusting else set())
        refused, who = asked - self._honoured(asked), f"the method {self.kind}"
        if self.feedback and "error_cov" in asked:
            refused, who = {"error_cov"}, "error feedback"
        if refused and not flags:
            return f"{who} does not take the keyword {min(refused)}"
        if refused == {"error_cov"}:
            return (
                f"{who} cannot honour --error-cov; to design from the estimate alone, "
                "add +trusting (compare) or --trusting (design)"
            )
        if refused:
            return f"{who} cannot honour --{min(refused - {'error_cov'}).replace('_', '-')}"
        if self.entry.output == "packets" and not in_bytes:
            return f"{who} needs a budget in bytes"
        return None

    def _honoured(self, asked: set[str]) -> set[str]:
        if self.entry.keywords is not None:
            return set(self.entry.keywords)
        parameters = _parameters(self.call)
        takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
        return asked if takes_all or not parameters else set(parameters)


def _parameters(call: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """By name; none for a callable that hides its signature."""
    try:
        return dict(
            inspect.signature(call.forward if isinstance(call, nn.Module) else call).parameters
        )
    except (TypeError, ValueError):
        return {}

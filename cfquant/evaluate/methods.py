"""A method, ready to call: from the registry, a user's own callable, or a file of precoders."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, cast

from torch import nn

from cfquant.evaluate import method_texts
from cfquant.evaluate.registry import METHODS, SWITCHES, WITHOUT_PASSES, Entry
from cfquant.evaluate.saved import Saved
from cfquant.networks import loading
from cfquant.problem.constants import QUANTIZERS
from cfquant.problem.objectives import SUMS
from cfquant.quantizer.grid import Quantizer
from cfquant.record.transmission import Grid
from cfquant.solver.bcd import BCD

_OUTSIDE = Entry("", None, keywords=None)


@dataclasses.dataclass(frozen=True)
class Method:
    """A callable and its settings. Those that apply to it are filled in with their defaults."""

    kind: str
    entry: Entry
    call: Callable[..., Any]
    quantizer: str | Quantizer | None = None  # None for a user's callable means that of its designs
    objective: str | None = None
    iterations: int | None = None
    weights: str | None = None
    feedback: bool = False
    trusting: bool = False  # of an estimate, whose error covariance it is not told
    last: bool = False  # whether it gets a history's last measurement in place of the prediction
    update: str | None = None
    middle: bool = False  # whether it sees only the middle subcarrier of each bundle
    width: int | None = None  # of O-RAN's mantissas, in place of a budget
    own_bundle: int | None = None  # in place of the problem's
    passes: int | None = None  # of shaped rounding
    function: Grid | None = None  # that quantizes its designs in the end, in place of `quantizer`
    for_pairs: str | Quantizer = "fixed"  # the quantizer if neither it nor its outputs name one
    own: bool = False  # built from the registry, and so from nothing but these settings
    for_quantizer: Callable[[str], "Method"] | None = None  # remakes a text that has named none

    @classmethod
    def named(
        cls,
        kind: str,
        quantizer: str | Quantizer | None = None,
        objective: str | None = None,
        iterations: int | None = None,
        **more: Any,
    ) -> "Method":
        """A method of the registry. `more` are further fields."""
        entry = METHODS[kind]
        target = entry.target
        assert target
        asked = cls(kind, entry, target, quantizer, objective, iterations, **more, own=True)
        passes, weights, update = asked.passes, asked.weights, asked.update
        has_bit_map = asked.has_bit_map
        for what, unfit in (
            ("a quantizer", quantizer and not has_bit_map),
            (f"the objective {objective}", objective not in (None, *entry.objectives)),
            ("iterations", iterations and not entry.iterations),
            ("passes, which follow the iterations of bcd", passes and not entry.rounds_in_passes),
            ("weights", weights and not entry.weights),
            ("error feedback", asked.feedback and not has_bit_map),
            (f"the {update} update", update and "update" not in parameters_of(target)),
            ("the middle subcarrier alone", asked.middle and entry.whole_band),
            ("a width", asked.width and not entry.has_width),
        ):
            if unfit:
                raise ValueError(f"the method {kind} does not take {what}")
        settings: dict[str, Any] = {
            "quantizer": quantizer or ("fixed" if has_bit_map and not weights else None),
            "objective": objective or (None if weights else next(iter(entry.objectives), None)),
            "iterations": iterations or (None if entry.rounds_in_passes else entry.iterations),
            "weights": weights,
            "width": asked.width or entry.width,
            "own_bundle": asked.own_bundle,
            "passes": passes if entry.rounds_in_passes else None,
        } | ({"update": update} if update else {})
        if settings["width"]:
            entry = entry._replace(budgeted=False)
        taken = {name: settings[name] for name in settings.keys() & parameters_of(target)}
        call: Any = target(**taken) if entry.factory else functools.partial(target, **taken)
        settings["quantizer"] = settings["quantizer"] or getattr(call, "quantizer", None)
        if isinstance(call, BCD):
            settings |= {"iterations": call.iterations, "passes": call.passes}  # its own defaults
        if isinstance(call, loading.UNROLLED):
            settings |= {"objective": loading.trained_for(call), "update": None}
        if loading.is_earlier(call):
            settings["update"] = "joint" if call.update == "joint" else None
            entry = entry if call.passes else entry._replace(keywords=WITHOUT_PASSES)
        return dataclasses.replace(asked, entry=entry, call=call, **settings)

    @classmethod
    def of(
        cls, name: str, call: Callable[..., Any], quantizer: str | Quantizer | None = None
    ) -> "Method":
        """Any callable. A function of the registry is known for what it is, even in a `partial`.

        A `BCD` is made to design for the `quantizer`, as its name would.
        """
        if not callable(call) or inspect.isclass(call):
            hint = f"; make one, as in {call.__name__}()" if inspect.isclass(call) else ""
            raise TypeError(f"the method {name} must be called like a BCD, got {call!r:.60}{hint}")
        inner = inspect.unwrap(call.func if isinstance(call, functools.partial) else call)
        entry = next((one for one in METHODS.values() if one.target is inner), _OUTSIDE)
        if quantizer and isinstance(call, BCD) and not trained_quantizer(call):
            call = copy.copy(call)
            call.quantizer = quantizer
        return cls(name, entry, call, quantizer if entry.output == "design" else None)

    @classmethod
    def parse(
        cls,
        text: str,
        quantizer: str | Quantizer | None = None,
        passes: int | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> "Method":
        """From a text, as `method_texts.parse` reads it.

        `quantizer` and `passes` are for those that can take them, and do not name their own.
        `options` are further settings, which the text must not contradict.
        """
        kind, settings = method_texts.parse(text)
        for name, value in (options or {}).items():
            if settings.setdefault(name, value) != value:
                raise ValueError(f"{text!r} names its {name}, and an option names another")
        entry = METHODS.get(kind, _OUTSIDE)
        if entry.output == "design":
            settings.setdefault("quantizer", quantizer)
        if entry.rounds_in_passes:
            settings.setdefault("passes", passes)
        if entry is not _OUTSIDE:
            made = cls.named(kind, **settings)
            is_open = made.has_bit_map and not (settings["quantizer"] or made.weights)
            again = functools.partial(cls.parse, text, passes=passes, options=options)
            return dataclasses.replace(made, for_quantizer=again if is_open else None)
        if unfit := settings.keys() - {"quantizer", *SWITCHES}:
            what = min(unfit).replace("objective", "an objective").replace("update", "an update")
            raise ValueError(f"the method {kind} does not take {what}")
        is_saved = kind.startswith(method_texts.SAVED)
        call = Saved(kind.removeprefix(method_texts.SAVED)) if is_saved else loading.imported(kind)
        return dataclasses.replace(cls.of(kind, call, settings.pop("quantizer")), **settings)

    @property
    def has_bit_map(self) -> bool:
        """Whether it is meant to return a `Design`."""
        return self.entry.output == "design"

    @property
    def is_simple(self) -> bool:
        """Whether it is an unlearned rival, which every gain is also measured against."""
        has_passes = type(self.call) is BCD and self.call.passes > 0
        return (self.entry.simple or has_passes) and not self.feedback

    @property
    def feedback_objective(self) -> str:
        """Error feedback always works on a sum of the rates, even after a design for the MSE."""
        return str(self.objective) if self.objective in SUMS else "sum-rate"

    @property
    def is_told(self) -> bool:
        """Whether each call says which quantizer will follow."""
        return "quantizer" in parameters_of(self.call)

    @property
    def identity(self) -> object:
        """Equal for two methods only if they make the same design, whatever then quantizes it."""
        if not self.own:
            return id(self)
        quantizer = self.quantizer if self.entry.factory or self.is_told else None
        settings = self.objective, self.iterations, self.weights, self.update, self.passes
        grid = self.width, self.own_bundle
        return self.kind, quantizer, *settings, *grid, self.trusting, self.middle, self.last

    @property
    def depth(self) -> int | None:
        """Its callable's attribute `iterations`, or the default of a keyword of that name."""
        keyword = parameters_of(self.call).get("iterations")
        count = getattr(self.call, "iterations", keyword and keyword.default)
        return count if type(count) is int and count > 0 else None

    def in_rounds(self, depth: int | None) -> int | None:
        """The iterations that a depth stands for, since a layer of `Unrolled` may have several."""
        is_ours = isinstance(self.call, loading.UNROLLED)
        return depth and depth * (getattr(self.call, "rounds", 1) if is_ours else 1)

    @property
    def parameters(self) -> int | None:
        """How many real numbers its modules hold. None for a function that may hide some."""
        if modules := loading.modules_in(self.call):
            return loading.count_parameters(x for one in modules for x in one.parameters(False))
        return 0 if self.entry.target else None

    def through(self, function: Grid) -> "Method":
        """The method, with its designs quantized by a user's function."""
        if self.passes or getattr(self.call, "passes", 0):
            raise ValueError(
                f"the method {self.kind} rounds in passes, which need a quantizer's levels and "
                "cannot honour a function; give a cfquant.Quantizer"
            )
        return dataclasses.replace(self, function=function)

    def within_budget(self) -> "Method":
        """One with a width that is given bytes too, and chooses its layers and bundles by them."""
        return dataclasses.replace(self, entry=self.entry._replace(budgeted=True))

    def stopped_after(self, iterations: int) -> "Method":
        """The method with fewer iterations than its `depth`."""
        call: Any
        if loading.is_earlier(self.call):
            call = functools.partial(cast(Any, self.call).first_layers, iterations)
        elif "iterations" in parameters_of(self.call):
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


def trained_quantizer(call: object) -> str | Quantizer | None:
    """The quantizer that a network says its weights are for."""
    named = getattr(call, "quantizer", None)
    is_named = isinstance(named, Quantizer) or (isinstance(named, str) and named in QUANTIZERS)
    has_weights = isinstance(call, nn.Module) and next(call.parameters(), None) is not None
    return named if is_named and has_weights else None


def parameters_of(call: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """By name; none for a callable that hides its signature."""
    try:
        return dict(
            inspect.signature(call.forward if isinstance(call, nn.Module) else call).parameters
        )
    except (TypeError, ValueError):
        return {}

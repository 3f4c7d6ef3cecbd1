"""Why a method cannot solve a problem, in a command's words or in Python's."""

from collections.abc import Collection, Iterator

from cfquant.evaluate.methods import Method, parameters_of
from cfquant.networks.graph_network import GraphNetwork
from cfquant.networks.loading import is_earlier
from cfquant.problem.utility import UTILITIES

_BAND_WORDS = {True: ("--bundle", "--block-bytes"), False: ("bundle=", "block_bytes=")}
_WAYS_OUT = {
    "error_cov": "to design from the estimate alone, "
    "add +trusting (compare) or --trusting (design)",
    "phase_error": "to ignore it, add +trusting (compare) or --trusting (design)",
    "bundle": "to design for each bundle's middle subcarrier, "
    "add +middle (compare) or --middle (design)",
}


def objection(
    method: Method,
    keywords: Collection[str],
    in_bytes: bool,
    *,
    is_band: bool = False,
    flags: bool = True,
) -> str | None:
    """None if it can solve problems with these keywords."""
    if method.trusting and {"error_cov", "phase_error"}.isdisjoint(keywords):
        return "there is no error covariance or phase error that trusting could leave out"
    if method.last and "history" not in keywords:
        return f"+last needs {'--history' if flags else 'history='}, whose end it designs from"
    if found := _to_band(method, keywords, in_bytes, is_band or "bundle" in keywords, flags):
        return found
    asked = set(keywords) - withheld(method, keywords) - ({"bundle"} if method.middle else set())
    refused, who = asked - _honoured(method, asked), f"the method {method.kind}"
    if method.feedback and (
        unfit := asked & {"error_cov", "phase_error", "bundle", "user_antennas"}
    ):
        refused, who = unfit, "error feedback"
    if refused and not flags:
        return f"{who} does not take the keyword {min(refused)}"
    if refused:
        name = min(refused - _WAYS_OUT.keys() or refused)
        advice = f"; {_WAYS_OUT[name]}" if name in _WAYS_OUT else ""
        return f"{who} cannot honour --{name.replace('_', '-')}{advice}"
    if method.entry.output == "packets" and not in_bytes:
        return f"{who} needs a budget in bytes"
    return None


def cautions(method: Method, keywords: Collection[str], hardening: bool) -> Iterator[str]:
    """Where it can solve a problem, but is known to do so poorly."""
    who = f"the method {method.kind}"
    turns_phases = method.feedback or bool(getattr(method.call, "passes", 0))
    if hardening and (turns_phases or method.entry.output == "packets"):
        yield (
            f"{who} leaves the phase of each user's gain free, so the hardening bound credits it "
            "with little; for that bound, use bcd without passes"
        )
    if isinstance(method.call, GraphNetwork) and not {"mask", "ap_budget"}.isdisjoint(keywords):
        yield f"{who} takes masks and caps, but the released weights were trained with none"


def withheld(method: Method, keywords: Collection[str]) -> set[str]:
    """What it is not told. A method that knows of no phase errors simply suffers them.

    Likewise it gets a prediction whether it takes the error's covariance or not. The history goes
    only to one that names it, since others may hand all their keywords on to a layer.
    """
    given = set(keywords)
    hidden = given & {"history"} - set(parameters_of(method.call))
    hidden |= unheeded(method, given)  # it is only judged by those
    errors = given & {"known_gain", "phase_error", "error_cov"}
    optional = errors if "history" in given else errors - {"error_cov"}
    if method.trusting:
        return hidden | errors
    hidden |= errors - {"phase_error"} if method.last else set()
    return hidden | optional - _honoured(method, optional)


def unheeded(method: Method, keywords: Collection[str]) -> set[str]:
    """Those of `max_rate`, `min_rate` and `bit_price` that it cannot design for."""
    asked = UTILITIES.keys() & keywords
    call = getattr(method.call, "func", method.call)  # of a partial, which may hold a bound method
    layer = getattr(call, "__self__", call)
    is_papers = getattr(layer, "model", None) == "paper" or is_earlier(layer)
    if is_papers or getattr(layer, "objective", None) == "mse":
        return asked
    return asked - _honoured(method, asked)


def _to_band(
    method: Method, keywords: Collection[str], in_bytes: bool, is_band: bool, flags: bool
) -> str | None:
    who, (bundle, budget) = f"the method {method.kind}", _BAND_WORDS[flags]
    has_bundle = "bundle" in keywords
    if not method.entry.whole_band:
        # A user's own method may return a whole band's weights, with their bundles.
        needs_bundle = method.middle or (is_band and bool(method.entry.target))
        if needs_bundle and not has_bundle:
            return f"{who} needs {bundle}, the number of subcarriers that share a precoder"
    elif not is_band:
        return f"{who} is for whole bands, so it needs {bundle} or {budget}"
    elif method.entry.budgeted and not in_bytes:
        return f"{who} needs a budget in {budget}" + ", or a width" * method.entry.has_width
    return None


def _honoured(method: Method, asked: set[str]) -> set[str]:
    if method.entry.keywords is not None:
        return set(method.entry.keywords)
    parameters = parameters_of(method.call)
    takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    return asked if takes_all or not parameters else set(parameters)

"""The keywords that state a problem, for every function that takes one whole."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypedDict, TypeVar

from cfquant.problem.arguments import Array, PerSample

Function = TypeVar("Function", bound=Callable[..., Any])


class Keywords(TypedDict, total=False):
    """`BCD.forward` says what each means. Take them as `**given: Unpack[Keywords]`."""

    power: PerSample | None
    noise: PerSample | None
    init: Array | None
    bits: Array | None
    ap_power: PerSample | None
    user_noise: PerSample | None
    ap_budget: PerSample | None
    priority: Array | None
    mask: Array | None
    error_cov: Array | None
    antenna_power: PerSample | None
    bundle: int | None
    user_antennas: int
    streams: int
    known_gain: bool
    phase_error: PerSample | None


_DEFAULTS = {
    **dict.fromkeys(Keywords.__annotations__),
    "user_antennas": 1,
    "streams": 1,
    "known_gain": True,
}


def with_defaults(caller: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """All `Keywords`. Any other is refused, in the words that Python has for that."""
    for name in given:
        if name not in _DEFAULTS:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
    return {**_DEFAULTS, **given}


def lists_keywords(function: Function) -> Function:
    """Make `help` and `inspect.signature` show each of the `Keywords` in place of `**given`.

    The function is not wrapped, so `torch.compile` and `torch.export` trace it as it is written.
    """
    signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    *own, _ = signature.parameters.values()
    listed = [
        inspect.Parameter(name, kind, default=_DEFAULTS[name], annotation=annotation)
        for name, annotation in Keywords.__annotations__.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *listed])
    return function

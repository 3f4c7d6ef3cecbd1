"""The keywords that state a problem, for every function that takes one whole."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypedDict, TypeVar, get_args

from cfquant.problem.arguments import Array, PerSample

Function = TypeVar("Function", bound=Callable[..., Any])


class LinkKeywords(TypedDict, total=False):
    """Those that every encoder takes. `BCD.forward` says what each means."""

    power: PerSample | None
    noise: PerSample | None
    ap_power: PerSample | None
    user_noise: PerSample | None
    priority: Array | None
    mask: Array | None
    error_cov: Array | None
    known_gain: bool
    phase_error: PerSample | None


class BandKeywords(LinkKeywords, total=False):
    """Those of a band's encoders."""

    user_antennas: int
    streams: int


class Keywords(BandKeywords, total=False):
    """All of them. Take them as `**given: Unpack[Keywords]`."""

    init: Array | None
    bits: Array | None
    ap_budget: PerSample | None
    antenna_power: PerSample | None
    bundle: int | None
    max_rate: PerSample | None
    min_rate: PerSample | None
    bit_price: PerSample | None


_NOT_NONE = {"user_antennas": 1, "streams": 1, "known_gain": True}
_DEFAULTS: dict[type, dict[str, Any]] = {
    table: {name: _NOT_NONE.get(name) for name in table.__annotations__}
    for table in (LinkKeywords, BandKeywords, Keywords)
}


def with_defaults(caller: str, given: Mapping[str, Any], table: type = Keywords) -> dict[str, Any]:
    """All keywords of the `table`. Any other is refused, in the words that Python has for that."""
    for name in given:
        if name not in _DEFAULTS[table]:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
    return {**_DEFAULTS[table], **given}


def lists_keywords(function: Function) -> Function:
    """Make `help` and `inspect.signature` show each keyword in place of `**given`.

    The function is not wrapped, so `torch.compile` and `torch.export` trace it as it is written.
    """
    signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    *own, given = signature.parameters.values()
    (table,) = get_args(given.annotation)
    listed = [
        inspect.Parameter(name, kind, default=_NOT_NONE.get(name), annotation=annotation)
        for name, annotation in table.__annotations__.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *listed])
    return function

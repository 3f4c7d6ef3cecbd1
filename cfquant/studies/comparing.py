"""`cfquant.compare`."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from cfquant.core.arguments import (
    CHANNEL_AXES,
    Array,
    ap_powers,
    as_complex,
    as_tensor,
    check_choice,
    over_samples,
    user_noises,
)
from cfquant.core.constants import QUANTIZERS
from cfquant.core.options import KEYWORDS
from cfquant.studies.comparison import Comparison
from cfquant.studies.methods import Method
from cfquant.studies.problems import Chunk, chunk_size, varies
from cfquant.studies.runner import measure


def compare(
    methods: Mapping[str, Callable[..., Any] | str],
    channel: Array,
    budgets: Iterable[float] | None = None,
    *,
    budget_bytes: Iterable[int] | None = None,
    estimate: Array | None = None,
    quantizer: str | None = None,
    by_iteration: bool = False,
    **problem: Any,
) -> Comparison:
    """Run methods on the same channels, and judge each by the precoder that it really radiates.

    A method that breaks its budget, a cap, the mask or the power raises a ValueError. Modules run
    in `.eval()` mode with no gradients, and are left as they were.

    Args:
        methods: by name; the first is the reference. Each is called on chunks (S, K, L, N) as
            `method(channel, budget, **problem)`. It returns a `Design`, or a pair of a precoder
            (S, L, N, K) and its bits (S, L, K). A precoder alone is radiated as it is, and is
            labelled as unquantized. A text, such as "bcd:5+matched", is read as by the command.
        channel: the true H, (..., K, L, N) complex. Of several sample axes, the first runs over
            setups, as from `Scenario.draw`, and intervals take only those to be independent.
        budgets: values of the paper's Btot.
        budget_bytes: in their place, real bytes that each sample's packets must fit. A method is
            then called with a Btot for each sample, (S,), and its SE comes from decoded packets.
        estimate: of the channel's shape, for the methods to design from in its place.
        quantizer: "fixed" or "matched", for all methods. By default each design names its own.
        by_iteration: also stop each method early, for `plot("iteration")`. This sets the attribute
            `iterations` on a copy of it, or passes the keyword of that name.
        problem: `power` and `noise`, linear, and any other keyword of `BCD.forward` but `bits`.
            Methods get exactly these.

    Returns:
        The result, with `se`, `sum_se`, `ratio` and `plot`.
    """
    channel = as_complex("channel", channel, CHANNEL_AXES).detach()
    samples = channel.shape[:-3]
    if 0 in samples:
        raise ValueError(f"channel has no samples: its shape is {tuple(channel.shape)}")
    known = channel if estimate is None else as_complex("estimate", estimate, CHANNEL_AXES)
    if known.shape != channel.shape:
        raise ValueError(f"estimate must have the channel's shape, got {tuple(known.shape)}")
    if (budgets is None) == (budget_bytes is None):
        raise TypeError("give exactly one of budgets and budget_bytes")
    in_bytes = budgets is None
    amounts = _amounts("budget_bytes", budget_bytes) if in_bytes else _amounts("budgets", budgets)
    keywords = _keywords(problem, channel)
    if "error_cov" in keywords and estimate is None:
        warnings.warn(
            "SE is on the estimate, which flatters it; pass that as estimate=, beside the truth",
            stacklevel=2,
        )
    ready = _methods(methods, quantizer)
    for method in ready.values():
        if objection := method.objection(keywords, in_bytes, flags=False):
            raise ValueError(objection)

    # One realization a setup is as good as independent samples.
    setups = samples[0] if math.prod(samples[1:]) > 1 else None
    chunks = _chunks(channel, known.detach().to(channel), keywords, setups)
    result = measure(
        ready,
        chunks,
        amounts,
        in_bytes=in_bytes,
        setups=setups,
        by_iteration=by_iteration,
        keep=True,
    )
    used = {result.schemes[name] for name, one in methods.items() if not isinstance(one, str)}
    if used >= set(QUANTIZERS):
        warnings.warn("the methods use different quantizers; give quantizer= for all", stacklevel=2)
    return result


def _methods(methods: object, quantizer: str | None) -> dict[str, Method]:
    if not (isinstance(methods, Mapping) and methods and all(type(n) is str for n in methods)):
        raise TypeError('methods must map names to callables, as in {"exact": cfquant.BCD()}')
    if quantizer is not None:
        check_choice("quantizer", quantizer, QUANTIZERS)
    return {
        name: Method.parse(one, quantizer)
        if isinstance(one, str)
        else Method.of(name, one, quantizer)
        for name, one in methods.items()
    }


def _amounts(name: str, values: Any) -> list[float]:
    plain = values.tolist() if isinstance(values, Tensor | np.ndarray) else values
    amounts = list(plain) if isinstance(plain, Iterable) else [plain]
    if not (
        amounts and all(isinstance(x, numbers.Real) and 0 <= float(x) < math.inf for x in amounts)
    ):
        raise ValueError(f"{name} must be finite numbers of at least 0, got {values!r:.80}")
    return amounts


def _keywords(problem: Mapping[str, Any], channel: Tensor) -> dict[str, Any]:
    """Checked, with arrays as tensors. Those that vary are expanded to the channel's samples."""
    given = {name: value for name, value in problem.items() if value is not None}
    for name in given:
        if name not in KEYWORDS or name == "bits":
            known = ", ".join(one for one in KEYWORDS if one != "bits")
            raise TypeError(f"compare takes no keyword {name!r}; those of the problem are {known}")
    sizes = dict(zip(("users", "aps", "antennas"), channel.shape[-3:], strict=True))
    ap_powers(given.get("power"), given.get("ap_power"), channel, sizes["aps"])
    user_noises(given.get("noise"), given.get("user_noise"), channel, sizes["users"])
    for name, value in given.items():
        if not isinstance(value, numbers.Real):
            given[name] = tensor = as_tensor(name, value).detach().to(channel.device)
            own = tuple(sizes[axis] for axis in KEYWORDS[name].axes)
            expanded = over_samples(name, tensor, channel, own) if tensor.ndim else tensor
            if varies(name, tensor):
                given[name] = expanded
    return given


def _chunks(
    channel: Tensor, estimate: Tensor, keywords: Mapping[str, Any], setups: int | None
) -> Iterator[Chunk]:
    if channel.ndim == 3:
        channel, estimate = channel[None], estimate[None]
    count, size = math.prod(channel.shape[:-3]), chunk_size(*channel.shape[-3:])
    for first in range(0, count, size):
        rows = np.arange(first, min(first + size, count))
        index = tuple(axis.tolist() for axis in np.unravel_index(rows, channel.shape[:-3]))
        own = {name: x[index] if varies(name, x) else x for name, x in keywords.items()}
        yield Chunk(
            channel[index], estimate[index], own, rows, np.array(index[0]) if setups else None
        )

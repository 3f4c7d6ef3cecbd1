"""Running any method, checking it, and evaluating what is really radiated."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.codec.api import error_feedback, pack
from cfquant.codec.batches import Packets, decode, link_bytes
from cfquant.core.arguments import PRECODER_AXES, as_complex, as_tensor
from cfquant.core.constants import MAX_BITS
from cfquant.metrics import spectral_efficiency
from cfquant.quantization import transmit
from cfquant.record import Design
from cfquant.studies.checks import Limits
from cfquant.studies.comparison import Comparison, Series
from cfquant.studies.methods import Method
from cfquant.studies.networks import evaluating
from cfquant.studies.problems import Chunk
from cfquant.studies.saved import Coded, Saved
from cfquant.studies.statistics import Column

_HALVINGS = 11  # of the search for the Btot that fits a number of bytes
_EARLY_STOPS = (1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100, 200, 500)

Made = Design | Coded | Tensor


class Outcome(NamedTuple):
    """What a method made of a chunk."""

    design: Design | None  # None for the codec and for an unquantized precoder
    packets: Packets | None
    scheme: str  # the quantizer, "codec", or "" if nothing is quantized
    radiated: Tensor  # decoded from the packets, if there are any
    se: Tensor  # (S, K), on the true channel
    seconds: float  # for designing and encoding, without the search for a Btot

    def bits_spent(self) -> Tensor:
        """N·Σ bits (S,); NaN with no bit map."""
        if self.design is None:
            return torch.full((len(self.se),), torch.nan)
        return self.design.bits.sum((1, 2)).cpu() * self.radiated.shape[-2]


def measure(
    methods: Mapping[str, Method],
    chunks: Iterable[Chunk],
    budgets: Sequence[float],
    *,
    in_bytes: bool = False,
    setups: int | None = None,
    by_iteration: bool = False,
    keep: bool = False,
    advance: Callable[[int], object] = lambda _: None,
) -> Comparison:
    """Every method at every budget, on the same chunks.

    Args:
        setups: how many there are, if the chunks say which sample belongs to which.
        by_iteration: whether methods that iterate are also stopped early.
        keep: whether each user's SE is kept. Otherwise memory does not grow with the samples.
        advance: hears how many samples have been done at one budget.
    """
    runs = {Series(name, method.depth): method for name, method in methods.items()}
    full = list(runs)
    for (name, depth), method in list(runs.items()) if by_iteration else ():
        stops = [stop for stop in _EARLY_STOPS if stop < (depth or 0)]
        runs |= {Series(name, stop): method.stopped_after(stop) for stop in stops}
    simple = [name for name, one in methods.items() if one.entry.simple and not one.feedback]
    result = Comparison(list(runs), budgets, in_bytes, setups, simple)
    kept: dict[str, list[list[Tensor]]] = {name: [[] for _ in budgets] for name in methods}

    with evaluating(method.call for method in runs.values()):
        for done, chunk in enumerate(chunks):
            result.shape = tuple(chunk.channel.shape[1:])
            for series in full if done == 0 else ():  # compiling must not be timed
                solve(runs[series], chunk.part(slice(1)), budgets[0], in_bytes)
            unlimited: dict[object, Any] = {}
            for index, (budget, tally) in enumerate(zip(budgets, result.tallies, strict=True)):
                columns: dict[Series, Column] = {}
                made: dict[object, Any] = {}
                for series, method in runs.items():
                    memo = unlimited if method.entry.output == "precoder" else made
                    outcome = solve(method, chunk, budget, in_bytes, memo=memo)
                    packets = outcome.packets
                    cost = link_bytes(packets).sum(-1) if packets else outcome.bits_spent()
                    columns[series] = Column(outcome.se, cost, outcome.seconds)
                    result.schemes[series.name] = outcome.scheme
                tally.add(columns, chunk.setups)
                for series in full if keep else ():
                    kept[series.name][index].append(columns[series].se.cpu())
                advance(len(chunk.channel))
    if keep and result.samples:
        result.se = {name: torch.stack(list(map(torch.cat, parts))) for name, parts in kept.items()}
    return result


@torch.no_grad()
def solve(
    method: Method,
    chunk: Chunk,
    budget: float,
    in_bytes: bool,
    packed: bool = False,
    memo: dict[object, Any] | None = None,
) -> Outcome:
    """For a Btot, or for a number of real bytes. Methods that share a `memo` share equal work."""
    try:
        return _solve(method, chunk, budget, in_bytes, packed, {} if memo is None else memo)
    except ValueError as error:
        raise ValueError(f"the method {method.kind}: {error}") from error
    except Exception as error:
        error.add_note(f"This happened in the method {method.kind}.")
        raise


def _solve(
    method: Method, chunk: Chunk, budget: float, in_bytes: bool, packed: bool, memo: dict[Any, Any]
) -> Outcome:
    channel, limits = chunk.estimate, Limits(chunk.channel, chunk.keywords, chunk.numbers)
    make = functools.partial(_make, method, chunk, limits, in_bytes)
    is_saved = isinstance(method.call, Saved)
    searching = in_bytes and method.has_bit_map and not is_saved
    total = _fitting_budget(make, channel, budget) if searching else budget
    key = (method.identity, method.quantizer if searching else None)
    if key not in memo:
        began = _clock(channel)
        memo[key] = make(total), _clock(channel) - began
    made, seconds = memo[key]

    design, packets, scheme = None, None, ""
    if isinstance(made, Design):
        scheme = method.quantizer or made.quantizer
        design = dataclasses.replace(made, quantizer=scheme)
        limits.check_design(design, None if in_bytes else budget)
        began = _clock(channel)
        if method.feedback:
            priority, objective = chunk.keywords.get("priority"), method.feedback_objective
            design = error_feedback(
                channel, design, objective=objective, priority=priority, **chunk.noise
            )
        packets = pack(design) if in_bytes or packed else None
        seconds += _clock(channel) - began
    elif method.feedback:
        raise ValueError("error feedback needs a precoder with its bits")
    elif isinstance(made, Coded):
        packets, scheme = made

    if packets is not None:
        if in_bytes:
            limits.check_bytes(link_bytes(packets), budget)
        radiated = _decoded(packets, limits, scheme).to(channel)
    else:
        radiated = made if design is None else transmit(design)
    limits.check_radiated(radiated)
    se = spectral_efficiency(chunk.channel, radiated, **chunk.noise)
    limits.check_finite(se)
    if isinstance(method.call, Saved) and not method.feedback:
        method.call.doubt(budget, chunk.numbers, radiated, scheme)
    return Outcome(design, packets, scheme, radiated, se, math.nan if is_saved else seconds)


def _make(
    method: Method, chunk: Chunk, limits: Limits, in_bytes: bool, budget: float | Tensor
) -> Made:
    """Call the method, and put whatever it returns in one of three forms."""
    channel, keywords = chunk.estimate, dict(chunk.keywords)
    if method.trusting:
        del keywords["error_cov"]
    if not method.own:  # copies, so that it cannot change the problem for itself or for others
        channel, budget = channel.clone(), _copied(budget)
        keywords = {name: _copied(value) for name, value in keywords.items()}
    if isinstance(method.call, Saved):
        keywords |= {"numbers": chunk.numbers, "in_bytes": in_bytes}
    arguments = (channel,) if method.entry.output == "precoder" else (channel, budget)
    made = method.call(*arguments, **keywords)

    if method.entry.output == "packets":
        return Coded(made, "codec")
    if isinstance(made, tuple) and len(made) == 2 and not isinstance(made, Coded):
        made = _record(*made, limits)
    if isinstance(made, Design):
        return dataclasses.replace(made, quantizer=method.quantizer or made.quantizer)
    if isinstance(made, Tensor | np.ndarray):
        made = as_complex("its precoder", made, PRECODER_AXES).to(channel.device)
        limits.check_shape("a precoder", made, limits.shape)
    elif not isinstance(made, Coded):
        raise ValueError(
            f"it returned a {type(made).__name__}, where a Design, a pair (precoder, bits) "
            "or an unquantized precoder is expected"
        )
    return made


def _record(precoder: Any, bits: Any, limits: Limits) -> Design:
    """A design with nothing but what `transmit` and `pack` read."""
    unknown = limits.power.new_full((), math.nan)
    return Design(
        precoder=as_complex("its precoder", precoder, PRECODER_AXES).to(limits.device),
        bits=as_tensor("its bits", bits).to(limits.device),
        power=limits.power.amax(-1),
        ap_power=limits.power if "ap_power" in limits.keywords else None,
        gain=unknown,
        eta=unknown,
        objective=unknown,
    )


def _fitting_budget(make: Callable[[Tensor], Made], channel: Tensor, most_bytes: float) -> Tensor:
    """For each sample, by bisection, a Btot whose packets just fit."""
    low = torch.zeros(len(channel), dtype=torch.float64, device=channel.device)
    # Indices alone take Btot/4 bytes, but whole bits may leave much of a budget unspent.
    width = min(8 * most_bytes, 2 * MAX_BITS * channel[0].numel())
    for _ in range(_HALVINGS):
        width /= 2
        if not isinstance(made := make(low + width), Design):
            return low + width
        low += width * (link_bytes(pack(made)).sum(-1) <= most_bytes).to(low)
    return low


def _decoded(packets: Packets, limits: Limits, scheme: str) -> Tensor:
    _, _, antennas, users = limits.shape
    return torch.cat(
        [
            decode([sample], antennas, users, powers, scheme)
            for sample, powers in zip(packets, limits.power.cpu(), strict=True)
        ]
    )


def _copied(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value


def _clock(channel: Tensor) -> float:
    if channel.is_cuda:
        torch.cuda.synchronize(channel.device)
    return time.perf_counter()

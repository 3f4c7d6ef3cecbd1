"""Running any method on a chunk, checking it, and evaluating what is really radiated."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cfquant.codec.api import error_feedback, pack
from cfquant.codec.batches import Packets, link_bytes
from cfquant.core.antenna_limits import within_antenna_power
from cfquant.core.arguments import PRECODER_AXES, as_complex, as_tensor
from cfquant.core.constants import MAX_BITS
from cfquant.oran.weights import Weights
from cfquant.quantization import transmit
from cfquant.record import Design
from cfquant.studies.checks import Limits
from cfquant.studies.methods import Method
from cfquant.studies.packet_files import BAND_SCHEME, Agreement
from cfquant.studies.problems import Chunk
from cfquant.studies.saved import Coded, Saved

_HALVINGS = 11  # of the search for the Btot that fits a number of bytes

Made = Design | Coded | Weights | Tensor


class Outcome(NamedTuple):
    """What a method made of a chunk. For bands, a design has the sample axes (S, B)."""

    design: Design | None  # None for the codecs and for an unquantized precoder
    packets: Packets | None  # by sample, or by sample and then bundle
    weights: Weights | None
    link_bytes: Tensor | None  # (S, L): each AP's, for the whole sample
    scheme: str  # the quantizer, the format, or "" if nothing is quantized
    radiated: Tensor  # decoded from the packets, if there are any
    se: Tensor  # (S, users), on the true channel
    seconds: float  # for designing and encoding, without the search for a Btot

    def bits_spent(self) -> Tensor:
        """N·Σ bits (S,), as a mean over any bundles; NaN with no bit map."""
        if self.design is None:
            return torch.full((len(self.se),), torch.nan)
        totals = self.design.bits.sum((-2, -1)).cpu().double() * self.radiated.shape[-2]
        return totals.reshape(len(self.se), -1).mean(-1)


@torch.no_grad()
def solve(
    method: Method,
    chunk: Chunk,
    budget: float,
    in_bytes: bool,
    packed: bool = False,
    memo: dict[object, Any] | None = None,
) -> Outcome:
    """For a Btot, or for real bytes: a sample's, or in a band those of each resource block.

    Methods that share a `memo` share equal work.
    """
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
    bundle = chunk.keywords.get("bundle")
    limits, seen = Limits(chunk, bundle), chunk.middles() if method.middle else chunk
    channel, is_saved = seen.estimate, isinstance(method.call, Saved)
    most_bytes = math.floor(budget * chunk.blocks + 1e-9) if in_bytes else None
    has_bundles = bundle is not None or chunk.subcarriers is None
    searching = in_bytes and method.has_bit_map and has_bundles and not is_saved
    make = functools.partial(_make, method, seen, limits, in_bytes)
    total: float | Tensor = budget
    if most_bytes is not None and searching:
        total = _fitting_budget(make, limits, most_bytes)
    elif most_bytes is not None and not is_saved:
        total = most_bytes // channel.shape[1] if method.middle else most_bytes
    key = (method.identity, method.quantizer if searching else None)
    if key not in memo:
        began = _clock(channel)
        memo[key] = make(total), _clock(channel) - began
    made, seconds = memo[key]

    design, packets, weights, lengths, scheme = None, None, None, None, ""
    if isinstance(made, Design):
        scheme = method.quantizer or made.quantizer
        design = dataclasses.replace(made, quantizer=scheme)
        limits.check_design(design, None if in_bytes else budget)
        began = _clock(channel)
        if method.feedback:
            priority, objective = seen.keywords.get("priority"), method.feedback_objective
            design = error_feedback(
                channel, design, objective=objective, priority=priority, **seen.noise
            )
        packets = _rows(pack(design), limits) if in_bytes or packed else None
        seconds += _clock(channel) - began
    elif method.feedback:
        raise ValueError("error feedback needs a precoder with its bits")
    elif isinstance(made, Coded):
        packets, scheme = made
        if scheme == BAND_SCHEME:  # each subcarrier may have a precoder of its own
            bundle, limits = 1, Limits(chunk, 1)

    if isinstance(made, Weights):
        weights, bundle, lengths, scheme = made, made.bundle, made.link_bytes, "oran"
        radiated, limits = made.radiated.to(channel), Limits(chunk, bundle)
        limits.check_shape("a precoder", radiated, limits.shape)
    elif packets is not None:
        radiated, lengths = _decoded(packets, limits, scheme).to(channel), _lengths(packets, limits)
    else:
        radiated = made if design is None else transmit(design)
    if lengths is not None and most_bytes is not None:
        limits.check_bytes(lengths, most_bytes if method.entry.budgeted else math.inf)
    limits.check_radiated(radiated)
    se = (chunk.with_keywords(bundle=bundle) if bundle else chunk).se(radiated)
    limits.check_finite(se)
    if isinstance(method.call, Saved) and not method.feedback:
        method.call.doubt(budget, chunk.numbers, radiated, scheme)
    seconds = math.nan if is_saved else seconds
    return Outcome(design, packets, weights, lengths, scheme, radiated, se, seconds)


def _make(
    method: Method, chunk: Chunk, limits: Limits, in_bytes: bool, budget: float | Tensor
) -> Made:
    """Call the method, and put whatever it returns in one of four forms."""
    channel, keywords = chunk.estimate, dict(chunk.keywords)
    if method.trusting:
        del keywords["error_cov"]
    if method.middle and isinstance(budget, Tensor):
        budget = budget.unsqueeze(-1)
    if not method.own:  # copies, so that it cannot change the problem for itself or for others
        channel, budget = channel.clone(), _copied(budget)
        keywords = {name: _copied(value) for name, value in keywords.items()}
    if method.entry.has_width:
        keywords["per_prb"] = chunk.per_prb
    if isinstance(method.call, Saved):
        keywords |= {"numbers": chunk.numbers, "in_bytes": in_bytes, "shape": limits.shape[1:]}
    arguments = (channel, budget) if method.entry.budgeted else (channel,)
    made = method.call(*arguments, **keywords)

    if method.entry.output == "packets":
        return Coded(_rows(made, limits), "codec")
    if method.entry.output == "band packets":
        return Coded(made, BAND_SCHEME)
    if isinstance(made, Coded) and made.scheme == BAND_SCHEME and chunk.subcarriers:
        return made
    if isinstance(made, Weights):
        if method.entry.budgeted and not (in_bytes and chunk.subcarriers):
            raise ValueError("it returned O-RAN weights, which need a budget in bytes a block")
        return made
    if chunk.subcarriers and not (method.middle or "bundle" in keywords):
        raise ValueError("it returned no O-RAN weights, so a band needs the size of its bundles")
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
        antenna_power=limits.antenna_power,
        gain=unknown,
        eta=unknown,
        objective=unknown,
    )


def _fitting_budget(make: Callable[[Tensor], Made], limits: Limits, most_bytes: int) -> Tensor:
    """For each sample, by bisection, a Btot whose packets just fit."""
    low = torch.zeros(limits.shape[0], dtype=torch.float64, device=limits.device)
    bundles = math.prod(limits.shape[1:-3])
    # Indices alone take Btot/4 bytes, but whole bits may leave much of a budget unspent.
    width = min(8 * most_bytes / bundles, 2 * MAX_BITS * math.prod(limits.shape[-3:]))
    for _ in range(_HALVINGS):
        width /= 2
        if not isinstance(made := make(low + width), Design):
            return low + width
        limits.check_shape("a precoder", made.precoder, limits.shape)
        low += width * (_lengths(_rows(pack(made), limits), limits).sum(-1) <= most_bytes).to(low)
    return low


def _rows(nested: list[Any], limits: Limits) -> Packets:
    """The packets of one precoder after another, also where each sample has several."""
    return list(itertools.chain.from_iterable(nested)) if len(limits.shape) == 5 else nested


def _lengths(packets: Packets, limits: Limits) -> Tensor:
    return link_bytes(packets).unflatten(0, (limits.shape[0], -1)).sum(1)


def _decoded(packets: Packets, limits: Limits, scheme: str) -> Tensor:
    agreed = Agreement(scheme, limits.shape[-2], limits.shape[-1], limits.shape[1])
    powers = limits.power[:, 0] if scheme == BAND_SCHEME else limits.power.flatten(0, -2)
    blocks = [agreed.decoded([row], own) for row, own in zip(packets, powers.cpu(), strict=True)]
    return within_antenna_power(
        torch.cat(blocks).reshape(limits.shape).to(limits.device), limits.antenna_power
    )


def _copied(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value


def _clock(channel: Tensor) -> float:
    if channel.is_cuda:
        torch.cuda.synchronize(channel.device)
    return time.perf_counter()

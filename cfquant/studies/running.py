"""Running any method on a chunk of samples, and evaluating what is really radiated."""

import dataclasses
import time
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfquant import baselines
from cfquant.codec.api import compress, error_feedback, pack
from cfquant.codec.batches import Packets, decode, link_bytes
from cfquant.core.constants import MAX_BITS
from cfquant.layer import BCD
from cfquant.metrics import spectral_efficiency
from cfquant.quantization import transmit
from cfquant.record import Design
from cfquant.studies.methods import Method

_HALVINGS = 11  # of the search for the Btot that fits a number of bytes
_BASELINES: dict[str, Any] = {
    "uniform-iterative": baselines.uniform_iterative,
    "uniform-rzf": baselines.uniform_rzf,
    "maximum-ratio": baselines.maximum_ratio,
    "local-mmse": baselines.local_mmse,
    "greedy": baselines.greedy_bits,
}


class Chunk(NamedTuple):
    """Samples to solve."""

    channel: Tensor  # (S, K, L, N): the true one
    estimate: Tensor  # what the methods see, which may be the same
    keywords: dict[str, Any]  # of `BCD.forward`


class Outcome(NamedTuple):
    """What a method made of them."""

    design: Design | None  # None for the codec and for unquantized WMMSE
    packets: Packets | None
    radiated: Tensor  # decoded from the packets, if there are any
    se: Tensor  # (S, K), on the true channel
    seconds: float  # for designing and encoding, without the search for a Btot

    def bits_spent(self) -> Tensor:
        """N·Σ bits (S,); NaN with no bit map."""
        if self.design is None:
            return torch.full((len(self.se),), torch.nan)
        return self.design.bits.sum((1, 2)).cpu() * self.radiated.shape[-2]


@torch.no_grad()
def solve(
    method: Method, chunk: Chunk, budget: float, in_bytes: bool, packed: bool = False
) -> Outcome:
    """For a Btot, or for a number of real bytes."""
    channel = chunk.estimate
    keywords = {
        name: value
        for name, value in chunk.keywords.items()
        if not (method.trusting and name == "error_cov")
    }
    noise = {name: keywords[name] for name in ("noise", "user_noise") if name in keywords}
    total = (
        _fitting_budget(method, channel, budget, keywords)
        if in_bytes and method.has_bit_map
        else budget
    )

    design, packets, began = None, None, _clock(channel)
    if method.kind == "codec":
        packets = compress(channel, budget, objective=str(method.objective), **keywords)
    elif method.kind == "wmmse":
        radiated = baselines.wmmse(channel, iterations=int(method.iterations or 0), **keywords)
    else:
        design = _design(method, channel, total, keywords)
        if method.feedback:
            priority, objective = keywords.get("priority"), method.feedback_objective
            design = error_feedback(
                channel, design, objective=objective, priority=priority, **noise
            )
        packets = pack(design) if in_bytes or packed else None
    seconds = _clock(channel) - began

    if packets is not None:
        powers = torch.as_tensor(keywords.get("power") or keywords["ap_power"], dtype=torch.float64)
        radiated = decode(packets, channel.shape[-1], channel.shape[-3], powers, method.scheme).to(
            channel
        )
    elif design is not None:
        radiated = transmit(design)
    return Outcome(
        design, packets, radiated, spectral_efficiency(chunk.channel, radiated, **noise), seconds
    )


def _design(
    method: Method, channel: Tensor, budget: float | Tensor, keywords: dict[str, Any]
) -> Design:
    settings: dict[str, Any] = {"iterations": method.iterations} if method.iterations else {}
    if method.kind in ("bcd", "uniform-iterative"):
        settings["objective"] = method.objective
    if method.kind in _BASELINES:
        design = _BASELINES[method.kind](channel, budget, **settings, **keywords)
    else:
        design = (BCD(**settings) if method.kind == "bcd" else method.network)(
            channel, budget, **keywords
        )
    return dataclasses.replace(design, quantizer=method.scheme)


def _fitting_budget(
    method: Method, channel: Tensor, most_bytes: float, keywords: dict[str, Any]
) -> Tensor:
    """For each sample, by bisection, a Btot whose packets just fit."""
    low = torch.zeros(len(channel), dtype=torch.float64, device=channel.device)
    # Indices alone take Btot/4 bytes, but whole bits may leave much of a budget unspent.
    width = min(8 * most_bytes, 2 * MAX_BITS * channel[0].numel())
    for _ in range(_HALVINGS):
        width /= 2
        lengths = link_bytes(pack(_design(method, channel, low + width, keywords)))
        low += width * (lengths.sum(-1) <= most_bytes).to(low)
    return low


def _clock(channel: Tensor) -> float:
    if channel.is_cuda:
        torch.cuda.synchronize(channel.device)
    return time.perf_counter()

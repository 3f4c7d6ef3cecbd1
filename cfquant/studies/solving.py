"""Running any method on a chunk, checking it, and evaluating what is really radiated."""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfquant.codec.api import error_feedback
from cfquant.codec.batches import Packets
from cfquant.core.constants import MAX_BITS
from cfquant.oran.weights import Weights
from cfquant.quantizer.grid import Quantizer
from cfquant.record import Design
from cfquant.studies import outputs
from cfquant.studies.capabilities import withheld
from cfquant.studies.limits import Limits
from cfquant.studies.methods import Method
from cfquant.studies.outputs import Made
from cfquant.studies.packet_files import BAND_SCHEME
from cfquant.studies.problems import Chunk
from cfquant.studies.saved import Coded, Saved

_HALVINGS = 11  # of the search for the Btot that fits a number of bytes


class Outcome(NamedTuple):
    """What a method made of a chunk. All but the last two fields are those of `outputs.Sent`."""

    radiated: Tensor
    scheme: str
    design: Design | None
    packets: Packets | None
    weights: Weights | None
    link_bytes: Tensor | None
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
    clock: Callable[[], float] = time.perf_counter,
) -> Outcome:
    """For a Btot, or for real bytes: a sample's, or in a band those of each resource block.

    Methods that share a `memo` share equal work.
    """
    try:
        shared, now = {} if memo is None else memo, functools.partial(_now, clock, chunk.channel)
        return _solve(method, chunk, budget, in_bytes, packed, shared, now)
    except ValueError as error:
        raise ValueError(f"the method {method.kind}: {error}") from error
    except Exception as error:
        error.add_note(f"This happened in the method {method.kind}.")
        raise


def _solve(
    method: Method,
    chunk: Chunk,
    budget: float,
    in_bytes: bool,
    packed: bool,
    memo: dict[Any, Any],
    now: Callable[[], float],
) -> Outcome:
    chunk, bundle = chunk.last_measured() if method.last else chunk, chunk.keywords.get("bundle")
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
        began = now()
        memo[key] = make(total), now() - began
    made, seconds = memo[key]

    design = made if isinstance(made, Design) else None
    if design is not None:
        design = dataclasses.replace(design, quantizer=method.quantizer or design.quantizer)
        limits.check_design(design, None if in_bytes else budget)
        began = now()
        made = design = _with_feedback(method, design, seen) if method.feedback else design
        made = outputs.packed(design, limits, method.function) if in_bytes or packed else made
        seconds += now() - began
    elif method.feedback:
        raise ValueError("error feedback needs a precoder with its bits")

    radiated, limits, scheme, _, *coded, lengths = outputs.send(made, limits, method.function)
    if lengths is not None and most_bytes is not None:
        limits.check_bytes(lengths, most_bytes if method.entry.budgeted else math.inf)
    limits.check_radiated(radiated)
    se = (chunk.with_keywords(bundle=limits.bundle) if limits.bundle else chunk).se(radiated)
    limits.check_finite(se)
    if isinstance(method.call, Saved) and not method.feedback:
        method.call.doubt(budget, chunk.numbers, radiated, scheme)
    seconds = math.nan if is_saved else seconds
    return Outcome._make([radiated, scheme, design, *coded, lengths, se, seconds])


def _with_feedback(method: Method, design: Design, chunk: Chunk) -> Design:
    options: dict[str, Any] = {
        "quantizer": method.function,
        "priority": chunk.keywords.get("priority"),
    }
    objective = method.feedback_objective
    return error_feedback(chunk.estimate, design, objective=objective, **options, **chunk.noise)


def _make(
    method: Method, chunk: Chunk, limits: Limits, in_bytes: bool, budget: float | Tensor
) -> Made:
    """Call the method, and put whatever it returns in one of four forms."""
    channel, hidden = chunk.estimate, withheld(method, chunk.keywords)
    keywords = {name: value for name, value in chunk.keywords.items() if name not in hidden}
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
        return Coded(outputs.in_rows(made, limits), "codec")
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
    is_saved, quantizer = isinstance(method.call, Saved), method.quantizer or method.for_pairs
    made = outputs.as_output(made, budget, limits, quantizer, raw=not is_saved)
    if isinstance(made, Design):
        if isinstance(quantizer, Quantizer) and not method.own and made.quantizer != quantizer:
            warnings.warn(
                f"a method made its design for {made.quantizer!r}, and it is rounded afresh on "
                "your grid, which undoes any shaped rounding; give that method the grid too",
                stacklevel=1,
            )
        return dataclasses.replace(made, quantizer=method.quantizer or made.quantizer)
    return made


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
        lengths = outputs.lengths(outputs.packed(made, limits).packets, limits)
        low += width * (lengths.sum(-1) <= most_bytes).to(low)
    return low


def _copied(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value


def _now(clock: Callable[[], float], channel: Tensor) -> float:
    if channel.is_cuda:
        torch.cuda.synchronize(channel.device)
    return clock()

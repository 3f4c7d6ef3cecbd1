"""The one evaluator: it runs any method on a chunk, checks it, and takes the SE of what is sent.

`compare`, `benchmark`, `design`, `dimension`, `paper` and training's validation all call `solve`.
"""

import contextlib
import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cfquant.evaluate import judged_grid, outputs
from cfquant.evaluate.capabilities import withheld
from cfquant.evaluate.limits import Limits
from cfquant.evaluate.methods import Method, parameters_of, trained_quantizer
from cfquant.evaluate.outputs import Coded, Made, Unable, other_quantizer
from cfquant.evaluate.problems import Chunk
from cfquant.evaluate.saved import Saved
from cfquant.files.packet_files import BAND_SCHEME
from cfquant.fronthaul.codec.api import error_feedback
from cfquant.fronthaul.codec.packet_lists import Packets
from cfquant.fronthaul.oran.weights import Weights
from cfquant.networks.loading import evaluating
from cfquant.problem.constants import MAX_BITS
from cfquant.problem.objectives import rate_objective
from cfquant.quantizer.grid import Quantizer, as_quantizer
from cfquant.record import Design
from cfquant.solver.bcd import BCD

_HALVINGS = 11  # of the search for the Btot that fits a number of bytes


class Outcome(NamedTuple):
    """What a method made of a chunk. All but the last three fields are those of `outputs.Sent`."""

    radiated: Tensor
    scheme: str
    design: Design | None
    packets: Packets | None
    weights: Weights | None
    link_bytes: Tensor | None
    se: Tensor  # (S, users), on the true channel
    seconds: float  # on the wall, for designing and encoding, without the search for a Btot
    processor_seconds: float  # likewise, of this process alone

    def bits_spent(self) -> Tensor:
        """N·Σ bits (S,), as a mean over any bundles; NaN with no bit map."""
        if self.design is None:
            return torch.full((len(self.se),), torch.nan)
        totals = self.design.bits.sum((-2, -1)).cpu().double() * self.radiated.shape[-2]
        return totals.reshape(len(self.se), -1).mean(-1)


def solve(
    method: Method,
    chunk: Chunk,
    budget: float,
    in_bytes: bool,
    packed: bool = False,
    memo: dict[object, Any] | None = None,
) -> Outcome:
    """For a Btot, or for real bytes: a sample's, or in a band those of each resource block.

    Modules run in `.eval()` mode with no gradients. Methods that share a `memo` share equal work.
    Raises `Unable` for a method that is for another quantizer.
    """
    try:
        with evaluating([method.call]):
            return _solve(method, chunk, budget, in_bytes, packed, {} if memo is None else memo)
    except ValueError as error:
        kind = Unable if isinstance(error, Unable) else ValueError
        raise kind(f"the method {method.kind}: {error}") from error
    except Exception as error:
        error.add_note(f"This happened in the method {method.kind}.")
        raise


def rehearse(method: Method, chunk: Chunk, budget: float, in_bytes: bool) -> Outcome:
    """A first call on few samples, which compiles what must not be timed.

    A function may hand on the design of a layer that is for another quantizer. Unless that has
    passes, its values do not show it. So the layers that run are watched, and `Unable` is raised.
    """
    if method.own:
        return solve(method, chunk.part(slice(1)), budget, in_bytes)
    made: list[Design] = []

    def note(layer: nn.Module, _arguments: object, output: object) -> None:
        if not torch.compiler.is_compiling() and isinstance(output, Design):
            is_max_min = isinstance(layer, BCD) and rate_objective(layer.objective).worst
            made.extend([output] if is_max_min or trained_quantizer(layer) else [])

    with nn.modules.module.register_module_forward_hook(note), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*global hooks")  # of a compiled module
        outcome = solve(method, chunk.part(slice(2)), budget, in_bytes)
    if (design := outcome.design) and isinstance(design.quantizer, str) and not method.function:
        sources = {one.quantizer for one in made if one.precoder.equal(design.precoder)}
        if sources and design.quantizer not in sources:
            refusal = other_quantizer(sources.pop(), design.quantizer)
            raise Unable(f"the method {method.kind}: {refusal}")
    return outcome


def _solve(
    method: Method,
    chunk: Chunk,
    budget: float,
    in_bytes: bool,
    packed: bool,
    memo: dict[Any, Any],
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
        total = _fitting_budget(lambda btot: make(btot)[0], limits, most_bytes)
    elif most_bytes is not None and not is_saved:
        total = most_bytes // channel.shape[1] if method.middle else most_bytes
    key = (method.identity, method.quantizer if searching else None)
    if key not in memo:
        memo[key] = make(total)
    made, seconds = memo[key]

    design = made if isinstance(made, Design) else None
    if design is not None:
        design = dataclasses.replace(design, quantizer=method.quantizer or design.quantizer)
        limits.check_design(design, None if in_bytes else budget)
        began = _now(channel)
        made = design = _with_feedback(method, design, seen) if method.feedback else design
        made = outputs.packed(design, limits, method.function) if in_bytes or packed else made
        seconds = seconds + _now(channel) - began
        design = outputs.with_packed_scales(design) if in_bytes or packed else design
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
    times = [math.nan] * 2 if is_saved else seconds.tolist()
    return Outcome._make([radiated, scheme, design, *coded, lengths, se, *times])


def _with_feedback(method: Method, design: Design, chunk: Chunk) -> Design:
    options: dict[str, Any] = {
        "quantizer": method.function,
        "priority": chunk.keywords.get("priority"),
    }
    objective = method.feedback_objective
    return error_feedback(chunk.estimate, design, objective=objective, **options, **chunk.noise)


def _make(
    method: Method, chunk: Chunk, limits: Limits, in_bytes: bool, budget: float | Tensor
) -> tuple[Made, np.ndarray]:
    """What the method returns, in one of four forms and on its grid, and both of its times."""
    trained = None if method.is_told else trained_quantizer(method.call)
    if isinstance(method.quantizer, str) and trained not in (None, method.quantizer):
        raise other_quantizer(trained, method.quantizer)
    channel, hidden = chunk.estimate, withheld(method, chunk.keywords)
    keywords = {name: value for name, value in chunk.keywords.items() if name not in hidden}
    if method.middle and isinstance(budget, Tensor):
        budget = budget.unsqueeze(-1)
    if not method.own:  # copies, so that it cannot change the problem for itself or for others
        channel, budget = channel.clone(), _copied(budget)
        keywords = {name: _copied(value) for name, value in keywords.items()}
    if method.entry.has_width:
        keywords["per_prb"] = chunk.per_prb
    told = parameters_of(method.call).get("quantizer")
    if told and (method.quantizer or told.default is told.empty):
        keywords["quantizer"] = method.quantizer or method.for_pairs
    if isinstance(method.call, Saved):
        keywords |= {"numbers": chunk.numbers, "in_bytes": in_bytes, "shape": limits.shape[1:]}
    arguments = (channel, budget) if method.entry.budgeted else (channel,)
    with contextlib.nullcontext() if method.own else _seeded(chunk):
        began = _now(channel)
        returned = method.call(*arguments, **keywords)
        named = _named_quantizer(method, returned, budget)
        quantizer = named or method.quantizer or method.for_pairs
        made = _as_made(method, returned, chunk, limits, in_bytes, budget, quantizer)
        seconds = _now(channel) - began
    if not isinstance(made, Design):
        return made, seconds
    limits.check_form(made)
    if not method.own or trained:
        asked = method.function or method.quantizer or made.quantizer
        made = judged_grid.settled(made, asked, named is not None, isinstance(returned, Design))
    return dataclasses.replace(made, quantizer=method.quantizer or made.quantizer), seconds


def _named_quantizer(method: Method, returned: Any, budget: Any) -> str | Quantizer | None:
    """The one that an output says it is for."""
    if isinstance(returned, Design):
        return returned.quantizer
    if not isinstance(returned, tuple) or isinstance(returned, Coded):
        return None
    if isinstance(method.call, Saved) and (own := method.call.quantizer(budget, method.quantizer)):
        return own
    if len(returned) != 3 or returned[2] is None:
        return None
    usual = method.quantizer or method.for_pairs
    return usual if as_quantizer(usual).scale == "matched" else "matched"


def _as_made(
    method: Method,
    made: Any,
    chunk: Chunk,
    limits: Limits,
    in_bytes: bool,
    budget: float | Tensor,
    quantizer: str | Quantizer,
) -> Made:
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
    if chunk.subcarriers and not (method.middle or "bundle" in chunk.keywords):
        raise ValueError("it returned no O-RAN weights, so a band needs the size of its bundles")
    return outputs.as_output(made, budget, limits, quantizer, not isinstance(method.call, Saved))


@contextlib.contextmanager
def _seeded(chunk: Chunk) -> Iterator[None]:
    """So a method that draws gives the same in every run, and leaves the caller's draws alone."""
    device, seed = chunk.channel.device, int(chunk.numbers[0]) if len(chunk.numbers) else 0
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield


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
        lengths = outputs.lengths(outputs.packed(made, limits).packets, limits)
        low += width * (lengths.sum(-1) <= most_bytes).to(low)
    return low


def _copied(value: Any) -> Any:
    return value.clone() if isinstance(value, Tensor) else value


def _now(channel: Tensor) -> np.ndarray:
    """By the wall's clock, and by the processor's."""
    if channel.is_cuda:
        torch.cuda.synchronize(channel.device)
    return np.array([time.perf_counter(), time.process_time()])

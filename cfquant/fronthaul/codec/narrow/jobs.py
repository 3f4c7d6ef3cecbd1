"""From a checked problem with one subcarrier to its packets."""

import itertools

import numpy as np
import torch
from torch import Tensor

from cfquant.backends.simd.threads import as_rows, run_in_threads
from cfquant.fronthaul.bands.problem import Bands, refuse_bad_samples
from cfquant.fronthaul.codec.links import longest_packet
from cfquant.fronthaul.codec.narrow import encoder, search, short_packets
from cfquant.fronthaul.codec.narrow.contents import new_contents
from cfquant.fronthaul.codec.narrow.moves import new_proposal
from cfquant.fronthaul.codec.narrow.sharing import new_shares
from cfquant.problem.constants import MAX_BITS
from cfquant.solver.bcd import BCD
from cfquant.support.tensors import finite_samples, per_sample

_START_ITERATIONS = 6


def compress(problem: Bands, budget: Tensor, caps: Tensor, effort: float) -> list[bytes]:
    """The packets of all samples and APs in order. The limits (S,) and (S, L) are in bytes."""
    users, aps, antennas = sizes = problem.channel.shape[-3:]
    most, allowed = longest_packet(users * antennas), problem.allowed & (caps >= 1).unsqueeze(-1)
    total = budget.minimum(caps.clamp(max=most).floor().sum(-1)).unsqueeze(-1)
    limits = torch.cat([caps.where(caps < most, total), total], -1).long().numpy()
    (gains, errors), known = problem.narrowband(), problem.known_gain is not None

    # Uniform bits give a start that already expects rounding errors of about the right size.
    each = (4 * budget.minimum(caps.sum(-1)) / sizes.numel()).round().clamp(2, MAX_BITS)
    options = {
        "bits": per_sample(each, 2) * allowed,
        "priority": problem.priority,
        "error_cov": errors,
        "known_gain": known,
    }
    layer = BCD(_START_ITERATIONS, objective=problem.objective)
    start = layer(gains.to(problem.channel.dtype), None, power=1, noise=1, **options).precoder
    refuse_bad_samples(finite_samples(start, 3).reshape(problem.samples), "its SNR overflows")

    words = search.room_words(users, aps, antennas, problem.objective, errors is not None, known)
    errors = gains.new_zeros((*gains.shape[:-1], 0, 0)) if errors is None else errors
    tensors = gains, errors, start.to(gains.dtype), problem.priority, allowed
    job = encoder.Job._make([*(as_rows(x, x.ndim - 1) for x in tensors), limits, effort])
    packets = [[b""] * aps] * len(limits)

    def work(first: int, last: int) -> None:
        for s in (s for s in range(first, last) if limits[s, -1]):
            best = encoder.new_best(limits[s, -1] + longest_packet(0), aps)
            parts = [new(*sizes) for new in (new_contents, new_proposal, new_shares)]
            encoder.compress(words, search.LAYOUT.memory(words, np.float64), s, job, *parts, best)
            ends = itertools.pairwise([0, *best.length.cumsum().tolist()])
            packets[s] = [best.out[begin:end].tobytes() for begin, end in ends]

    run_in_threads(work, len(limits), least_share=1)
    for s in np.flatnonzero(short_packets.may_help(users, antennas, limits)):
        packets[s] = short_packets.improve(problem.part(slice(s, s + 1)), packets[s], limits[s])
    return [packet for sample in packets for packet in sample]

"""Between CPU tensors at power = noise = 1 and the codec's compiled entries."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from cfquant.codec import encoder, model, short_packets, writing
from cfquant.codec.contents import new_contents
from cfquant.codec.moves import new_draft
from cfquant.codec.problem import Problem
from cfquant.codec.rounding import LAYOUT, room_words
from cfquant.codec.sharing import new_shares
from cfquant.quantizer.compiled import codebooks
from cfquant.simd.threads import as_rows, run_in_threads

_MOST_BITS = 24  # for each real number: more than the finest step can use
_SLACK = 16  # bytes for the header, the last byte, and a writer that overruns


def compress(
    problem: Problem, start: Tensor, budget: Tensor, caps: Tensor, effort: float
) -> list[bytes]:
    """The packets of all samples and APs in order. The limits (S,) and (S, L) are in bytes."""
    users, aps, antennas = problem.channel.shape[-3:]
    most = _SLACK + users * antennas * _MOST_BITS // 4
    total = budget.minimum(caps.clamp(max=most).floor().sum(-1)).unsqueeze(-1)
    limits = torch.cat([caps.where(caps < most, total), total], -1).long().numpy()
    arrays = (*_as_arrays(problem, start), as_rows(problem.allowed, 2), limits)
    job, words = encoder.Job._make([*arrays, effort]), _words_for(problem)
    packets, tables = [b""] * (len(limits) * aps), model.tables((antennas * users).bit_length())

    def work(first: int, last: int) -> None:
        for s in (s for s in range(first, last) if limits[s, -1]):
            best = encoder.new_best(limits[s, -1] + _SLACK, aps, tables)
            parts = [new(users, aps, antennas) for new in (new_contents, new_draft, new_shares)]
            memory = LAYOUT.memory(words, np.float64)
            encoder.compress(words, memory, s, job, *parts, codebooks(), best)
            ends = itertools.pairwise([0, *best.length.cumsum().tolist()])
            packets[s * aps : (s + 1) * aps] = [
                best.out[begin:end].tobytes() for begin, end in ends
            ]

    run_in_threads(work, len(limits), least_share=1)
    for s in np.flatnonzero(short_packets.may_help(users, antennas, limits)):
        own, one = slice(s * aps, (s + 1) * aps), problem.part(slice(s, s + 1))
        packets[own] = short_packets.improve(one, packets[own], limits[s])
    return packets


def pack(values: Tensor, bits: Tensor, codes: Tensor | None) -> list[bytes]:
    """The same for the paper's scheme."""
    blocks, maps = as_rows(values, 3), as_rows(bits, 1)
    scales = np.zeros((len(maps), 0), np.int64) if codes is None else as_rows(codes, 1)
    out = np.zeros(
        _SLACK + math.prod(values.shape[-3:]) * _MOST_BITS // 8 + 2 * bits.shape[-1], np.uint8
    )
    return [
        out[: writing.write_paper(out, *packet, codebooks())].tobytes() if packet[1].any() else b""
        for packet in zip(blocks, maps, scales, strict=True)
    ]


def _as_arrays(problem: Problem, precoder: Tensor) -> tuple[np.ndarray, ...]:
    """The channel, its covariances, the precoder and the priorities of a `Job`."""
    gains, errors = problem.gains(), problem.errors()
    errors = gains.new_zeros((*gains.shape[:-1], 0, 0)) if errors is None else errors
    precoder = precoder.to(gains.dtype)
    return as_rows(gains, 3), as_rows(errors, 4), as_rows(precoder, 3), as_rows(problem.priority, 1)


def _words_for(problem: Problem) -> np.ndarray:
    users, aps, antennas = problem.channel.shape[-3:]
    return room_words(
        users, aps, antennas, problem.objective == "fair", problem.error_cov is not None
    )

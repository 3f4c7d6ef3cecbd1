"""Between CPU tensors at power = noise = 1 and the codec's compiled entries."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from cfquant.codec import encoder, feedback, model, writing
from cfquant.codec.audience import LAYOUT, room_words
from cfquant.codec.ledger import new_ledger
from cfquant.codec.moves import new_draft
from cfquant.quantizer.compiled import codebooks
from cfquant.simd.threads import as_rows, run_in_threads

_MOST_BITS = 24  # for each real number: more than the finest step can use
_SLACK = 16  # bytes for the header, the last byte, and a writer that overruns


def compress(
    channel: Tensor,
    start: Tensor,
    priority: Tensor,
    allowed: Tensor,
    budget: Tensor,
    fair: bool,
    effort: float,
) -> list[bytes]:
    """The packets of all samples and APs in order."""
    users, aps, antennas = channel.shape[-3:]
    most = aps * (_SLACK + users * antennas * _MOST_BITS // 4)
    budgets = budget.clamp(max=most).long().numpy().reshape(-1).copy()
    arrays = (
        as_rows(channel, 3),
        as_rows(start.to(channel.dtype), 3),
        as_rows(priority, 1),
        as_rows(allowed, 2),
    )
    job = encoder.Job(*arrays, budgets, float(effort))
    words = room_words(users, aps, antennas, fair)
    packets, tables = [b""] * (len(budgets) * aps), model.tables((antennas * users).bit_length())

    def work(first: int, last: int) -> None:
        ledger = new_ledger(users, aps, antennas)
        rest = (job, ledger, new_draft(users, aps, antennas), codebooks(), tables)
        for s in (s for s in range(first, last) if budgets[s]):
            out = np.zeros(budgets[s] + _SLACK, np.uint8)
            encoder.compress(words, LAYOUT.memory(words, np.float64), s, *rest, out)
            ends = itertools.pairwise([0, *ledger.length.cumsum().tolist()])
            packets[s * aps : (s + 1) * aps] = [out[begin:end].tobytes() for begin, end in ends]

    run_in_threads(work, len(budgets), least_share=1)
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


def error_feedback(
    channel: Tensor,
    start: Tensor,
    priority: Tensor,
    bits: Tensor,
    deviation: Tensor,
    fair: bool,
    passes: int,
) -> Tensor:
    """The best precoder found on the quantizers' outputs."""
    result = start.clone(memory_format=torch.contiguous_format)
    arrays = (
        as_rows(channel, 3),
        as_rows(result, 3),
        as_rows(priority, 1),
        as_rows(bits, 2),
        as_rows(deviation, 2),
    )
    users, aps, antennas = channel.shape[-3:]
    job, words = feedback.Job(*arrays, passes), room_words(users, aps, antennas, fair)

    def work(first: int, last: int) -> None:
        memory = LAYOUT.memory(words, np.float64)
        feedback.error_feedback(words, memory, first, last, job, codebooks())

    run_in_threads(work, len(job.channel), least_share=1)
    return result

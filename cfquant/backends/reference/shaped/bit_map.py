"""Whole bits, from what an error costs at each branch's turn in a pass."""

import torch
from torch import Tensor

from cfquant.backends.reference.whole_bits import rank_of
from cfquant.problem.normalization import Problem
from cfquant.quantizer.codebooks import Widths, widths
from cfquant.quantizer.distortion import look_up
from cfquant.quantizer.shaped_tuning import FIRST_BIT_LEAD, widest_of
from cfquant.support.tensors import per_sample

_BEFORE_ALL = 1e3


def whole_bits(problem: Problem, wanted: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
    """The planned bits (..., L, K), and the most that a pass may give each branch.

    Bits are handed out one at a time, each where `wanted` is the farthest above what a branch has.
    It is −∞ for a branch that is not to be sent. Those that are `kept` get their first bit first.
    """
    widest = widest_of(problem.levels)
    counts = torch.arange(widest, device=wanted.device, dtype=wanted.dtype)
    claims = wanted.unsqueeze(-1) - (counts + 0.5).where(counts > 0, -FIRST_BIT_LEAD)
    claims = claims + _BEFORE_ALL * (kept.unsqueeze(-1) & (counts == 0))
    claims, caps = claims.flatten(-2), problem.most_ap_bits
    if caps is not None:
        claims = claims.where(rank_of(claims) < caps.floor().unsqueeze(-1), -torch.inf)
    assert problem.most_bits is not None
    most = per_sample(problem.most_bits.floor(), 2)
    granted = (rank_of(claims.flatten(-2)).view_as(claims) < most) & (claims > -torch.inf)
    bits = granted.unflatten(-1, (-1, widest)).sum(-1)
    if problem.levels:
        bits = look_up(Widths(*widths(problem.levels)).best, bits, bits.dtype)

    may_grow = (bits > 0) & (bits < widest)
    if caps is not None:  # streams are rounded side by side, so an AP's room is promised to some
        room = caps.floor().unsqueeze(-1) - bits.sum(-1, True)
        may_grow = may_grow & (rank_of((wanted - bits).where(may_grow, -torch.inf)) < room)
    return bits, bits + may_grow

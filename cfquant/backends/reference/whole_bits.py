"""From fractional bits to whole ones."""

import torch
from torch import Tensor

from cfquant.problem.constants import MAX_BITS
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import Iterate
from cfquant.quantizer.codebooks import Widths, widths
from cfquant.quantizer.distortion import look_up
from cfquant.support.tensors import per_sample


def whole_bits_of(problem: Problem, iterate: Iterate) -> Tensor:
    """The bit map (..., L, K) that is sent: the fixed one, or the rounded allocation."""
    if problem.most_bits is None:
        return iterate.fractional_bits.long()
    bits = round_bits(iterate.fractional_bits.detach(), problem.most_bits, problem.most_ap_bits)
    return (
        look_up(Widths(*widths(problem.levels)).best, bits, bits.dtype) if problem.levels else bits
    )


def round_bits(bits: Tensor, most_bits: Tensor, most_ap_bits: Tensor | None) -> Tensor:
    """Whole bits (..., L, K): floor, then hand out what is left by largest fractional part."""
    live, most_bits, whole = bits > 0, per_sample(most_bits, 2).long(), bits.long()
    # Rounding error can lift bits that lie just below whole numbers over a budget.
    over = whole.sum((-2, -1), keepdim=True) > most_bits
    if most_ap_bits is not None:
        most_ap_bits = per_sample(most_ap_bits, 1).long()
        over = over | (whole.sum(-1, keepdim=True) > most_ap_bits).any(-2, keepdim=True)
    whole = (whole - over.long()).clamp(min=0)
    claim = torch.where(live & (whole < MAX_BITS), bits - whole, -1.0)
    if most_ap_bits is not None:
        room = most_ap_bits - whole.sum(-1, keepdim=True)
        claim = torch.where(rank_of(claim) < room, claim, -1.0)
    spare = most_bits - whole.sum((-2, -1), keepdim=True)
    return whole + ((claim >= 0) & (rank_of(claim.flatten(-2)).view_as(claim) < spare))


def rank_of(claim: Tensor) -> Tensor:
    return claim.argsort(dim=-1, descending=True, stable=True).argsort(-1)

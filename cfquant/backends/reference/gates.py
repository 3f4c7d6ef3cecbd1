"""The allocation with soft drop-outs, through which gradients can train.

A branch lies x = log2(ψ·level/RATIO_LIVE) octaves above its drop-out, and is sent with the
probability gate = sigmoid(x/softness). The level makes Σ gate·bits meet the budget.
"""

import math

import torch
from torch import Tensor

from cfquant.backends.reference.allocation import HALVINGS, branches
from cfquant.problem.constants import GATE_FLOOR, GATE_SHUT, GATE_TOP, RATIO_LIVE
from cfquant.support.tensors import nonzero


def allocate(
    psi: Tensor,
    useful: Tensor,
    most_bits: Tensor,
    most_ap_bits: Tensor | None,
    softness: float,
    levels: str = "",
) -> tuple[Tensor, Tensor, Tensor]:
    """The odds that count the gate's own variance, the bits before the gate, and the gate."""
    scores, ceiling = torch.where(useful, psi, 1.0).log2(), torch.full_like(psi, GATE_TOP)
    if most_ap_bits is not None:  # what a branch would get from its AP's cap alone is its ceiling
        ceiling = _heights(scores, useful, ceiling, most_ap_bits, softness, levels)
    scores, alive, ceiling = (part.flatten(-2) for part in (scores, useful, ceiling))
    height = _heights(scores, alive, ceiling, most_bits, softness, levels).view_as(psi)

    odds, bits, _, gate = _branches(height, useful, softness, levels)
    shut = torch.where(gate > GATE_FLOOR, (-height / softness).sigmoid(), 1 - GATE_FLOOR)
    live = gate > 0
    return live * (odds + shut) / gate.clamp(min=GATE_FLOOR), live * bits, gate


def _branches(height: Tensor, useful: Tensor, softness: float, levels: str) -> tuple[Tensor, ...]:
    """What `branches` gives, and the gate. Below the drop-out, only the gate still moves."""
    log_ratio = math.log(2) * height.clamp(min=0) + math.log(RATIO_LIVE)
    gate = (height / softness).sigmoid() * (useful & (height > GATE_SHUT * softness))
    return *branches(log_ratio, height >= GATE_TOP, levels), gate


def _heights(
    scores: Tensor, useful: Tensor, ceiling: Tensor, most_bits: Tensor, softness: float, levels: str
) -> Tensor:
    """Each branch's x, for one budget along the last axis."""
    scores = scores - torch.where(useful, scores, -1e4).amax(-1, keepdim=True).detach()
    scores, most_bits = scores * useful, most_bits.unsqueeze(-1).to(scores.dtype)

    def spent(height: Tensor) -> Tensor:
        _, bits, _, gate = _branches(height, useful, softness, levels)
        return (gate * bits).sum(-1, keepdim=True)

    def heights(level: Tensor) -> Tensor:
        return torch.where(scores + level < ceiling, scores + level, ceiling)

    with torch.no_grad():
        low = torch.full_like(most_bits, GATE_SHUT * softness - 1)
        high = GATE_TOP + 1 - scores.amin(-1, keepdim=True)
        for _ in range(HALVINGS[scores.dtype]):
            middle = (low + high) / 2
            fits = spent(heights(middle)) <= most_bits
            low, high = torch.where(fits, middle, low), torch.where(fits, high, middle)
        height = heights(low)
        _, bits, slopes, gate = _branches(height, useful, softness, levels)
        by_gate = gate * (-height / softness).sigmoid() * bits / softness
        by_bits = gate * (height >= 0) * slopes
        slope = ((by_gate + by_bits) * (height < ceiling)).sum(-1, keepdim=True)

    # The implicit function theorem: the level moves so that the total stays put.
    excess = spent(heights(low)) - most_bits
    return heights(low - (excess - excess.detach()) * (slope > 0) / nonzero(slope))

"""The branches that are worth one bit to the rates, though the paper's allocation would drop them.

That allocation weighs only distortion, and a branch costs it 1.45 bits. But a branch also brings
power to its user, which counts at a low SINR. And where antennas far outnumber the live branches,
one more stream brings more than finer bits do. A branch's *worth* states both as a ψ: it keeps the
narrowest width at any level at which a branch with that ψ would be live.
"""

import math

import torch
from torch import Tensor

from cfquant.backends.reference.allocation import branches
from cfquant.problem.constants import (
    ANTENNAS_A_BRANCH,
    CROWDED_PRICE,
    FAINT_MATCHED_POWER,
    FAINT_POWER,
    FEWEST_LIVE,
    POWER_WORTH,
    RATIO_CAPPED,
    RATIO_LIVE,
    WORTH_HALVINGS,
    WORTH_OCTAVES,
)
from cfquant.problem.normalization import Problem
from cfquant.problem.objectives import Objective
from cfquant.problem.plan import Iterate
from cfquant.quantizer.codebooks import hull
from cfquant.support.tensors import abs2, nonzero, per_sample


def worth_of(
    problem: Problem, iterate: Iterate, psi: Tensor, live: Tensor, goal: Objective
) -> Tensor:
    """Of each branch (..., L, K), with 0 where ψ is. An AP's λ is what its power is worth."""
    aps, antennas, users = iterate.precoder.shape[-3:]
    count = live.sum((-2, -1), keepdim=True).to(psi.dtype).clamp(min=FEWEST_LIVE)
    best = psi * (psi == psi.amax(-2, keepdim=True))
    worth = best * (aps * antennas / ANTENNAS_A_BRANCH / count)
    if iterate.multipliers is None:  # as in programs that were exported with version 0.1
        return worth
    # Users who must all be served, and outnumber the antennas, hear interference as they do noise.
    crowded = max(1 - aps * antennas * problem.streams / users, 0) * goal.serves_all
    price = iterate.multipliers + CROWDED_PRICE * crowded * iterate.diagonals.mean(-1)
    faint = FAINT_MATCHED_POWER if goal.worst and not problem.floored else FAINT_POWER
    power = abs2(iterate.precoder).sum(-2) - faint / users
    return worth.maximum(POWER_WORTH * price.unsqueeze(-1) * power) * (psi > 0)


def affordable(problem: Problem, psi: Tensor, worth: Tensor, reserved: Tensor) -> Tensor:
    """The branches whose worth is enough at the highest level that the whole bits allow.

    The `reserved` ones are paid for at any level. A cap lowers its AP's level.
    """
    assert problem.most_bits is not None
    top = nonzero(psi.maximum(worth).amax((-2, -1), keepdim=True))
    psi, worth, width = psi / top, worth / top, hull(problem.levels)[0][0]

    def level(most: Tensor, ceiling: Tensor, axes: tuple[int, ...]) -> Tensor:
        octaves = torch.full_like(most, -1.0, dtype=psi.dtype)  # where nothing is live or worthy
        for halvings in range(1, WORTH_HALVINGS + 1):
            trial = octaves + WORTH_OCTAVES / 2**halvings
            own = trial.exp2().minimum(ceiling)
            ratio = psi * own * RATIO_LIVE
            bits = branches(ratio.log(), ratio >= RATIO_CAPPED, problem.levels)[1]
            bits = bits.where(psi * own >= 1, width * (reserved | (worth * own >= 1)))
            octaves = trial.where(bits.sum(axes, keepdim=True) <= most.floor(), octaves)
        return octaves.exp2().minimum(ceiling)

    ceiling = torch.full_like(top, math.inf)
    if problem.most_ap_bits is not None:
        ceiling = level(per_sample(problem.most_ap_bits, 1), ceiling, (-1,))
    return worth * level(per_sample(problem.most_bits, 2), ceiling, (-2, -1)) >= 1

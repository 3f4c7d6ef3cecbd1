"""What an unrolled layer changes in the steps. With all tweaks at zero it changes nothing."""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.problem import tweaks as layout
from cfquant.problem.normalization import Problem
from cfquant.quantizer.distortion import bits_of_odds
from cfquant.quantizer.lloyd_max import fixed_deviation
from cfquant.support.tensors import nonzero


class Tweaks(NamedTuple):
    """One layer's values for each sample. The step tweaks are (..., 1)."""

    gain: Tensor  # log2 of a factor on β
    weighting: Tensor  # an exponent on the user weights 1/MSE
    loading: Tensor  # log2 of a factor on the odds in the APs' systems
    relaxation: Tensor  # how far a block overshoots its update
    clipping: Tensor  # the share that is cut from a coefficient's excess over its reach
    reach: Tensor  # log2 of a factor on the range of the `fixed` quantizer
    spending: Tensor  # log2 of a factor on the budget, in every layer but the last
    pricing: Tensor  # in a joint update, log2 of a factor on the prices' step
    damping: Tensor  # and on the prices themselves
    values: Tensor  # (..., TWEAKS): all of them, with those of the head
    shared: Tensor | None  # (..., HEAD): the rest of a graph head

    @staticmethod
    def of(problem: Problem, t: int) -> "Tweaks | None":
        """Those of round t, if the problem is a network's."""
        if problem.tweaks is None:
            return None
        values = problem.tweaks[..., t, :]
        shared = None if problem.heads is None else problem.heads[..., t, :]
        return Tweaks._make([*values[..., : layout.GRAPH_BIAS].split(1, -1), values, shared])


def adjust_block(block: Tensor, before: Tensor, odds: Tensor, tweaks: Tweaks) -> Tensor:
    """Over-relax a block (..., N, K), clip it to its quantizers' ranges, and limit its power.

    Clipping inside the sweep lets later APs make up for what the fronthaul would cut off anyway.
    """
    antennas, users = block.shape[-2:]
    parts = torch.view_as_real(block + tweaks.relaxation.unsqueeze(-1) * (block - before))
    sigmas = layout.REACH_AT_ZERO + layout.REACH_A_BIT * bits_of_odds(nonzero(odds))
    reach = (sigmas * tweaks.reach.exp2() * fixed_deviation(antennas, users))[..., None, :, None]
    parts = parts - tweaks.clipping[..., None, None] * (parts - parts.clamp(-reach, reach))
    power = parts.square().sum((-3, -2, -1), keepdim=True)
    parts = parts / torch.where(power > 1 + 8 * torch.finfo(power.dtype).eps, power, 1.0).sqrt()
    return torch.complex(*parts.unbind(-1))

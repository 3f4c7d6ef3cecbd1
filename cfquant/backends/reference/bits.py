"""The η step: from the branches' sensitivities to their bits."""

import torch
from torch import Tensor

from cfquant.backends.reference import allocation, gates
from cfquant.core.constants import MOST_SCORE
from cfquant.core.guards import FAINT, guards_for
from cfquant.core.normalization import Problem
from cfquant.core.plan import Iterate
from cfquant.core.sinr import radiate
from cfquant.core.tensors import abs2


def sensitivity(precoder: Tensor, diagonals: Tensor) -> Tensor:
    """ψ (33), (..., L, K): what a branch's distortion costs."""
    return (diagonals.unsqueeze(-1) * abs2(precoder)).sum(-2)


def useful_sensitivity(iterate: Iterate) -> Tensor:
    """The iterate's ψ, with 0 where it is negligible."""
    psi = sensitivity(iterate.precoder, iterate.diagonals)
    faint = FAINT * psi.detach().amax((-2, -1), keepdim=True)
    return psi * ((psi > guards_for(psi.dtype, 1).negligible) & (psi >= faint))


def update_bits(problem: Problem, iterate: Iterate, softness: float = 0.0) -> Iterate:
    """Solve (35), and silence the branches that drop out. A fixed bit map stays as it is."""
    if problem.most_bits is None:
        return iterate
    psi = useful_sensitivity(iterate)
    if problem.scores is not None:
        psi = psi * problem.scores.clamp(-MOST_SCORE, MOST_SCORE).exp2()

    limits = (psi > guards_for(psi.dtype, 1).negligible, problem.most_bits, problem.most_ap_bits)
    if softness:
        odds, bits, gate = gates.allocate(psi, *limits, softness, problem.levels)
    else:
        odds, bits = allocation.allocate(psi, *limits, problem.levels)
        gate = torch.ones_like(odds) * (odds > 0)
    precoder = iterate.precoder * gate.unsqueeze(-2)
    return iterate._replace(
        precoder=precoder,
        received=radiate(problem.channel, precoder),
        odds=odds,
        fractional_bits=bits,
        gate=gate,
    )

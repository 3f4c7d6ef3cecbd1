"""The η step: from the branches' sensitivities to their bits."""

import torch
from torch import Tensor

from cfquant.backends.reference import allocation, gates, one_bit, reservation
from cfquant.backends.reference.start import even_bits
from cfquant.problem.constants import AMPLE_BITS, FINE_BITS, FINE_SHARE, MOST_SCORE
from cfquant.problem.guards import FAINT, guards_for
from cfquant.problem.normalization import Problem
from cfquant.problem.objectives import Objective
from cfquant.problem.plan import Iterate
from cfquant.problem.sinr import radiate
from cfquant.support.tensors import abs2, per_sample


def sensitivity(precoder: Tensor, diagonals: Tensor) -> Tensor:
    """ψ (33), (..., L, K): what a branch's distortion costs."""
    return (diagonals.unsqueeze(-1) * abs2(precoder)).sum(-2)


def useful_sensitivity(iterate: Iterate) -> Tensor:
    """The iterate's ψ, with 0 where it is negligible."""
    psi = sensitivity(iterate.precoder, iterate.diagonals)
    faint = FAINT * psi.detach().amax((-2, -1), keepdim=True)
    return psi * ((psi > guards_for(psi.dtype, 1).negligible) & (psi >= faint))


def update_bits(
    problem: Problem,
    iterate: Iterate,
    softness: float = 0.0,
    reservable: Tensor | None = None,
    goal: Objective | None = None,
) -> Iterate:
    """Solve (35), and silence the branches that drop out. A fixed bit map stays as it is.

    If a hard allocation leaves a user out, up to `reservable` bits (...) go to `reservation`.
    With a `goal`, the branches that are worth it keep the narrowest width; see `one_bit`.
    """
    if problem.most_bits is None:
        return iterate
    psi = useful_sensitivity(iterate)
    if problem.floored:  # with few bits it is better to drop faint branches than to refine them
        floor = FINE_SHARE / problem.users * iterate.diagonals.mean(-1)
        even = even_bits(problem)
        psi = psi + (floor * ((even >= FINE_BITS) & (even < AMPLE_BITS))).unsqueeze(-1) * (psi > 0)
    if problem.scores is not None:
        psi = psi * problem.scores.clamp(-MOST_SCORE, MOST_SCORE).exp2()

    useful = psi > guards_for(psi.dtype, 1).negligible
    limits = (useful, problem.most_bits, problem.most_ap_bits)
    if softness:
        odds, bits, gate = gates.allocate(psi, *limits, softness, problem.levels)
    else:
        odds, bits = allocation.allocate(psi, *limits, problem.levels)
        if goal is not None or reservable is not None:
            with torch.no_grad():
                held = _held(problem, iterate, psi * useful, odds > 0, reservable, goal)
            if held is not None:
                odds, bits = allocation.allocate(psi, *limits, problem.levels, held)
        gate = torch.ones_like(odds) * (odds > 0)
    precoder = iterate.precoder * gate.unsqueeze(-2)
    return iterate._replace(
        precoder=precoder,
        received=radiate(problem.channel, precoder),
        odds=odds,
        fractional_bits=bits,
        gate=gate,
    )


def _held(
    problem: Problem,
    iterate: Iterate,
    psi: Tensor,
    live: Tensor,
    reservable: Tensor | None,
    goal: Objective | None,
) -> Tensor | None:
    """The branches that must not drop out, if any sample needs a second allocation."""
    worth = psi if goal is None else one_bit.worth_of(problem, iterate, psi, live, goal)
    needed = worthy = ((worth > psi) & ~live).any((-2, -1))
    if reservable is not None:
        needed = worthy | reservation.left_out(problem, psi > 0, live)
    if reservation.is_none(needed):
        return None
    held = torch.zeros_like(live)
    if reservable is not None:
        held = reservation.reserve(problem, psi, reservable) & per_sample(needed, 2)
    if goal is not None and not reservation.is_none(worthy):
        held = held | (one_bit.affordable(problem, psi, worth, held) & per_sample(worthy, 2))
    return held

"""The users' side: from what they receive to the least-squares problem that the APs solve.

With weights w and gains β, the weighted sum MSE is ‖E·P − T‖² plus distortion and noise, where
E = √w·β·G and T = √w·I. It is handed on without the roots, which have no gradient at zero:
`weight` = w·β² for each row of G, and `target` = w·β·I. An objective enters nowhere else.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.backends.reference.learned import Tweaks
from cfquant.core.constants import RATE_FLOOR
from cfquant.core.guards import guards_for
from cfquant.core.normalization import Problem
from cfquant.core.plan import Iterate
from cfquant.core.sinr import Reception, heard_distortion, split
from cfquant.core.tensors import abs2, nonzero


class Objective(NamedTuple):
    """A cost for each user, and the weight that makes the MSE follow it, as in WMMSE."""

    cost: Callable[[Reception, Tensor], Tensor]  # given β
    log_weight: Callable[[Tensor], Tensor]  # log2 of the cost's slope in the MSE, given the rate


def _mse(reception: Reception, gain: Tensor) -> Tensor:
    return (1 - gain * reception.signal).square() + gain.square() * reception.disturbance


OBJECTIVES = {
    "mse": Objective(_mse, torch.zeros_like),
    "sum-rate": Objective(lambda reception, _: -reception.rate, lambda rate: rate),
    "fair": Objective(
        lambda reception, _: -(reception.rate + RATE_FLOOR).log(),
        lambda rate: rate - (rate + RATE_FLOOR).log2(),
    ),
}


def receive(problem: Problem, iterate: Iterate) -> Reception:
    """Signal and disturbance under the Bussgang model (12)."""
    precoder = iterate.precoder
    variances = iterate.odds.unsqueeze(-2) * abs2(precoder)  # (8)
    rest = heard_distortion(problem.channel, variances)
    if problem.error_cov is not None:  # all that is radiated disturbs a user through the error
        radiated = precoder.conj() @ precoder.mT + torch.diag_embed(variances.sum(-1))
        rest = rest + (problem.error_cov * radiated.unsqueeze(-4)).real.sum((-3, -2, -1))
    return split(iterate.received, rest, in_phase=True)


def update_gains(
    problem: Problem, iterate: Iterate, objective: str, tweaks: Tweaks | None = None
) -> Iterate:
    """The β that minimizes each user's MSE (24), and the problem that follows for the APs."""
    reception = receive(problem, iterate)
    gain = reception.signal / (reception.signal.square() + reception.disturbance)
    rate = reception.rate
    share = _shares(problem, rate, objective, tweaks)
    scaled = gain if tweaks is None else gain * tweaks.gain.exp2()
    weight = share * scaled.square()
    return iterate._replace(
        gain=gain,
        rate=rate,
        weight=weight,
        target=torch.diag_embed(share * scaled).to(problem.channel.dtype),
        diagonals=diagonals(problem.channel, weight, problem.error_cov),
    )


def diagonals(channel: Tensor, weight: Tensor, error_cov: Tensor | None = None) -> Tensor:
    """The diagonals of D_l (26), (..., L, N): what distortion on an antenna costs."""
    gains = abs2(channel)
    if error_cov is not None:
        gains = gains + error_cov.diagonal(dim1=-2, dim2=-1).real
    return (weight[..., None, None] * gains).sum(-3)


def cost(problem: Problem, iterate: Iterate, objective: str) -> Tensor:
    """What the design minimizes (...). For "mse" this is J (17)."""
    each = OBJECTIVES[objective].cost(receive(problem, iterate), iterate.gain)
    return (each if problem.priority is None else problem.priority * each).sum(-1)


def _shares(problem: Problem, rate: Tensor, objective: str, tweaks: Tweaks | None) -> Tensor:
    """The weights w (..., K). Apart from the priorities their mean is 1, so none overflows."""
    octaves = OBJECTIVES[objective].log_weight(rate)
    if tweaks is not None:
        octaves = octaves + tweaks.weighting * rate
    shares = (octaves - octaves.amax(-1, keepdim=True).detach()).exp2()
    if problem.weights is not None:
        negligible = guards_for(rate.dtype, 1).negligible
        largest = problem.weights.detach().amax(-1, keepdim=True)
        shares = shares * problem.weights * torch.where(largest > negligible, 1 / largest, 0)
    shares = shares / nonzero(shares.mean(-1, keepdim=True))
    return shares if problem.priority is None else problem.priority * shares

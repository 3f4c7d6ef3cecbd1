"""What ends a round of the objective "max-min": the users who are ahead give way.

The users' weights are that problem's dual variables, so their corrections accumulate. At a high
SINR a weight moves little power in a round, so the streams' powers are corrected as well.

The APs weigh interference by w·β². A user who hears more of it is given more power, which lowers
its β and so invites still more. Where that user's power is nearly free, this runs on until its APs
are full. At a low SINR, the weight of a user with an AP to itself falls without effect, until the
AP deserts it. Either way the descent then swings, and the worst user has gained next to nothing.
So a weight has a floor, by the interference that its user hears, or at a low SINR by its power.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from cfquant.backends.reference.joint import at_full_power
from cfquant.backends.reference.users import receive, row_priority, user_rates
from cfquant.problem.constants import (
    BALANCE_POWER,
    BALANCE_WEIGHT,
    LEAD_GROWTH,
    LEAST_SHARE,
    MOST_CUT,
    MOST_LEAD,
)
from cfquant.problem.guards import guards_for
from cfquant.problem.normalization import Problem
from cfquant.problem.plan import Iterate
from cfquant.support.tensors import abs2, nonzero


def balance(problem: Problem, iterate: Iterate) -> Iterate:
    """A user's lead is about the octaves of power by which it is above the served users' mean."""
    reception, priority = receive(problem, iterate), row_priority(problem)
    rate = user_rates(problem, reception.rate())
    negligible = guards_for(rate.dtype, 1).negligible
    served = (rate > negligible) & (priority > 0)
    level = torch.where(served, rate / nonzero(priority), 1.0).log2()
    count = served.sum(-1, keepdim=True).clamp(min=1)
    mean = level.sum(-1, keepdim=True) / count
    lead = ((level - mean) * (1 + LEAD_GROWTH * rate)).clamp(-MOST_LEAD, MOST_LEAD) * served

    # A share is w·MSE at the rate that is due to the user: what a bit of that rate costs the rest.
    due = priority * mean.exp2()
    share = iterate.weight_boost - due
    centre = _log_mean(share, served, count)
    drowned = user_rates(problem, 1 - 1 / reception.disturbance).clamp(min=0)
    powers = abs2(iterate.precoder).sum((-3, -2))
    powers = user_rates(problem, pad(powers, (0, rate.shape[-1] - problem.users))) * served
    powers = powers / nonzero(powers.sum(-1, keepdim=True) / count)
    floor = LEAST_SHARE * powers.lerp(drowned, (1 - (-due).exp2()) ** 4) + negligible
    cut = lead.minimum(share - centre - floor.log2()).clamp(-MOST_CUT, MOST_CUT)

    factors = (-BALANCE_POWER / 2 * lead[..., None, None, : problem.users]).exp2()
    iterate = at_full_power(problem, iterate, iterate.precoder * factors)
    return iterate._replace(
        weight_boost=iterate.weight_boost - (BALANCE_WEIGHT * cut + centre) * served
    )


def _log_mean(octaves: Tensor, served: Tensor, count: Tensor) -> Tensor:
    """log2 of the served rows' mean of 2^octaves, or 0 if there are none."""
    octaves = octaves.where(served, -torch.inf)
    top = octaves.detach().amax(-1, keepdim=True).nan_to_num(neginf=0.0)
    return top + nonzero((octaves - top).exp2().sum(-1, keepdim=True) / count).log2()

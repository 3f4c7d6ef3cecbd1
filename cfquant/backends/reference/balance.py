"""What ends a round of the objective "max-min": the users who are ahead give way.

The users' weights are that problem's dual variables, so their corrections accumulate. At a high
SINR a weight moves little power in a round, so the streams' powers are corrected as well.
"""

import torch

from cfquant.backends.reference.joint import at_full_power
from cfquant.backends.reference.users import receive, row_priority, user_rates
from cfquant.core.constants import BALANCE_POWER, BALANCE_WEIGHT, LEAD_GROWTH, MOST_LEAD
from cfquant.core.guards import guards_for
from cfquant.core.normalization import Problem
from cfquant.core.plan import Iterate
from cfquant.core.tensors import nonzero


def balance(problem: Problem, iterate: Iterate) -> Iterate:
    """A user's lead is about the octaves of power by which it is above the served users' mean."""
    rate, priority = user_rates(problem, receive(problem, iterate).rate()), row_priority(problem)
    served = (rate > guards_for(rate.dtype, 1).negligible) & (priority > 0)
    level = torch.where(served, rate / nonzero(priority), 1.0).log2()
    mean = level.sum(-1, keepdim=True) / served.sum(-1, keepdim=True).clamp(min=1)
    lead = ((level - mean) * (1 + LEAD_GROWTH * rate)).clamp(-MOST_LEAD, MOST_LEAD) * served
    factors = (-BALANCE_POWER / 2 * lead[..., None, None, : problem.users]).exp2()
    iterate = at_full_power(problem, iterate, iterate.precoder * factors)
    return iterate._replace(emphasis=iterate.emphasis - BALANCE_WEIGHT * lead)

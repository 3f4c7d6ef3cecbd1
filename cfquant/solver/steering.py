"""From limits on the users' rates to the priorities that the shaped model's back ends take.

A cap fades a user's priority, and a least rate lifts it. That is arithmetic on a few numbers for
each user, so this one text serves both back ends.

Rates are in nats for each of a user's streams. Rounding moves the logarithm of any SINR by about
the same amount, so rates are compared with their limits as such *levels*. The constants were tuned
on validation draws with 4 to 16 users, both quantizers and 30 dB of SNR.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from cfquant.backends.reference.whole_bits import rank_of
from cfquant.problem.objectives import rate_objective
from cfquant.problem.utility import typical_rate
from cfquant.quantizer.shaped_tuning import TINY
from cfquant.support.fields import traceable

CAP_WIDTH = 0.3  # the range of levels over which a slope fades
CAP_STEP, COMMON_STEP = 0.28, 0.1  # toward that slope, for a user's own fade and for that of all
# Scales follow late, and a branch that they shut is slow to return. So a fade falls by at most
# this in a round, looks ahead of a falling level, and comes back faster if it has gone too far.
MOST_FALL, FORESIGHT, RESCUE = 0.6, 0.7, 0.4
MARGIN, FAINT_MARGIN = 0.18, 0.2  # rounds aim this far above a least level; more at a low SINR
LIFT_STEP, LIFT_BRAKE, MOST_LAG = 0.3, 0.1, 2.3  # for a level's lag, and for the change in that
PATIENCE, GIVEN_UP = 12, 0.4  # after these rounds, each gives up users for this share of a deficit
PASS_MARGIN, PASS_STEP, PASS_RELIEF = (
    0.75,
    1.0,
    0.3,
)  # of the margin; for a lag; of that, for a lead
MOST_RATE = 150.0  # far above any real one
MOST_FADE, MOST_LIFT = 30.0, 25.0  # logarithms, which keep a priority within single precision


class Heard(NamedTuple):
    """What the model says of each user, (..., users), in double precision."""

    rate: Tensor
    saturation: Tensor  # SINR/(1 + SINR), as a mean over its rows
    share: Tensor  # summed over its rows
    cost: Tensor  # of its power, its interference and its bits, in the unit of the shares


@traceable
class Steering(NamedTuple):
    """What is asked for each user, (..., users), and how far the rounds have followed it."""

    stated: Tensor  # the caller's priority, with 0 for a user that nothing reaches
    most: Tensor | None  # the levels of `max_rate` and `min_rate`
    least: Tensor | None
    admitted: Tensor  # whether its least rate is still aimed at
    priority: Tensor  # for the back end
    fade: Tensor  # the logarithm of what the cap leaves of the objective's slope, over the mean
    usual: Tensor  # the share that this slope gives, before the shares are made to add up to K
    lifted: Tensor  # that, or the higher share that the least rate needs
    lag: Tensor  # of the level behind its aim
    common_fade: Tensor  # (..., 1): what all have faded by, which matters only beside a price
    deficit: Tensor  # (..., 1), as `with_admission` last found it
    level: Tensor | None = None  # in the last round


def first_steering(
    stated: Tensor, most: Tensor | None, least: Tensor | None, alone: Tensor
) -> Steering:
    """For limits on the rates. No least rate is met above a cap, or above a user's rate `alone`."""
    zeros, admitted = torch.zeros_like(stated), stated > 0
    if least is not None:
        admitted = (
            admitted & (least > 0) & (least <= (alone if most is None else alone.minimum(most)))
        )
    most, least = [x if x is None else _level(x.clamp(max=MOST_RATE)) for x in (most, least)]
    return Steering(stated, most, least, admitted, stated, *[zeros] * 4, *[zeros[..., :1]] * 2)


def steered(now: Steering, heard: Heard, objective: str) -> Steering:
    """For the next round."""
    goal, level = rate_objective(objective), _level(heard.rate)
    now = now if now.most is None else _faded(now, level)
    left = 1.0 if goal.worst else now.fade.exp()
    if goal.worst:  # the rounds find its slopes
        slope = heard.share / heard.saturation * (now.stated > 0)
        slope = slope * _total(now.stated) / (_total(slope * now.stated) + TINY)
    else:
        rate = heard.rate / math.log(2)
        typical = typical_rate(rate, objective, now.stated).unsqueeze(-1)
        slope = now.stated * (goal.log_slope(rate) - goal.log_slope(typical)).exp2()
    usual = slope * left * now.common_fade.exp() * heard.saturation + TINY**3
    lifted, lag = usual, now.lag
    if now.least is not None:  # at a low SINR a slope moves a rate only slowly, but a share at once
        lag = (_aim(now.least) - level).clamp(-MOST_LAG, MOST_LAG)
        lifted = now.lifted * (LIFT_STEP * lag + LIFT_BRAKE * (lag - now.lag)).exp() * now.admitted
        lifted = lifted.clamp(usual, usual * math.exp(MOST_LIFT))
    priority = _balanced(now, heard.rate) if goal.worst else now.stated * left * (lifted / usual)
    return now._replace(priority=priority, usual=usual, lifted=lifted, lag=lag)


def _faded(now: Steering, level: Tensor) -> Steering:
    """Toward the slopes of smoothed caps, so that rounding leaves few users far below theirs."""
    assert now.most is not None
    foreseen = level if now.level is None else level + FORESIGHT * (level - now.level).clamp(max=0)
    aims = -softplus((foreseen - now.most) / CAP_WIDTH).where(now.stated > 0, 1e4)
    count = _total(now.stated > 0).clamp(min=1).double().log()
    common = aims.logsumexp(-1, True) - count
    gap = aims - common - now.fade
    fade = now.fade + (CAP_STEP * gap).clamp(min=-MOST_FALL) + RESCUE * (gap - 1).clamp(min=0)
    fade = fade - (fade.logsumexp(-1, True) - count)
    common = now.common_fade + (COMMON_STEP * (common - now.common_fade)).clamp(min=-MOST_FALL)
    fade, common = fade.clamp(min=-MOST_FADE), common.clamp(min=-MOST_FADE)
    return now._replace(fade=fade, common_fade=common, level=level)


def spared(now: Steering, heard: Heard, mean: Tensor, favour: Tensor) -> Steering:
    """Early rounds for the sum rate drop users below the `mean` rate. Not those at a limit."""
    own = mean if now.most is None else mean.minimum(softplus(now.most))
    own = own if now.least is None else own.minimum(heard.rate).where(now.admitted, own)
    return now._replace(priority=now.priority * ((mean + 0.01) / (own + 0.01)) ** favour)


def _balanced(now: Steering, rate: Tensor) -> Tensor:
    """For "max-min", which evens out rate over priority: a limit's, for a user who is at one."""
    served = now.stated > 0
    logs = ((rate + TINY) / now.priority.where(served, 1.0)).log()
    mean = _total(logs * served) / _total(served).clamp(min=1)
    scale = (now.stated.amax(-1, True) + TINY).log()
    common = ((mean + scale).clamp(-MOST_FADE, math.log(MOST_RATE)) - scale).exp()
    priority = now.stated
    if now.most is not None:
        priority = priority.minimum(softplus(now.most + CAP_WIDTH) / common)
    if now.least is not None:
        priority = priority.maximum(softplus(_aim(now.least)) * now.admitted / common)
    return priority


def with_admission(now: Steering, heard: Heard, spare: Tensor | float, age: int) -> Steering:
    """Give up the costliest least rates, if the prices show that not all can be met.

    At the rounds' slopes, no design has a higher weighted sum of the rates. So some must go if the
    least rates ask for more than that, than the other users hold, and than `spare` bits would add.
    """
    if now.least is None or age < PATIENCE - 1:
        return now
    lack = heard.share / heard.saturation * (softplus(now.least) - heard.rate)
    deficit = _total(lack.where(now.admitted, -heard.cost)) - spare
    relief = (lack + heard.cost) * now.admitted
    rank = rank_of(relief)
    ahead = (relief.unsqueeze(-2) * (rank.unsqueeze(-2) < rank.unsqueeze(-1))).sum(-1)
    lasting = deficit.minimum(now.deficit)  # one round's may be a mere swing
    kept = (ahead >= GIVEN_UP * lasting) | (lasting <= 0)
    return now._replace(admitted=now.admitted & kept, deficit=deficit)


def without_costliest(now: Steering) -> Tensor:
    """The admitted users, less the one whose least rate takes the highest share."""
    return now.admitted & (rank_of(now.lifted * now.admitted) > 0)


def after_rounding(now: Steering, rate: Tensor) -> tuple[Steering, Tensor]:
    """With the lifts that the real rates of a rounding ask for, and the factor on each share."""
    assert now.least is not None
    lag = (now.least.lerp(_aim(now.least), PASS_MARGIN) - _level(rate)).clamp(-1, 1)
    lifted = now.lifted * (PASS_STEP * lag.where(lag > 0, PASS_RELIEF * lag)).exp() * now.admitted
    lifted = lifted.clamp(now.usual, now.usual * math.exp(MOST_LIFT))
    factor = lifted / now.lifted
    return now._replace(priority=now.priority * factor, lifted=lifted), factor


def _level(rate: Tensor) -> Tensor:
    """The logarithm of the SINR that gives this rate. `softplus` is its inverse."""
    return rate + (TINY - (-rate).expm1()).log()


def _aim(least: Tensor) -> Tensor:
    return least + MARGIN + FAINT_MARGIN * (-least).sigmoid()


def _total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)

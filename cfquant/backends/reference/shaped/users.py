"""The users' side: what they hear, and each row's share of the objective."""

import math

import torch
from torch import Tensor

from cfquant.backends.reference.shaped.arithmetic import bounded, linear, padded
from cfquant.backends.reference.shaped.known import Known, even_over, served_rows
from cfquant.backends.reference.users import row_priority, subcarriers_of, user_rates
from cfquant.problem.normalization import Problem
from cfquant.problem.objectives import RATE_OBJECTIVES, rate_objective
from cfquant.problem.shaped_iterate import Gaussian
from cfquant.problem.sinr import Reception, heard_through_errors, radiate, split
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import Tuning
from cfquant.support.tensors import abs2

_MOST_RATE = 80.0  # nats, whose SINR single precision still holds


def receive(problem: Problem, precoder: Tensor) -> Reception:
    """Of a precoder that is radiated as it is. Users know their complex gain."""
    rest: Tensor | float = 0.0
    if problem.error_cov is not None:
        exact = torch.zeros_like(precoder.real)
        rest = heard_through_errors(problem.error_cov, precoder, exact, problem.known_gain)
    return split(radiate(problem.channel, precoder), rest, in_phase=False)


def cost_of(problem: Problem, reception: Reception, objective: str) -> Tensor:
    """What the design minimizes (...). For "mse" that is the sum MSE with the best gains."""
    rate, goal = reception.rate(), rate_objective(objective)
    if goal.worst:  # a user that nothing can reach would make every design as bad as any other
        return -goal.merit(user_rates(problem, rate), served_rows(problem))
    each = (-rate).exp2() if objective == "mse" else goal.cost(user_rates(problem, rate))
    if problem.priority is not None or problem.counted is not None:
        each = each * row_priority(problem) / subcarriers_of(problem)
    return each.sum(-1)


def update_gains(
    problem: Problem, known: Known, iterate: Gaussian, objective: str, tuning: Tuning
) -> Gaussian:
    """A row's share is the objective's slope in its rate, times SINR/(1 + SINR)."""
    priority, strength = known.served, padded(abs2(iterate.signal))
    sinr, heard = strength / iterate.disturbance, strength + iterate.disturbance
    saturation, rate = strength / heard, user_rates(problem, sinr.log1p())
    if objective == "mse":  # undamped, a share and its SINR would swing for ever
        share = padded(iterate.share * priority * saturation / (1 + sinr)).sqrt() * (priority > 0)
    elif (goal := RATE_OBJECTIVES[objective]).worst:
        lag = imbalance(rate, priority, constants.MOST_IMBALANCE) ** constants.BALANCE_STEP
        part = saturation / user_rates(problem, saturation)
        share = user_rates(problem, iterate.share) * lag * part * (priority > 0)
    elif goal.linear:
        lead = favouring(rate, known.even, tuning)[1] * (rate + 0.01).log()
        if tuning.crowding:  # users who drown each other have equal rates, but unequal signals
            crowded = iterate.share.addcmul(iterate.share, iterate.disturbance, value=-1) / heard
            crowded = crowded.sum(-1, True).square()
            lead = lead.addcmul(crowded, strength.log(), value=tuning.crowding / problem.users**2)
        share = priority * saturation * lead.exp()
    else:
        share = priority * saturation * goal.log_slope(rate / math.log(2)).exp2()
    share = share if problem.weights is None else share * problem.weights
    return iterate._replace(share=normalized(problem, share))


def favouring(rate: Tensor, even: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor]:
    """The mean rate (..., 1), and the power of a rate over it that early slopes have in them."""
    usual = (rate * even).sum(-1, True)
    favour = (usual / (usual + tuning.favour_rate)).square()
    return usual, linear(favour, tuning.favour, -tuning.favour_offset)


def normalized(problem: Problem, share: Tensor) -> Tensor:
    """Shares that add up to K, and of which none is 0."""
    share = share / bounded(share.sum(-1, True), constants.TINY, math.inf)
    return linear(share, problem.users, constants.LEAST_SHARE)


def imbalance(rate: Tensor, priority: Tensor, most: float) -> Tensor:
    """By what factor each SINR falls short of a common rate over priority. Rates are in nats."""
    most = math.log(most)
    levels = (padded(rate) / priority.where(priority > 0, 1.0)).log()
    level = (levels * even_over(priority)).sum(-1, True).exp()
    wanted = (level * priority).clamp(max=_MOST_RATE).expm1()
    return (padded(wanted).log() - padded(rate.expm1()).log()).clamp(-most, most).exp()

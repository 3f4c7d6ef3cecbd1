"""The users' side: from what they receive to the least-squares problem that the APs solve.

With weights w and gains β, the weighted sum MSE is ‖E·P − T‖² plus distortion and noise, where
E = √w·β*·G and T = √w·I. It is handed on without the roots, which have no gradient at zero:
`weight` = w·|β|² for each row of G, and `target` = w·β in the row's own stream. An objective
enters nowhere else, and neither do the subcarriers of a bundle: they are more rows.
"""

import math

import torch
from torch import Tensor

from cfquant.problem.guards import guards_for
from cfquant.problem.normalization import Problem
from cfquant.problem.objectives import RATE_OBJECTIVES
from cfquant.problem.plan import Iterate
from cfquant.problem.sinr import (
    Reception,
    at_own_streams,
    heard_distortion,
    heard_through_errors,
    split,
)
from cfquant.support.tensors import abs2, diagonal_of, nonzero, per_sample


def receive(problem: Problem, iterate: Iterate) -> Reception:
    """Signal and disturbance under the Bussgang model (12). In a bundle the signal is complex."""
    precoder = iterate.precoder
    variances = error_variances(iterate, problem.floored)
    rest = heard_distortion(problem.channel, variances)
    if problem.error_cov is not None:
        rest = rest + heard_through_errors(
            problem.error_cov, precoder, variances, problem.known_gain
        )
    return split(iterate.received, rest, in_phase=problem.in_phase)


def error_variances(iterate: Iterate, floored: bool) -> Tensor:
    """Of each coefficient's quantization (8), (..., L, N, K)."""
    powers = abs2(iterate.precoder)
    if floored:  # the variance that the `fixed` quantizer is made for
        powers = powers + iterate.gate.square().unsqueeze(-2) / math.prod(powers.shape[-2:])
    return iterate.odds.unsqueeze(-2) * powers


def update_gains(problem: Problem, iterate: Iterate, objective: str, haste: float = 0.0) -> Iterate:
    """The β that minimizes each row's MSE (24), and the problem that follows for the APs.

    With `haste`, a row that hears only noise asks for that many more octaves of signal.
    """
    reception = receive(problem, iterate)
    gain = reception.signal / (abs2(reception.signal) + reception.disturbance)
    rate, scaled = reception.rate(), gain
    if haste:
        scaled = scaled * (-haste * reception.disturbance**-2).exp2()
    mse_weight = mse_weights(problem, rate, objective, iterate.weight_boost)
    weight = mse_weight * abs2(scaled)
    return iterate._replace(
        gain=gain.abs() if gain.is_complex() else gain,
        rate=rate,
        weight=weight,
        target=at_own_streams(mse_weight * scaled, problem.users).to(problem.channel.dtype),
        diagonals=diagonals(problem.channel, weight, problem.error_cov),
    )


def weighted_errors(problem: Problem, weight: Tensor) -> Tensor | None:
    """What the errors of an estimate add to each stream's system, (..., K or 1, L, N, N)."""
    if problem.error_cov is None:
        return None
    each = per_sample(weight, 3) * problem.error_cov
    if not problem.known_gain:
        return each.sum(-4, keepdim=True)
    own = each.unflatten(-4, (-1, problem.users)).sum(-5)
    return own.sum(-4, keepdim=True) - own


def diagonals(channel: Tensor, weight: Tensor, error_cov: Tensor | None = None) -> Tensor:
    """The diagonals of D_l (26), (..., L, N): what distortion on an antenna costs."""
    return (weight[..., None, None] * strengths(channel, error_cov)).sum(-3)


def strengths(channel: Tensor, error_cov: Tensor | None) -> Tensor:
    """|G|², plus the variance of its error, (..., R, L, N)."""
    gains = abs2(channel)
    return gains if error_cov is None else gains + diagonal_of(error_cov).real


def cost(problem: Problem, iterate: Iterate, objective: str) -> Tensor:
    """What the design minimizes (...). For "mse" this is J (17)."""
    reception, gain, priority = receive(problem, iterate), iterate.gain, row_priority(problem)
    if objective == "mse":
        signal = reception.signal.abs() if reception.signal.is_complex() else reception.signal
        each = (1 - gain * signal).square() + gain.square() * reception.disturbance
        return (priority * each / subcarriers_of(problem)).sum(-1)
    goal = RATE_OBJECTIVES[objective]
    priority = priority if goal.worst else priority / subcarriers_of(problem)
    return -goal.merit(user_rates(problem, reception.rate()), priority)


def user_rates(problem: Problem, rate: Tensor) -> Tensor:
    """For each row (..., R), the mean over all its user's streams and subcarriers."""
    if problem.counted is None and problem.streams == 1:
        return rate
    parts = rate.unflatten(-1, (-1, problem.users // problem.streams, problem.streams))
    sums = parts.sum((-3, -1), keepdim=True).expand_as(parts).flatten(-3)
    return sums / (subcarriers_of(problem) * problem.streams)


def mse_weights(problem: Problem, rate: Tensor, objective: str, octaves: Tensor) -> Tensor:
    """The weights w (..., R). Apart from the priorities their mean is 1, so none overflows."""
    if objective != "mse":
        octaves = octaves + rate + RATE_OBJECTIVES[objective].log_slope(user_rates(problem, rate))
    if problem.counted is not None:
        octaves = octaves.where(problem.counted, -torch.inf)
    shares = (octaves - octaves.amax(-1, keepdim=True).detach()).exp2()
    if problem.weights is not None:
        negligible = guards_for(rate.dtype, 1).negligible
        largest = problem.weights.detach().amax(-1, keepdim=True)
        shares = shares * problem.weights * torch.where(largest > negligible, 1 / largest, 0)
    mean = shares.sum(-1, keepdim=True) / (problem.users * subcarriers_of(problem))
    return row_priority(problem) * shares / nonzero(mean)


def row_priority(problem: Problem) -> Tensor:
    """Of each row (..., R), with 0 for one that does not count."""
    ones = torch.ones_like(problem.channel[..., 0, 0].real)
    priority = ones if problem.priority is None else problem.priority
    return priority if problem.counted is None else priority * problem.counted


def subcarriers_of(problem: Problem) -> Tensor | int:
    """How many count, (..., 1)."""
    return 1 if problem.counted is None else problem.counted.sum(-1, True) // problem.users

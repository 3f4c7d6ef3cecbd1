"""What is known before a round begins: a problem's constants, and the steps at that age."""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.backends.reference.users import row_priority, user_rates
from cfquant.problem.normalization import Problem
from cfquant.problem.shaped_errors import grams_of
from cfquant.quantizer import shaped_tuning as constants
from cfquant.quantizer.shaped_tuning import Tuning
from cfquant.support.fields import traceable
from cfquant.support.tensors import abs2, real_dtype


@traceable
class Known(NamedTuple):
    """Found once, since a GPU pays for each operator. The last four are in double precision."""

    turned: bool  # whether a signal may have any phase, or is positive as the start leaves it
    served: Tensor  # (..., R), as `served_rows` gives it
    even: Tensor  # (..., R): the weights of a mean over the rows that are served
    spendable: Tensor  # (...)
    own: Tensor  # (K, R)
    identity: Tensor  # (K, R): 1 in each stream's first row
    channel: Tensor
    error_cov: Tensor | None
    grams: Tensor | None  # (..., L or L·N, R, R), if the systems use them


def known_of(problem: Problem, turned: bool = True) -> Known:
    """For its priorities and its budget."""
    served, (rows, aps, antennas) = served_rows(problem), problem.channel.shape[-3:]
    channel, errors = problem.channel.to(torch.complex128), problem.error_cov
    grams = None
    if errors is None and rows <= aps * antennas:
        grams = grams_of(channel, channel, alike=problem.antenna_scale is None)
    return Known(
        turned,
        served,
        even_over(served),
        spendable_bits(problem),
        own_rows(problem),
        torch.eye(problem.users, rows, dtype=channel.dtype, device=channel.device),
        channel,
        None if errors is None else errors.to(channel.dtype),
        grams,
    )


def at_age(tuning: Tuning, age: int) -> Tuning:
    """With the values that hold after this many rounds."""
    early = max(0, 1 - age / constants.EARLY_ROUNDS)
    changes = {
        "favour": tuning.favour * early,
        "favour_offset": tuning.favour_offset * early,
        "crowding": tuning.crowding * max(0, 1 - age / tuning.crowding_rounds),
        "surplus": tuning.surplus * max(0, 1 - age / tuning.surplus_rounds),
        # The scales follow λ with a lag, so steps that stayed long could swing for ever.
        "power_step": tuning.power_step / max(1, age / constants.EARLY_ROUNDS),
        "scale_step": tuning.scale_step + tuning.early_scale_step * early,
        "gate_sharpness": tuning.gate_sharpness - tuning.early_gate_bluntness * early,
    }
    return Tuning(*[changes.get(*pair) for pair in zip(Tuning._fields, tuning, strict=True)])


def even_over(priority: Tensor) -> Tensor:
    """The weights (..., R) of a mean over the rows with a priority above 0."""
    served = (priority > 0).to(priority.dtype)
    return served / served.sum(-1, True).clamp(min=1)


def allowed_of(problem: Problem) -> Tensor:
    """Which branches (..., L, K) may be sent."""
    if problem.allowed is not None:
        return problem.allowed
    return torch.ones_like(problem.channel[..., : problem.users, :, 0].mT, dtype=torch.bool)


def if_allowed(problem: Problem, values: Tensor) -> Tensor:
    """Values (..., L, K) with 0 for the branches that may not be sent."""
    return values if problem.allowed is None else values * problem.allowed


def served_rows(problem: Problem) -> Tensor:
    """Each row's priority (..., R), with 0 for a user that no allowed AP reaches."""
    gains = abs2(problem.channel.detach()).sum(-1).unflatten(-2, (-1, problem.users))
    gains = gains * allowed_of(problem).mT.unsqueeze(-3)
    is_heard = user_rates(problem, gains.sum(-1).flatten(-2)) > constants.UNHEARD
    return row_priority(problem) * is_heard


def spendable_bits(problem: Problem) -> Tensor:
    """The most (...) that the bit map can add up to, under every limit."""
    real = real_dtype(problem.channel)
    if problem.most_bits is None:
        assert problem.bits is not None
        return problem.bits.sum((-2, -1), dtype=real)
    allowed, widest = allowed_of(problem), constants.widest_of(problem.levels)
    if problem.most_ap_bits is None:
        return problem.most_bits.to(real).minimum(allowed.sum((-2, -1), dtype=real) * widest)
    each = problem.most_ap_bits.to(real).minimum(allowed.sum(-1, dtype=real) * widest)
    return problem.most_bits.to(real).minimum(each.sum(-1))


def own_rows(problem: Problem) -> Tensor:
    """Which rows (K, R) listen to each stream."""
    own = torch.eye(problem.users, dtype=torch.bool, device=problem.channel.device)
    rows = problem.channel.shape[-3]
    return own if rows == problem.users else own.tile(rows // problem.users)

"""One branch for each user that cannot drop out, for the objectives that must serve everybody.

A reserved branch that falls below the drop-out keeps the quantizer's narrowest width. The users
choose in turn, the strongest first, for as long as the budget lasts. Each takes its branch with
the highest ψ. If the caps leave it none, users before it move to other APs to make room.
"""

import torch
from torch import Tensor

from cfquant.backends.reference.users import row_priority, strengths
from cfquant.problem.normalization import Problem
from cfquant.quantizer.codebooks import hull


def left_out(problem: Problem, useful: Tensor, live: Tensor) -> Tensor:
    """The samples (...) in which a user with a useful branch (..., L, K) has no live one."""
    wanting, served = (
        part.any(-2).unflatten(-1, (-1, problem.streams)).any(-1) for part in (useful, live)
    )
    return (wanting & ~served).any(-1)


def reserve(problem: Problem, psi: Tensor, most_bits: Tensor) -> Tensor:
    """The reserved branches (..., L, K). Those with a ψ of 0 are not to be had."""
    width, streams = hull(problem.levels)[0][0], problem.streams
    worth, stream = psi.unflatten(-1, (-1, streams)).max(-1)
    claims = row_priority(problem) * strengths(problem.channel, problem.error_cov).sum((-2, -1))
    turns = claims[..., : problem.users : streams].argsort(dim=-1, descending=True, stable=True)
    worth = worth.take_along_dim(turns.unsqueeze(-2), -1)
    places = (most_bits / width).floor().unsqueeze(-1)
    if problem.most_ap_bits is None:
        taken = _best(worth, -2)
        taken = taken & (taken.any(-2).cumsum(-1) <= places).unsqueeze(-2)
    else:
        taken = _matched(worth, places, (problem.most_ap_bits / width).floor().unsqueeze(-1))
    taken = taken.take_along_dim(turns.argsort(-1).unsqueeze(-2), -1)
    own = stream.unsqueeze(-1) == torch.arange(streams, device=psi.device)
    return (taken.unsqueeze(-1) & own).flatten(-2)


def is_none(flags: Tensor) -> bool:
    """Whether work for these can be skipped. Asking a GPU would wait for it."""
    return flags.is_cpu and not flags.any()


def _matched(worth: Tensor, places: Tensor, ap_places: Tensor) -> Tensor:
    """As many users as can be, each at one AP (..., L, users), by shortest augmenting paths."""
    aps, users = worth.shape[-2:]
    taken, columns = (
        torch.zeros_like(worth, dtype=torch.bool),
        torch.arange(users, device=worth.device),
    )
    longest, closed = min(aps, users), torch.where(worth > 0, 0.0, torch.inf)
    for user in range(users):
        # An AP's distance is the number of users who must move before it has room.
        distance = torch.where(taken.sum(-1, keepdim=True) < ap_places, 0.0, torch.inf)
        moving = (columns == user) & (taken.sum((-2, -1)).unsqueeze(-1) < places).unsqueeze(-1)
        nearest = (distance + closed).amin(-2, keepdim=True)
        for _ in range(0 if is_none(moving & (nearest > 0)) else longest - 1):
            onward = (nearest + 1).where(taken, torch.inf).amin(-1, keepdim=True)
            distance = distance.minimum(onward)
            nearest = (distance + closed).amin(-2, keepdim=True)
        moving = moving & (nearest < torch.inf)
        for _ in range(longest):
            new = _best(worth * (moving & (distance == nearest)), -2)
            entered = new.any(-1, keepdim=True)
            leaving = _best((taken & entered & (nearest + 1 == distance)).byte(), -1)
            taken, moving = (taken | new) & ~leaving, leaving.any(-2, keepdim=True)
            if is_none(moving):
                break
    return taken


def _best(values: Tensor, axis: int) -> Tensor:
    """Marks the first of the highest values along an axis, if that is above 0."""
    top = (values == values.amax(axis, keepdim=True)) & (values > 0)
    return top & (top.cumsum(axis) == 1)

"""Each stream's system A_k = Σ w_r·g_rᴴ·g_r + diag(λ + T/s), over the rows of other streams.

With V = diag(λ + T/s)⁻¹, which is 0 for a branch that may not be sent, A_k⁻¹ is found in the space
of the rows by Woodbury's identity, or in that of the antennas. Results have the stream axis first.

The systems square the channel's condition number, so they are solved in double precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.backends.reference.shaped.arithmetic import in_precision, linear, padded
from cfquant.backends.reference.shaped.inverse import covering, inverse_with
from cfquant.backends.reference.shaped.known import Known
from cfquant.backends.reference.users import weighted_errors
from cfquant.problem.normalization import Problem
from cfquant.problem.shaped_errors import (
    ShapedErrors,
    as_reals,
    combine,
    times_blocks,
)
from cfquant.support.tensors import diagonal_of, per_sample

_FAINTEST = 1e-8  # w·Q of a row, below which its leak would be lost in rounding


class Systems(NamedTuple):
    """What the users' side and the prices state."""

    weight: Tensor  # w, (..., R)
    inverse_ridge: Tensor  # V, (..., K, L, N), or with 1 for N if an AP's antennas are alike
    nat_price: Tensor  # T, (..., K)


class Solution(NamedTuple):
    """All that a round needs of Σ_k = T·A_k⁻¹."""

    direction: Tensor  # (..., K, L, N): A_k⁻¹·Gᴴ·pull
    variance: Tensor  # the diagonal of Σ_k, shaped like V; with 1 for N, its mean
    leak: Tensor  # (..., R): what each row hears of the Σ_k
    log_det: Tensor  # (..., K): ln det(A_k·V)
    inverse: ShapedErrors  # A_k⁻¹ itself


def solve(problem: Problem, known: Known, systems: Systems, pull: Tensor) -> Solution:
    """For a `pull` (..., K, R) that is 0 outside each stream's own rows."""
    return in_precision(_in_double(problem, known, systems, pull), problem.channel.dtype)


def errors_of(problem: Problem, known: Known, systems: Systems) -> tuple[ShapedErrors, Tensor]:
    """The Σ_k themselves, in double precision, and their power (..., L, N) on each antenna."""
    found = _in_double(problem, known, systems, known.identity)
    (core, prior, rows), price = found.inverse, per_sample(systems.nat_price.double(), 2)
    powers = found.variance.sum(-3).to(systems.weight.dtype)
    powers = powers.expand_as(problem.channel[..., 0, :, :])
    if prior is None:
        return ShapedErrors(core * price), powers
    prior = prior * (price.unsqueeze(-1) if prior.is_complex() else price)
    return ShapedErrors(core * price.reciprocal(), prior, rows), powers


def _in_double(problem: Problem, known: Known, systems: Systems, pull: Tensor) -> Solution:
    rows, aps, antennas = problem.channel.shape[-3:]
    problem = problem._replace(channel=known.channel, error_cov=known.error_cov)
    systems, pull = in_precision(systems, torch.complex128), pull.to(torch.complex128)
    if rows > aps * antennas:
        return _in_antennas(problem, systems, pull)
    return (_in_rows if problem.error_cov is None else _by_blocks)(problem, known, systems, pull)


def interference_matrices(problem: Problem, weight: Tensor, own_weight: Tensor | None) -> Tensor:
    """A_k without its ridge, (..., K, L·N, L·N). A stream's own rows count with `own_weight`."""
    rows = _by_stream(problem, problem.channel.flatten(-2))

    def grams(weights: Tensor) -> Tensor:
        return rows.mH @ (_by_stream(problem, weights.unsqueeze(-1)) * rows)

    each = grams(weight)
    matrices = each.sum(-3, keepdim=True) - each
    matrices = matrices if own_weight is None else matrices + grams(own_weight)
    if (errors := weighted_errors(problem, weight)) is None:
        return matrices
    blocks = torch.diag_embed(errors.movedim(-3, -1), dim1=-4, dim2=-2)
    return matrices + blocks.flatten(-2).flatten(-3, -2)


def _steered(
    own: Tensor, systems: Systems, heard: Tensor, pull: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For Q = G·D·Gᴴ: the core (Q + 1/w)⁻¹, what it leaves of the pull, the leak and ln det.

    A stream's own rows get a weight that changes no digit. Their columns of the core are then what
    the other rows leave of them, times that weight.
    """
    unsteered = diagonal_of(heard.detach()).real
    faintest = linear(unsteered, 1 / _FAINTEST, 1 / _FAINTEST)
    slack = systems.weight.reciprocal().unsqueeze(-2).clamp(max=faintest)
    slack = covering(unsteered, torch.where(own, faintest / _FAINTEST, slack))
    core, diagonal, left, log_det = inverse_with(heard, slack, pull * slack.detach())
    leak = slack.addcmul(slack * diagonal, slack, value=-1).relu().masked_fill(own, 0)
    leak = (leak * systems.nat_price.unsqueeze(-1)).sum(-2)
    return core, left, leak, log_det


def _in_rows(problem: Problem, known: Known, systems: Systems, pull: Tensor) -> Solution:
    """With D = V."""
    channel, spans = problem.channel, systems.inverse_ridge
    assert known.grams is not None
    grams = known.grams
    core, left, leak, log_det = _steered(known.own, systems, combine(spans, grams), pull)
    direction = (left @ channel.flatten(-2).conj()).unflatten(-1, channel.shape[-2:]) * spans
    steered = as_reals(core) @ as_reals(grams).mT
    kept = linear(steered.view_as(spans) * spans, -spans.shape[-1] / channel.shape[-1], 1)
    variance = spans * kept.relu() * per_sample(systems.nat_price, 2)
    return Solution(direction, variance, leak, log_det, ShapedErrors(core, spans, channel))


def _by_blocks(problem: Problem, known: Known, systems: Systems, pull: Tensor) -> Solution:
    """With D = (V⁻¹ + the weighted errors of the estimate)⁻¹, which has N × N blocks."""
    channel, links = problem.channel, problem.channel.shape[-2:]
    errors = weighted_errors(problem, systems.weight)
    assert errors is not None
    prior, _, of_blocks = _with_ridge(errors, _roots(problem, systems), channel.new_zeros(()))
    spread = times_blocks(channel, prior)
    heard = (spread.flatten(-3, -2) @ channel.flatten(-2).mH).unflatten(-2, (problem.users, -1))
    core, left, leak, log_det = _steered(known.own, systems, heard, pull)
    direction = (left.unsqueeze(-1) * spread.conj()).sum(-2).unflatten(-1, links)
    sides = (part.unflatten(-1, links).transpose(-3, -2) for part in (spread, core @ spread))
    blocks = (prior - next(sides).mH @ next(sides)) * per_sample(systems.nat_price, 3)
    variance, leak = _variance(blocks, systems), leak + _leak_through_errors(problem, blocks)
    inverse = ShapedErrors(core, prior, channel)
    return Solution(direction, variance, leak, log_det + of_blocks.sum(-1), inverse)


def _in_antennas(problem: Problem, systems: Systems, pull: Tensor) -> Solution:
    rows, links = problem.channel.flatten(-2), problem.channel.shape[-2:]
    matrices = interference_matrices(problem, systems.weight, None)
    roots = _roots(problem, systems).flatten(-2)
    inverse, direction, log_det = _with_ridge(matrices, roots, pull @ rows.conj())
    each, rows = inverse * per_sample(systems.nat_price, 2), _by_stream(problem, rows)
    leak = torch.linalg.vecdot(rows, rows @ (each.sum(-3, keepdim=True) - each))
    leak = leak.real.mT.flatten(-2).relu()
    blocks = each.unflatten(-1, links).unflatten(-3, links)
    blocks = diagonal_of(blocks, -4, -2).movedim(-1, -3)
    if problem.error_cov is not None:
        leak = leak + _leak_through_errors(problem, blocks)
    direction, variance = direction.unflatten(-1, links), _variance(blocks, systems)
    return Solution(direction, variance, leak, log_det, ShapedErrors(inverse))


def _roots(problem: Problem, systems: Systems) -> Tensor:
    """√V, (..., K, L, N)."""
    spans = systems.inverse_ridge
    roots = padded(spans).sqrt() * (spans > 0)
    return roots.expand(*spans.shape[:-1], problem.channel.shape[-1])


def _with_ridge(matrices: Tensor, roots: Tensor, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For √V, which may be 0: (matrices + V⁻¹)⁻¹, that times a vector, ln det(I + matrices·V)."""
    outer = roots.unsqueeze(-1) * roots.unsqueeze(-2)
    matrices = matrices * outer
    added = covering(diagonal_of(matrices).real, roots.new_ones(()))
    found = inverse_with(matrices, added, vector * roots)
    return found.whole * outer, found.solved * roots, found.log_det


def _variance(blocks: Tensor, systems: Systems) -> Tensor:
    """From the diagonal blocks (..., K, L, N, N) of the Σ_k."""
    variance = diagonal_of(blocks).real.relu()
    return variance.mean(-1, keepdim=True) if systems.inverse_ridge.shape[-1] == 1 else variance


def _leak_through_errors(problem: Problem, blocks: Tensor) -> Tensor:
    """What the rows (..., R) hear of those blocks through the errors of their estimates."""
    assert problem.error_cov is not None
    sent = blocks.sum(-4, keepdim=True)
    sent = sent - blocks if problem.known_gain else sent
    errors = problem.error_cov.unflatten(-4, (-1, problem.users))
    return (errors * sent.conj().unsqueeze(-5)).sum((-3, -2, -1)).real.flatten(-2).relu()


def _by_stream(problem: Problem, values: Tensor) -> Tensor:
    """From (..., R, M) to (..., K, R/K, M)."""
    return values.unflatten(-2, (-1, problem.users)).transpose(-3, -2)

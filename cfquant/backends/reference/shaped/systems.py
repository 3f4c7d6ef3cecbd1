"""Each stream's system A_k = Σ w_r·g_rᴴ·g_r + diag(λ + T/s), over the rows of other streams.

With V = diag(λ + T/s)⁻¹, which is 0 for a branch that may not be sent, A_k⁻¹ is found in the space
of the rows by Woodbury's identity, or in that of the antennas. Results have the stream axis first.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.backends.reference.users import weighted_errors
from cfquant.problem.normalization import Problem
from cfquant.problem.shaped_errors import ShapedErrors
from cfquant.quantizer.shaped_tuning import FAINT, TINY
from cfquant.support.tensors import per_sample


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


def own_rows(problem: Problem) -> Tensor:
    """Which rows (K, R) listen to each stream."""
    rows = torch.arange(problem.channel.shape[-3], device=problem.channel.device)
    return rows % problem.users == rows[: problem.users].unsqueeze(-1)


def solve(problem: Problem, systems: Systems, pull: Tensor) -> Solution:
    """For a `pull` (..., K, R) that is 0 outside each stream's own rows."""
    return (_in_rows if _suits_rows(problem) else _in_antennas)(problem, systems, pull)


def errors_of(problem: Problem, systems: Systems) -> ShapedErrors:
    """The Σ_k themselves."""
    deviation, spans = per_sample(systems.nat_price.sqrt(), 3), systems.inverse_ridge
    links = problem.channel.shape[-2:]
    if not _suits_rows(problem):
        return ShapedErrors(_whitener(problem, systems)[0].unflatten(-1, links) * deviation, None)
    roots, _, whitener, _ = _row_factors(problem, systems, _grams(problem))
    factor = (whitener * roots.unsqueeze(-2)).flatten(-3, -2) @ problem.channel.flatten(-2)
    factor = factor.unflatten(-1, links).unflatten(-3, (problem.users, -1))
    variance = (spans * per_sample(systems.nat_price, 2)).expand(*spans.shape[:-1], links[-1])
    return ShapedErrors(factor * (spans.unsqueeze(-3) * deviation), variance.movedim(-3, -1))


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


def _suits_rows(problem: Problem) -> bool:
    rows, aps, antennas = problem.channel.shape[-3:]
    alike = problem.error_cov is None and problem.antenna_limits is None
    return alike and rows <= aps * antennas


def _grams(problem: Problem) -> Tensor:
    """Each AP's G_l·G_lᴴ, with its real and imaginary parts in one row: (..., L, 2·R²)."""
    links = problem.channel.transpose(-3, -2)
    return torch.view_as_real(links @ links.mH).flatten(-3)


def _row_factors(
    problem: Problem, systems: Systems, grams: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """√w with 0 in the own rows; Q = G·V·Gᴴ; and for I + √w·Q·√w = L·Lᴴ, L⁻¹ and ln det."""
    rows = problem.channel.shape[-3]
    heard = (systems.inverse_ridge[..., 0] @ grams).unflatten(-1, (rows, rows, 2))
    heard, roots = torch.view_as_complex(heard), systems.weight.sqrt().unsqueeze(-2)
    roots = roots * ~own_rows(problem)
    return roots, heard, *_inverse_factor(heard * (roots.unsqueeze(-1) * roots.unsqueeze(-2)))


def _inverse_factor(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """For I + matrices = L·Lᴴ: L⁻¹, and ln det. The diagonal also covers the rounding error."""
    order = matrices.shape[-1]
    diagonal = matrices.detach().diagonal(dim1=-2, dim2=-1).real
    added = torch.diag_embed(1 + diagonal * (order * torch.finfo(diagonal.dtype).eps))
    factor = torch.linalg.cholesky_ex(matrices + added).L
    identity = torch.eye(order, dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse, 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def _in_rows(problem: Problem, systems: Systems, pull: Tensor) -> Solution:
    spans, grams, price = systems.inverse_ridge, _grams(problem), systems.nat_price.unsqueeze(-1)
    roots, heard, whitener, log_det = _row_factors(problem, systems, grams)
    inverse = whitener.mH @ whitener
    middle = inverse * (roots.unsqueeze(-1) * roots.unsqueeze(-2))
    left = pull - (middle @ (heard @ pull.unsqueeze(-1))).squeeze(-1)
    links = problem.channel.shape[-2:]
    direction = (left @ problem.channel.flatten(-2).conj()).unflatten(-1, links) * spans
    steered = (torch.view_as_real(middle).flatten(-3) @ grams.mT).unsqueeze(-1) / links[-1]
    variance = (spans * (1 - spans * steered)).clamp(min=0) * price.unsqueeze(-1)

    weight, unsteered = systems.weight.unsqueeze(-2), heard.diagonal(dim1=-2, dim2=-1).real
    leak, summed = 1 - inverse.diagonal(dim1=-2, dim2=-1).real, (middle * heard.mT).real.sum(-1)
    leak = leak.where(weight * unsteered > FAINT, summed).clamp(min=0) / weight * ~own_rows(problem)
    return Solution(direction, variance, (leak * price).sum(-2), log_det)


def _whitener(problem: Problem, systems: Systems) -> tuple[Tensor, Tensor]:
    """Z with A_k⁻¹ = ZᴴZ, and ln det(A_k·V)."""
    spans = systems.inverse_ridge
    roots = ((spans + TINY).sqrt() * (spans > 0)).expand(
        *spans.shape[:-1], problem.channel.shape[-1]
    )
    roots = roots.flatten(-2).unsqueeze(-2)
    matrices = interference_matrices(problem, systems.weight, None)
    inverse, log_det = _inverse_factor(matrices * (roots * roots.mT))
    return inverse * roots, log_det


def _in_antennas(problem: Problem, systems: Systems, pull: Tensor) -> Solution:
    whitener, log_det = _whitener(problem, systems)
    inverse, rows = whitener.mH @ whitener, problem.channel.flatten(-2)
    links = problem.channel.shape[-2:]
    direction = (inverse @ (pull @ rows.conj()).unsqueeze(-1)).squeeze(-1).unflatten(-1, links)
    each = inverse * per_sample(systems.nat_price, 2)
    variance = each.diagonal(dim1=-2, dim2=-1).real.unflatten(-1, links)
    if systems.inverse_ridge.shape[-1] == 1:
        variance = variance.mean(-1, keepdim=True)

    whole, rows = each.sum(-3, keepdim=True), _by_stream(problem, rows)
    leak = ((rows @ (whole - each)) * rows.conj()).real.sum(-1).mT.flatten(-2)
    if problem.error_cov is not None:
        sent = (whole - each if problem.known_gain else whole).unflatten(-1, links)
        blocks = sent.unflatten(-3, links).diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
        errors = problem.error_cov.unflatten(-4, (-1, problem.users))
        leak = leak + (errors * blocks.conj().unsqueeze(-5)).real.sum((-3, -2, -1)).flatten(-2)
    return Solution(direction, variance, leak.clamp(min=0), log_det)


def _by_stream(problem: Problem, values: Tensor) -> Tensor:
    """From (..., R, M) to (..., K, R/K, M)."""
    return values.unflatten(-2, (-1, problem.users)).transpose(-3, -2)

"""Users with several antennas. A combiner turns them into one row for each stream.

Combiners have norm 1 or 0, so a stream's noise is its user's. The APs' side sees ordinary users.
Errors of a channel estimate are taken to be independent between a user's antennas.
"""

import torch
from torch import Tensor

from cfquant.problem.drift import with_drift
from cfquant.problem.normalization import Problem, normalize
from cfquant.problem.options import Inputs
from cfquant.problem.plan import Iterate
from cfquant.problem.rows import Rows
from cfquant.problem.shaped_errors import ShapedErrors
from cfquant.problem.sinr import at_antennas, heard_through_errors
from cfquant.support.tensors import (
    abs2,
    cholesky_solve,
    diagonal_of,
    finite_samples,
    nonzero,
    only_valid,
    per_sample,
    unit,
)

_SQUARINGS = 8  # of a Gram matrix, to find its strongest direction
_LEAST_EIGENVALUE = 1e-10  # of the trace: keeps the directions of a channel of low rank apart


def combined(
    inputs: Inputs, rows: Rows, iterate: Iterate | None = None, shaped: ShapedErrors | None = None
) -> Inputs:
    """Behind the MMSE combiners for an iterate, or without one the channels' strongest modes."""
    if rows.antennas == 1:
        return with_drift(inputs)
    problem, errors = at_ports(inputs, rows, torch.complex128), inputs.error_cov
    if iterate is None:
        found = _modes(problem.channel, rows)
    else:
        found = mmse(problem.channel, problem.error_cov, rows, iterate, shaped)
    # A bad sample must not spoil the gradient of what samples share.
    found = found.where(per_sample(problem.valid, 3), found.detach())
    if errors is not None:
        errors = _through(abs2(found.mH.to(errors.dtype)).to(errors.dtype), errors, 3)
    # A user's antennas share their phase errors, so those follow the combined channel.
    return with_drift(inputs._replace(channel=behind(found, inputs.channel), error_cov=errors))


def at_ports(inputs: Inputs, rows: Rows, dtype: torch.dtype) -> Problem:
    """The channel and the errors of each user's antennas, its *ports*, at power = noise = 1."""
    noises = inputs.user_noise
    if noises is not None:
        noises = noises[..., :: rows.streams].repeat_interleave(rows.antennas, -1)
    links = Inputs(inputs.channel.to(dtype), None, inputs.power, inputs.noise)
    return normalize(
        links._replace(ap_power=inputs.ap_power, user_noise=noises, error_cov=inputs.error_cov)
    )


def behind(combiners: Tensor, channel: Tensor) -> Tensor:
    """The channel with a row for each stream, for combiners (..., users, antennas, streams)."""
    return _through(combiners.mH.to(channel.dtype), channel, 2)


def _through(factors: Tensor, values: Tensor, axes: int) -> Tensor:
    by_user = values.flatten(-axes).unflatten(-2, (-1, factors.shape[-1]))
    return (factors @ by_user).flatten(-3, -2).unflatten(-1, values.shape[-axes:])


def mmse(
    ports: Tensor,
    error_cov: Tensor | None,
    rows: Rows,
    iterate: Iterate,
    shaped: ShapedErrors | None = None,
) -> Tensor:
    """The combiners for an iterate and any `shaped` errors, in the `ports`' double precision."""
    valid = finite_samples(iterate.precoder, 3) & finite_samples(iterate.odds, 2)
    precoder = only_valid(valid, iterate.precoder, 0.0).to(torch.complex128)
    variances = only_valid(valid, iterate.odds, 0.0).unsqueeze(-2) * abs2(precoder)
    own, disturbance = at_antennas(ports, precoder, variances, rows.antennas, rows.streams)
    if shaped is not None:
        disturbance = disturbance + shaped.heard(ports, rows.antennas, rows.streams)
    if error_cov is not None:
        heard = heard_through_errors(error_cov, precoder, variances)
        disturbance = disturbance + torch.diag_embed(heard.unflatten(-1, (-1, rows.antennas)))
    factor = torch.linalg.cholesky_ex(disturbance + own @ own.mH).L
    return unit(cholesky_solve(factor, own), (-2,))


def _modes(channel: Tensor, rows: Rows) -> Tensor:
    """The strongest left singular vectors. An SVD would wait for a GPU, and fail on a tie."""
    by_user = channel.flatten(-2).unflatten(-2, (-1, rows.antennas))
    places = torch.arange(rows.antennas, device=channel.device, dtype=torch.float64)
    outside = torch.eye(rows.antennas, device=channel.device, dtype=channel.dtype)
    gram, modes = _of_trace_one(by_user @ by_user.mH) + _LEAST_EIGENVALUE * outside, []
    for stream in range(rows.streams):
        power = _of_trace_one(outside @ gram @ outside)
        for _ in range(_SQUARINGS):
            power = _of_trace_one(power @ power)
        guess = torch.exp(1j * (stream + 1) * places.square()) / (1 + (places - stream).abs())
        modes.append(unit(power @ guess.unsqueeze(-1), (-2,)))
        outside = outside - modes[-1] @ modes[-1].mH
    return within_rank(torch.cat(modes, -1), by_user)


def within_rank(modes: Tensor, channel: Tensor) -> Tensor:
    """Modes (..., antennas, streams), with zero for those past the rank of a user's channel.

    They hear only rounding error, which a start would scale up into a stream of full power.
    """
    heard, whole = abs2(modes.mH @ channel).sum(-1), abs2(channel).sum((-2, -1)).unsqueeze(-1)
    return modes * (heard > _LEAST_EIGENVALUE * whole).unsqueeze(-2)


def _of_trace_one(matrices: Tensor) -> Tensor:
    return matrices / per_sample(nonzero(diagonal_of(matrices).real.sum(-1)), 2)

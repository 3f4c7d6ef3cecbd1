"""Choosing between two designs by what they really radiate."""

import dataclasses

import torch
from torch import Tensor

from cfquant.metrics.efficiency import spectral_efficiency
from cfquant.problem.antenna_limits import over_scales
from cfquant.problem.objectives import rate_objective
from cfquant.problem.options import Inputs
from cfquant.problem.rows import Rows
from cfquant.record import Design
from cfquant.record.transmission import transmit
from cfquant.support.tensors import abs2, per_sample


def real_se(design: Design, inputs: Inputs, rows: Rows) -> Tensor:
    """Each user's SE (..., users) on the channel of `inputs`, as a mean over all of a bundle."""
    channel, users = inputs.channel.unflatten(-3, (rows.bundle, -1)), rows.users(inputs.channel)
    noises = per_sample(inputs.noise, 1).expand(*inputs.noise.shape, users)
    if inputs.user_noise is not None:
        noises = noises * inputs.user_noise[..., :: rows.streams][..., :users]
    sent = over_scales(transmit(design), inputs.antenna_scale)  # a descent's channel has them
    own = {"user_antennas": rows.antennas, "user_noise": noises.unsqueeze(-2)}
    se = spectral_efficiency(channel, sent.unsqueeze(-4), **own)  # type: ignore[arg-type]
    if rows.subcarriers is None:
        return se[..., 0, :]
    places = torch.arange(se.shape[-3] * rows.bundle, device=se.device).view(-1, rows.bundle, 1)
    there = places < rows.subcarriers  # the last bundle may be filled up
    return (se * there).sum(-2) / there.sum(-2)


def no_worse_than(plain: Design, shaped: Design, inputs: Inputs, rows: Rows, name: str) -> Design:
    """For each sample the `shaped` design, unless the `plain` one is better for this objective."""
    priority, users = inputs.priority, rows.users(inputs.channel)
    priority = None if priority is None else priority[..., :: rows.streams][..., :users]
    with torch.no_grad():
        before, after = (
            rate_objective(name).merit(real_se(one, inputs, rows), priority)
            for one in (plain, shaped)
        )
    worse, variance = per_sample(after < before, 2), shaped.variance
    if variance is not None:
        values = over_scales(plain.precoder, plain.antenna_scale).detach()
        variance = abs2(values).mean(-2).to(variance).where(worse, variance)
    precoder = plain.precoder.where(worse.unsqueeze(-1), shaped.precoder)
    return dataclasses.replace(shaped, precoder=precoder, variance=variance)

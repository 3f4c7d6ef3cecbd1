"""Channels drawn from a user's own data."""

import numpy as np
import torch
from torch import Tensor

from cfquant.channels.fading import gaussian
from cfquant.channels.streams import Purpose, stream
from cfquant.problem.arguments import CHANNEL_AXES, Array, as_complex, as_tensor, check_count


def draw_fading(
    gains: Array, antennas: int, realizations: int, *, seed: int, split: str = "test"
) -> Tensor:
    """Independent Rayleigh fading for a table of large-scale gains.

    Args:
        gains: (..., K, L), linear power gains of each antenna, at least 0.
        seed, split: as for `Scenario.draw`.

    Returns:
        (..., realizations, K, L, N) on the CPU: complex128 for float64 gains, otherwise complex64.
    """
    table = as_tensor("gains", gains).detach().cpu()
    if table.is_complex() or table.ndim < 2:
        raise ValueError(
            f"gains must be real, (..., users, APs); got {table.dtype} {tuple(table.shape)}"
        )
    if (bad := ~(table.isfinite() & (table >= 0))).any():
        value = float(table[bad][0])
        raise ValueError(
            f"gains must be finite and at least 0{' (linear, not dB)' * (value < 0)}, but "
            f"gains{bad.nonzero()[0].tolist()} is {value:g}"
        )
    shape = (
        check_count("realizations", realizations, 0),
        *table.shape[-2:],
        check_count("antennas", antennas),
    )
    channels = table.new_empty(
        (*table.shape[:-2], *shape), dtype=torch.promote_types(table.dtype, torch.complex64)
    )
    for setup, index in enumerate(np.ndindex(*table.shape[:-2])):
        fading = torch.from_numpy(gaussian(shape, stream(seed, split, setup, Purpose.FADING)))
        channels[index] = fading * (table[index].double() / 2).sqrt().unsqueeze(-1)
    return channels


def draw_groups(pool: Array, users: int, samples: int, *, seed: int, split: str = "test") -> Tensor:
    """Groups of distinct users from a pool, such as a ray tracer's grid.

    Users whom no AP reaches, or whose channel is not finite, are never drawn. Every split draws
    from the whole pool, so to hold users out, divide the pool first.

    Args:
        pool: (..., pool users, L, N) complex. Leading axes, such as subcarriers, are kept.
        seed, split: as for `Scenario.draw`.

    Returns:
        (samples, ..., K, L, N).
    """
    pool = as_complex("pool", pool, CHANNEL_AXES)
    rows = pool.detach().movedim(-3, 0).flatten(1)
    usable = ((rows != 0).any(1) & rows.isfinite().all(1)).nonzero().flatten().cpu().numpy()
    if len(usable) < check_count("users", users):
        raise ValueError(
            f"the pool has {len(usable)} usable users, fewer than the {users} of a group"
        )
    groups = np.empty((check_count("samples", samples, 0), users), np.int64)
    for sample in range(samples):
        groups[sample] = stream(seed, split, sample, Purpose.GROUPS).choice(
            usable, users, replace=False
        )
    return pool[..., torch.from_numpy(groups), :, :].movedim(-4, 0)

"""Packets for a whole band, as users call them. All of it runs on the CPU, with no gradients."""

import math
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from cfquant.backends.simd.threads import for_kernels_only
from cfquant.fronthaul.bands.problem import as_problem, check_effort, check_size
from cfquant.fronthaul.codec import model
from cfquant.fronthaul.codec.links import check_block, check_link, nested
from cfquant.fronthaul.codec.reading import read_bundles
from cfquant.problem.arguments import Array, PerSample, check_count
from cfquant.problem.bundles import count_bundles
from cfquant.problem.keywords import BandKeywords, lists_keywords, with_defaults


@for_kernels_only()
@lists_keywords
def compress_band(
    band: Array,
    budget_bytes: PerSample,
    *,
    ap_bytes: PerSample | None = None,
    bundles: int | None = None,
    objective: str = "sum-rate",
    effort: float = 1.0,
    **given: Unpack[BandKeywords],
) -> list[Any]:
    """Design the precoders of a band and encode them as one packet for each AP.

    Args:
        band: H, (..., F, K, L, N) complex, on F subcarriers.
        budget_bytes: the most that a band's packets may add up to, a number or (...).
        power, noise: each subcarrier's, linear and in one unit, a number or (...).
        ap_bytes: the most for each packet, a number or (..., L).
        bundles: how many precoders the band gets at most. By default it is chosen for each sample.
        objective: any of `BCD`'s but "mse", for the users' mean rates over the band.
        effort: a factor on the length of the search.
        ap_power, user_noise, priority, mask, user_antennas, streams: as for `BCD.forward`.
        known_gain, phase_error: as for `BCD.forward`.
        error_cov: E[eᴴe] of the channel's error, (..., F or 1, K, L, N, N).

    Returns:
        Nested lists over the sample axes and then the APs, so `packets[s][l]` is `bytes`. An idle
        AP's packet is empty. Packets cannot hold NaN, so a sample with a bad value is an error.
    """
    # Here, so that an AP that only decodes never loads Numba.
    from cfquant.fronthaul.codec import jobs

    effort = check_effort(effort)
    problem = as_problem(band, objective, **with_defaults("compress_band", given, BandKeywords))
    subcarriers, _, aps, antennas = problem.channel.shape[1:]
    _check_band(subcarriers, antennas, problem.allowed.shape[-1])
    count = None if bundles is None else check_count("bundles", bundles)
    check_size(problem)
    found = jobs.compress_band(problem, *problem.byte_limits(budget_bytes, ap_bytes), count, effort)
    return nested(found, (*problem.samples, aps))


def decompress_band(
    packet: bytes, *, subcarriers: int, antennas: int, users: int, power: float, version: int = 1
) -> Tensor:
    """One AP's blocks (F, N, K), complex128 and each within its `power`, from its packet alone.

    Both ends must agree on the arguments beforehand. `users` counts streams, if a user has several.
    A damaged packet gives a ValueError, or other blocks within the limit; there is no checksum.
    """
    antennas, users = check_link(packet, antennas, users, power, version)
    _check_band(subcarriers := check_count("subcarriers", subcarriers), antennas, users)
    blocks = read_bundles(bytes(packet), subcarriers, antennas, users) * math.sqrt(power)
    return torch.from_numpy(
        blocks[np.arange(subcarriers) // count_bundles(subcarriers, len(blocks))]
    )


def _check_band(subcarriers: int, antennas: int, users: int) -> None:
    check_block(antennas, users)
    if (entries := subcarriers * antennas * users) > model.MOST_ENTRIES:
        raise ValueError(
            f"subcarriers × antennas × users is {entries:,}, "
            f"but the limit is {model.MOST_ENTRIES:,}"
        )

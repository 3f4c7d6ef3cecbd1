"""From propagation paths to a frequency response."""

import math

import torch
from torch import Tensor

from cfquant.problem.arguments import CHANNEL_AXES, Array, as_complex, as_real, check_count

_LONGEST_DELAY = 1.0  # s, which covers a satellite's link
_PHASES_AT_ONCE = 2**20


def band_from_paths(
    gains: Array, delays: Array, *, subcarriers: int, spacing: float, carrier: float = 0.0
) -> Tensor:
    """The band H(f) = Σₚ aₚ·exp(−2πi·f·τₚ), as in Sionna and QuaDRiGa.

    Subcarrier ⌊F/2⌋ is at the carrier. Keep each link's whole delay (in Sionna,
    `normalize_delays=False`), since APs at different distances turn in phase against one another.

    Args:
        gains: the complex baseband amplitudes a, (..., K, L, N, P). From Sionna's `a`, that is
            `a[..., 0].flatten(-5, -4)`. A path of gain 0 is absent, whatever its delay.
        delays: τ in seconds: (..., K, L, P) for each link, or (..., K, L, N, P) for each antenna.
            It has as many sample axes as `gains`. Any axis may have size one.
        subcarriers: F.
        spacing: between subcarriers, in Hz.
        carrier: in Hz, only for gains that lack its phase exp(−2πi·f·τ). Sionna's `Paths.a` lacks
            it, and `Paths.cir()` has it.

    Returns:
        (..., F, K, L, N), with the dtype of `gains`. The phases are computed in double precision.
    """
    gains = as_complex("gains", gains, (*CHANNEL_AXES, "paths"))
    given = as_real("delays", delays, gains.device)
    delays = given.unsqueeze(-2) if given.ndim == gains.ndim - 1 else given
    if delays.ndim != gains.ndim or any(
        size not in (1, full) for size, full in zip(delays.shape, gains.shape, strict=True)
    ):
        raise ValueError(
            f"delays must have shape {(*gains.shape[:-2], gains.shape[-1])} or "
            f"{tuple(gains.shape)}, to go with the gains; got {tuple(given.shape)}"
        )
    if not 0 <= carrier < math.inf:
        raise ValueError(f"carrier must be finite and at least 0, in Hz; got {carrier}")
    return response(gains, delays, frequencies(subcarriers, spacing).to(gains.device) + carrier)


def frequencies(subcarriers: int, spacing: float) -> Tensor:
    """Each subcarrier's distance from the carrier, (F,) in Hz."""
    count = check_count("subcarriers", subcarriers)
    if not 0 < spacing < math.inf:
        raise ValueError(f"spacing must be finite and above 0, in Hz; got {spacing}")
    return (torch.arange(count, dtype=torch.float64, device="cpu") - count // 2) * spacing


def response(gains: Tensor, delays: Tensor, offsets: Tensor) -> Tensor:
    """(..., F, K, L, N) at these `offsets` (F,) from the carrier, for paths (..., K, L, N, P)."""
    # An absent path's delay may be anything: Sionna's 3GPP models give it several seconds.
    present = (gains != 0).sum_to_size(delays.shape) > 0
    delays = delays.double().where(present, 0).unsqueeze(-1)
    if (delays.abs() > _LONGEST_DELAY).any():
        longest = delays.nan_to_num().abs().max()
        raise ValueError(f"a delay is {longest:g}, but delays must be in seconds")
    parts = []
    for some in offsets.split(max(1, _PHASES_AT_ONCE // max(1, delays.numel()))):
        angles = -2 * math.pi * delays * some
        turns = torch.complex(angles.cos(), angles.sin()).to(gains.dtype)
        parts.append(torch.einsum("...p,...pf->...f", gains, turns).movedim(-1, -4))
    return torch.cat(parts, -4).contiguous()

"""From propagation paths to a frequency response."""

import math

import torch
from torch import Tensor


def band_from_paths(gains: Tensor, delays: Tensor, frequencies: Tensor) -> Tensor:
    """H(f) = Σₚ aₚ·exp(−2πi·f·τₚ), as in Sionna and QuaDRiGa.

    Args:
        gains: (..., P) complex baseband amplitudes.
        delays: (..., P) in seconds; broadcast against `gains`.
        frequencies: (F,) in Hz, from the carrier.

    Returns:
        (..., F), with the dtype of `gains`. The phases are computed in double precision.
    """
    angles = -2 * math.pi * delays.double().unsqueeze(-1) * frequencies.double()
    turns = torch.polar(torch.ones_like(angles), angles).to(gains.dtype)
    return torch.einsum("...p,...pf->...f", gains, turns)

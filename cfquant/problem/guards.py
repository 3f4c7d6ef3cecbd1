"""The numerical rules that both back ends share."""

from typing import NamedTuple

import torch

LEAST_WOODBURY = 16  # antennas
# A ψ below this share of the largest gets no bits. Single precision cannot hold less, and in double
# precision a stream that has died away would go on radiating its quantizer's error.
FAINT = 1e-30


class Guards(NamedTuple):
    """Floors that keep the updates finite. Each lies at the rounding error of its precision."""

    epsilon: float
    negligible: float  # a D or ψ at or below this counts as zero, so its inverse cannot overflow
    least_loading: float  # floor on η/(1 − η) in an AP's matrix, which rounding could make singular
    least_multiplier: float  # what stands for λ = 0, relative to the size of the AP's problem


def guards_for(dtype: torch.dtype, antennas: int) -> Guards:
    """The guards for a real or complex dtype."""
    limits = torch.finfo(dtype)
    return Guards(limits.eps, limits.tiny / limits.eps, 8 * antennas * limits.eps, limits.eps**2)


def rounding_ridge(dtype: torch.dtype, rows: int, links: int) -> float:
    """What a joint system's diagonal grows by, as a share, so that rounding keeps it definite."""
    return 2 * (1 + min(rows, links) ** 0.5) * torch.finfo(dtype).eps


def uses_woodbury(rows: int, antennas: int, with_errors: bool) -> bool:
    """Whether an AP's N×N systems are better solved as R×R ones, by Woodbury's identity."""
    return not with_errors and antennas >= LEAST_WOODBURY and antennas > 2 * rows

"""The hardening bound and the charge for pilots, over channels that come a chunk at a time."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from cfquant.evaluate.problems import Chunk
from cfquant.files.lazy_array import check_fits_memory
from cfquant.metrics.hardening import MOMENTS, bound_from, data_share, gain_moments
from cfquant.problem.arguments import user_noises
from cfquant.problem.utility import UTILITIES

ENOUGH_REALIZATIONS = 100


class SeCounting(NamedTuple):
    """How a comparison counts SE."""

    hardening: bool = False  # whether the bound is found too
    pilots: int | None = None
    coherence: int | None = None

    @property
    def data_share(self) -> float:
        """The factor on every SE."""
        if self.pilots is None or self.coherence is None:
            return 1.0
        return data_share(self.pilots, self.coherence)

    @property
    def known_gain(self) -> bool:
        """What suits designs from an estimate: under the bound, users know only mean gains."""
        return not self.hardening

    def check(self, keywords: Collection[str], is_band: bool, realizations: int) -> str | None:
        """Refuse what cannot be counted in this way, and return any warning."""
        if (self.pilots is None) != (self.coherence is None):
            raise ValueError("a charge for pilots needs both pilots and coherence")
        if self.pilots is not None and self.coherence is not None:
            data_share(self.pilots, self.coherence)
        if not self.hardening:
            return None
        if is_band or "user_antennas" in keywords:
            raise ValueError(
                "the hardening bound is for one subcarrier and users with one antenna, since "
                "other designs rely on each user knowing its gain"
            )
        if given := UTILITIES.keys() & keywords:
            raise ValueError(
                f"the hardening bound is one rate for a whole setup, so it cannot go with "
                f"{min(given)}, which holds for each realization"
            )
        if realizations < 2:
            raise ValueError("the hardening bound needs setups of several realizations each")
        if realizations < ENOUGH_REALIZATIONS:
            return (
                f"{realizations} realizations a setup flatter the hardening bound; "
                f"use {ENOUGH_REALIZATIONS} or more"
            )
        return None


class Moments:
    """The bound's sums for each budget, method and setup. Those of parts add up."""

    def __init__(self, budgets: int, methods: int, setups: int, users: int) -> None:
        shape = budgets, methods, setups, users, MOMENTS
        check_fits_memory("the hardening bound's table", shape, 8)
        self.sums = torch.zeros(shape, dtype=torch.float64, device="cpu")

    def add(self, budget: int, method: int, chunk: Chunk, radiated: Tensor) -> None:
        """Count what a method radiated. The first two are places in the comparison."""
        levels = map(chunk.keywords.get, ("noise", "user_noise"))
        floors = user_noises(next(levels), next(levels), chunk.channel, chunk.users)
        moments = gain_moments(chunk.channel, radiated, floors).cpu()
        self.sums[budget, method].index_add_(0, torch.as_tensor(chunk.setups).long(), moments)

    def bound(self) -> Tensor:
        """(budgets, methods, setups, K), for the setups that kept at least two samples."""
        return bound_from(self.sums[:, :, self.sums[0, 0, :, 0, 0] > 1])

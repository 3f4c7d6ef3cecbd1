"""The APs' phase errors, drawn for the true channel."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from cfquant.channels.streams import Purpose, stream
from cfquant.problem.arguments import PerSample


def drifted(
    channel: Tensor, degrees: PerSample, numbers: Iterable[int], seed: int = 0, split: str = "test"
) -> Tensor:
    """Channels (S, ..., L, N) with each AP turned by a normal angle of this deviation.

    The deviation is a number, (L,) or (S, L). An angle depends only on the seed, the split, the
    AP and its sample's entry in `numbers`.
    """
    aps = channel.shape[-2]
    draws = [stream(seed, split, int(n), Purpose.DRIFT).standard_normal(aps) for n in numbers]
    deviations = torch.as_tensor(degrees, dtype=torch.float64).cpu().deg2rad()
    turns = (1j * torch.from_numpy(np.reshape(draws, (-1, aps))) * deviations).exp()
    return channel * turns.view(-1, *[1] * (channel.ndim - 3), aps, 1).to(channel)

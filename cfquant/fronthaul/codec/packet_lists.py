"""The packets of many samples, as lists over samples and then APs."""

import torch
from torch import Tensor

from cfquant.fronthaul.codec.api import decompress

Packets = list[list[bytes]]


def link_bytes(packets: Packets) -> Tensor:
    """The packets' lengths (S, L)."""
    return torch.tensor([[len(packet) for packet in sample] for sample in packets])


def decode(packets: Packets, antennas: int, users: int, powers: Tensor, scheme: str) -> Tensor:
    """What the APs radiate, (S, L, N, K), given their powers as one number or (L,)."""
    limits = powers.expand(len(packets[0])).tolist()
    blocks = [
        decompress(packet, antennas=antennas, users=users, power=power, scheme=scheme)
        for sample in packets
        for packet, power in zip(sample, limits, strict=True)
    ]
    return torch.stack(blocks).unflatten(0, (len(packets), len(limits)))

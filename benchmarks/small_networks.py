"""`compress` against the paper's packets in the same bytes, on small and odd networks.

Run it as `python -m benchmarks.small_networks`.
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import cfquant
from cfquant.fronthaul.codec.packet_lists import Packets, decode

LEAST_BYTES = 8
_SIZES = ((1, 2, 3, 4, 8, 16, 32), (1, 2, 3, 4, 8, 16), (1, 2, 3, 4, 8, 16, 64))  # K, L, N
_MOST_COEFFICIENTS = 1024


class Case(NamedTuple):
    """A channel (1, K, L, N) at a power of 1, and what the paper's packets make of it."""

    label: str
    channel: Tensor
    noise: float
    size: int  # bytes
    se: float


def sum_se(channel: Tensor, packets: Packets, noise: float, scheme: str) -> float:
    """From the decoded bytes."""
    radiated = decode(packets, channel.shape[-1], channel.shape[-3], torch.tensor(1.0), scheme)
    return float(cfquant.spectral_efficiency(channel, radiated, noise=noise).sum())


def cases(seed: int, quantizer: str = "fixed") -> Iterator[Case]:
    """Networks of random sizes, whose users' strongest links have SNRs around −20 to 90 dB."""
    random = np.random.default_rng(seed)
    while True:
        users, aps, antennas = (int(random.choice(sizes)) for sizes in _SIZES)
        side, snr = float(random.choice([30, 100, 500, 2000])), random.uniform(-20, 90)
        budget = users * aps * antennas * 2 ** random.uniform(-3, 3)
        if users * aps * antennas > _MOST_COEFFICIENTS:
            continue
        scenario = cfquant.Scenario(users=users, aps=aps, antennas=antennas, side=side)
        channel = scenario.draw(1, seed=int(random.integers(2**31)), dtype=torch.complex128)[:, 0]
        noise = float(channel.abs().square().mean(-1).amax(-1).median()) * 10 ** (-snr / 10)
        packets = cfquant.pack(cfquant.BCD()(channel, budget, power=1, noise=noise), quantizer)
        if (size := sum(map(len, packets[0]))) >= LEAST_BYTES:
            label = f"K={users} L={aps} N={antennas} side={side:g} {snr:.0f} dB {size} bytes"
            yield Case(label, channel, noise, size, sum_se(channel, packets, noise, quantizer))


def ratio(case: Case) -> float:
    """The codec's SE over that of the paper's packets."""
    packets = cfquant.compress(case.channel, case.size, power=1, noise=case.noise)
    return sum_se(case.channel, packets, case.noise, "codec") / case.se


def main() -> None:
    """Print the spread of the ratio, and the worst cases."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quantizer", choices=("fixed", "matched"), default="fixed")
    options = parser.parse_args()
    drawn = itertools.islice(cases(options.seed, options.quantizer), options.networks)
    results = sorted((ratio(case), case.label) for case in drawn)
    ratios = np.array([value for value, _ in results])
    print(f"{len(ratios)} networks; median {np.median(ratios):.2f}")
    for level in (0.6, 0.9, 1.0):
        print(f"below {level}: {(ratios < level).sum()}")
    for value, label in results[:5]:
        print(f"{value:.3f}  {label}")


if __name__ == "__main__":
    main()

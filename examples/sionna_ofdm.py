"""Sends coded QAM through Sionna's OFDM chain with one precoder for each bundle of subcarriers.

The bits are LDPC-coded, mapped, precoded, modulated, sent through a multipath channel in the time
domain, demodulated and decoded. The SINR that the users measure is set beside cfquant's.

Needs Sionna: pip install sionna-no-rt
"""

from typing import NamedTuple

import sionna.phy
import torch
from sionna.phy.channel import ApplyTimeChannel
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator
from torch import Tensor

import cfquant

USERS, APS, ANTENNAS = 4, 4, 2
SUBCARRIERS, BUNDLE, SPACING, PREFIX = 96, 24, 30e3, 7  # the cyclic prefix is in samples
TAPS, SYMBOLS, SLOTS = 3, 14, 60
BITS_A_SYMBOL, CODE_RATE = 4, 0.5
POWER, NOISE, BUDGET = 1.0, 0.01, 160


class Link(NamedTuple):
    """What the users get."""

    measured: Tensor  # SINR (subcarrier, user), linear
    predicted: Tensor  # cfquant's
    lost: Tensor  # the share of each user's code words


def draw_taps() -> Tensor:
    """Gains (user, AP, antenna, tap), a sample apart. Each link begins 0 to 2 samples late."""
    generator = torch.Generator().manual_seed(0)
    gains = torch.randn(USERS, APS, ANTENNAS, TAPS + 2, dtype=torch.complex64, generator=generator)
    age = torch.arange(TAPS + 2) - torch.randint(3, (USERS, APS, 1, 1), generator=generator)
    return gains * 0.3**age * ((age >= 0) & (age < TAPS))


def design(band: Tensor, from_middle: bool) -> Tensor:
    """The radiated precoders (bundle, AP, antenna, user)."""
    layer = cfquant.BCD(objective="fair", update="joint", quantizer="matched")
    if from_middle:
        middles = band[BUNDLE // 2 :: BUNDLE]
        return cfquant.transmit(layer(middles, BUDGET, power=POWER, noise=NOISE))
    return cfquant.transmit(layer(band, BUDGET, power=POWER, noise=NOISE, bundle=BUNDLE))


def send(symbols: Tensor, radiated: Tensor, taps: Tensor) -> Tensor:
    """What the users hear of symbols (slot, user, symbol, subcarrier), in that shape."""
    precoder = radiated.repeat_interleave(BUNDLE, 0)
    signal = OFDMModulator(PREFIX)(torch.einsum("flnk,sktf->slntf", precoder, symbols))
    samples, length = signal.shape[-1], taps.shape[-1]
    channel = ApplyTimeChannel(samples, length)
    # Sionna's axes: batch, rx, rx antenna, tx, tx antenna, time and tap.
    response = taps[None, :, None, :, :, None].expand(-1, -1, -1, -1, -1, samples + length - 1, -1)
    received = torch.cat([channel(slot[None], response, NOISE) for slot in signal])
    return OFDMDemodulator(SUBCARRIERS, 0, PREFIX)(received)[:, :, 0]


def simulate(from_middle: bool = False) -> Link:
    """With precoders for whole bundles, or for their middle subcarriers alone."""
    sionna.phy.config.seed = 0
    taps = draw_taps().to(sionna.phy.config.device)  # Sionna takes a GPU if there is one
    delays = torch.arange(taps.shape[-1], device=taps.device)[None, None] / (SUBCARRIERS * SPACING)
    band = cfquant.band_from_paths(taps, delays, subcarriers=SUBCARRIERS, spacing=SPACING)
    radiated = design(band, from_middle)
    se = cfquant.spectral_efficiency(band, radiated, noise=NOISE, bundle=BUNDLE)

    length = SYMBOLS * SUBCARRIERS * BITS_A_SYMBOL  # a code word fills a user's slot
    encoder = LDPC5GEncoder(int(CODE_RATE * length), length, BITS_A_SYMBOL)
    bits = BinarySource()([SLOTS, USERS, encoder.k])
    symbols = Mapper("qam", BITS_A_SYMBOL)(encoder(bits)).unflatten(-1, (SYMBOLS, SUBCARRIERS))
    heard = send(symbols, radiated, taps)

    # Each user measures its gain and its disturbance on each subcarrier, as from precoded pilots.
    def mean(values: Tensor) -> Tensor:
        return values.mean((0, 2), keepdim=True)

    gain = mean(heard * symbols.conj()) / mean(symbols.abs().square())
    sinr = 1 / mean((heard / gain - symbols).abs().square())
    variances = (1 / sinr).expand_as(heard).flatten(-2)
    beliefs = Demapper("app", "qam", BITS_A_SYMBOL)((heard / gain).flatten(-2), variances)
    wrong = LDPC5GDecoder(encoder, num_iter=10)(beliefs[:4]) != bits[:4]
    return Link(sinr[0, :, 0].T, 2**se - 1, wrong.any(-1).float().mean(0))


if __name__ == "__main__":
    for name, from_middle in (("the whole bundle", False), ("its middle subcarrier", True)):
        link = simulate(from_middle)
        print(f"Designed for {name}")
        for source, sinr in (("Sionna's SINR ", link.measured), ("cfquant's SINR", link.predicted)):
            print(" ", source, *(f"{x:6.2f}" for x in 10 * sinr.log10().mean(0)), "dB")
        print("  code words lost", *(f"{x:6.0%}" for x in link.lost))

"""Sends symbols through Sionna with cfquant's radiated precoders, and measures what arrives.

First plain QAM goes through Sionna's own channel, and its SINR is set beside cfquant's. Then 5G's
LDPC codes and QAM go through several methods' precoders, and their goodput is set beside the SE.

    python examples/sionna_link.py [METHOD ...]

Needs Sionna: pip install sionna-no-rt
"""

import functools
import sys
from collections.abc import Callable

import sionna.phy
import torch
from sionna.phy.channel import (
    ApplyFlatFadingChannel,
    ApplyOFDMChannel,
    GenerateOFDMChannel,
    RayleighBlockFading,
)
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper, QAMSource
from sionna.phy.nr.utils import decode_mcs_index
from sionna.phy.ofdm import ResourceGrid

import cfquant

sionna.phy.config.device = "cpu"  # where the channels are drawn; Sionna would take a GPU

USERS, APS, ANTENNAS, SUBCARRIERS, SYMBOLS = 4, 3, 2, 4, 20_000
POWER, NOISE, BUDGET = 1.0, 0.05, 96

WORD = 256  # symbols of a code word
# 5G's table with 256-QAM, without its two entries below the code rate of 1/5, which Sionna lacks.
ORDERS, CODE_RATES = decode_mcs_index(torch.arange(2, 28), table_index=2, is_pusch=False)
EFFICIENCIES = ORDERS * CODE_RATES  # up to 7.41 bits a symbol
# A user takes the highest entry for which its SINR is this many dB above Shannon's limit.
GAPS = 2.2 + 0.3 * EFFICIENCIES

CHANNELS, BUDGETS = 40, (512, 1024)
SHAPED = cfquant.BCD(model="shaped", quantizer="matched")
METHODS: dict[str, Callable[..., cfquant.Design]] = {
    "bcd": cfquant.BCD(quantizer="matched"),
    "bcd+sum-rate+passes": cfquant.BCD(objective="sum-rate", quantizer="matched", passes=8),
    "learned": cfquant.Unrolled.pretrained("matched"),
    "shaped": SHAPED,
    "shaped, max_rate=7.4": functools.partial(SHAPED, max_rate=7.4),
    "shaped, max_rate=9": functools.partial(SHAPED, max_rate=9.0),
}


def simulate() -> tuple[torch.Tensor, torch.Tensor]:
    """The measured SINR and cfquant's, each (subcarrier, user)."""
    sionna.phy.config.seed = 0
    model = RayleighBlockFading(num_rx=USERS, num_rx_ant=1, num_tx=APS, num_tx_ant=ANTENNAS)
    grid = ResourceGrid(num_ofdm_symbols=1, fft_size=SUBCARRIERS, subcarrier_spacing=30e3)
    response = GenerateOFDMChannel(model, grid, normalize_channel=False)(1)

    channel = cfquant.from_sionna(response)  # (batch, symbol, subcarrier, K, L, N)
    radiated = cfquant.transmit(cfquant.BCD()(channel, BUDGET, power=POWER, noise=NOISE))
    predicted = 2 ** cfquant.spectral_efficiency(channel, radiated, noise=NOISE) - 1
    precoder = cfquant.to_sionna(radiated)  # (batch, tx, symbol, subcarrier, tx antenna, stream)

    # The channel holds still, so the symbols can run along the batch axis.
    symbols = QAMSource(4)([SYMBOLS, 1, 1, SUBCARRIERS, USERS])
    sent = (precoder @ symbols.unsqueeze(-1)).squeeze(-1).movedim(-1, 2)
    received = ApplyOFDMChannel()(sent, response.expand(SYMBOLS, *response.shape[1:]), NOISE)

    heard, meant = received[:, :, 0, 0].mT, symbols[:, 0, 0]
    gain = (heard * meant.conj()).mean(0) / meant.abs().square().mean(0)
    measured = gain.abs().square() / (heard - gain * meant).abs().square().mean(0)
    return measured, predicted[0, 0]


@functools.cache
def coding(entry: int) -> tuple[LDPC5GEncoder, Mapper, Demapper, LDPC5GDecoder]:
    """The blocks for one entry of the table."""
    order = int(ORDERS[entry])
    encoder = LDPC5GEncoder(int(WORD * EFFICIENCIES[entry]), WORD * order, order)
    return encoder, Mapper("qam", order), Demapper("app", "qam", order), LDPC5GDecoder(encoder)


def goodput(channel: torch.Tensor, radiated: torch.Tensor, noise: float) -> torch.Tensor:
    """The bits a symbol (samples, users) in one code word for each user, or 0 if it is lost."""
    sionna.phy.config.seed = 0
    links, precoder = channel.flatten(-2) / noise**0.5, radiated.flatten(-3, -2)
    gain = (links @ precoder).diagonal(dim1=-2, dim2=-1)  # users learn it from precoded pilots
    sinr = 2 ** cfquant.spectral_efficiency(channel, radiated, noise=noise) - 1
    entries = (sinr[..., None] >= (2**EFFICIENCIES - 1) * 10 ** (GAPS / 10)).sum(-1) - 1

    symbols, messages = QAMSource(2)([*sinr.shape, WORD]), {}  # a user with no entry gets padding
    for entry in entries[entries >= 0].unique().tolist():
        encoder, mapper, _, _ = coding(entry)
        messages[entry] = BinarySource()([int((entries == entry).sum()), encoder.k])
        symbols[entries == entry] = mapper(encoder(messages[entry]))
    heard = ApplyFlatFadingChannel()((precoder @ symbols).mT, links.unsqueeze(-3), 1.0).mT

    delivered = torch.zeros_like(sinr)
    for entry, bits in messages.items():
        (_, _, demapper, decoder), users = coding(entry), entries == entry
        beliefs = demapper(heard[users] / gain[users, None], 1 / sinr[users, None])
        delivered[users] = (decoder(beliefs) == bits).all(-1) * bits.shape[-1] / WORD
    return delivered


def table(names: list[str]) -> None:
    """In the paper's scenario, with the 95% interval of the goodput."""
    scenario = cfquant.Scenario()
    channel = scenario.draw(CHANNELS, seed=0)[:, 0]
    print("| method | Btot | sum SE | capped at 7.4 | goodput |\n|---|--:|--:|--:|--:|")
    for budget in BUDGETS:
        for name in names:
            with torch.no_grad():
                design = METHODS[name](channel, budget, power=scenario.power, noise=scenario.noise)
            radiated = cfquant.transmit(design)
            se = cfquant.spectral_efficiency(channel, radiated, noise=scenario.noise)
            good = goodput(channel, radiated, scenario.noise).sum(-1)
            print(
                f"| `{name}` | {budget} | {se.sum(-1).mean():.1f} | "
                f"{se.clamp(max=7.4).sum(-1).mean():.1f} | "
                f"{good.mean():.1f} ± {2.02 * good.std() / CHANNELS**0.5:.1f} |"
            )


if __name__ == "__main__":
    for name, sinr in zip(("Sionna ", "cfquant"), simulate(), strict=True):
        print(name, " ".join(f"{value:6.2f}" for value in 10 * sinr[0].log10()), "dB")
    table(sys.argv[1:] or list(METHODS))

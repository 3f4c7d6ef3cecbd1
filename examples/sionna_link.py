"""Sends QAM symbols through Sionna's own channel with a cfquant precoder, and compares SINRs.

Needs Sionna: pip install sionna-no-rt
"""

import sionna.phy
import torch
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel, RayleighBlockFading
from sionna.phy.mapping import QAMSource
from sionna.phy.ofdm import ResourceGrid

import cfquant

USERS, APS, ANTENNAS, SUBCARRIERS, SYMBOLS = 4, 3, 2, 4, 20_000
POWER, NOISE, BUDGET = 1.0, 0.05, 96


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


if __name__ == "__main__":
    for name, sinr in zip(("Sionna ", "cfquant"), simulate(), strict=True):
        print(name, " ".join(f"{value:6.2f}" for value in 10 * sinr[0].log10()), "dB")

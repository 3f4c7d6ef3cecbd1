"""The stored samples of the band formats, and a decoder written from docs/packets.md alone."""

import json

import numpy as np
import pytest
import torch

import cfquant
from cfquant import oran
from tests.support import FORMATS, assert_near

PACKETS = json.loads((FORMATS / "band_packets_v1.json").read_text())
DECAY = (
    1200, 3874, 8869, 15933, 24109, 32314, 39750, 46019, 51039, 54917, 57835,
    59992, 61565, 62703, 63520, 64104, 64520, 64816, 65026, 65175, 65280, 65355,
)  # fmt: skip


class RangeDecoder:
    def __init__(self, packet):
        self.rest, self.range = iter(packet[7:]), 2**56
        self.value = int.from_bytes(packet[:7].ljust(7, b"\0"))

    def symbol(self, weights):
        unit, ends = self.range // sum(weights), np.cumsum(weights).tolist()
        symbol = next(s for s, end in enumerate(ends) if self.value // unit < end)
        self.value -= unit * (ends[symbol] - weights[symbol])
        self.range = unit * weights[symbol]
        while self.range <= 2**48:
            self.value, self.range = 256 * self.value + next(self.rest, 0), 256 * self.range
        return symbol

    def raw(self, bits):
        return self.symbol([1] * 2**bits) if bits else 0


def bell(distance, spread):
    return 1 + 2**20 // (spread + distance**2) ** 2


def by_the_manual(packet, subcarriers, antennas, users, power):
    read, block = RangeDecoder(packet), antennas * users
    usual = min(max(3 * len(packet) // block, 1).bit_length(), 27) - 1
    octave = read.symbol([bell(o - usual, 2) for o in range(27)])
    count = 2**octave + read.raw(octave)
    density = min(64 * len(packet) // (count * block), 255)
    centre = max((density - 10) // 8, 2)
    usual = 2 * (block.bit_length() + centre - 3)
    exponent = -4 + read.symbol([bell(e - usual, 48) for e in range(-4, 76)])
    ramp = read.symbol([bell(2 * r - 1, 6) for r in range(8)]) if antennas > 1 else 0
    w = [bell(2 * c - centre, 9) for c in range(1, 19)]
    w.insert(0, 400 * sum(w) // (density**2 + 16))
    values, span = np.zeros((count, antennas, users, 2)), max(antennas - 1, 1)
    for k in range(users):
        v = [1 + 4096 * weight // sum(w) for weight in w]
        for b in range(count):
            v[chosen := read.symbol(v)] += 2048
            for n, part in np.ndindex(antennas if chosen else 0, 2):
                coarser = (8 * ramp * (antennas - 1 - n) + span) // (2 * span)
                scale = max(4 * chosen - 5 - coarser, -6)
                low = max(scale - 12, 0) // 4
                q = DECAY[scale - 4 * low + 6]
                half = [max(2**20 * q ** (z * z) >> 16 * z * z, 1) for z in range(65)]
                index = (
                    (read.symbol(half[:0:-1] + half) - 64) * 2**low + read.raw(low) - 2**low // 2
                )
                values[b, n, k, part] = index * 2 ** ((coarser - exponent) / 4)
    values /= np.sqrt((values**2).sum((1, 2, 3), keepdims=True).clip(min=1) / power)
    return values[np.arange(subcarriers) // ((subcarriers + count - 1) // count)]


@pytest.mark.parametrize("case", PACKETS, ids=lambda case: str(len(case["hex"]) // 2))
def test_band_packets(case):
    packet, stored = bytes.fromhex(case["hex"]), np.array(case["blocks"])
    agreed = {name: case[name] for name in ("subcarriers", "antennas", "users", "power")}
    blocks = cfquant.decompress_band(packet, version=1, **agreed)
    assert_near(torch.view_as_real(blocks).flatten(), stored, 1e-8)
    assert_near(by_the_manual(packet, **agreed).ravel(), stored, 1e-8)


def test_oran_files_are_written_as_they_were(tmp_path):
    weights = oran.read_pcap(FORMATS / "oran_v1.pcap", antennas=4, power=2.0)
    for name in ("oran_integers_v1.npz", "oran_integers_v1.csv"):
        oran.write_integers(weights, tmp_path / name)
    with np.load(FORMATS / "oran_integers_v1.npz") as old:
        new = dict(np.load(tmp_path / "oran_integers_v1.npz"))
        assert all(np.array_equal(old[name], new[name]) for name in old)
    assert (tmp_path / name).read_text() == (FORMATS / name).read_text()

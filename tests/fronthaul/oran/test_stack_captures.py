"""Captures as other stacks send them, put together here without the package's writer."""

import struct

import numpy as np
import pytest
import torch

from cfquant import oran
from tests.fronthaul.oran.test_oran_files import any_weights, capture, frames_in

pytestmark = pytest.mark.filterwarnings("error")
VECTORS = np.random.default_rng(0).integers(-4, 4, (140, 8))


def packed(vector, width):
    text = "".join(format(int(x) % 2**width, f"0{width}b") for x in vector)
    return bytes(int(text[at : at + 8].ljust(8, "0"), 2) for at in range(0, len(text), 8))


def bundles(ids, size=2, vectors=None, width=9):
    """Extension 11, with disableBFWs if there are no vectors."""
    if vectors is None:
        body = bytes([0x80, size]) + struct.pack(f">{len(ids)}H", *ids)
    else:
        body = bytes([0, size, width << 4 | 1]) + b"".join(
            struct.pack(">BH", 5, beam) + packed(vector, width)
            for beam, vector in zip(ids, vectors, strict=False)
        )
    words = (len(body) + 6) // 4
    return (struct.pack(">BH", 11, words) + body).ljust(4 * words, b"\0")


def one_vector(vector, width=9):
    words = (len(body := bytes([width << 4 | 1, 5]) + packed(vector, width)) + 5) // 4
    return (bytes([1, words]) + body).ljust(4 * words, b"\0")


def frame(extension, prbs, *, slot=0, symbol=0, layer=0, radio=1, beam=0x7FFF):
    body = struct.pack(">HBBBBHBBH", layer, 0, 0x80, 0x90, 0, slot << 6 | symbol, 1, 1, 0)
    body += struct.pack(">IHH", prbs, 0xFFF2, bool(extension) << 15 | beam) + extension
    return radio.to_bytes(6) + bytes(6) + b"\xae\xfe\x10\x02" + len(body).to_bytes(2) + body


@pytest.fixture
def read(tmp_path):
    def run(*frames, antennas=4):
        (tmp_path / "w.pcap").write_bytes(capture(*frames))
        return oran.read_pcap(tmp_path / "w.pcap", antennas=antennas)

    return run


def vectors_of(weights, slot=0, layer=0):
    return weights.mantissa[slot, :, 0, :, layer].flatten(1).tolist()


def test_a_section_for_all_blocks(read):
    pairs = frame(bundles(range(1, 138), 2, VECTORS), 0)
    assert vectors_of(alone := read(pairs)) == VECTORS[:137].tolist()
    assert (alone.bundle, alone.subcarriers) == (24, 12 * 274)
    fours = frame(bundles(range(1, 70), 4, VECTORS), 0, layer=1)
    assert vectors_of(read(pairs, fours), layer=1) == VECTORS.repeat(2, 0)[:137].tolist()
    whole = frame(one_vector(VECTORS[0]), 0, layer=2)
    assert vectors_of(read(whole)) == [VECTORS[0].tolist()]
    counted = frame(bundles([1, 2, 3], 2, VECTORS), 5, layer=1)
    weights = read(frame(bundles([4, 5, 6], 2, VECTORS), 0), counted, whole)
    assert (weights.subcarriers, vectors_of(weights, layer=2)) == (60, [VECTORS[0].tolist()] * 3)
    with pytest.raises(ValueError, match="disagree on how many"):
        read(pairs, frame(bundles([1, 2], 2, VECTORS), 0, layer=1))


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("says_all", [False, True])
def test_beams_that_are_named_again(count, says_all, read):
    ids, prbs = list(range(1, count + 1)), 0 if says_all else 2 * count
    weights = read(
        frame(bundles(ids, 2, VECTORS), prbs),
        frame(bundles(ids, 2, VECTORS[10:]), prbs, layer=1),  # the same ids, for other weights
        frame(bundles(ids), prbs, symbol=2),
        frame(bundles(ids[::-1]), prbs, slot=1),
        frame(b"", prbs, slot=1, layer=1, beam=2),
        frame(bundles(ids, 2, VECTORS[20:]), prbs, slot=2),
        frame(bundles(ids), prbs, slot=2, layer=2),
    )
    assert vectors_of(weights, 1) == VECTORS[:count][::-1].tolist()
    assert vectors_of(weights, 1, 1) == [VECTORS[11].tolist()] * count
    assert vectors_of(weights, 2, 2) == VECTORS[20 : 20 + count].tolist()
    assert weights.width[:, 0].tolist() == [[9, 9, 0], [9, 9, 0], [9, 0, 9]]
    assert (weights.exponent[1, :, 0, :2] == 5).all()


def test_beams_that_the_capture_does_not_hold(read):
    sent = frame(bundles([1, 2], 2, VECTORS), 4)
    assert vectors_of(read(sent, frame(bundles([8, 9]), 4, symbol=3))) == VECTORS[:2].tolist()
    with pytest.warns(UserWarning, match="name beams .* in frame 2"):
        assert read(sent, frame(bundles([1, 2]), 4, radio=2)).width.shape == (1, 1, 1)


def test_runs_of_symbols(read):
    first, again = (frame(bundles([1, 2], 2, VECTORS), 4, symbol=at) for at in (0, 2))
    assert vectors_of(read(first, again)) == VECTORS[:2].tolist()
    for other in (bundles([1, 2], 2, VECTORS[[0, 2]]), bundles([1, 1])):
        with pytest.raises(ValueError, match=r"frames 1 and 2 .* differ for block 2"):
            read(first, frame(other, 4, symbol=2))
    with pytest.raises(ValueError, match="two widths, 9 and 8"):
        read(first, frame(bundles([1, 2], 2, VECTORS, 8), 4, symbol=2))


@pytest.mark.parametrize("width", [3, 4, 9])
@pytest.mark.parametrize("count", [0, 1, 2])
def test_a_wrong_number_of_antennas_is_never_silent(width, count, read):
    extensions = [
        bundles(range(1, count + 1), 4, VECTORS[at:], width)
        if count
        else one_vector(VECTORS[at], width)
        for at in range(6)
    ]
    frames = [frame(one, 4 * max(count, 1), layer=at) for at, one in enumerate(extensions)]
    assert vectors_of(read(*frames))[0] == VECTORS[0].tolist()
    for antennas in (2, 3, 5, 6):
        with pytest.raises((ValueError, UserWarning), match=f"antennas={antennas}"):
            read(*frames, antennas=antennas)


def test_what_xran_can_take(tmp_path):
    weights, path = any_weights(1, 273, 1, aps=2, layers=9), tmp_path / "w.pcap"
    for options, most in (({}, 64), ({"section_bundles": 200}, 200)):
        with pytest.warns(UserWarning, match="of 11, 13, 14, 15, 16 bits.* xran"):
            oran.write_pcap(weights, path, mtu=9000, **options)
        assert max(one[33] for one in frames_in(path)) == most  # numPrbc


def test_torch_loads_saved_weights(tmp_path):
    band = torch.randn(24, 2, 2, 2, dtype=torch.complex64)
    weights = oran.practice(band, power=1.0, noise=0.1, per_prb=np.int64(12))
    torch.save(weights, tmp_path / "w.pt")
    assert torch.load(tmp_path / "w.pt", weights_only=True).radiated.equal(weights.radiated)

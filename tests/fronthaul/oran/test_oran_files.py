import dataclasses
import os
import random
import shutil
import struct
import subprocess

import numpy as np
import pytest
import scipy.io
import torch

from cfquant import oran

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*xran", "ignore:.*name beams", "ignore:the last of"
)

# Put together by hand, and confirmed by tshark: extension 1 on blocks 0–3, and 11 on blocks 4–7.
EXAMPLE = bytes.fromhex(
    "020000000002 020000000001 8100e002aefe 1002004c00010080 9005204002010000 00100004fffe8007"
    "01049107 7fc0101c000ffc0064000000 00200404fffe8000 0b0008000291"
    "0700087fc0101c000ffc0064 050009c010191fd088020220 0000"
)


def any_weights(samples=2, prbs=11, bundle=2, aps=3, antennas=4, layers=5):
    """Random integers of every width, with both extremes. The last radio and layer are idle."""
    generator, bundles = np.random.default_rng(0), -(-prbs // bundle)
    width = np.zeros((samples, aps, layers), np.int64)
    width[:, :-1, :-1] = np.resize([*range(16, 1, -1), 0], width[:, :-1, :-1].shape)
    half = (2**width // 2)[:, None, :, None, :, None]
    shape = (samples, bundles, aps, antennas, layers, 2)
    mantissa = generator.integers(-half, np.maximum(half, 1), shape)
    mantissa[:, :1, :, :1] = np.concatenate([-half, np.maximum(half - 1, 0)], -1)
    exponent = generator.integers(0, 17 - width[:, None], (samples, bundles, aps, layers))
    return oran.Weights(
        mantissa=torch.from_numpy(mantissa),
        exponent=torch.from_numpy(exponent * (width[:, None] > 0)),
        width=torch.from_numpy(width),
        power=torch.full((samples, aps), 2.0),
        bundle=12 * bundle,
        subcarriers=12 * prbs,
    )


def capture(*frames, order="<", magic=0xA1B2C3D4, link=1):
    records = (struct.pack(f"{order}IIII", 0, 0, len(one), len(one)) + one for one in frames)
    return struct.pack(f"{order}IHHiIII", magic, 2, 4, 0, 0, 65535, link) + b"".join(records)


def frames_in(path):
    data, at = path.read_bytes(), 24
    while at < len(data):
        length = int.from_bytes(data[at + 8 : at + 12], "little")
        yield data[at + 16 : (at := at + 16 + length)]


@pytest.mark.parametrize(
    ("sizes", "mtu"),
    [
        ({}, 1500),
        ({}, 52),
        ({"antennas": 1}, 70),
        ({"antennas": 3, "bundle": 40}, 1500),
        ({"prbs": 273, "bundle": 1, "samples": 1}, 9000),
        ({"prbs": 273, "antennas": 64, "samples": 1}, 1500),
        ({"samples": 2600, "aps": 2, "layers": 2, "prbs": 1}, 1500),
    ],
)
def test_a_capture_gives_the_weights_back(sizes, mtu, tmp_path):
    weights, path = any_weights(**sizes), tmp_path / "w.pcap"
    oran.write_pcap(weights, path, mtu=mtu)
    back = oran.read_pcap(path, antennas=sizes.get("antennas", 4), power=2.0)
    for name in ("mantissa", "exponent", "width", "radiated"):
        assert torch.equal(getattr(back, name), getattr(weights, name))
    assert (back.bundle, back.subcarriers) == (weights.bundle, weights.subcarriers)
    assert all(60 <= len(frame) <= mtu + 14 for frame in frames_in(path))


@pytest.mark.skipif(not shutil.which("tshark"), reason="Wireshark's tshark is not installed")
@pytest.mark.parametrize(
    ("antennas", "prbs", "bundle", "mtu"), [(4, 273, 2, 1500), (8, 11, 4, 100)]
)
def test_wireshark_reads_the_same_integers(antennas, prbs, bundle, mtu, tmp_path):
    weights, path = any_weights(2, prbs, bundle, antennas=antennas), tmp_path / "w.pcap"
    oran.write_pcap(weights, path, mtu=mtu, first_beam=16528)
    own = (
        "subframe_id",
        "ru_port_id",
        "startPrbc",
        "numPrbc",
        "beamId",
        "exponent",
        "bfwI",
        "bfwQ",
    )
    fields = ["eth.dst", *(f"oran_fh_cus.{name}" for name in own), "_ws.expert.message"]
    command = ["tshark", "-n", "-r", path, "-T", "fields", *(f"-e{name}" for name in fields)]
    known = subprocess.check_output(["tshark", "-G", "defaultprefs"], text=True)
    for option in ("oran.num_weights_per_bundle", "oran.num_bf_antennas"):  # older, and newer
        command += ["-o", f"oran_fh_cus.{option}:{antennas}"] * (f"oran_fh_cus.{option}:" in known)
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()

    mantissa, exponent = np.zeros_like(weights.mantissa.numpy()), np.zeros(weights.exponent.shape)
    blocks, beams = np.zeros(weights.width.shape), []
    for line in lines:
        address, *numbers, complaint = line.split("\t")
        assert not complaint
        (s,), (k,), (first,), (count,), ids, exponents = (
            [int(number) for number in column.split(",")] for column in numbers[:6]
        )
        l, span = int(address[-2:], 16), slice(first // bundle, -(-(first + count) // bundle))
        printed = np.array([column.split(",") for column in numbers[6:]], float)
        scales = 2.0 ** (int(weights.width[s, l, k]) - 1 - np.array(exponents))
        mantissa[s, span, l, :, k] = np.rint(printed.T.reshape(-1, antennas, 2).T * scales).T
        exponent[s, span, l, k] = exponents
        blocks[s, l, k] += count
        beams += [(s, l, beam) for beam in ids[1:]]
    assert np.array_equal(mantissa, weights.mantissa)
    assert np.array_equal(exponent, weights.exponent)
    assert np.array_equal(blocks, prbs * (weights.width > 0))
    assert len(set(beams)) == len(beams) == (weights.width > 0).sum() * mantissa.shape[1]
    assert min(beam for _, _, beam in beams) == 16528


@pytest.mark.parametrize("style", [{}, {"order": ">", "magic": 0xA1B23C4D}])
def test_a_capture_from_elsewhere(style, tmp_path):
    user_plane, other = EXAMPLE[:19] + b"\0" + EXAMPLE[20:], bytes(12) + b"\x08\x00" + bytes(46)
    (path := tmp_path / "w.pcap").write_bytes(capture(other, EXAMPLE, user_plane, **style))
    weights = oran.read_pcap(path, antennas=4)
    a = [[255, -256], [128, -64], [1, -1], [0, 100]]
    b = [[-128, 64], [200, -3], [17, 0], [-255, 32]]
    assert weights.mantissa[0, :, 0, :, 0].tolist() == [a, a, a, b]
    assert weights.exponent.flatten().tolist() == [7, 7, 7, 5]
    assert (weights.bundle, weights.subcarriers, weights.width.item()) == (24, 96, 9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a pcap"),
        (capture(magic=0x0A0D0D0A), "pcapng"),
        (capture(link=113), "link type"),
        (capture(), "no downlink"),
        (capture(EXAMPLE)[:-1], "frame 1 is cut short"),
        (capture(EXAMPLE, EXAMPLE[:-9]), "frame 2: its message is cut short"),
        (capture(EXAMPLE, EXAMPLE.replace(b"\x02\x02\x20", b"\x02\x02\x21")), "differ for block 6"),
        (capture(EXAMPLE.replace(b"\x01\x04\x91", b"\x01\x00\x91")), "length 0"),
        (capture(EXAMPLE.replace(b"\x01\x04\x91", b"\x01\x04\x93")), "method 3"),
        (capture(EXAMPLE.replace(b"\x20\x04\x04", b"\x20\x06\x04")), "lacks weights"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    (path := tmp_path / "w.pcap").write_bytes(content)
    with pytest.raises(ValueError, match=rf"w\.pcap: .*{message}"):
        oran.read_pcap(path, antennas=4)


def test_a_wrong_number_of_antennas_is_named(tmp_path):
    oran.write_pcap(any_weights(), path := tmp_path / "w.pcap")
    for antennas in (3, 8, 10**12):
        with pytest.raises(ValueError, match=f"antennas={antennas}"):
            oran.read_pcap(path, antennas=antennas)


def test_a_damaged_capture_gives_an_error_or_weights(tmp_path):
    oran.write_pcap(any_weights(1, 5, aps=2, layers=3), path := tmp_path / "w.pcap", mtu=70)
    fuzzer, originals, refused = random.Random(0), (path.read_bytes(), capture(EXAMPLE)), 0
    rounds = 40 * int(os.environ.get("CFQUANT_FUZZ_ROUNDS", "25"))
    for _ in range(rounds):
        data = bytearray(fuzzer.choice(originals))
        for _ in range(fuzzer.choice([1, 1, 2, 8])):
            at, length = fuzzer.randrange(len(data) + 1), fuzzer.choice([1, 1, 1, 2, 4, 30])
            new = fuzzer.choice([fuzzer.randbytes(length), bytes(length), b"\xff" * length, b""])
            data[at : at + length] = new
        path.write_bytes(data)
        try:
            assert oran.read_pcap(path, antennas=4).mantissa.numel() <= 2**22
        except ValueError as error:
            refused += str(error).startswith("cannot read weights from") or rounds
    assert rounds / 4 < refused < rounds


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_integers_in_plain_files(suffix, tmp_path):
    weights, path = any_weights(), tmp_path / f"w.{suffix}"
    oran.write_integers(weights, path)
    if suffix == "csv":
        rows, values = np.genfromtxt(path, int, delimiter=",", names=True), 0 * weights.radiated
        places = tuple(rows[name] for name in ("sample", "bundle", "ap", "antenna", "layer"))
        values.numpy()[places] = (rows["i"] + 1j * rows["q"]) * 2 ** rows["exponent"] / 2**15
        assert np.array_equal(rows["width"], weights.width.numpy()[places[::2]])
    else:
        saved = dict(np.load(path)) if suffix == "npz" else scipy.io.loadmat(path)
        values = saved["mantissa"] @ [1, 1j] * 2 ** saved["exponent"][:, :, :, None]
        values /= saved["full_scale"].item()
        assert np.array_equal(saved["width"], weights.width)
    np.testing.assert_allclose(values * 2**0.5, weights.radiated, rtol=1e-12)


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        (any_weights(), {"mtu": 40}, "needs a message of 52"),
        (any_weights(), {"mtu": 10**6}, "mtu"),
        (any_weights(), {"first_beam": 32760}, "beam id"),
        (any_weights(1, 1025, 255), {}, "resource blocks"),
        (dataclasses.replace(any_weights(), width=any_weights().width // 2), {}, "does not fit"),
        (dataclasses.replace(any_weights(), bundle=12), {}, "shape"),
    ],
)
def test_a_refused_write_leaves_the_old_file(weights, options, message, tmp_path):
    (path := tmp_path / "w.pcap").write_bytes(b"old")
    with pytest.raises(ValueError, match=message):
        oran.write_pcap(weights, path, **options)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]

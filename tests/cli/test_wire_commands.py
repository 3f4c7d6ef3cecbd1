"""O-RAN weights and band packets, from the commands and `compare`."""

import numpy as np
import pytest
import scipy.io

import cfquant
from cfquant import oran
from tests.bands import BAND, FILE, SMALL, plain_se, rows
from tests.support import PAPER, assert_near


def from_integers(saved):
    """What a radio makes of them."""
    values = saved["mantissa"] @ np.array([1, 1j]) * 2.0 ** saved["exponent"][..., None, :]
    return values / saved["full_scale"] * PAPER["power"] ** 0.5


@pytest.mark.parametrize(
    ("words", "bundle", "block_bytes"),
    [
        ("--width 4 --bundle 12", 12, 3 * 12 * 5 / 2.5),
        ("--method rounded --width 4 --full-scale 16384", 24, 2 * 12 * 5 / 2.5),
        ("--method practice", 24, 2 * 12 * 8 / 2.5),
    ],
)
def test_oran_weights_are_judged_by_their_integers(words, bundle, block_bytes, run):
    status, output, _ = run(f"design {FILE} {words} --out r.mat")
    assert (status, f"Bytes     {block_bytes:.1f} a block" in output) == (0, True)
    saved = scipy.io.loadmat("r.mat")
    assert saved["mantissa"].dtype == np.int16
    assert_near(saved["se"], plain_se(BAND, from_integers(saved), bundle), 1e-9)
    assert run("decode r.mat --out d.npz")[0] == 0
    assert_near(np.load("d.npz")["radiated"], from_integers(saved), 1e-12)


def test_bytes_choose_the_widths_within_the_caps(run):
    limits = "--block-bytes 30 --ap-bytes 20 40 40 --antenna-power 0.6"
    assert run(f"design {FILE} --method oran {limits} --out r.npz")[0] == 0
    saved = np.load("r.npz")
    width = saved["width"].astype(int)
    lengths = saved["mantissa"].shape[1] * ((3 + (4 * width + 7) // 8) * (width > 0)).sum(-1)
    assert (lengths <= [20, 40, 40]).all()
    assert 60 < lengths.sum(-1).max() <= 75
    assert 0.3 < np.square(abs(from_integers(saved))).sum(-1).max() <= 0.6


def test_exports_hold_the_same_integers(run):
    words = "--width 9 --bundle 12 --out r.npz --export w.pcap w.csv w.mat --mtu 48"
    assert run(f"design {FILE} {words}")[0] == 0
    saved = np.load("r.npz")
    assert run("decode w.pcap --antennas 2 --power 2W --out d.npz")[0] == 0
    assert np.array_equal(np.load("d.npz")["mantissa"], saved["mantissa"])
    assert run("decode w.mat --out e.npz")[0] == 0
    for name in ("d.npz", "e.npz"):
        assert_near(np.load(name)["radiated"], from_integers(saved), 1e-12)
    table = np.loadtxt("w.csv", int, delimiter=",", skiprows=1)
    assert np.array_equal(table[:, 7:9], saved["mantissa"].reshape(-1, 2))
    assert "--antennas and --power" in run("decode w.pcap --out d.npz")[2]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--width 9 --mtu 36", "needs a message of 40"),
        ("--width 9 --mtu 65001", "65,00"),
        ("--width 9 --bundle 12 --first-beam 32757", "the last beam id is 32,768"),
        ("--method practice --first-beam 32761", "the last beam id is 32,768"),
        ("--method oran --block-bytes 40 --first-beam 32765", "the last beam id is 32,768"),
    ],
)
def test_an_impossible_capture_is_refused_before_the_design(words, message, run, monkeypatch):
    monkeypatch.setattr("cfquant.cli.design.solve", None)
    status, _, errors = run(f"design {FILE} {words} --export w.pcap")
    assert (status > 0, message in errors) == (True, True)


def test_the_command_warns_of_widths_that_xran_lacks(run):
    line = f"design {FILE} --method practice --export w.pcap --first-beam 32760"
    assert "warning: w.pcap has weights of 4 bits" in run(f"{line} --width 4")[2]
    status, _, errors = run(line)
    assert (status, "xran" in errors) == (0, False)


@pytest.mark.parametrize(
    "output", ["--out r.npz", "--out r.mat", "--export w.pcap", "--plot-summary s.svg"]
)
def test_a_full_disk_names_the_file(output, run, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    np.save("band.npy", np.load("band.npz")["H"])  # which is read where it lies
    line = f"design {FILE} --method practice {output}".replace("band.npz --variable H", "band.npy")
    assert run(line)[0] == 0  # so that nothing is left to compile or cache
    (path := tmp_path / output.split()[1]).write_bytes(b"old")
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        status, _, errors = run(line)
        assert "no room to unpack" in run(f"design {FILE} --method practice")[2]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (status, path.read_bytes()) == (1, b"old")
    assert path.name in errors
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    ("words", "idle"),
    [
        ("--method practice", "--packets"),
        ("--method practice", "--known-gain"),
        ("--method practice", "--phase-error 10"),
        ("--method practice", "--real"),
        ("--budget 72 --bundle 12", "--per-prb 6"),
    ],
)
def test_an_option_that_changes_nothing_is_named(words, idle, run):
    assert "warning" not in run(f"design {FILE} {words}")[2]
    status, _, errors = run(f"design {FILE} {words} {idle}")
    assert (status, idle.split()[0] in errors) == (0, True)


def test_a_level_in_plain_decibels_is_refused(run, tmp_path):
    (tmp_path / "p.csv").write_text("AP,power (dB)\n1,30\n2,20\n3,33\n")
    line = f"design {FILE} --method practice".replace("--power 2.0", "--ap-power p.csv")
    assert "--ap-power: its header says dB" in run(line)[2]


def test_band_packets(run):
    assert run(f"design {FILE} --block-bytes 24 --ap-bytes 24 --out r.npz")[0] == 0
    saved = np.load("r.npz")
    assert saved["packet_bytes"].max() <= 24
    assert 50 < saved["packet_bytes"].sum(-1).max() <= 60
    first = saved["packets"][: saved["packet_bytes"][0, 0]].tobytes()
    block = cfquant.decompress_band(first, subcarriers=30, antennas=2, users=4, power=2.0)
    assert_near(saved["radiated"][0, :, 0], block, 1e-12)
    assert_near(saved["se"], plain_se(BAND, saved["radiated"], 1), 1e-9)
    assert run("decode r.npz --out d.npz")[0] == 0
    assert_near(np.load("d.npz")["radiated"], saved["radiated"], 1e-12)


def test_caps_alone_are_a_budget(run):
    assert run(f"design {FILE} --select subcarrier=0 --ap-bytes 4 6 8 --out r.npz")[0] == 0
    assert np.load("r.npz")["packet_bytes"].max(0).tolist() == [4, 6, 8]


def test_compare_sets_the_formats_side_by_side(run):
    run(f"design {FILE} --block-bytes 40 --out packets.npz")
    run(f"design {FILE} --method oran --block-bytes 40 --out weights.npz")
    methods = "practice rounded:3@12 oran band-codec saved:packets.npz saved:weights.npz"
    assert run(f"compare {FILE} --block-bytes 40 60 --methods {methods} --precision double")[0] == 0
    table = rows()
    assert [float(row["budget"]) for row in table] == [76.8, 72, *[40] * 4, *[60] * 4]
    yardstick = plain_se(BAND, oran.practice(BAND, **PAPER).radiated, 24).sum(-1).mean()
    assert float(table[0]["sum_se"]) == pytest.approx(yardstick)
    for made, saved in ((2, 5), (3, 4)):
        assert float(table[made]["sum_se"]) == pytest.approx(float(table[saved]["sum_se"]))


def test_widths_need_no_budget(run):
    words = "--samples 2 --subcarriers 4 --per-prb 1 --methods practice oran:4@4"
    assert run(f"compare {SMALL} {words}")[0] == 0
    assert [float(row["used"]) for row in rows()] == [12 * 8 / 2, 12 * 5 / 4]


def test_a_method_of_ones_own_is_held_to_its_bytes():
    def mine(band, budget_bytes, **problem):
        assert budget_bytes in (200, 175)
        return oran.practice(band, **problem)

    assert cfquant.compare({"mine": mine}, BAND, block_bytes=[80], **PAPER).se["mine"].any()
    with pytest.raises(ValueError, match="sends 192 bytes of a budget of 175"):
        cfquant.compare({"mine": mine}, BAND, block_bytes=[70], **PAPER)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda saved: {"mantissa": saved["mantissa"] * 2}, "does not fit its width"),
        (lambda saved: {"mantissa": saved["mantissa"] / 2}, "whole numbers"),
        (lambda saved: {"exponent": saved["exponent"] + 8}, "out of range"),
        (lambda saved: {"width": saved["width"][1:]}, "do not fit together"),
        (lambda _: {"bundle": 12}, "do not fit together"),
        (lambda _: {"power": -1}, "its power"),
        (lambda _: {"format_version": 4}, "too new"),
    ],
)
def test_damaged_weights(changes, message, run):
    run(f"design {FILE} --method practice --out r.npz")
    saved = dict(np.load("r.npz"))
    np.savez("r.npz", **saved | changes(saved))
    status, _, errors = run("decode r.npz --out d.npz")
    assert (status, message in errors) == (1, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"design {FILE} --width 4 --bundle 10", "whole resource blocks"),
        (f"design {FILE} --width 4 --budget 72", "needs a budget in --block-bytes"),
        (f"design {FILE} --method practice --block-bytes 40", "takes no budget"),
        (f"design {FILE} --method bcd --width 4", "does not take a width"),
        (f"design {FILE} --block-bytes 40 --bundle 12", "chooses its own bundles"),
        (f"design {FILE} --method bcd --budget-bytes 40 --ap-bytes 8", "cannot honour --ap-bytes"),
        (f"design {FILE} --block-bytes 40 --full-scale 16384", "cannot honour --full-scale"),
        (f"design {FILE} --block-bytes 40 --export w.pcap", "--export is for O-RAN weights"),
        (f"design {FILE} --width 4 --export w.csv --mtu 100", "need --export FILE.pcap"),
        ("decode band.npz --antennas 2 --out d.npz", "is for a .pcap"),
        ("compare --methods oran", "needs a budget in --block-bytes, or a width"),
        ("compare --methods oran:x", "WIDTH@BUNDLE"),
        ("compare --methods bcd practice --block-bytes 40", "bcd needs --bundle"),
    ],
)
def test_refusals(line, message, run):
    status, _, errors = run(line)
    assert status == 1
    assert message in errors.splitlines()[-1]

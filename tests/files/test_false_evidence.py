"""Files that look like something else: each gets its right reading, or a warning."""

import shlex

import numpy as np
import pytest
import scipy.io
import torch

import cfquant
from cfquant.files import names
from tests.files.cases import suggestions

pytestmark = pytest.mark.filterwarnings("error")
CARRIER, LINKS = 2.6e9, "user rx_antenna ap antenna"


def fading(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j]


def with_gains(users, own, aps, antennas, *rest):
    """Fading (K, M, L, N, ...) under a large-scale gain for each link."""
    decibels = np.random.default_rng(users).uniform(-125, -75, (users, 1, aps, 1, *[1] * len(rest)))
    return fading(users, own, aps, antennas, *rest) * 10 ** (decibels / 20)


def cell(members):
    found = np.empty(len(members), object)
    for at, member in enumerate(members):
        found[at] = member
    return found


def read(path, axes=None, **options):
    return cfquant.read_channels(path, axes, dtype=torch.complex128, **options).channel.numpy()


def first_of(cli, path):
    return shlex.join(suggestions(cli("inspect", path)[1])[0])


def traced(centred):
    """A ray tracer's gains (K, 1, L, N, P), their delays, and the gains in the baseband."""
    random, places = np.random.default_rng(1), np.arange(4) - 1.5 * centred
    delays, angles = random.uniform(1e-7, 9e-7, (4, 3, 6)), random.uniform(-3, 3, (4, 1, 3, 1, 6))
    reflections = with_gains(4, 1, 3, 1, 6).real * np.exp(0.2j * random.normal(size=angles.shape))
    gains = reflections * np.exp(1j * angles * places[:, None])
    return gains, delays, gains * np.exp(-2j * np.pi * CARRIER * delays[:, None, :, None])


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(
    "saved", [lambda a: a[..., None], lambda a: a, lambda a: np.stack([a.real, a.imag])]
)
def test_paths_without_the_carriers_phase(saved, centred, cli):
    gains, delays, baseband = traced(centred)
    np.savez("h.npz", a=saved(gains), tau=delays, fc=CARRIER)
    with pytest.warns(UserWarning, match=r"--carrier 2\.6GHz, or save Paths\.cir\("):
        read("h.npz", preset="sionna")
    channel = read("h.npz", preset="sionna", carrier="2.6GHz")
    np.testing.assert_allclose(channel[0], baseband.sum(-1)[:, 0])
    assert "does not settle" in cli("inspect", "h.npz")[1]
    assert f"{LINKS} path" in first_of(cli, "h.npz")
    assert "--carrier 2.6GHz" in first_of(cli, "h.npz")


def test_the_carrier_turns_a_band_too(cli):
    (gains, delays, baseband), band = traced(True), {"subcarriers": 5, "spacing": 1e6}
    np.savez("raw.npz", a=gains, tau=delays)
    np.savez("cir.npz", a=baseband[..., None], tau=delays, fc=CARRIER)
    expected = read("cir.npz", preset="sionna", **band)
    np.testing.assert_allclose(read("raw.npz", preset="sionna", carrier=CARRIER, **band), expected)
    made = cfquant.band_from_paths(gains[:, 0], delays, carrier=CARRIER, **band)
    np.testing.assert_allclose(made, expected)
    assert "The file settles" in cli("inspect", "cir.npz")[1]


@pytest.mark.parametrize(("own", "antennas"), [(1, 4), (2, 8), (1, 1)])
def test_an_uplink_under_the_preset(own, antennas, cli):
    downlink = with_gains(3, own, 6, antennas, 1, 12)
    np.save("down.npy", downlink)
    np.save("up.npy", downlink.transpose(2, 3, 0, 1, 4, 5))
    with pytest.warns(UserWarning, match="uplink") as caught:
        read("up.npy", preset="sionna")
    advice = next(str(one.message) for one in caught if "uplink" in str(one.message))
    assert np.array_equal(read("up.npy", advice.split('"')[1]), read("down.npy", preset="sionna"))


@pytest.mark.parametrize(("before", "count"), [(6, 15), (6, 30), (10, 21)])
def test_taps_under_the_preset(before, count, cli):
    delays = np.random.default_rng(0).uniform(0, 2, (4, 1, 3, 1, 5, 1))
    taps = with_gains(4, 1, 3, 4, 5, 1) * np.sinc(np.arange(count) - before - delays)
    np.save("h.npy", taps.sum(-2, keepdims=True))
    with pytest.warns(UserWarning, match="name such an axis `tap`"):
        read("h.npy", preset="sionna")
    assert f"{LINKS} time tap" in first_of(cli, "h.npy")


def test_the_books_preset_with_the_users_before_the_realizations(cli):
    scipy.io.savemat("h.mat", {"H": with_gains(6, 1, 8, 2, 10).reshape(6, 16, 10).swapaxes(0, 1)})
    with pytest.warns(UserWarning, match="stays put along the axis of 10, which is read as user"):
        read("h.mat", preset="book", antennas=2)


@pytest.mark.parametrize("filler", [np.nan, 0])
def test_padding_is_no_evidence_of_paths(filler, cli):
    padded = with_gains(3, 1, 7, 1, 3, 60)[:, 0, :, 0].transpose(2, 3, 0, 1)
    padded[0, 5:] = padded[1, 20:] = filler
    np.save("h.npy", padded)
    assert len(read("h.npy", "sample sample user ap", skip_nan=True, skip_zero=True)) == 85
    assert "path" not in cli("inspect", "h.npy")[1]
    assert filler == 0 or "'sample sample user ap' --skip-nan" in first_of(cli, "h.npy")


def test_a_cell_of_separate_studies(cli):
    scipy.io.savemat("h.mat", {"Hs": cell([fading(count, 6) for count in (8, 16, 64, 32)])})
    assert "--variable 'Hs{3}' --axes 'antenna user'" in first_of(cli, "h.mat")
    assert not any("path" in str(one) for one in suggestions(cli("inspect", "h.mat")[1]))


@pytest.mark.parametrize("elements", [20, 64])
def test_the_direct_link_beside_a_surface(elements, cli):
    links = {"G": (elements, 8, 100), "H_r": (4, elements, 100), "Hd": (4, 8, 100)}
    arrays = {name: fading(*shape) for name, shape in links.items()}
    scipy.io.savemat("h.mat", arrays | {"K": 4, "M": 8, "N": elements})
    assert "--variable Hd --axes 'user antenna sample'" in first_of(cli, "h.mat")
    assert read("h.mat", "user antenna sample", variable="Hd").shape == (100, 4, 1, 8)


def test_users_antennas_that_share_the_rows(cli):
    scipy.io.savemat("h.mat", {"X": with_gains(6, 2, 5, 4).reshape(12, 20)})
    axes = "'(user rx_antenna) (ap antenna)' --antennas 4 --user-antennas 2"
    assert axes in first_of(cli, "h.mat")


def test_every_plain_order_is_shown(cli):
    np.save("h.npy", fading(4, 6, 9))
    output = cli("inspect", "h.npy")[1]
    for order in ("user antenna sample", "antenna sample user", "sample antenna user"):
        assert f'--axes "{order}"' in output


def test_each_name_in_a_nested_file_is_matched_once(cli):
    runs = cell([{"sweep": cell([{"worst": 0.5, "rate": 2.0}] * 5)}] * 40)
    scipy.io.savemat("h.mat", {"H": fading(20, 3, 4), "runs": runs})
    names.axis_of.cache_clear()
    assert "--variable H" in first_of(cli, "h.mat")
    hits, misses, *_ = names.axis_of.cache_info()
    assert (misses < 10, hits <= 2 * 400) == (True, True)


DRAW = ("draw", "g.csv", "--axes", "ap user", "--antennas", 2, "--out", "h.npz", "--gains")


@pytest.mark.parametrize(
    ("header", "apart"),
    [
        ("x,y,UE 1,UE 2", "x, y"),
        ("lat,Height (m),Ann,Bo", "lat, Height (m)"),
        ("a,b,ue1,ue2", "a, b"),
    ],
)
def test_columns_beside_the_gains(header, apart, cli, tmp_path):
    (tmp_path / "g.csv").write_text(f"{header}\n10.5,20,-80,-90\n55,12.5,-100,-110\n")
    status, _, errors = cli(*DRAW, "dB")
    assert (status, all(f"  {name} " in errors for name in apart.split(", "))) == (1, True)
    status, output, _ = cli(*DRAW, "dB", "--variable", "array", "--realizations", 500)
    assert (status, f"the columns {apart} are kept apart" in output) == (0, True)
    decibels = 10 * np.log10((abs(np.load("h.npz")["H"]) ** 2).mean((0, 3)))
    np.testing.assert_allclose(decibels, [[-80, -100], [-90, -110]], atol=0.5)


@pytest.mark.parametrize(
    ("text", "kind", "status", "said"),
    [
        ("10.5,20,-80,-90\n55,12.5,-100,-110\n", "dB", 0, "user 0, 1 (counting from 0)"),
        ("80.5,90\n100,110\n", "dB", 0, "may need --gains loss-dB"),
        ("80.5,90\n100,110\n", "linear", 0, "give --gains loss-dB"),
        ("-80.5,-90\n-100,-110\n", "loss-dB", 0, "may need --gains dB"),
        ("-80.5,-90\n-100,-110\n", "linear", 1, "try --gains dB"),
        ("1e-8,2e-9\n3e-10,0\n", "dB", 0, "give --gains linear"),
        ("site,a,b\n\nA,-80.5,-90\nB,-100,\n", "dB", 1, "line 4, column 3"),
        ("AP1,AP2\n-80.5,-90\n-100,-110\n", "dB", 0, "calls an axis ap, but it is read as user"),
        ("-80.5,-inf\n-100,-110\n", "dB", 0, None),
        ("25.5,-3\n10,-20\n", "dB", 0, None),
    ],
)
def test_what_speaks_against_a_table_of_gains(text, kind, status, said, cli, tmp_path):
    (tmp_path / "g.csv").write_text(text)
    found, _, errors = cli(*DRAW, kind)
    assert found == status
    assert said in errors if said else not errors


def test_gaps_and_headers_of_other_tables(cli, tmp_path):
    (tmp_path / "h.csv").write_text("1+2i,3i\n2-1i,NA\n")
    with pytest.raises(ValueError, match="line 2, column 2"):
        read("h.csv", "user ap")
    np.save("h.npy", fading(2, 2))
    (tmp_path / "d.csv").write_text("1,1\n,1\n")
    levels = ("--budget", 8, "--power", 1, "--noise", 1)
    errors = cli("design", "h.npy", "--axes", "user ap", "--mask", "d.csv", *levels)[2]
    assert "line 2, column 1" in errors
    (tmp_path / "d.csv").write_text("AP1,AP2\n1,1\n0,1\n")
    errors = cli("design", "h.npy", "--axes", "user ap", "--mask", "d.csv", *levels)[2]
    assert "--mask: the file calls an axis ap" in errors


@pytest.mark.parametrize(
    ("sizes", "samples"),
    [({"M": 4, "N": 24}, 24), ({"N": 24}, 48), ({"N": 4, "L": 24}, 24)],
    ids=str,
)
def test_the_direct_channel_beside_those_of_a_surface(cli, sizes, samples):
    links = {"G_up": (24, 4, samples), "Hr_dn": (3, 24, samples), "Hd_0": (3, 4, samples)}
    scipy.io.savemat("surface.mat", {"K": 3, **sizes, **{x: fading(*links[x]) for x in links}})
    assert '--variable Hd_0 --axes "user antenna sample"' in cli("inspect", "surface.mat")[1]
    assert read("surface.mat", "user antenna sample", variable="Hd_0").shape == (samples, 3, 1, 4)


def test_only_two_letters_together_speak_against_a_reading(cli):
    scipy.io.savemat("one.mat", {"H": fading(3, 4, 24), "N": 24})
    read("one.mat", "user antenna sample")
    scipy.io.savemat("both.mat", {"H": fading(3, 4, 24), "N": 24, "L": 4})
    with pytest.warns(UserWarning, match="stores [LN] = "):
        read("both.mat", "user antenna sample")


@pytest.mark.parametrize(
    ("kind", "value"), [("dB", np.inf), ("dB", 4000), ("loss-dB", -np.inf), ("linear", np.inf)]
)
def test_an_infinite_gain_is_named_by_its_cell(cli, kind, value):
    table = np.full((3, 4), 0.5)
    table[1, 2] = value
    np.save("gains.npy", table)
    words = "--axes", "user ap", "--antennas", 2, "--gains", kind, "--out", "drawn.npz"
    status, _, error = cli("draw", "gains.npy", *words)
    assert status == 1
    assert f"user 1 and AP 2 (counting from 0) is {value:g}" in error

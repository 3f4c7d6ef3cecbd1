"""Each kind of file in tests/cases gives its right result or its message."""

import re

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

import cfquant
from benchmarks.apparatus import matlab73
from cfquant.files.containers import open_variables
from tests.files.cases import CASES, PROBLEM, suggestions, words
from tests.support import ROOT

TRUTH = np.load(CASES / "truth.npy")
AXES = "sample user ap antenna"
USUAL = f'--axes "{AXES}"'
ROWS = '--axes "user (ap antenna)" --antennas 2'


def sum_se(output):
    return float(re.search(r"Sum SE +([\d.]+)", output)[1])


def read(path, axes=AXES, **options):
    return cfquant.read_channels(path, axes, dtype=torch.complex128, **options).channel.numpy()


@pytest.mark.parametrize(
    ("name", "expected", "settled"),
    [
        ("a1_samples_last.mat", 27.99, False),
        ("a3_columns.mat", 19.18, False),
        ("a5_named_sizes.mat", 25.65, False),  # equal gains do not show the order in (ap antenna)
        ("b1_sionna_cir.npz", 26.43, True),
        ("d1_folder", 26.55, False),
        ("d3_real.npy", 26.55, False),
        ("g3_packed.nc", 26.26, True),
        ("g5_polar.npz", 26.55, False),
        ("g6_iq.npz", 26.55, False),
        ("o1_default.mat", 26.55, False),
        ("o2_hdf5.mat", 26.55, False),
        ("o5_zip.mat", 26.55, False),
    ],
)
def test_the_first_suggestion_is_right(name, expected, settled, cli):
    output = cli("inspect", CASES / name)[1]
    commands = suggestions(output)
    assert (len(commands) == 1, "you must choose" not in output) == (settled, settled)
    assert len(commands) <= 3
    status, output, errors = cli(*commands[0], *PROBLEM)
    assert (status, sum_se(output), "warning" in errors) == (0, expected, False)


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        ("a4_gains.mat", '--axes "setup ap user" --antennas 4 --gains linear', "--real "),
        ("a6_named_axes.nc", "6 sample × 5 ap × 3 user", "choose"),
        ("a7_part_second.npy", '"sample part user', "--real"),
        ("a8_workspace.mat", "--variable Hch", "--variable W_all"),
        ("b3_quadriga_ragged.mat", "K = 3 users, L = 5 APs", "deepmimo"),
        ("b4_two_antenna_users.npy", "3 users with 2 antennas each", "deepmimo"),
        ("c3_gains_db.csv", '"user ap" --antennas 4 --gains dB', "design"),
        ("d2_numbered.mat", '--variable "h*"', "--variable h1"),
        ("d4_unequal_aps.mat", "same number of antennas", "cfquant "),
        ("e1_sparse.mat", "--variable H", "--variable pilots"),
        ("e4_object_v73.mat", "c  unreadable: a QuaDRiGa qd_channel object; save", "--gains"),
        ("e5_object_member.npz", "unreadable: pickled", "cfquant "),
        ("e6_table_v7.mat", "T  unreadable: a MATLAB table; save table2array", "--gains"),
        ("h2_guard_band.npy", USUAL, "path"),
    ],
)
def test_what_inspect_says(name, said, unsaid, cli):
    _, output, errors = cli("inspect", CASES / name)
    assert said in output + errors
    assert unsaid not in output
    for command in suggestions(output):
        assert cli(*command)[0] == 0


@pytest.mark.parametrize(
    ("line", "expected", "said"),
    [
        ('a7_part_second.npy --axes "sample part user (ap antenna)" --antennas 2', 26.55, ""),
        ("b1_sionna_cir.npz --preset sionna", 26.43, "7 paths are summed"),
        (f"c1_matlab.csv {ROWS}", 21.78, ""),
        (f"d3_real.npy --imag d3_imag.npy {USUAL}", 26.55, ""),
        (f"{' '.join(f'd1_folder/h_{n}.npy' for n in (5, 0, 1, 2, 3, 4))} {USUAL}", 26.55, ""),
        ('d2_numbered.mat --variable h* --axes "user (ap antenna) sample" --aps 5', 26.55, ""),
        (f"e1_sparse.mat --variable H {ROWS}", 21.78, ""),
        ("g3_packed.nc --variable h_real --imag h_imag --skip-nan", 26.26, "Skipped   1 of 6"),
        (f"h2_guard_band.npy {USUAL}", 19.91, "2 of 8 samples are all zero"),
        (f"h2_guard_band.npy {USUAL} --skip-zero", 26.55, "Skipped   2 of 8"),
        (f"h2_guard_band.npy {USUAL} --select sample=1:-1", 26.55, "6 samples"),
        ('o2_hdf5.mat --variable H/value --axes "antenna ap user sample"', 26.55, ""),
    ],
)
def test_designs(line, expected, said, cli):
    status, output, errors = cli("design", *words(line), *PROBLEM)
    assert (status, sum_se(output)) == (0, expected)
    assert said in output + errors


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        ('a1_samples_last.mat --axes "user ap antenna"', 0, "--axes may be wrong"),
        ('a3_columns.mat --axes "user antenna"', 0, "16 users for 3 antennas in all; --axes"),
        ('a4_gains.mat --axes "user ap antenna" --real', 0, "for gains, use"),
        ('a5_named_sizes.mat --axes "(ap antenna) sample user" --aps 5', 0, "stores K = 3"),
        ("a6_named_axes.nc --variable h_real --imag h_imag", 0, "K = 3 users, L = 5 APs"),
        ('a6_named_axes.nc --variable h_real --real --axes "user ap sample"', 0, "calls an axis"),
        ('b1_sionna_cir.npz --axes "user 1 ap antenna symbol time"', 0, "tau lies beside a"),
        ("b3_quadriga_ragged.mat --preset deepmimo", 1, "holds paths"),
        ("b4_two_antenna_users.npy --preset sionna", 0, "each antenna is treated as a user"),
        ("truth.npy --preset sionna", 1, "--preset sionna is for an array of"),
        (f"c5_ascii.mat {ROWS} --real", 0, "K = 3 users, L = 5 APs"),
        (f"c7_zipped.zip {USUAL}", 1, "zip archive of H.mat; unpack it"),
        (f"d3_real.npy d3_imag.npy {USUAL}", 1, "the second with --imag"),
        (f"d3_real.npy --imag d3_real.npy {USUAL}", 1, "not one twice"),
        (f"truth.npy h2_guard_band.npy --axes 'batch {AXES}'", 1, "one shape"),
        ('d4_unequal_aps.mat --axes "ap user antenna"', 1, "same number of antennas"),
        (f"e1_sparse.mat {ROWS}", 1, "add --variable"),
        ('e5_object_member.npz --axes "user ap" --real', 1, "cannot be read"),
        ('e5_object_member.npz --axes "user ap" --variable H', 1, "save plain arrays"),
        (f"g3_packed.nc --variable h_real --imag h_imag {USUAL}", 1, "--skip-nan"),
        (f"h3_padded.npy {USUAL}", 0, "3 of 10 antennas are always zero"),
        ('h6_rx_antennas.npy --axes "sample user rx_antenna antenna"', 0, "3 users with 2 ant"),
        (f"o3_binary.mat {USUAL}", 1, "save -v7"),
        (f"truth.npy {USUAL} --select sample=2:9", 1, "sample is 0:6"),
        (f"truth.npy {USUAL} --select time=1", 1, "exactly one of the axes"),
        (f"truth.npy {USUAL} --select 1:3", 1, "NAME=FIRST:END"),
        (f"truth.npy {USUAL} --subcarriers 4 --spacing 1kHz --delays 5ns", 1, "`path` or `tap`"),
        (f"truth.npy {USUAL} --subcarriers 4 --spacing wide", 1, "such as 30kHz"),
    ],
)
def test_messages(line, status, said, cli):
    found, output, errors = cli("design", *words(line), *PROBLEM)
    assert found == status
    assert said in output + errors


def test_side_arrays_from_text_and_a_sparse_mask(cli):
    line = f"e2_sparse_mask.mat {USUAL} --mask D --ap-power c4_ap_power.txt"
    assert cli("design", *words(line), *PROBLEM[:2], *PROBLEM[4:], "--out", "r.npz")[0] == 0
    mask = scipy.io.loadmat(CASES / "e2_sparse_mask.mat")["D"].toarray()
    with np.load("r.npz") as saved:
        assert saved["ap_power"].tolist() == [1, 2, 1, 2, 1]
        assert saved["bits"].any()
        assert not saved["bits"][:, mask == 0].any()


def test_a_header_gives_powers_their_unit(cli, tmp_path):
    (tmp_path / "p.csv").write_text("AP;power (dBm)\n1;30,0\n2;20,0\n3;30\n4;30\n5;30\n")
    line = f"truth.npy {USUAL} --ap-power p.csv --out r.npz"
    assert cli("design", *words(line), *PROBLEM[:2], *PROBLEM[4:])[0] == 0
    assert np.load("r.npz")["ap_power"].tolist() == pytest.approx([1, 0.1, 1, 1, 1])


def test_selected_setups_keep_their_own_masks(cli):
    masks = np.ones((3, 5, 3))
    masks[2, 0] = 0
    np.savez("h.npz", H=TRUTH.reshape(3, 2, 3, 5, 2), D=masks)
    reading = ("--axes", "setup time user ap antenna", "--mask", "D", "--select", "setup=1:")
    output = cli("design", "h.npz", *reading, *PROBLEM, "--out", "r.npz")[1]
    assert "over 2 setups" in output
    assert np.load("r.npz")["bits"][:, 0].any(-1).tolist() == [True, True, False, False]


def test_a_users_antennas_are_consecutive_rows(tmp_path):
    stored = np.load(CASES / "h6_rx_antennas.npy")
    np.save(tmp_path / "h.npy", stored.swapaxes(1, 2))
    data = cfquant.read_channels(tmp_path / "h.npy", "sample rx_antenna user antenna", users=3)
    assert data.user_antennas == 2
    np.testing.assert_allclose(data.channel, stored.reshape(6, 6, 1, 8), rtol=1e-6)


def test_paths_become_a_band_as_in_sionna():
    with np.load(CASES / "b1_sionna_cir.npz") as file:
        gains, delays = file["a"][:, 0, ..., 0], file["tau"]
    turns = np.exp(-2j * np.pi * delays[..., None] * 1e6 * np.arange(-2, 3))
    band = read(CASES / "b1_sionna_cir.npz", None, preset="sionna", subcarriers=5, spacing="1MHz")
    np.testing.assert_allclose(band, np.einsum("klnp,klpf->fkln", gains, turns))
    np.testing.assert_allclose(band[2], np.load(CASES / "b1_truth.npy"))


def test_delays_beside_a_frequency_response_are_not_its_own(tmp_path):
    response = TRUTH.reshape(2, 3, 3, 1, 5, 2).transpose(2, 3, 4, 5, 0, 1)
    for name, paths in (("h_freq", 2), ("H", 7)):
        np.savez(tmp_path / "h.npz", **{name: response}, tau=np.ones((3, 5, paths)))
        assert np.array_equal(read(tmp_path / "h.npz", None, preset="sionna"), TRUTH)


def test_unequal_numbers_of_paths():
    links = scipy.io.loadmat(CASES / "b3_quadriga_ragged.mat")["c"]
    axes = "user ap rx_antenna antenna path"
    summed = read(CASES / "b3_quadriga_ragged.mat", axes)
    band = read(CASES / "b3_quadriga_ragged.mat", axes, subcarriers=2, spacing=3e6)
    for k, l in np.ndindex(3, 5):
        gains, delays = links[k, l]
        np.testing.assert_allclose(summed[0, k, l], gains[0].sum(-1))
        np.testing.assert_allclose(band[0, k, l], gains[0] @ np.exp(6e6j * np.pi * delays[0]))


@pytest.mark.parametrize("at_once", [1, 1000])
def test_taps_become_their_fourier_transform(at_once, tmp_path, monkeypatch):
    monkeypatch.setattr("cfquant.problem.size_limits._COEFFICIENTS_AT_ONCE", 30 * at_once)
    taps = TRUTH.reshape(2, 3, 3, 5, 2)
    np.savez(path := tmp_path / "h.npz", h=taps, t=np.tile(np.arange(3) * 1e-6, (5, 1)))
    expected = np.fft.fftshift(np.fft.fft(taps, 4, 1), 1).reshape(8, 3, 5, 2)
    axes, band = "setup tap user ap antenna", {"subcarriers": 4, "spacing": 250e3}
    np.testing.assert_allclose(read(path, axes, delays="1us", **band), expected)
    np.testing.assert_allclose(read(path, axes, delays="t", delay_axes="ap tap", **band), expected)
    with pytest.raises(ValueError, match="--delay-axes must name"):
        read(path, axes, delays="1us", delay_axes="ap tap", **band)
    with pytest.raises(ValueError, match="add --delay-axes"):
        read(path, "setup tap user ap antenna", delays="t", select="setup=0", **band)


def test_ranges_on_any_axis_keep_the_samples_places(tmp_path):
    stored = TRUTH.reshape(2, 3, 3, 10).transpose(3, 0, 1, 2)
    np.save(path := tmp_path / "h.npy", stored)
    data = cfquant.read_channels(
        path,
        "(ap antenna) setup time user",
        antennas=np.uint8([[2]]),  # as loadmat gives it
        scale=np.array([[2.0]]),
        select="ap=::2, antenna=1, time=1:, user=:2",
    )
    assert (data.sample.tolist(), data.sample_shape) == ([1, 2, 4, 5], (2, 2))
    np.testing.assert_allclose(data.channel, 2 * TRUTH[[1, 2, 4, 5], :2, ::2, 1:], rtol=1e-6)


def test_files_stack_in_natural_order(tmp_path):
    for number, channel in zip((1, 2, 9, 10, 11, 100), TRUTH, strict=True):
        scipy.io.savemat(tmp_path / f"drop{number}.mat", {"H": channel, "K": 3})
    (tmp_path / "README.txt").write_text("notes")
    for path in (tmp_path, tmp_path / "drop*.mat", sorted(tmp_path.glob("*.mat"))):
        assert np.array_equal(read(path), TRUTH)


def test_no_file_of_a_folder_is_overwritten(cli):
    for number in range(2):
        np.savez(f"h{number}.npz", H=TRUTH[number])
    assert "overwrite" in cli("design", ".", "--axes", AXES, *PROBLEM, "--out", "h1.npz")[2]


def test_degrees_and_decibels(cli):
    np.savez("h.npz", mag_dB=20 * np.log10(abs(TRUTH)), phase=np.angle(TRUTH, deg=True))
    parts = {"variable": "mag_dB", "phase": "phase"}
    np.testing.assert_allclose(read("h.npz", **parts, degrees=True, decibels=True), TRUTH)
    assert "--degrees --decibels" in cli("inspect", "h.npz")[1]
    with pytest.raises(ValueError, match="add --decibels"):
        read("h.npz", **parts)
    with pytest.warns(UserWarning, match="add --degrees"):
        read("h.npz", **parts, decibels=True)


def test_netcdf4_names_and_packing(tmp_path):
    with h5py.File(path := tmp_path / "h.nc", "w") as file:
        packed = np.stack([TRUTH.real, TRUTH.imag]).swapaxes(2, 3)
        array = file.create_dataset("H", data=np.round((packed - 1e-6) / 1e-8).astype("i2"))
        array[0, 4, 0, 0, 0] = -9999
        array.attrs.update(scale_factor=1e-8, add_offset=1e-6, _FillValue=np.int16([-9999]))
        for axis, name in enumerate(("complex", "time", "n_bs", "UE", "tx_ant")):
            file[name] = np.zeros(array.shape[axis])
            file[name].make_scale("This is a netCDF dimension but not a netCDF variable.")
            array.dims[axis].attach_scale(file[name])
    np.testing.assert_allclose(read(path, None, skip_nan=True), TRUTH[[0, 1, 2, 3, 5]], atol=1e-8)


def test_sparse_arrays_of_every_program(tmp_path):
    dense = TRUTH[0].reshape(3, 10) * (np.arange(10) % 4 < 2)
    sparse = scipy.sparse.csc_array(dense)
    scipy.sparse.save_npz(tmp_path / "h.npz", sparse)
    torch.save(torch.tensor(dense).to_sparse(), tmp_path / "h.pt")
    with h5py.File(tmp_path / "h.mat", "w") as file:
        group = file.create_group("H")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(3))
        group["data"] = np.rec.fromarrays([sparse.data.real, sparse.data.imag], names="real,imag")
        group["ir"], group["jc"] = sparse.indices.astype("u8"), sparse.indptr.astype("u8")
    for path in tmp_path.iterdir():
        assert np.array_equal(read(path, "user ap")[0, ..., 0], dense)


@pytest.mark.parametrize("name", ["octave_workspace.mat", "octave_workspace_hdf5.mat.gz"])
def test_an_octave_workspace(name):
    whole = (np.arange(1, 25) + 1j * np.arange(24, 0, -1)).reshape(2, 3, 4, order="F")
    with open_variables(CASES / name) as variables:
        found = {name: array.whole() for name, array in variables.items() if array.size}
        assert {"s.note", "w"} <= set(variables.others)
    expected = {
        "H": whole,
        "s.H": whole,
        "s.in.K": 3,
        "c{1,3}": whole[..., 2],
        "c{2,1}": whole[..., 3],
        "t(2).H": whole[..., 1],
        "S": [[0, 0, 1 + 2j], [5, 0, 0]],
        "M": [[1, np.nan], [np.inf, -2]],
        "I": [[1, 2], [3, 4]],
        "E": np.eye(2),
        "r": [[1, 3, 5, 7]],
        "g": 7,
    }
    for key, values in expected.items():
        np.testing.assert_array_equal(found[key], values)
    assert not {"x", "e"} & set(found)


def test_a_long_cell_is_visited_only_where_it_is_asked_for(tmp_path, monkeypatch):
    cell = [{"H": TRUTH[number % 6], "id": number} for number in range(72)]
    matlab73.save(path := tmp_path / "h.mat", {"c": cell, "G": TRUTH, "s": tuple(cell)})
    visits, fetch = [], h5py.Group.__getitem__
    monkeypatch.setattr(h5py.Group, "__getitem__", lambda *at: visits.append(0) or fetch(*at))
    assert np.array_equal(read(path, variable="G"), TRUTH)
    assert np.array_equal(read(path, "user ap antenna", variable="c{70}.H")[0], TRUTH[3])
    assert np.array_equal(read(path, variable="s(*).H", select="sample=6:12"), TRUTH)
    assert len(visits) < 2 * 72  # a whole visit takes six for each element
    assert np.array_equal(read(path, variable="c{*}.H"), np.tile(TRUTH, (12, 1, 1, 1)))


def test_the_example_in_the_docs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("channels.mat", {"H": TRUTH.transpose(2, 3, 0, 1).reshape(10, 6, 3)})
    page, names = (ROOT / "docs" / "files.md").read_text(encoding="utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], names)
    np.testing.assert_allclose(names["data"].channel, TRUTH, rtol=1e-6)


def test_the_function_warns_and_names_a_wrong_option():
    with pytest.warns(UserWarning, match="2 of 8 samples are all zero"):
        read(CASES / "h2_guard_band.npy")
    with pytest.raises(TypeError, match="no option 'antenna'"):
        read(CASES / "truth.npy", antenna=2)
    with pytest.raises(ValueError, match="--antennas must be a whole number"):
        read(CASES / "truth.npy", antennas=2.5)

"""The same channels, saved as users save them, must come back the same."""

import itertools
import pickle
import shlex
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from benchmarks.apparatus import matlab73
from cfquant import read_channels
from cfquant.files.matlab_check import check_tags
from cfquant.problem import size_limits
from tests.support import rayleigh

H = rayleigh(6, 3, 4, 2).numpy()
AXES = "sample user ap antenna"
BOOK = H.conj().transpose(2, 3, 0, 1).reshape(8, 6, 3)
SIONNA = H.reshape(1, 2, 3, 3, 1, 4, 2).transpose(0, 3, 4, 5, 6, 1, 2)
STATIONS = list(H.transpose(2, 1, 3, 0)[:, :, None] / np.sqrt(512))
PROBLEM = ("--budget", 60, "--power", 1, "--noise", 0.1)


def read(path, **options):
    return read_channels(path, dtype=torch.complex128, **options).channel.numpy()


def cell(items, shape=None):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape or (1, -1))


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name] = array


def netcdf(path):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, size in zip("skln", H.shape, strict=True):
            file.createDimension(name, size)
        for name, part in (("re", H.real), ("im", H.imag)):
            file.createVariable(name, "d", tuple("skln"))[:] = part


def npy(path, array):
    with open(path, "wb") as file:
        np.save(file, array)


def npz(path, *arrays, save=np.savez, **named):
    with open(path, "wb") as file:
        save(file, *arrays, **named)


def mat(path, **variables):
    scipy.io.savemat(path, variables, appendmat=False, do_compression=True)


def mat73(path, **variables):
    matlab73.save(path, variables)


PLAIN = {"axes": AXES}
WAYS = {
    "npy": (lambda p: npy(p, H), PLAIN),
    "npy, Fortran order, big-endian": (
        lambda p: npy(p, np.asfortranarray(H).astype(">c16")),
        PLAIN,
    ),
    "npy, parts last": (lambda p: npy(p, np.stack([H.real, H.imag], -1)), {"axes": f"{AXES} part"}),
    "npy, parts side by side": (
        lambda p: npy(p, np.concatenate([H.real, H.imag], -1)),
        {"axes": "sample user ap (part antenna)"},
    ),
    "npy, samples and users merged": (
        lambda p: npy(p, H.reshape(18, 4, 2)),
        {"axes": "(sample user) ap antenna", "users": 3},
    ),
    "npy, samples inside a group": (
        lambda p: npy(p, H.transpose(1, 0, 2, 3).reshape(18, 8)),
        {"axes": "(user sample) (ap antenna)", "users": 3, "aps": 4},
    ),
    "npz beside notes": (lambda p: npz(p, H=H, x=np.ones(5), note="hi", meta={"a": 1}), PLAIN),
    "npz, compressed": (lambda p: npz(p, H=H, save=np.savez_compressed), PLAIN),
    "npz, parts apart": (
        lambda p: npz(p, a=H.real, b=H.imag),
        {**PLAIN, "variable": "a", "imag": "b"},
    ),
    "pt": (lambda p: torch.save(torch.tensor(H, requires_grad=True), p), PLAIN),
    "pt, lazily conjugated, in a dict": (
        lambda p: torch.save({"d": {"H": torch.tensor(H.conj()).conj()}, "n": 3}, p),
        PLAIN,
    ),
    "pt, old format": (
        lambda p: torch.save(torch.tensor(H), p, _use_new_zipfile_serialization=False),
        PLAIN,
    ),
    "pt, list": (lambda p: torch.save(list(torch.tensor(H)), p), PLAIN),
    "h5, in a group": (lambda p: hdf5(p, **{"a/H": H, "b": 2 * H}), {**PLAIN, "variable": "/a/H"}),
    "h5, big-endian compound": (
        lambda p: hdf5(p, H=np.rec.fromarrays([H.real, H.imag], [("re", ">f8"), ("im", ">f8")])),
        PLAIN,
    ),
    "NetCDF-3": (netcdf, {**PLAIN, "variable": "re", "imag": "im"}),
    "v5, 2-D cell": (
        lambda p: mat(p, H=cell([H[:, k, l] for k in range(3) for l in range(4)], (3, 4))),
        {"axes": "user ap sample antenna", "variable": "H"},
    ),
    "v5, struct array": (
        lambda p: mat(p, s=np.rec.fromarrays([cell(H)], names="H")),
        {**PLAIN, "variable": "s(*).H"},
    ),
    "v7.3, struct array": (
        lambda p: mat73(p, s=tuple({"H": h} for h in H)),
        {**PLAIN, "variable": "s(*).H"},
    ),
    "Sionna OFDM": (lambda p: npy(p, SIONNA), {"preset": "sionna"}),
    "Sionna ray tracer": (lambda p: npy(p, SIONNA[0]), {"preset": "sionna"}),
    "DeepMIMO, npz": (lambda p: npz(p, *STATIONS), {"preset": "deepmimo"}),
    "DeepMIMO, stacked": (lambda p: npy(p, STATIONS), {"preset": "deepmimo"}),
}
for version, save, cells in (("v5", mat, cell), ("v7.3", mat73, list)):
    WAYS |= {
        version: (lambda p, save=save: save(p, H=H, title="a study"), PLAIN),
        f"{version}, book workspace": (
            lambda p, save=save: save(p, H=BOOK, Hhat=2 * BOOK, N=np.uint8(2), L=np.uint8(4)),
            {"preset": "book"},
        ),
        f"{version}, struct": (
            lambda p, save=save: save(p, s={"t": {"H": H}, "G": 2 * H}),
            {**PLAIN, "variable": "s.t.H"},
        ),
        f"{version}, cell": (lambda p, save=save, cells=cells: save(p, H=cells(H)), PLAIN),
        f"{version}, dropped axis": (
            lambda p, save=save: save(p, H=H),
            {"axes": f"{AXES} 1 subcarrier"},
        ),
    }


def opens_safely(path):
    """Newer versions of PyTorch refuse their oldest format."""
    try:
        torch.load(path, weights_only=True)
    except pickle.UnpicklingError:
        return False
    return True


@pytest.mark.parametrize("at_once", [1, 4, 1000])
@pytest.mark.parametrize("way", WAYS)
def test_reads_back(way, at_once, tmp_path, monkeypatch):
    monkeypatch.setattr(size_limits, "_COEFFICIENTS_AT_ONCE", 24 * at_once)
    write, options = WAYS[way]
    write(path := tmp_path / "my channels ü.dat")
    if way == "pt, old format" and not opens_safely(path):
        with pytest.raises(ValueError, match=r"before 1\.6"):
            read(path, **options)
        return
    np.testing.assert_allclose(read(path, **options), H, rtol=1e-14)


@pytest.mark.parametrize("order", itertools.permutations(range(4)))
def test_every_order_of_axes(order, tmp_path):
    mat73(tmp_path / "h.mat", H=H.transpose(order))
    axes = " ".join(AXES.split()[axis] for axis in order)
    assert np.array_equal(read(tmp_path / "h.mat", axes=axes), H)


def test_missing_axes_have_size_one(tmp_path):
    npy(tmp_path / "h.npy", H[0, :, 0])
    assert read(tmp_path / "h.npy", axes="user antenna").shape == (1, 3, 1, 2)
    assert read(tmp_path / "h.npy", axes="user, ap").shape == (1, 3, 2, 1)


def test_sizes_saved_as_uint8_do_not_overflow(cli):
    mat("h.mat", H=rayleigh(400, 2, 3).numpy(), N=np.uint8(4), L=np.uint8(100))
    assert "--preset book" in cli("inspect", "h.mat")[1]


def cut(path, write):
    write(path)
    path.write_bytes(path.read_bytes()[:-200])


def declare(path, shape):
    with h5py.File(path, "w") as file:
        file.create_dataset("H", shape, np.complex64, chunks=True)


def declare_npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("H.npy", "w") as member:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**6,) * 4}
        np.lib.format.write_array_header_1_0(member, header)


class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (lambda p: None, (), "No such file"),
        (lambda p: p.mkdir(), (), "holds no file"),
        (lambda p: p.write_text(""), (), "it is empty"),
        (lambda p: p.write_bytes(b"\1\2\3"), (), "is not a .npy"),
        (lambda p: p.write_text("version https://git-lfs.github.com/spec/v1"), (), "git lfs pull"),
        (lambda p: p.write_bytes(pickle.dumps(Trap())), (), "pickle"),
        (lambda p: npy(p, np.array([Trap()])), (), "pickled"),
        (lambda p: npz(p, H=np.array([Trap()])), (), "pickled"),
        (lambda p: torch.save(Trap(), p), (), "never unpickled"),
        (lambda p: cut(p, WAYS["npy"][0]), (), "cut short"),
        (lambda p: cut(p, WAYS["npz, compressed"][0]), (), "cut short"),
        (lambda p: cut(p, WAYS["pt"][0]), (), "cut short"),
        (lambda p: cut(p, WAYS["v5"][0]), (), "cut short"),
        (lambda p: cut(p, WAYS["v7.3"][0]), (), "cut short"),
        (declare_npz, (), "cut short"),
        (lambda p: declare(p, (1, 10**5, 10**5, 4)), (), "limit is 4,096"),
        (lambda p: declare(p, (1, 4000, 4000, 4000)), (), "coefficients"),
        (lambda p: declare(p, (10**11, 2, 2, 2)), (), "samples, but the limit"),
        (lambda p: mat(p, H=H, G=H), (), "add --variable NAME"),
        (lambda p: mat(p, H=H), ("--variable", "G"), "6 × 3 × 4 × 2"),
        (lambda p: mat(p, H=cell([H, H[0]])), ("--variable", "H"), "differ in shape"),
        (lambda p: npy(p, abs(H)), (), "--imag"),
        (lambda p: npy(p, H[:0]), (), "empty"),
        (lambda p: npy(p, H[0]), (), "names 4 axes"),
        (
            lambda p: npy(p, H * [[[[1]]], [[[1]]], [[[np.nan]]], [[[1]]], [[[1]]], [[[1]]]]),
            (),
            "sample 2 ",
        ),
        (lambda p: npy(p, H * np.nan), ("--skip-nan",), "every sample"),
        (lambda p: npy(p, H), ("--axes", "sample users ap antenna"), "did you mean 'user'"),
        (lambda p: npy(p, H), ("--axes", "sample user (ap antenna"), "must be names and"),
        (lambda p: npy(p, H), ("--axes", "sample user 1 antenna"), "would have to be 1"),
        (lambda p: npy(p, H), ("--antennas", 4), "--antennas is 4"),
        (lambda p: npy(p, BOOK), ("--axes", "(ap antenna) sample user"), "add --antennas"),
        (
            lambda p: npy(p, BOOK),
            ("--axes", "(ap antenna) sample user", "--antennas", 3),
            "multiple of 3",
        ),
    ],
)
def test_bad_files_get_one_message_and_leave_nothing(write, options, message, cli, tmp_path):
    write(tmp_path / "in")
    status, _, errors = cli("design", "in", "--axes", AXES, *options, *PROBLEM, "--out", "r.npz")
    assert status == 1
    assert message in errors
    assert errors.count("cfquant: error") == 1
    assert {path.name for path in tmp_path.iterdir()} <= {"in"}


def test_without_axes_the_shapes_are_listed(cli):
    npz("h.npz", H=H)
    status, _, errors = cli("design", "h.npz", *PROBLEM)
    assert (status, "add --axes" in errors, "6 × 3 × 4 × 2" in errors) == (1, True, True)


@pytest.mark.parametrize(
    "way", ["npy", "npy, parts last", "NetCDF-3", "v7.3, book workspace", "v5, cell", "Sionna OFDM"]
)
def test_the_suggested_command_runs(way, cli):
    WAYS[way][0]("my $(file).dat")
    line = next(
        line for line in cli("inspect", "my $(file).dat")[1].splitlines() if "cfquant " in line
    )
    status, output, _ = cli(*shlex.split(line)[1:])
    assert (status, "K = 3 users, L = 4 APs, N = 2 antennas, 6 samples" in output) == (0, True)


def test_names_from_a_file_stay_text(cli):
    hdf5("h.h5", **{"\x1b[2J; rm x": H})
    output = cli("inspect", "h.h5")[1]
    assert "\x1b" not in output
    assert r"'\x1b[2J; rm x'" in output


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (struct.pack("<II", 9, 8 * H.size), struct.pack("<II", 200, 8 * H.size), "damaged"),
        (struct.pack("<4I", *H.shape), struct.pack("<4I", *[10**5] * 4), "GiB"),
    ],
)
def test_a_matlab_files_tags_are_checked_before_it_is_loaded(old, new, message, tmp_path):
    scipy.io.savemat(path := tmp_path / "h.mat", {"s": {"H": H}})
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read(path, axes=AXES)


def test_every_matlab_file_that_scipy_ships_and_loads_passes_that_check():
    loaded = 0
    for path in (Path(scipy.io.matlab.__file__).parent / "tests" / "data").glob("test*.mat"):
        if "hdf5" not in path.name:
            with path.open("rb") as file:
                check_tags(file)
            loaded += 1
    if not loaded:
        pytest.skip("this SciPy was installed without its test files")
    assert loaded > 50

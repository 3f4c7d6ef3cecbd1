"""Channels and checks that many tests share."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import cfquant

ROOT = Path(__file__).parents[1]
FORMATS = ROOT / "tests" / "formats"
GOLDEN = sorted(path.stem for path in (ROOT / "tests" / "golden").glob("*.npz"))
FIELDS = ("precoder", "gain", "eta", "bits", "objective")
UNIT = {"power": 1.0, "noise": 0.1}
PAPER = {"power": cfquant.Scenario().power, "noise": cfquant.Scenario().noise}
TWO_PROCESSES = (
    sys.executable,
    "-m",
    "torch.distributed.run",
    "--standalone",
    "--local-addr=127.0.0.1",
    "--nproc-per-node=2",
)


def golden(name):
    with np.load(ROOT / "tests" / "golden" / f"{name}.npz") as file:
        return {key: torch.from_numpy(file[key]) for key in file}


def real_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is outside data that is not part of the project")
    return path


def rayleigh(*shape, seed=0, dtype=torch.complex128):
    """Channels (..., K, L, N) whose links differ in strength."""
    generator = torch.Generator().manual_seed(seed)
    fading = torch.randn(shape, dtype=torch.complex128, generator=generator)
    spread = torch.randn((*shape[:-1], 1), dtype=torch.float64, generator=generator)
    return (fading * (0.7 * spread).exp()).to(dtype)


def paper_channels(count, seed=0, dtype=torch.complex64, **sizes):
    return cfquant.Scenario(**sizes).draw(count, seed=seed, dtype=dtype)[:, 0]


def user_se(channel, design, noise, quantizer=None):
    return cfquant.spectral_efficiency(channel, cfquant.transmit(design, quantizer), noise=noise)


def sum_se(channel, design, noise, quantizer=None):
    return user_se(channel, design, noise, quantizer).sum(-1)


def ap_load(precoder):
    return precoder.abs().square().sum((-2, -1))


def assert_near(actual, expected, tolerance=1e-10):
    """Equal to within a share of the largest expected entry."""
    actual, expected = torch.as_tensor(actual), torch.as_tensor(expected)
    scale = float(expected.detach().abs().max()) if expected.numel() else 0.0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale, check_dtype=False)


def assert_same_design(actual, expected, tolerance=0.0):
    assert torch.equal(actual.bits, expected.bits)
    for field in FIELDS:
        assert_near(getattr(actual, field), getattr(expected, field), tolerance)


def assert_feasible(design, budget, power):
    antennas = design.precoder.shape[-2]
    assert all(getattr(design, field).isfinite().all() for field in FIELDS)
    assert ((design.bits >= 0) & (design.bits <= 12)).all()
    assert (antennas * design.bits.sum((-2, -1)) <= budget).all()
    assert not (design.precoder * (design.bits == 0).unsqueeze(-2)).any()
    slack = 1e-5 if design.precoder.dtype == torch.complex64 else 1e-12
    for precoder in (design.precoder, *(cfquant.transmit(design, q) for q in ("fixed", "matched"))):
        assert (ap_load(precoder) <= power * (1 + slack)).all()


def band_se(band, radiated, noise, bundle=1):
    """Each user's mean over a band (S, F, K, L, N), in NumPy and by the textbook's formula."""
    precoders = np.repeat(np.asarray(radiated), bundle, 1)[:, : band.shape[1]]
    heard = abs(np.einsum("sfkln,sflnj->sfkj", band, precoders, optimize=True)) ** 2
    signal, others = np.einsum("sfkk->sfk", heard), heard * (1 - np.eye(heard.shape[-1]))
    return np.log2(1 + signal / (others.sum(-1) + noise)).mean(1)


def paper_bands(count, subcarriers=96, seed=0, **sizes):
    return cfquant.Scenario(**sizes).draw_band(count, 1, subcarriers, seed=seed)[:, 0]


def paris_bands(count):
    pool = torch.from_numpy(np.load(real_data("etoile_band.npz"))["H"])
    return torch.stack([pool[first::2].transpose(0, 1) for first in range(count)])


def practice_se(band):
    return band_se(band, cfquant.oran.practice(band, **PAPER).radiated, PAPER["noise"], 24)


def mostly_exhaustive(quick, *others):
    """Parameters of which `make test` runs `quick`, and `make test-cuda` all. Each comes once."""
    return [quick, *(pytest.param(x, marks=pytest.mark.exhaustive) for x in others if x != quick)]

"""Machines, settings and habits other than the usual ones."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import cfquant
from cfquant import BCD, Unrolled
from cfquant.networks.earlier import EarlierUnrolled
from tests.support import ROOT, UNIT, assert_same_design, rayleigh

CHANNEL = rayleigh(4, 3, 2, 2)


def test_an_mps_tensor_is_refused():
    with FakeTensorMode(), pytest.raises(ValueError, match=r"channel is on mps.*use the CPU"):
        BCD()(torch.empty(3, 2, 2, dtype=torch.cfloat, device="mps"), 20, **UNIT)


@pytest.mark.parametrize("switch", ["older", "newer"])
def test_products_keep_their_digits_under_tf32(switch):
    matmul, seen = torch.backends.cuda.matmul, []
    if not hasattr(matmul, "fp32_precision"):
        pytest.skip("this PyTorch cannot tell its switch")

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            if operator.name() in ("aten::bmm", "aten::mm") and args[0].dtype == torch.cfloat:
                seen.append(matmul.fp32_precision)
            return operator(*args, **(kwargs or {}))

    given = {"channel": CHANNEL.cfloat()}
    given |= {name: torch.ones(4).double() * 20 for name in ("budget", "power", "noise")}
    plan = cfquant.problem.plan.Plan(cfquant.problem.plan.WHOLE, 1, "torch")
    try:
        if switch == "older":
            torch.set_float32_matmul_precision("high")
        else:
            matmul.fp32_precision = "tf32"
        with Watch():
            precoder = cfquant.backends.run(given, plan)["precoder"]
            cfquant.spectral_efficiency(given["channel"], precoder, noise=1)
        assert seen
        assert "tf32" not in seen
        assert matmul.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_another_default_device_changes_nothing():
    def results():
        design = EarlierUnrolled(2, generation=2)(CHANNEL, 30, **UNIT)
        band = BCD(2)(CHANNEL[None, :, :2], 30, bundle=3, user_antennas=2, **UNIT)
        return cfquant.pack(design), cfquant.transmit(design).tolist(), band.bits.tolist()

    expected = results()
    with torch.device("meta"):
        assert results() == expected


def test_numbers_as_loadmat_gives_them_and_a_link_with_no_cap():
    budget, power, noise, count = (np.array([[x]]) for x in (30.0, 1.0, 0.1, np.uint8(3)))
    found = BCD(count)(CHANNEL, budget, power=power, noise=noise, ap_budget=math.inf)
    assert_same_design(found, BCD(3)(CHANNEL, 30, **UNIT), 1e-12)


def test_a_design_is_saved_moved_and_indexed(tmp_path):
    channel = CHANNEL.view(2, 2, 3, 2, 2).clone().requires_grad_()
    design = BCD()(channel, 30, ap_power=[1, 2], noise=0.1)
    torch.save(design.detach(), tmp_path / "design.pt")
    assert_same_design(torch.load(tmp_path / "design.pt", weights_only=True), design)
    assert not design.detach().precoder.requires_grad
    assert design.to("meta").bits.is_meta
    assert len(repr(design)) < 120
    for index in (1, (0, 1), (slice(None), 0), slice(1), torch.tensor([False, True])):
        assert_same_design(design[index], BCD()(channel[index], 30, ap_power=[1, 2], noise=0.1))
    with pytest.raises(IndexError):
        design[0, 0, 0]
    with pytest.raises(TypeError, match="not iterable"):
        _, _ = design


def test_weights_keep_their_precision(tmp_path):
    network = EarlierUnrolled(2, generation=1).double()
    with torch.no_grad():
        network.constant += 1 / 3
    network.save(tmp_path / "double.safetensors")
    loaded = Unrolled.load(tmp_path / "double.safetensors")
    assert torch.equal(loaded.constant, network.constant)
    assert loaded.constant.requires_grad


@pytest.mark.parametrize(
    "damage",
    [
        "sys.modules['numba'] = None",
        "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'",
        "import numba.core.compiler as c; c.CompilerBase.compile_extra = None; "
        "import cfquant.backends.simd.cache as s; s.CodeCache.read = lambda *_: None",
    ],
    ids=["import", "switch", "compiler"],
)
def test_without_a_working_numba_it_warns_and_uses_pytorch(damage):
    script = (
        f"import sys, pickle; {damage}; import cfquant; h = pickle.loads(sys.stdin.buffer.read())\n"
        "for _ in range(2): sent = cfquant.transmit(cfquant.BCD(2)(h, 30, power=1, noise=0.1))\n"
        "sys.stdout.buffer.write(pickle.dumps(sent))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(CHANNEL), capture_output=True, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count(b"so cfquant uses backend='torch'") == 1
    assert (b"NUMBA_DISABLE_JIT" if "JIT" in damage else b"cannot be compiled") in done.stderr
    assert done.stderr.count(b"cfquant is compiling") == ("compiler" in damage)
    expected = cfquant.transmit(BCD(2)(CHANNEL, 30, **UNIT))
    torch.testing.assert_close(pickle.loads(done.stdout), expected)


def test_local_mmse_serves_a_crowd():
    design = cfquant.local_mmse(rayleigh(1024, 64, 1, dtype=torch.complex64), 2**17, **UNIT)
    assert design.precoder.isfinite().all()


@pytest.mark.parametrize(
    ("scenario", "method"),
    [
        ("antennas: 2048\npilots: 4", "bcd"),
        ("height: 1.0e+300", "bcd"),
    ],
)
def test_a_problem_past_a_limit_gets_one_message(scenario, method, cli, tmp_path):
    (tmp_path / "large.yaml").write_text(scenario)
    code, _, message = cli(
        "compare", "--scenario", "large.yaml", "--methods", method, "--samples", 2, "--budgets", 512
    )
    assert code != 0
    assert "Traceback" not in message
    assert "limit" in message or "too large" in message

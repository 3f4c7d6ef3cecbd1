"""`cfquant compile`, what a call compiles without it, and `cfquant check`."""

import importlib.util
import sys

import pytest
import torch

import cfquant
from cfquant.backends.kernel import gpu
from cfquant.backends.simd import cache, jit, parts
from cfquant.cli import compile as compile_command
from cfquant.cli import device_check
from tests.backends.simulator.simulated_gpu import simulated_gpu
from tests.support import UNIT, assert_same_design, rayleigh


@pytest.fixture
def loaded():
    """Empties the slots of single precision, as in a new process, and lists what fills them."""
    slots = {name: part._slots[32] for name, part in parts.PARTS.items()}
    for slot in slots.values():
        slot.value = None
    return lambda: [name.rpartition(".")[2] for name, slot in slots.items() if slot.value]


def test_a_call_loads_only_what_it_reaches_and_gives_the_same_either_way(loaded, two_threads):
    channel = rayleigh(600, 3, 3, 2, dtype=torch.complex64)
    first = cfquant.BCD(2)(channel, 40, **UNIT)
    assert [name for name in loaded() if "precoder" in name] == ["update_precoder_2x1"]
    assert not any(word in name for name in loaded() for word in ("joint", "pass", "head"))
    cfquant.BCD(2, update="joint")(channel, 40, **UNIT)
    assert "update_jointly" in loaded()
    assert_same_design(cfquant.BCD(2)(channel, 40, **UNIT), first)


def test_after_the_command_nothing_is_left_to_compile(cli, loaded, monkeypatch):
    assert cli("compile", "--only", "single")[0] == 0
    assert len(loaded()) == len(parts.PARTS)
    monkeypatch.setattr(jit, "explain_wait", None)
    channel = rayleigh(2, 9, 3, 8, dtype=torch.complex64).requires_grad_()
    layer = cfquant.BCD(2, objective="max-min", update="joint", passes=1, backend="kernel")
    cfquant.transmit(layer(channel, 400, phase_error=5, **UNIT)).abs().sum().backward()
    with torch.no_grad():
        for model in ("shaped", "paper"):
            cfquant.transmit(cfquant.Unrolled.pretrained(model=model)(channel, 400, **UNIT))


@pytest.mark.parametrize("folder", ["usable", "file/below", None])
def test_code_that_cannot_be_stored_is_an_error_of_the_command(folder, cli, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    code_cache = cache.CodeCache(rayleigh)
    code_cache._folder = folder and tmp_path / folder
    monkeypatch.setattr(compile_command, "_codecs", lambda: code_cache.write("key", b"code"))
    status, printed, error = cli("compile", "--only", "codec")
    if folder == "usable":
        assert (status, "ready" in printed, code_cache.read("key")) == (0, True, b"code")
    else:
        assert (status, "ready" in printed, "could not be stored" in error) == (1, False, True)
        code_cache.write("key", b"code")  # any other call goes on without a cache


@pytest.fixture
def check(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(device_check, "SAMPLES", 2)
    monkeypatch.setattr(device_check, "BATCHES", (3,))

    def run(*words):
        return cli("check", "--device", "cpu", *words)[0], (tmp_path / "gpu_report.md").read_text()

    return run


def test_the_check_runs_every_case_and_the_main_job_first(check):
    status, report = check()
    rows = [line.split(" | ") for line in report.splitlines() if line.endswith(" yes |")]
    names = [row[0].removeprefix("| ") for row in rows]
    assert (status, names) == (0, [*device_check.MAIN_JOB, *device_check.CASES]), report
    assert "\n| 3 | " in report
    assert all(bool(row[-2]) == (importlib.util.find_spec("sionna") is not None) for row in rows)


@pytest.mark.parametrize("wrong", [(1.1, 1.0), (1.0, 1.1), (torch.nan, 1.0), (1.0, torch.nan)])
def test_the_check_notices_a_wrong_se_or_gradient(wrong, check, monkeypatch):
    def case(channel, is_reference):
        outcome = tuple(x * torch.ones(2, 2) for x in ((1.0, 1.0) if is_reference else wrong))
        return lambda: lambda: outcome

    monkeypatch.setattr(device_check, "MAIN_JOB", {"skewed": case})
    monkeypatch.setattr(device_check, "CASES", {})
    monkeypatch.setattr(device_check, "BATCHES", ())
    status, report = check()
    assert (status, report.count(" NO |")) == (1, 1)


def test_the_network_passes_without_the_kernel_and_nothing_steps_in_for_that(check, monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy.mimo", None)
    with simulated_gpu():
        monkeypatch.setenv(gpu.SWITCH, "0")
        status, report = check()
    passed = [line for line in report.splitlines() if line.endswith(" yes |")]
    assert (status, len(passed), "RZF is not timed" in report) == (1, 5, True), report
    failed = len(device_check.MAIN_JOB | device_check.CASES) - len(passed)
    assert report.count("turned off") == failed + len(device_check.BATCHES)


def test_with_no_time_the_check_does_the_main_job_and_names_the_rest(check):
    status, report = check("--minutes", 1e-9)
    assert (status, report.count("not reached")) == (1, len(device_check.CASES))
    assert report.count(" yes |") == len(device_check.MAIN_JOB)

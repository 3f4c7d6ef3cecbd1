"""From `BCD(...)` to the driver: launches, chunks, the self-check and the fallback."""

import logging
import re
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

import cfquant
from benchmarks.launches import launches
from cfquant.backends import Unavailable
from cfquant.backends.kernel import gpu, launch, self_check
from cfquant.backends.simd import cache
from cfquant.backends.simd.cuda import driver as binding
from cfquant.backends.simd.cuda import program
from cfquant.backends.simd.cuda.program import SAMPLES_A_BLOCK
from cfquant.problem.rows import Rows
from cfquant.solver import devices
from tests.backends.simulator import SCHEDULES
from tests.backends.simulator.simulated_gpu import STREAM, simulated_gpu
from tests.backends.simulator.stand_in import Error
from tests.support import UNIT, assert_near, assert_same_design, rayleigh

CHANNEL = rayleigh(7, 5, 3, 4)


def design(backend="auto", channel=CHANNEL):
    return cfquant.BCD(2, backend=backend)(channel, 100, **UNIT)


def assert_falls_back(reason):
    """With one warning, unless the caller insists on the kernel."""
    with pytest.warns(RuntimeWarning, match=f"{reason}.*uses the CPU kernel") as caught:
        found = [design(), design()]
    assert len(caught) == 1
    for one in found:
        assert_same_design(one, design("torch"), 1e-9)
    with pytest.raises(Unavailable, match=reason):
        design("kernel")


def test_a_kernel_is_checked_once_and_then_a_call_is_one_launch_on_the_current_stream(driver):
    design()
    assert [one.words[-1] for one in driver.launches] == [3, 7]  # their samples
    driver.calls.clear()
    design(channel=rayleigh(40, 9, 11, 4))
    assert driver.calls == {"cuCtxPushCurrent_v2": 1, "cuLaunchKernel": 1, "cuCtxPopCurrent_v2": 1}
    assert {one.stream for one in driver.launches} == {STREAM}


def test_an_empty_batch_needs_no_kernel(driver):
    assert design(channel=CHANNEL[:0]).precoder.shape == (0, 3, 4, 5)
    assert not driver.loaded


def test_numbas_own_cuda_target_is_not_needed(driver, monkeypatch):
    """Colab's does not import beside our Numba."""
    monkeypatch.setitem(sys.modules, "numba.cuda", None)
    design("kernel")
    assert driver.launches


def test_threads_share_a_kernel(driver):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(design, ["kernel"] * 2)
    assert len(driver.loaded) == 1
    assert_same_design(first, second)


def with_memory(monkeypatch, free, unused=0, multiprocessors=100):
    """What PyTorch would say of a GPU."""
    properties = SimpleNamespace(multi_processor_count=multiprocessors)
    monkeypatch.setattr(gpu, "SMALL_WORKSPACE", 0)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 2**40))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 5000 + unused)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 5000)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)


def test_the_workspace_holds_what_the_device_runs_at_once(monkeypatch):
    call = SimpleNamespace(samples=10**5, device=torch.device("cuda", 0))
    monkeypatch.setattr(gpu, "_is_capturing", lambda device: False)
    with_memory(monkeypatch, free=70 * 2**30, multiprocessors=132)
    assert gpu._slots(call, 2**21) == 132 * 32
    assert gpu._slots(call, 2**24) == 35 * 2**6
    monkeypatch.setattr(gpu, "_is_capturing", lambda device: True)
    monkeypatch.setattr(torch.cuda, "mem_get_info", None)  # a capture goes by the last answer
    assert gpu._slots(call, 2**24) == 35 * 2**6


@pytest.mark.parametrize("slots", [1, 2, 3])
def test_little_free_memory_takes_the_batch_in_turns(slots, driver, monkeypatch):
    whole, channel = design(), CHANNEL.clone()
    channel[0] = torch.nan  # it must leave nothing behind for the next in its slot
    words = driver.launches[-1].words
    each = gpu.LAYOUT.workspace_bytes(words)
    with_memory(monkeypatch, free=2 * slots * each - 100 if slots > 1 else 1, unused=101)
    found = design(channel=channel)
    last = driver.launches[-1]
    assert (last.blocks, last.words[-2]) == (-(-slots // SAMPLES_A_BLOCK), slots)
    assert (last.words[-3], slots * each) in driver.spans
    assert torch.equal(found.precoder[1:], whole.precoder[1:])


def test_the_switch_turns_it_off(driver, monkeypatch):
    monkeypatch.setenv("CFQUANT_CUDA_KERNEL", "0")
    assert_falls_back("turned off by CFQUANT_CUDA_KERNEL=0")
    assert not driver.loaded
    monkeypatch.delenv("CFQUANT_CUDA_KERNEL")
    design("kernel")


@pytest.mark.parametrize(("samples", "capturing"), [(4000, False), (1, True)])
def test_pytorch_steps_in_for_a_large_batch_or_in_a_graph(samples, capturing, driver, monkeypatch):
    monkeypatch.setenv("CFQUANT_CUDA_KERNEL", "0")
    monkeypatch.setattr(gpu, "_is_capturing", lambda device: capturing)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    with pytest.warns(RuntimeWarning, match="turned off.*backend='torch'"):
        design(channel=rayleigh(samples * 2, 1, 1, 1))


@pytest.mark.parametrize(
    ("aps", "settings"), [(9, {}), (3, {"update": "joint"}), (3, {"passes": 1})]
)
def test_that_choice_knows_the_launches_of_pytorch(aps, settings):
    layer, channel = cfquant.BCD(3, backend="torch", **settings), rayleigh(1, 3, aps, 2)
    expected = launch.launches_in_pytorch(layer._plan(Rows()), aps, 2)
    assert 0.6 < launches(lambda: layer(channel, 100, **UNIT)) / expected < 1.6


@pytest.mark.parametrize(
    ("call", "error"),
    [
        ("cuModuleLoadDataEx", Error.UNSUPPORTED_PTX_VERSION),  # an old driver
        ("cuDevicePrimaryCtxRetain", Error.INVALID_DEVICE),
        ("cuLaunchKernel", Error.LAUNCH_OUT_OF_RESOURCES),
    ],
)
def test_a_driver_that_refuses(call, error, driver):
    driver.refuse[call] = error
    assert_falls_back(f"cannot be built or loaded.*{error.name}")
    assert driver.calls[call] == 1


def test_no_driver(driver, monkeypatch):
    def absent():
        raise binding.DriverError("cannot load NVIDIA's driver")

    monkeypatch.setattr(binding, "library", absent)
    assert_falls_back("cannot load NVIDIA's driver")


def test_rocm(driver, monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.2")
    assert_falls_back("ROCm")
    assert not driver.loaded


def test_an_llvm_that_ends_its_process(driver, monkeypatch, caplog):
    read = cache.CodeCache.read
    monkeypatch.setattr(
        cache.CodeCache, "read", lambda own, key: None if key[0] == "ptx" else read(own, key)
    )
    monkeypatch.setattr(program, "_LOWER", "import sys; sys.exit('LLVM ERROR: no NVPTX target')")
    with caplog.at_level(logging.INFO, "cfquant"):
        assert_falls_back("no NVPTX target")
    assert caplog.text.count("Compiling the CUDA kernel") == 1


def test_a_later_process_compiles_nothing(monkeypatch):
    for _ in range(2):
        with simulated_gpu():
            design("kernel")
        gpu._programs.cache_clear()
        for name in ("_lowered", "Unlinked"):
            monkeypatch.setattr(program, name, None)


WRONG = {
    "idle": lambda ptx: ptx.replace("ld.param", "ret; ld.param", 1),
    "rounded to single precision": lambda ptx: re.sub(
        r"sqrt.rn.f64\s+(%\w+),.*;", r"\g<0> and.b64 \1, \1, -536870912;", ptx
    ),
}


@pytest.mark.parametrize("fault", WRONG)
def test_the_self_check_refuses_a_wrong_kernel(fault, driver):
    driver.rewrite = WRONG[fault]
    assert_falls_back("disagrees with the CPU kernel")
    assert len(driver.launches) == 1


def test_a_wrong_backward_kernel_costs_only_the_backward_pass(driver):
    channel = CHANNEL.clone().requires_grad_()
    loss = design("auto", channel).objective.sum()
    driver.rewrite = WRONG["rounded to single precision"]
    with pytest.warns(RuntimeWarning, match="the gradient of channel is off"):
        (found,) = torch.autograd.grad(loss, channel)
    assert_near(
        found, *torch.autograd.grad(design("torch", channel).objective.sum(), channel), 1e-7
    )
    design("kernel")


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_removed_barriers_show_one_thread_at_a_time(schedule):
    with simulated_gpu(schedule) as driver:
        design("kernel")
        gpu._launchers.clear()
        driver.rewrite = lambda ptx: re.sub(r"bar\.warp\.sync.*", "", ptx)
        if schedule == "lockstep":
            design("kernel")
        else:
            with pytest.raises(Unavailable, match="disagrees with the CPU kernel"):
                design("kernel")


def test_a_graph_can_be_captured_after_the_first_call(driver, monkeypatch):
    def capture():
        with monkeypatch.context() as patch:
            patch.setattr(gpu, "_is_capturing", lambda device: True)
            return design("kernel")

    with pytest.raises(Unavailable, match="once before a graph is captured"):
        capture()
    assert not driver.loaded
    assert_same_design(design("kernel"), capture())


def test_a_full_memory_is_not_held_against_the_kernel(driver, monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")

    with monkeypatch.context() as patch:
        patch.setattr(self_check, "disagreement", full)
        with pytest.raises(torch.OutOfMemoryError):
            design()
    design("kernel")


@pytest.mark.parametrize("call", ["cuModuleLoadDataEx", "cuLaunchKernel"])
@pytest.mark.parametrize("checked", [False, True])
def test_a_driver_that_is_out_of_memory_is_asked_again(call, checked, driver):
    if checked:
        design("kernel")
        call = "cuLaunchKernel"
    driver.refuse[call] = Error.OUT_OF_MEMORY
    assert_falls_back("for now.*OUT_OF_MEMORY")
    driver.refuse.clear()
    assert_same_design(design("kernel"), design("torch"), 1e-9)


def test_a_compiler_that_ctrl_c_has_stopped_is_started_again(driver, monkeypatch):
    read = cache.CodeCache.read
    with monkeypatch.context() as patch, ThreadPoolExecutor(1) as worker:
        patch.setattr(
            cache.CodeCache, "read", lambda own, key: read(own, key) if key[0] != "ptx" else None
        )
        patch.setattr(program, "_LOWER", "raise KeyboardInterrupt")
        with pytest.raises(Unavailable, match="for now"):
            worker.submit(design, "kernel").result()
    assert_same_design(design("kernel"), design("torch"), 1e-9)


@pytest.fixture
def pretended(driver, monkeypatch):
    """PyTorch claims two GPUs, and leaves tensors where they are."""
    to = torch.Tensor.to

    def staying(tensor, *where, **keywords):
        return (
            tensor if where and str(where[0]).startswith("cuda") else to(tensor, *where, **keywords)
        )

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.Tensor, "to", staying)


def test_commands_take_a_gpu_without_compiling_for_it(pretended, driver, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.version, "hip", "6.2")
    with warnings.catch_warnings(action="error"):
        assert devices.default_device() == "cuda:1"
    assert not driver.loaded


@pytest.mark.parametrize(
    ("call", "error"),
    [
        ("to", RuntimeError("CUDA error: no kernel image is available\nCompile with ...")),
        ("to", RuntimeError("CUDA error: CUDA-capable device(s) is/are busy or unavailable")),
        ("new_empty", torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 512 MiB")),
    ],
)
def test_commands_say_why_they_leave_a_listed_gpu_alone(
    call, error, pretended, monkeypatch, caplog
):
    def refuse(*_, **__):
        raise error

    monkeypatch.setattr(torch.Tensor, call, refuse)
    assert devices.default_device() == "cpu"
    assert f"Running on the CPU, since the GPU cannot be used ({str(error)[:18]}" in caplog.text

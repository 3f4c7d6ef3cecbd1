"""The binding of NVIDIA's driver, against the stand-in and against NVIDIA's header."""

import ctypes
import gc
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from cfquant.backends.simd.cuda import driver
from cfquant.backends.simd.cuda.driver import DriverError, Function
from tests.backends.simulator import Fault, toolkit
from tests.backends.simulator.snippets import module
from tests.backends.simulator.stand_in import ERROR_LOG, ERROR_LOG_SIZE, EXPORTS, Error, StandIn

FILL = module("st.global.b64 [%own], %extra;")
STREAM = 0x7F12_3456_789A
load_library = driver.library.__wrapped__  # uncached


@pytest.fixture
def stand_in(monkeypatch):
    return StandIn().install(monkeypatch)


def fill(function, word, stream=0):
    out = torch.zeros(64, dtype=torch.int64)
    function.launch(1, 64, stream, [out.data_ptr(), word])
    return set(out.tolist())


@pytest.mark.parametrize("stream", [0, STREAM])
@pytest.mark.parametrize("word", [1, 2**63 - 2, -5])
def test_a_launch_passes_all_its_bits(stand_in, stream, word):
    out = torch.zeros(64, dtype=torch.int64)
    Function(FILL, "probe", 0).launch(3, 64, stream, np.array([out.data_ptr(), word]))
    assert (out == word).all()
    assert stand_in.loaded == [FILL]
    ((kernel, *arguments),) = stand_in.launches
    assert arguments == [3, 64, stream, [out.data_ptr(), word]]
    assert kernel.warps == 6


def test_a_launch_may_touch_only_the_living_tensors_that_it_was_given(stand_in):
    function, whole = Function(FILL, "probe", 0), torch.zeros(128, dtype=torch.int64)
    function.launch(1, 32, 0, [whole[32:64].data_ptr(), 1])
    assert whole.tolist() == [0] * 32 + [1] * 32 + [0] * 64
    with pytest.raises(Fault, match=r"out of every span.*thread 32"):
        function.launch(1, 64, 0, [whole[32:64].data_ptr(), 1])
    address = whole.data_ptr()
    del whole
    gc.collect()  # the fault's traceback may hold it
    with pytest.raises(Fault, match="out of every span"):
        function.launch(1, 32, 0, [address, 1])


@pytest.mark.parametrize(
    "parameters", ["", ".param .u64 a, .param .u64 b", ".param .u32 a", ".param .b8 a[12]"]
)
def test_an_entry_must_take_one_array_of_words(stand_in, parameters):
    with pytest.raises(ValueError, match="one parameter"):
        Function(f".entry probe({parameters}) {{ ret; }}", "probe", 0)
    assert not stand_in.loaded


def test_a_launch_only_switches_the_context_and_queues_the_kernel(stand_in):
    # Anything that allocates or waits would be illegal while a graph is being captured.
    function = Function(FILL, "probe", 0)
    stand_in.calls.clear()
    fill(function, 1, STREAM)
    assert stand_in.calls == {
        "cuCtxPushCurrent_v2": 1,
        "cuLaunchKernel": 1,
        "cuCtxPopCurrent_v2": 1,
    }


@pytest.mark.parametrize("current", [[], [0], [1]])
def test_it_uses_its_own_context_and_restores_the_current_one(stand_in, current):
    contexts = [stand_in.primary_contexts[device] for device in current]
    stand_in.context_stack.extend(contexts)
    assert fill(Function(FILL, "probe", 1), 7) == {7}
    assert [loaded.context for loaded in stand_in.modules.values()] == stand_in.primary_contexts[1:]
    assert stand_in.context_stack == contexts


def test_any_thread_may_load_and_launch(stand_in):
    with ThreadPoolExecutor(1) as loader, ThreadPoolExecutor(3) as launchers:
        function = loader.submit(Function, FILL, "probe", 0).result()
        results = list(launchers.map(lambda word: fill(function, word), range(12)))
    assert results == [{word} for word in range(12)]


@pytest.mark.parametrize(
    "call",
    [
        "cuDeviceGet",
        "cuDevicePrimaryCtxRetain",
        "cuCtxPushCurrent_v2",
        "cuModuleLoadDataEx",
        "cuModuleGetFunction",
        "cuLaunchKernel",
    ],
)
def test_an_error_names_the_call_and_leaves_the_context_alone(stand_in, call):
    stand_in.refuse[call] = Error.OUT_OF_MEMORY
    with pytest.raises(
        DriverError, match=rf"{call} .*CUDA_ERROR_OUT_OF_MEMORY \(2\): out of memory"
    ):
        fill(Function(FILL, "probe", 0), 1)
    assert stand_in.context_stack == []


def test_a_failed_load_shows_the_log(stand_in):
    stand_in.refuse["cuModuleLoadDataEx"] = Error.INVALID_PTX
    with pytest.raises(DriverError, match=r"INVALID_PTX.*\nptxas fatal"):
        Function(FILL, "probe", 0)


def test_an_error_without_a_name_shows_its_number(stand_in):
    stand_in.refuse["cuDeviceGet"] = 12345
    with pytest.raises(DriverError, match="cuDeviceGet failed with error 12345"):
        Function(FILL, "probe", 0)


@pytest.mark.parametrize(
    ("name", "device", "error"), [("other", 0, "NOT_FOUND"), ("probe", 2, "INVALID_DEVICE")]
)
def test_a_missing_entry_or_device_leaves_no_module(stand_in, name, device, error):
    stand_in.rewrite = lambda ptx: ptx.replace("probe", name)
    with pytest.raises(DriverError, match=error):
        Function(FILL, "probe", device)
    assert not stand_in.modules


@pytest.mark.parametrize(
    ("blocks", "threads", "words", "error"),
    [
        (1, 32, [0], ValueError),
        (1, 32, [0, 0, 0], ValueError),
        (1, 32, [0, 0.5], TypeError),
        (2**32 + 1, 32, [0, 0], ValueError),
        (0, 32, [0, 0], DriverError),
        (1, 2048, [0, 0], DriverError),
    ],
)
def test_a_bad_launch_runs_nothing(stand_in, blocks, threads, words, error):
    with pytest.raises(error):
        Function(FILL, "probe", 0).launch(blocks, threads, 0, words)
    assert not stand_in.launches


def test_the_library_is_initialized_or_says_why_not(monkeypatch):
    stand_in = StandIn()
    monkeypatch.setattr(ctypes, "CDLL", lambda name: stand_in)
    stand_in.calls.clear()
    assert load_library() is stand_in
    assert stand_in.calls == {"cuInit": 1}
    stand_in.refuse["cuInit"] = Error.NO_DEVICE
    with pytest.raises(DriverError, match=r"cuInit .*NO_DEVICE"):
        load_library()
    del stand_in.cuLaunchKernel
    with pytest.raises(DriverError, match="has no cuLaunchKernel"):
        load_library()


def test_an_absent_driver_is_a_driver_error(monkeypatch):
    def absent(name):
        raise OSError("no such file")

    monkeypatch.setattr(ctypes, "CDLL", absent)
    with pytest.raises(DriverError, match=r"cannot load .*cuda.*no such file"):
        load_library()


@pytest.mark.parametrize(
    ("planted", "complaint"), [("[%own+8]", "out of every span"), ("[%none]", "unknown operand")]
)
def test_a_fault_of_the_simulator_reaches_the_test(stand_in, planted, complaint):
    stand_in.rewrite = lambda ptx: ptx.replace("[%own]", planted)
    with pytest.raises(Fault, match=complaint) as caught:
        fill(Function(FILL, "probe", 0), 1)
    assert stand_in.raised == [caught.value]
    assert stand_in.context_stack == []


def test_the_stand_in_checks_contexts_and_handles(stand_in):
    def launch(handle):
        return stand_in.cuLaunchKernel(handle, 1, 1, 1, 32, 1, 1, 0, None, None, None)

    function = Function(FILL, "probe", 0)._function
    assert launch(function) == Error.INVALID_CONTEXT
    stand_in.context_stack.append(stand_in.primary_contexts[1])
    assert launch(function) == Error.INVALID_HANDLE
    stand_in.context_stack.append(stand_in.primary_contexts[0])
    assert launch(function.value % 2**32) == Error.INVALID_HANDLE
    assert launch(function) == Error.INVALID_VALUE  # only the parameters are missing now


def test_the_stand_in_cannot_refuse_a_misspelt_call(stand_in):
    stand_in.refuse["cuLaunch"] = Error.UNKNOWN
    with pytest.raises(KeyError, match="cuLaunch"):
        Function(FILL, "probe", 0)


# Reduces a C type to how it is passed, which is all that ctypes knows of it.
PASSED_AS = """
#include <cuda.h>
#include <type_traits>
template <class T> struct Passed { using as = std::conditional_t<std::is_enum_v<T>, int, T>; };
template <class T> using As = typename Passed<std::remove_const_t<T>>::as;
template <class T> struct Passed<T*> {
    using as = std::conditional_t<std::is_class_v<T>, void*, As<T>*>;
};
template <class R, class... A> struct Passed<R(A...)> { using as = As<R>(As<A>...); };
static_assert(sizeof(CUresult) == sizeof(int) && sizeof(CUjit_option) == sizeof(int));
"""
C_TYPES = {
    ctypes.c_int: "int",
    ctypes.c_uint: "unsigned",
    ctypes.c_void_p: "void*",
    ctypes.c_char_p: "char*",
}


def c_type(declared):
    return C_TYPES.get(declared) or f"{c_type(declared._type_)}*"


def test_the_declarations_agree_with_nvidias_header():
    header, compiler = toolkit.cuda_header(), toolkit.tool("c++")
    facts = [
        f"std::is_same_v<As<decltype({name})>, int({', '.join(map(c_type, arguments))})>"
        for name, arguments in driver.SIGNATURES.items()
    ]
    facts += [f"CUDA_ERROR_{error.name} == {error.value}" for error in Error]
    facts += [f"{name} == {getattr(driver, name)}" for name in dir(driver) if name[:3] == "CU_"]
    facts += [f"CU_JIT_ERROR_LOG_BUFFER == {ERROR_LOG}"]
    facts += [f"CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES == {ERROR_LOG_SIZE}"]
    source = PASSED_AS + "".join(f"static_assert({fact});\n" for fact in facts)
    # A name that the header maps to another is an outdated symbol.
    source += "".join(f"#ifdef {name}\n#error {name} is outdated\n#endif\n" for name in EXPORTS)
    command = [compiler, "-std=c++17", "-fsyntax-only", f"-I{header.parent}", "-xc++", "-"]
    done = subprocess.run(command, input=source, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert EXPORTS.keys() == driver.SIGNATURES.keys()

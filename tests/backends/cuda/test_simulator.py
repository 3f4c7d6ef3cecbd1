"""The PTX simulator itself: what it refuses, how it schedules, and what it computes."""

import re
import subprocess

import numpy as np
import pytest

from tests.backends.simulator import SCHEDULES, Fault, Kernel, cuda_cases, is_float64, toolkit
from tests.backends.simulator.instruction_cases import RESULTS, VARIABLES
from tests.backends.simulator.snippets import module, run

STORE = "st.global.b32 [%own], %r0;"
LOW_HALF = "setp.lt.u32 %p0, %t, 16;"
each_schedule = pytest.mark.parametrize("schedule", SCHEDULES)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("dp4a.u32.u32 %r0, %r1, %r2, %r3", "unknown opcode"),
        ("add.sat.s32 %r0, %r1, 1", "unknown opcode"),
        ("cvt.rn.f16.f32 %h0, %r1", "unknown opcode"),
        ("lg2.approx.f64 %d0, %d1", "unknown opcode"),
        ("bar.sync 1", "only barrier 0"),
        ("call.uni sqrt, ()", "external"),
        ("add.s32 %r0, %r1", "wrong number of operands"),
        ("add.s32 %r4, %r1, 1", "unknown operand"),
        ("bra NOWHERE", "unknown label"),
    ],
)
def test_what_it_cannot_run_is_refused_when_parsed(line, complaint):
    with pytest.raises(Fault, match=f"{complaint}.*{re.escape(line)}"):
        Kernel(module(f"{line};"))


def test_recursion_is_refused():
    with pytest.raises(Fault, match=r"recursive.*again"):
        Kernel(module("call again;", ".func again() { call again; ret; }"))


@each_schedule
@pytest.mark.parametrize(
    ("before", "line", "complaint"),
    [
        ("", "st.global.b32 [%own+8], 0", "out of every span"),
        ("", "ld.global.b8 %h0, [%own+-1]", "out of every span"),
        ("", "ld.local.b32 %r0, [depot+32]", "out of every span"),
        ("", "ld.const.b32 %r0, [bytes+8]", "out of every span"),
        ("", "st.shared.b32 [common+8], 0", "out of every span"),
        ("", "ld.param.b64 %d0, [words+16]", "out of every span"),
        ("", "st.param.b64 [words], 0", "read-only"),
        (f"{LOW_HALF} @%p0 bar.sync 0;", "@!%p0 bar.warp.sync -1", "deadlock"),
        ("mov.u64 %d0, depot;", "ld.b32 %r0, [%d0]", "out of every span"),
        ("cvta.local.u64 %d0, depot;", "ld.global.b32 %r0, [%d0]", "out of every span"),
        ("", "ld.global.b32 %r0, [%own+2]", "misaligned"),
        ("", "ld.local.v4.b32 {%r0, %r1, %r2, %r3}, [depot+8]", "misaligned"),
        ("cvta.const.u64 %d0, bytes;", "st.b32 [%d0], 0", "read-only"),
        ("", "bar.warp.sync 0xFFFF", "bad mask"),
        (
            "setp.eq.u32 %p0, %t, 9; selp.b32 %r0, 512, -1, %p0; @!%p0 bra MEET; mov.b32 %r0, 513;"
            "MEET:",
            "bar.warp.sync %r0",
            "bad mask",
        ),
        (LOW_HALF, "@%p0 shfl.sync.idx.b32 %r0, %t, 16, 31, 0xFFFF", "outside its mask"),
        (f"{LOW_HALF} @%p0 exit;", "shfl.sync.idx.b32 %r0, %t, 0, 31, -1", "has exited"),
        (f"{LOW_HALF} @!%p0 bar.warp.sync -1;", "@%p0 vote.sync.any.pred %p1, %p0, -1", "deadlock"),
        ("setp.eq.u32 %p0, %t, 7;", "@%p0 trap", "trap"),
        ("A: LIST: .branchtargets A;", "brx.idx 1, LIST", "no target"),
        ("AGAIN:", "bra AGAIN", "instruction limit"),
    ],
)
def test_a_fault_names_its_instruction(before, line, complaint, schedule):
    with pytest.raises(Fault, match=f"{complaint}.*{re.escape(line)}"):
        run(f"{before} {line};", schedule, VARIABLES, limit=1000)


@pytest.mark.parametrize(
    ("threads", "words", "schedule"),
    [(48, [0, 0], "first"), (32, [0], "first"), (32, [0, 0], "random")],
)
def test_a_bad_launch_is_refused(threads, words, schedule):
    with pytest.raises(ValueError, match=r"whole warps|parameters|schedule"):
        Kernel(module("")).launch(1, threads, words, [], schedule)


@pytest.mark.parametrize("read", ["", "ld.local.b64 %d0, [depot];"])
def test_every_warp_starts_with_garbage(read):
    body = f"{read} st.global.b64 [%own], %d0; mov.b64 %d0, 0; st.local.b64 [depot], %d0;"
    words = np.zeros(64)
    Kernel(module(body)).launch(1, 64, [words.ctypes.data, 0], [(words.ctypes.data, words.nbytes)])
    assert np.isnan(words).all()


@each_schedule
def test_a_removed_barrier_shows_only_one_thread_at_a_time(schedule):
    # Each thread writes the low half of its word, and copies its neighbour's into the high half.
    body = """
        add.s32 %r0, %t, 1;
        st.global.b32 [%own], %r0;
        bar.warp.sync -1;
        xor.b32 %r1, %t, 1;
        sub.s32 %r1, %r1, %t;
        mad.wide.s32 %d0, %r1, 8, %own;
        ld.global.b32 %r0, [%d0];
        st.global.b32 [%own+4], %r0;
    """
    right = [(t ^ 1) + 1 << 32 | t + 1 for t in range(32)]
    assert run(body, schedule) == right
    unnoticed = run(body.replace("bar.warp.sync -1;", ""), schedule) == right
    assert unnoticed == (schedule == "lockstep")


@each_schedule
def test_a_removed_block_barrier_shows_in_every_schedule(schedule):
    # Each thread reads what the same lane of the other warp wrote.
    body = f"""
        mov.u32 %r1, cells; mad.lo.s32 %r1, %t, 4, %r1;
        st.shared.b32 [%r1], %t;
        bar.sync 0;
        xor.b32 %r1, %r1, 128;
        ld.shared.b32 %r0, [%r1];
        {STORE}
    """

    def outcome(body):
        words = np.zeros(64, np.uint64)
        kernel = Kernel(module(body, ".shared .align 256 .b8 cells[256];"))
        kernel.launch(2, 64, [words.ctypes.data, 0], [(words.ctypes.data, words.nbytes)], schedule)
        return words.tolist()

    assert outcome(body) == [t ^ 32 for t in range(64)]
    assert outcome(body.replace("bar.sync 0;", "")).count(0xFFFFFFFF) == 32


@pytest.mark.parametrize(("schedule", "winner"), [("first", 31), ("last", 0)])
def test_the_schedules_take_the_threads_in_opposite_orders(schedule, winner):
    assert run("ld.param.u64 %d0, [words]; st.global.b32 [%d0], %t;", schedule)[0] == winner


def test_lock_step_reunites_threads_even_if_the_join_comes_first():
    body = f"""
        bra PART;
        JOIN: activemask.b32 %r0; st.global.v2.b32 [%own], {{%r0, %r1}}; ret;
        PART: {LOW_HALF} @%p0 bra LOW; activemask.b32 %r1; bra JOIN;
        LOW: activemask.b32 %r1; bra JOIN;
    """
    assert run(body) == [0x0000FFFF_FFFFFFFF] * 16 + [0xFFFF0000_FFFFFFFF] * 16


@each_schedule
def test_an_indexed_branch_sends_each_thread_its_own_way(schedule):
    body = f"""
        rem.u32 %r1, %t, 3;
        LIST: .branchtargets
            A, B, C;
        brx.idx %r1, LIST;
        C: mov.b32 %r0, 30; bra DONE;
        A: mov.b32 %r0, 10; bra DONE;
        B: mov.b32 %r0, 20;
        DONE: {STORE}
    """
    assert run(body, schedule) == [10 * (t % 3 + 1) for t in range(32)]


def test_it_counts_what_warps_execute():
    # Thread t goes round t + 1 times, and a warp as often as its last thread.
    loop = "mov.b32 %r0, 0; AGAIN: add.s32 %r0, %r0, 1; setp.le.u32 %p0, %r0, %t; @%p0 bra AGAIN;"
    kernel = Kernel(module(loop))
    kernel.launch(3, 64, [0, 0], [])
    assert kernel.warps == kernel.executed()["ret"] == 6
    assert kernel.executed()["add.s32"] == 3 * (32 + 64)
    assert kernel.counts[-2:] == [(3 * (32 + 64), "@%p0 bra AGAIN"), (6, "ret")]
    assert not Kernel(module(loop)).executed()


def test_float64_means_arithmetic_and_conversions():
    assert all(map(is_float64, ["fma.rn.f64", "cvt.f64.f32", "cvt.rn.f32.f64", "setp.lt.f64"]))
    assert not any(map(is_float64, ["mov.f64", "selp.f64", "ld.global.f64", "st.f64", "add.s64"]))


def test_parameters_have_their_declared_types():
    ptx = """.entry mixed(.param .s8 a, .param .f64 b, .param .f32 c, .param .u64 out) {
        .reg .b64 %d<4>; .reg .b32 %r;
        ld.param.s8 %r, [a]; cvt.rn.f64.s32 %d0, %r;
        ld.param.f64 %d1, [b];
        ld.param.f32 %r, [c]; cvt.f64.f32 %d2, %r;
        fma.rn.f64 %d0, %d0, %d1, %d2;
        ld.param.u64 %d3, [out]; st.f64 [%d3], %d0;
    }"""
    out = np.zeros(1)
    words = [-3, np.float64(0.1).view(np.uint64), np.float32(0.5).view(np.uint32), out.ctypes.data]
    Kernel(ptx).launch(1, 32, words, [(out.ctypes.data, 8)])
    assert out[0] == pytest.approx(0.2, rel=1e-15)


@pytest.mark.parametrize(("body", "result"), RESULTS.items())
def test_single_instructions(body, result):
    assert run(body + STORE, variables=VARIABLES) == [result % 2**32] * 32


def test_those_single_instructions_are_valid_ptx(tmp_path):
    blocks = "\n".join(f"{{ {body} {STORE} }}" for body in RESULTS)
    (tmp_path / "all.ptx").write_text(module(blocks, VARIABLES))
    command = [toolkit.tool("ptxas"), "-arch=sm_80", "all.ptx"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("instruction", "exact", "bound"),
    [
        ("rcp.approx.ftz.f32 %r0, %r0", lambda x: 1 / x, 2**-23),
        ("sqrt.approx.f32 %r0, %r0", np.sqrt, 2**-23),
        ("rsqrt.approx.f32 %r0, %r0", lambda x: x**-0.5, 2**-22),
        ("div.approx.f32 %r0, 0f40400000, %r0", lambda x: 3 / x, 2**-22),
        ("div.full.f32 %r0, 0f40400000, %r0", lambda x: 3 / x, 2**-22),
        ("ex2.approx.ftz.f32 %r0, %r0", np.exp2, 2**-22),
        ("lg2.approx.f32 %r0, %r0", np.log2, 2**-22),
        ("rcp.rn.f32 %r0, %r0; sin.approx.f32 %r0, %r0", lambda x: np.sin(1 / x), 2**-15),
        ("rcp.rn.f32 %r0, %r0; cos.approx.f32 %r0, %r0", lambda x: np.cos(1 / x), 2**-20),
        ("tanh.approx.f32 %r0, %r0", np.tanh, 2**-10.9),
        (
            "cvt.f64.f32 %d0, %r0; rcp.approx.ftz.f64 %d0, %d0; cvt.rn.f32.f64 %r0, %d0",
            lambda x: 1 / x,
            2**-19,
        ),
        (
            "cvt.f64.f32 %d0, %r0; rsqrt.approx.ftz.f64 %d0, %d0; cvt.rn.f32.f64 %r0, %d0",
            lambda x: x**-0.5,
            2**-19,
        ),
    ],
)
def test_approximations_are_close_and_repeatable_but_inexact(instruction, exact, bound):
    body = f"add.s32 %r0, %t, 3; cvt.rn.f32.s32 %r0, %r0; {instruction}; {STORE}"
    found, truth = np.array(run(body), np.uint32).view(np.float32), exact(np.arange(3.0, 35))
    np.testing.assert_allclose(found, truth, rtol=bound)
    assert (found != truth.astype(np.float32)).any()
    assert run(body, "last") == run(body)


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    kernels = "".join(case.source(name) for name, case in cuda_cases.CASES.items())
    return toolkit.compile_kernels(cuda_cases.PREAMBLE + kernels, tmp_path_factory.mktemp("nvcc"))


@pytest.mark.parametrize("name", cuda_cases.CASES)
def test_kernels_from_nvcc_do_what_the_guide_says(name, compiled):
    case = cuda_cases.CASES[name]
    given, dtype = cuda_cases.inputs(case.given), np.dtype(cuda_cases.TYPES[case.result])
    with np.errstate(all="ignore"):
        answer = case.answer(*given)
        if dtype.kind != "f":  # integers wrap round
            answer = np.array([int(x) % 2**64 for x in answer], np.uint64)
        answer = np.array(answer).astype(dtype)
    kernel = Kernel(compiled[name])
    for schedule in SCHEDULES:
        found = np.full_like(answer, 99)
        memory = [(array.ctypes.data, array.nbytes) for array in (given, found)]
        words = [address for address, _ in memory]
        kernel.launch(cuda_cases.BLOCKS, cuda_cases.THREADS, words, memory, schedule)
        np.testing.assert_array_equal(found, answer, f"{case.expression}, {schedule}")
        zeros = answer == 0
        np.testing.assert_array_equal(np.signbit(found[zeros]), np.signbit(answer[zeros]))
